"""Saving a run on the way, so that it can go on after a kill."""

import hashlib
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dqme._support.archive import read_archive, write_archive
from dqme._support.files import PathLike, writable_path
from dqme._support.jit import Array

_FORMAT, _VERSION = "dqme.Checkpoint", 1
_SHORTEST_PAUSE = 1.0  # seconds
_PAUSE_PER_WRITE = 20  # so that writing takes a twentieth of the time at most
_BITS = 36  # of each number that identify a run: another processor may round the rest differently


class Snapshot(NamedTuple):
    """The `vector` at `time`, and the `values` at the output times so far."""

    time: float
    vector: Array
    values: Array


class Checkpoint:
    """The file at `path` for the one run that the arrays in `description` define.

    Raises:
        ValueError: If no file can be written there.
    """

    def __init__(self, path: PathLike, description: Iterable[Array]) -> None:
        self._path = writable_path(path)
        digest = hashlib.sha256()
        for array in description:
            digest.update(repr(array.shape).encode())
            if array.dtype.kind in "fc":
                mantissas, exponents = np.frexp(np.ascontiguousarray(array).view(float))
                array = np.ldexp(np.round(mantissas * 2**_BITS), exponents - _BITS) + 0.0
            digest.update(array.tobytes())
        self._run = digest.hexdigest()
        self._due = time.monotonic() + _SHORTEST_PAUSE

    def load(self) -> Snapshot | None:
        """Return what was saved, if the file exists.

        Raises:
            ValueError: If it is damaged, newer than this release, or from another run.
        """
        if not self._path.exists():
            return None
        with read_archive(self._path, _FORMAT, _VERSION) as (header, arrays):
            if header["run"] == self._run:
                return Snapshot(float(header["time"]), arrays["vector"], arrays["values"])
        raise ValueError(
            f"{self._path} is the checkpoint of a run with another equation, state, times, "
            "observables or tolerance; delete it, or give another `checkpoint`"
        )

    def save(self, snapshot: Snapshot, *, force: bool = False) -> None:
        """Write `snapshot` atomically, if that is due."""
        began = time.monotonic()
        if began < self._due and not force:
            return
        header = {"run": self._run, "time": snapshot.time}
        arrays = {"vector": snapshot.vector, "values": snapshot.values}
        write_archive(self._path, _FORMAT, _VERSION, header, arrays)
        now = time.monotonic()
        self._due = now + max(_SHORTEST_PAUSE, _PAUSE_PER_WRITE * (now - began))
