"""Saving a run on the way, so that it can go on after a kill."""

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
_VERSION = 2
_STATE = "state_"
_SHORTEST_PAUSE = 1.0  # seconds
_PAUSE_PER_WRITE = 20  # so that writing takes a twentieth of the time at most
_ROUNDING = 1e-11  # another processor may compute the same input differently by this much
_FIT_ROUNDING = 1e-6  # and a fit may magnify that up to here

CURE = "delete it, or give another `checkpoint`"
CURE_FOR_FITS = (
    "a fitted bath can differ in its last digits between kinds of processor, so if the call is "
    f"the same, resume on the kind that wrote the file; or else {CURE}"
)


class Description(NamedTuple):
    """One input of a run: `text` for what is exact, and `numbers` for what may be rounded."""

    text: str
    numbers: Array

    @property
    def digest(self) -> str:
        """The SHA-256 digest of the text."""
        return hashlib.sha256(self.text.encode()).hexdigest()

    def matches(self, digest: str, numbers: Array, rtol: float) -> bool:
        """Return whether a stored description is of the same input, to within `rtol`."""
        if digest != self.digest or numbers.shape != self.numbers.shape:
            return False
        floor = 1e-4 * rtol * abs(numbers[np.isfinite(numbers)]).max(initial=0)
        return np.allclose(numbers, self.numbers, rtol, floor, equal_nan=True)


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
    """The file at `path` for the one physical `problem`, which is given input by input."""

    def __init__(self, path: Path, problem: Mapping[str, Description]) -> None:
        self._path = path
        self._problem = problem
        self._due = time.monotonic() + _SHORTEST_PAUSE

    def load(
        self,
        restore: Callable[[Mapping[str, Array]], State],
        convert: Callable[[Format1], Snapshot],
    ) -> Snapshot | None:
        """Return what was saved, if the file exists.

        Args:
            restore: Rebuilds a state from its arrays.
            convert: Reads a file of format 1, or refuses it.

        Raises:
            ValueError: If it is damaged, newer than this release, or from another run.
        """
        if not agreed(self._path.exists()):
            return None
        with read_archive(self._path, _FORMAT, _VERSION) as (header, archive):
            now = float(header["time"])
            values = archive["values"]
            if header["version"] == 1:
                found: Format1 | str = Format1(now, values, archive["vector"], header["run"])
            elif not (found := agreed(self._difference(header["problem"], archive))):
                state: Any = restore(_StoredState(archive))
                return Snapshot(now, values, replace(state, time=now))
        if isinstance(found, Format1):
            return convert(found)
        raise ValueError(f"{self._path} is the checkpoint of a run with {found}")

    def _difference(self, digests: Mapping[str, str], archive: Mapping[str, Array]) -> str:
        """Return the first input that is not as stored, if there is one, and the cure."""
        for name, part in self._problem.items():
            stored = digests[name], archive[f"problem_{name}"]
            if not part.matches(*stored, _ROUNDING):
                is_close = name == "equation" and part.matches(*stored, _FIT_ROUNDING)
                return f"another `{name}`; {CURE_FOR_FITS if is_close else CURE}"
        return ""

    def is_due(self) -> bool:
        """Return whether it is time to save again."""
        return agreed(time.monotonic() >= self._due)

    def save(self, now: float, values: Array, state: Callable[[], State]) -> None:
        """Write the `state` at the time `now`, and the `values` so far, atomically."""
        began = time.monotonic()
        problem = self._problem.items()
        pieces = current_ranks().funnel(state().arrays())
        arrays = chain(
            [("values", values)],
            ((f"problem_{name}", part.numbers) for name, part in problem),
            ((_STATE + name + (f"@{rank}" if rank else ""), array) for rank, name, array in pieces),
        )
        if is_first_rank():
            header = {"time": now, "problem": {name: part.digest for name, part in problem}}
            write_archive(self._path, _FORMAT, _VERSION, header, arrays)
        else:
            deque(arrays, maxlen=0)  # each rank must hand over its share
        ended = time.monotonic()
        self._due = ended + max(_SHORTEST_PAUSE, _PAUSE_PER_WRITE * (ended - began))
