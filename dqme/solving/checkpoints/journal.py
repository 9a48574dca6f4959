"""The log of a job's fits and attempts, from which a killed search is replayed.

A search is deterministic, and learns only from its fits and its attempts. So it is resumed by
running it again from the start, and answering from the log for as long as that has the answers.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from dqme._support.jit import Array
from dqme._support.progress import agreed
from dqme.algebra import Equation, ObservableLike
from dqme.algebra.equation import FitRequirements
from dqme.backends.common.backend import TruncationWarning
from dqme.backends.common.checkpoint import (
    MAGNIFIED_ROUNDING,
    Checkpoint,
    Description,
    Digest,
    Format2,
    Record,
    Snapshot,
)
from dqme.compile.truncation import Truncation
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.stored_fits import Fit, can_change_fits, fits_of, with_fits
from dqme.solving.attempts import Attempt, Attempter
from dqme.solving.checkpoints.format2 import held_fit
from dqme.solving.checkpoints.identity import describe
from dqme.solving.job import Fitter, Run
from dqme.solving.trajectory import Trajectory

_FIT_ARRAYS = ("gamma", "amplitudes", "terminator")


class Journal:
    """The checkpoint at `path` of the `problem` of `observables` over the times in `span`.

    Attributes:
        file: The checkpoint.
    """

    def __init__(
        self,
        path: Path,
        problem: Mapping[str, Description],
        equation: Equation,
        observables: Sequence[ObservableLike],
        span: tuple[float, float],
    ) -> None:
        self.file = Checkpoint(path, problem)
        self._equation = equation
        self._observables = observables
        self._span = span

    def fit(self, compute: Fitter, requirements: FitRequirements, tol: float | None) -> Equation:
        """Return the fit for `tol` that the file holds, or else `compute()` and log it."""
        equation = self._equation
        if not (any(bath.source for bath in equation.baths) and can_change_fits(equation)):
            return compute()
        for record in self._records("fit"):
            if _is_same_tol(record.facts["tol"], tol):
                return with_fits(equation, _read_fits(record), record.facts["error"])
        fitted = compute()
        if isinstance(released := self.file.released, Format2) and tol is None:
            fitted = held_fit(fitted, released, self._observables, requirements, self._span)
        self.file.records.append(_fit_record(fitted, tol))
        return fitted

    def attempt(
        self,
        compute: Attempter[Trajectory],
        is_probe: bool,
        equation: Equation,
        truncation: Truncation,
        rtol: float,
    ) -> Attempt[Trajectory]:
        """Return the attempt that the file holds, without its final state, or else make it."""
        run = self._describe(equation, truncation, rtol, is_probe)
        logged = self._records("attempt")
        digests = (Digest(record.facts["run"], record.arrays["run"]) for record in logged)
        place = next((i for i, digest in enumerate(digests) if run.matches(digest)), None)
        if (place := agreed(place)) is not None:
            return _read_attempt(logged[place])
        attempt = compute(equation, truncation, rtol)
        # The next save writes the record. Until then the file holds the run itself, at its end.
        self.file.records.append(_attempt_record(attempt, run.digest))
        return attempt

    def begin(self, run: Run) -> bool:
        """Let the file stand for `run` from its next save on, and return whether it does so now."""
        return self.file.begin(self._describe(run.equation, run.truncation, run.rtol, run.is_probe))

    def snapshot(self, run: Run) -> Snapshot:
        """Return what the file holds, as a state of `run`."""
        restore = partial(run.backend.restore, run.equation, truncation=run.truncation)
        return self.file.snapshot(restore)

    def _records(self, kind: str) -> list[Record]:
        return [record for record in self.file.records if record.facts["kind"] == kind]

    def _describe(
        self, equation: Equation, truncation: Truncation, rtol: float, is_probe: bool
    ) -> Description:
        """Return what tells one run of this job from the others."""
        parts = [equation, truncation.limits, truncation.method, f"{rtol:.2e} {is_probe}"]
        return describe(parts, self._span, MAGNIFIED_ROUNDING)


def _is_same_tol(stored: float | None, tol: float | None) -> bool:
    if stored is None or tol is None:
        return stored is tol
    return math.isclose(stored, tol, rel_tol=MAGNIFIED_ROUNDING)


def _fit_record(fitted: Equation, tol: float | None) -> Record:
    fits = fits_of(fitted)
    arrays = {
        f"{name} {place}": getattr(found, name)
        for place, (_, found) in enumerate(fits)
        for name in _FIT_ARRAYS
        if found
    }
    parts = [(owner, found and found.method) for owner, found in fits]
    return Record({"kind": "fit", "tol": tol, "error": fitted.fit_error, "parts": parts}, arrays)


def _read_fits(record: Record) -> list[Fit]:
    fits = []
    for place, (owner, method) in enumerate(record.facts["parts"]):
        found = None
        if method is not None:
            arrays = {name: record.arrays[f"{name} {place}"] for name in _FIT_ARRAYS}
            found = Decomposition(method=method, reference=None, **arrays)
        fits.append(Fit(owner, found))
    return fits


def _attempt_record(attempt: Attempt[Trajectory], run: Digest) -> Record:
    result = attempt.result
    facts = {
        "kind": "attempt",
        "run": run.text,
        "noise": dict(attempt.noise),
        "is_complete": attempt.is_complete,
        "unknowns": attempt.unknowns,
        "warning": attempt.warning,
        "warns_of_truncation": isinstance(attempt.warning, TruncationWarning),
        "is_physical": result.is_physical,
        "top_levels": result.top_levels,
        "reached": result.reached,
    }
    arrays = {"run": run.numbers}
    tables = {"watched": attempt.watched, "expect": result.expect, "auxiliary": result.auxiliaries}
    for table, named in tables.items():
        arrays |= {f"{table} {name}": array for name, array in named.items()}
    if result.states is not None:
        arrays["states"] = result.states
    return Record(facts, arrays)


def _read_attempt(record: Record) -> Attempt[Trajectory]:
    facts = record.facts

    def table(kind: str) -> dict[str, Array]:
        named = ((name.partition(" "), array) for name, array in record.arrays.items())
        return {name: array for (prefix, _, name), array in named if prefix == kind}

    result = Trajectory(
        expect=table("expect"),
        states=record.arrays.get("states"),
        auxiliaries=table("auxiliary"),
        is_physical=facts["is_physical"],
        top_levels=facts["top_levels"],
        reached=facts["reached"],
    )
    kind = TruncationWarning if facts["warns_of_truncation"] else str
    return Attempt(
        result=result,
        watched=table("watched"),
        noise=facts["noise"],
        is_complete=facts["is_complete"],
        unknowns=facts["unknowns"],
        warning=kind(facts["warning"]),
    )
