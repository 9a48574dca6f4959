"""The search for an answer within `tol`: ever finer fits, each under ever finer truncations."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic

import numpy as np

from dqme._support.checks import warn
from dqme._support.memory import TooLargeError
from dqme._support.progress import TimeLimitError, agreed, status
from dqme.algebra import Equation
from dqme.backends.common.backend import TruncationWarning
from dqme.compile.truncation import Truncation
from dqme.solving.attempts import Answer, Attempt, Attempter, Outcome, Task
from dqme.solving.tolerance.estimates import Changes, Errors, relative
from dqme.solving.tolerance.rungs import Trials, deepest

_FIT_STEP = 4  # by which each fit is finer than the one before, at least
_CAUTION = 3  # by which a fit overestimates its own error, at least
_FINEST_FIT = 1e-5  # of `tol`, which serves a quantity that much smaller than its range
_TRAIN_NOISE = 10  # a tensor train errs by about this many times its `rtol`
_PATIENCE = 60  # seconds that the sparse solver may still need before the next method is tried


def converge(
    equation: Equation, attempt: Attempter[Answer], task: Task, tol: float
) -> Outcome[Answer]:
    """Return the first outcome whose estimated total error is below `tol`, or else the best.

    Raises:
        TooLargeError, TimeLimitError: If not even one attempt succeeds.
    """
    with status(f"tol={tol:g}") as show:
        search = _Refinement(attempt, task, tol, show)
        try:
            search.refine(equation)
            reason = "no finer fit of the baths is found; their data may be noisy"
        except (TooLargeError, TimeLimitError, RuntimeError) as error:
            if search.best is None:
                raise
            reason = str(error).split(";")[0]
    assert search.best is not None
    if not search.is_met:
        depth = deepest(search.best.truncation.depth)
        rank = search.best.truncation.bond_dim
        place = f"at rank {rank} " if rank else f"at depth {depth:g} " if depth else ""
        warn(
            f"`tol={tol:g}` is not met: {place}the estimated error is {search.estimate:.2g}, "
            f"and {reason}"
        )
    elif (warning := search.best.attempt.warning) and not isinstance(warning, TruncationWarning):
        warn(warning)
    return search.best


class _Refinement(Generic[Answer]):
    """The state of a search.

    Attributes:
        best: The outcome with the least estimated error so far.
        estimate: That error, relative to the largest values.
        is_met: Whether it is small enough.
    """

    def __init__(
        self, attempt: Attempter[Answer], task: Task, tol: float, show: Callable[[str], object]
    ) -> None:
        self._attempt = attempt
        self._task = task
        self._tol = tol
        self._show = show
        self._methods = list(task.methods)
        self._rtol = min(task.rtol, max(tol / 1000, 1e-14))
        self._skipped: float = 0
        self._is_uniform = False
        self._fit_errors: Errors | None = None
        self.best: Outcome[Answer] | None = None
        self.estimate = np.inf
        self.is_met = False

    def refine(self, equation: Equation) -> None:
        """Try ever finer fits of the baths, until the answer has settled."""
        tol = self._tol
        requirements = self._task.requirements
        if not equation.can_refit or not requirements.refit:
            self._offer(self._truncate(self._task.fit(tol), tol), may_end=True)
            return
        # Two curves hardly agree by chance, but two numbers may, so these take a third fit.
        least = 2 if requirements.resolution == np.inf and not requirements.frequencies else 1
        trusted = _CAUTION * tol
        finest = max(_FINEST_FIT * tol, 1e-10)
        aim = min(trusted * _FIT_STEP**least, 0.3)
        reached = np.inf
        changes = Changes(least, slowest=0.5)
        outcome = None
        while reached > finest and not self.is_met:
            self._show("fitting the baths")
            fitted = self._task.fit(aim)
            if fitted.fit_error > reached / 1.5:  # as at the noise of a table
                break
            # A fit knows its own error only roughly, and so its gain over the one before.
            gain = float(np.clip(2 * fitted.fit_error / reached, 0.03, 0.5))
            reached = fitted.fit_error
            aim = min(aim, fitted.fit_error) / _FIT_STEP
            try:
                outcome = self._truncate(fitted, max(tol, reached / 3) / 2)
            except RuntimeError:  # a coarse fit may have no steady state to find
                if reached <= trusted:
                    raise
                continue
            changes.add(outcome.attempt, gain)
            excess = relative(changes.errors(), outcome.attempt) / tol
            self._fit_errors = changes.errors() if excess < np.inf else None
            self._offer(outcome, may_end=excess < np.inf and reached <= trusted)
            if excess < np.inf:  # a fit that is far from enough is followed by a much finer one
                aim /= np.clip(excess / _FIT_STEP, 1, 8)
            aim = max(aim, finest / 2)
        if outcome and not self.is_met:
            self._offer(outcome, may_end=True, spares_zeros=reached < 100 * finest)

    def _offer(self, outcome: Outcome[Answer], may_end: bool, spares_zeros: bool = False) -> None:
        """Keep `outcome`, whose errors are those of its truncation, if it is the best so far.

        A quantity that has fallen with every fit, like a current at equilibrium, is taken for zero
        if the search `spares_zeros`.
        """
        attempt = outcome.attempt
        shares = {"the truncation": outcome.errors}
        sizes = {name: abs(values).max() for name, values in attempt.watched.items()}
        if own := outcome.equation.fit_error:
            # With too few fits to compare, the last one's own estimate must do.
            shares["the baths"] = self._fit_errors or {
                name: np.full(values.shape, _CAUTION * own * sizes[name])
                for name, values in attempt.watched.items()
            }
        errors = {name: np.sum([e[name] for e in shares.values()], axis=0) for name in sizes}
        judged = {
            n: e
            for n, e in errors.items()
            if not (spares_zeros and sizes[n] < 3 * e.max() < np.inf)
        }
        estimate = relative(judged, attempt)
        if self.best is None or estimate <= self.estimate or may_end:
            parts = ", ".join(
                f"{relative(e, attempt):.2g} from {name}" for name, e in shares.items()
            )
            if not attempt.is_complete:  # no change below the noise could have been seen
                factor = _TRAIN_NOISE if outcome.truncation.method == "mps" else 1
                errors = {n: np.maximum(e, factor * attempt.noise[n]) for n, e in errors.items()}
            self.best = replace(outcome, errors=errors, note=f"estimated relative error: {parts}")
            self.estimate = estimate
            self.is_met = may_end and estimate <= self._tol

    def _truncate(self, fitted: Equation, tol: float) -> Outcome[Answer]:
        """Return the outcome of the first truncation within `tol`, by the first method that can."""
        while True:
            try:
                return self._climb(fitted, tol)
            except TooLargeError:
                if len(self._methods) == 1:
                    raise
                self._methods.pop(0)
                self._skipped = 0

    def _climb(self, fitted: Equation, tol: float) -> Outcome[Answer]:
        fixed = replace(self._task.fixed, method=self._methods[0])
        trials = Trials(fitted, self._task, fixed, self._tol, self._skipped)
        trials.states = self.best.attempt.states if self.best else None
        trials.is_uniform = self._is_uniform
        changes = Changes(2, slowest=0.9, floor=1)
        seconds = np.inf
        trial = trials.next()
        while True:
            began = time.process_time()
            before = seconds
            attempt, rtol = self._resolved(fitted, trial.truncation, trial.rtol or self._rtol)
            seconds = time.process_time() - began
            if trials.has_turned_uneven and changes.are_upset_by(attempt):
                # The terms of a fit may have large weights that cancel, but only at equal depths.
                trials.is_uniform = self._is_uniform = True
                trials.passed.pop()
                trial = trials.next()
                continue
            changes.add(attempt)
            trials.states = attempt.states
            errors = changes.errors()
            is_complete = attempt.is_complete or trial.is_complete
            if is_complete:
                errors = {name: np.zeros(error.shape) for name, error in errors.items()}
            outcome = Outcome(attempt, fitted, trial.truncation, rtol, errors)
            estimate = relative(errors, attempt)
            check = trials.check() if estimate <= tol and not is_complete else None
            if estimate <= tol and check is None:
                # What was too coarse for this fit will be too coarse for the next.
                self._skipped = sorted({0, *(t.fineness for t in trials.passed)})[-3:][0]
                return outcome
            self._offer(outcome, may_end=False)
            self._show(f"{attempt.unknowns:,} unknowns, error {min(estimate, self.estimate):.1e}")
            if len(self._methods) > 1:
                # A rung gains about a factor of three.
                rungs = np.log(np.clip(estimate / tol, 3, 1 / tol)) / np.log(3)
                ahead = seconds * np.clip(seconds / before, 2, 10) ** rungs
                if agreed(len(trials.passed) > 2 and min(10 * seconds, ahead) > _PATIENCE):
                    raise TooLargeError("the sparse solver would take too long")
            trial = check or trials.next()

    def _resolved(
        self, fitted: Equation, truncation: Truncation, rtol: float
    ) -> tuple[Attempt[Any], float]:
        """Return an attempt whose time steps do not drown a small quantity, and its `rtol`."""
        attempt = self._attempt(fitted, truncation, rtol)
        shares = [
            attempt.noise[name] / size
            for name, values in attempt.watched.items()
            if (size := abs(values).max()) > attempt.noise[name] / 1000
        ]
        excess = 10 * max(shares, default=0) / self._tol
        if excess > 1 and rtol > 1e-13 and truncation.method == "sparse":
            self._rtol = rtol = max(rtol / (10 * excess), 1e-13)
            attempt = self._attempt(fitted, truncation, rtol)
        return attempt, rtol
