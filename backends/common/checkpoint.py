"""Saving a job on the way, so that it can go on after a kill."""

import hashlib
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dqme._support.archive import read_archive, write_archive
from dqme._support.jit import Array
from dqme._support.progress import agreed, is_first_rank
from dqme._support.ranks import current_ranks
from dqme.backends.common.backend import State

_FORMAT = "dqme.Checkpoint"
_VERSION = 3
_STATE = "state_"
_SHORTEST_PAUSE = 1.0  # seconds
_PAUSE_PER_WRITE = 20  # so that writing takes a twentieth of the time at most
_SMALLEST_SHARE = 1e-4  # of the largest number, below which one may be all that a sum has left

ROUNDING = 1e-11
"""The relative amount by which another processor may compute the same input differently."""

MAGNIFIED_ROUNDING = 1e-6
"""The same for what a fit, a quadrature or a run has made of the inputs."""

CURE = "delete it, or give another `checkpoint`"


class Digest(NamedTuple):
    """What a file holds of a `Description`: the SHA-256 digest of its text, and its numbers."""

    text: str
    numbers: Array


class Description(NamedTuple):
    """One input: `text` for what is exact, and `numbers` for what may be rounded by `rtol`."""

    text: str
    numbers: Array
    rtol: float = ROUNDING

    @property
    def digest(self) -> Digest:
        """What a file holds of it."""
        return Digest(hashlib.sha256(self.text.encode()).hexdigest(), self.numbers)

    def matches(self, stored: Digest) -> bool:
        """Return whether a stored description is of the same input."""
        if stored.text != self.digest.text or stored.numbers.shape != self.numbers.shape:
            return False
        largest = abs(stored.numbers[np.isfinite(stored.numbers)]).max(initial=0)
        floor = _SMALLEST_SHARE * self.rtol * largest
        return np.allclose(stored.numbers, self.numbers, self.rtol, floor, equal_nan=True)


class Record(NamedTuple):
    """Something that a job has finished: `facts` that JSON can hold, and `arrays`."""

    facts: dict[str, Any]
    arrays: dict[str, Array]


class Snapshot(NamedTuple):
    """The `state` at `time`, and the `values` at the output times so far."""

    time: float
    values: Array
    state: State


class Format1(NamedTuple):
    """A file of release 0.1.0: a `vector` in its solver's layout, and the digest of its `run`."""

    time: float
    values: Array
    vector: Array
    run: str


class Format2(NamedTuple):
    """A file of release 0.2.0, which holds one run and describes its fitted `problem`."""

    problem: dict[str, Digest]


class _StoredState(Mapping[str, Array]):
    """The arrays of the state in an open archive, each read only when it is asked for."""

    def __init__(self, archive: Mapping[str, Array]) -> None:
        self._archive = archive
        self._names = [name.removeprefix(_STATE) for name in archive if name.startswith(_STATE)]

    def __getitem__(self, name: str) -> Array:
        return self._archive[_STATE + name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Checkpoint:
    """The file at `path` for the one `problem`, which is given input by input.

    Attributes:
        path: The file.
        records: What the job has finished, in this process or an earlier one.
        released: What the file holds, for as long as it has the format of an earlier release.

    Raises:
        ValueError: If the file is damaged, newer than this release, or from another job.
    """

    def __init__(self, path: Path, problem: Mapping[str, Description]) -> None:
        self.path = path
        self.records: list[Record] = []
        self.released: Format1 | Format2 | None = None
        self._problem = problem
        self._saved_run: Digest | None = None
        self._run: Description | None = None
        self._due = time.monotonic() + _SHORTEST_PAUSE
        if agreed(path.exists()) and (stored := self._read()):
            self.require_same(problem, stored)

    def _read(self) -> dict[str, Digest]:
        """Take in all but the state, and return the file's problem if it has today's format."""
        with read_archive(self.path, _FORMAT, _VERSION) as (header, archive):
            if header["version"] == 1:
                now = float(header["time"])
                self.released = Format1(now, archive["values"], archive["vector"], header["run"])
                return {}
            texts = header["problem"].items()
            problem = {name: Digest(text, archive[f"problem_{name}"]) for name, text in texts}
            if header["version"] == 2:
                self.released = Format2(problem)
                return {}
            self._saved_run = Digest(header["run"], archive["run"])
            for place, (facts, names) in enumerate(header["records"]):
                arrays = {name: archive[f"record_{place}_{i}"] for i, name in enumerate(names)}
                self.records.append(Record(facts, arrays))
        return problem

    def require_same(
        self, problem: Mapping[str, Description], stored: Mapping[str, Digest]
    ) -> None:
        """Raise `ValueError`, naming the first input of `problem` that is not as `stored`."""
        others = (n for n, part in problem.items() if not (n in stored and part.matches(stored[n])))
        if name := agreed(next(others, "")):
            argument = name.partition(" ")[0]
            raise ValueError(
                f"{self.path} is the checkpoint of a run with another `{argument}`; {CURE}"
            )

    def begin(self, run: Description) -> bool:
        """Let `save` stand for this `run` from now on, and return whether the file holds it."""
        self._run = run
        return agreed(self._saved_run is not None and run.matches(self._saved_run))

    def snapshot(self, restore: Callable[[Mapping[str, Array]], State]) -> Snapshot:
        """Return the run that the file holds, with its state as `restore` rebuilds it."""
        with read_archive(self.path, _FORMAT, _VERSION) as (header, archive):
            now = float(header["time"])
            state: Any = restore(_StoredState(archive))
            return Snapshot(now, archive["values"], replace(state, time=now))

    def is_due(self) -> bool:
        """Return whether it is time to save again."""
        return agreed(time.monotonic() >= self._due)

    def save(self, now: float, values: Array, state: Callable[[], State]) -> None:
        """Write the records, the `state` at the time `now` and the `values` so far, atomically."""
        assert self._run is not None
        began = time.monotonic()
        run = self._run.digest
        problem = {name: part.digest for name, part in self._problem.items()}
        pieces = current_ranks().funnel(state().arrays())
        arrays = chain(
            [("values", values), ("run", run.numbers)],
            ((f"problem_{name}", part.numbers) for name, part in problem.items()),
            self._recorded_arrays(),
            ((_STATE + name + (f"@{rank}" if rank else ""), array) for rank, name, array in pieces),
        )
        if is_first_rank():
            header = {
                "time": now,
                "problem": {name: part.text for name, part in problem.items()},
                "run": run.text,
                "records": [(record.facts, list(record.arrays)) for record in self.records],
            }
            write_archive(self.path, _FORMAT, _VERSION, header, arrays)
        else:
            deque(arrays, maxlen=0)  # each rank must hand over its share
        self._saved_run = run
        self.released = None
        ended = time.monotonic()
        self._due = ended + max(_SHORTEST_PAUSE, _PAUSE_PER_WRITE * (ended - began))

    def _recorded_arrays(self) -> Iterator[tuple[str, Array]]:
        """Yield the records' arrays by number, so that no name of the user's becomes a path."""
        for place, record in enumerate(self.records):
            for i, array in enumerate(record.arrays.values()):
                yield f"record_{place}_{i}", array
