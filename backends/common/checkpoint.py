"""Saving a run on the way, so that it can go on after a kill."""

import hashlib
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dqme._support.archive import read_archive, write_archive
from dqme._support.files import PathLike, writable_path
from dqme._support.jit import Array
from dqme._support.progress import agreed
from dqme.backends.common.backend import State

_FORMAT, _VERSION = "dqme.Checkpoint", 2
_SHORTEST_PAUSE = 1.0  # seconds
_PAUSE_PER_WRITE = 20  # so that writing takes a twentieth of the time at most
_ROUNDING = 1e-11  # another processor may compute the same input differently by this much


class Description(NamedTuple):
    """One input of a run: `text` for what is exact, and `numbers` for what may be rounded."""

    text: str
    numbers: Array

    @property
    def digest(self) -> str:
        """The SHA-256 digest of the text."""
        return hashlib.sha256(self.text.encode()).hexdigest()

    def matches(self, digest: str, numbers: Array) -> bool:
        """Return whether a stored description is of the same input."""
        if digest != self.digest or numbers.shape != self.numbers.shape:
            return False
        floor = 1e-4 * _ROUNDING * abs(numbers[np.isfinite(numbers)]).max(initial=0)
        return np.allclose(numbers, self.numbers, _ROUNDING, floor, equal_nan=True)


class Snapshot(NamedTuple):
    """The `state` at `time`, and the `values` at the output times so far."""

    time: float
    values: Array
    state: State


class Checkpoint:
    """The file at `path` for the one physical `problem`, which is given input by input.

    Raises:
        ValueError: If no file can be written there.
    """

    def __init__(self, path: PathLike, problem: Mapping[str, Description]) -> None:
        self._path, self._problem = writable_path(path), problem
        self._due = time.monotonic() + _SHORTEST_PAUSE

    def load(self, restore: Callable[[Mapping[str, Array]], State]) -> Snapshot | None:
        """Return what was saved, if the file exists, with the state that `restore` rebuilds.

        Raises:
            ValueError: If it is damaged, newer than this release, or from another run.
        """
        if not self._path.exists():
            return None
        with read_archive(self._path, _FORMAT, _VERSION) as (header, archive):
            differing = [
                name
                for name, part in self._problem.items()
                if not part.matches(header["problem"][name], archive[f"problem_{name}"])
            ]
            if not differing:
                state = restore({name: archive[f"state_{name}"] for name in header["state"]})
                return Snapshot(float(header["time"]), archive["values"], state)
        raise ValueError(
            f"{self._path} is the checkpoint of a run with another `{differing[0]}`; delete it, "
            "or give another `checkpoint`"
        )

    def is_due(self) -> bool:
        """Return whether it is time to save again."""
        return agreed(time.monotonic() >= self._due)

    def save(self, now: float, values: Array, state: Callable[[], State]) -> None:
        """Write the `state` at the time `now`, and the `values` so far, atomically."""
        began, parts = time.monotonic(), state().arrays()
        digests = {name: part.digest for name, part in self._problem.items()}
        arrays = {f"problem_{name}": part.numbers for name, part in self._problem.items()}
        arrays |= {f"state_{name}": array for name, array in parts.items()}
        header = {"time": now, "problem": digests, "state": list(parts)}
        write_archive(self._path, _FORMAT, _VERSION, header, {"values": values, **arrays})
        ended = time.monotonic()
        self._due = ended + max(_SHORTEST_PAUSE, _PAUSE_PER_WRITE * (ended - began))
