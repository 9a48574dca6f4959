"""Saving a run on the way, so that it can go on after a kill."""

import hashlib
import time
import zipfile
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dqme.compile.files import PathLike, atomic_write, writable_path
from dqme.compile.fock.jit import Array

_FORMAT, _VERSION = "dqme.checkpoint", 1
_SHORTEST_PAUSE = 1.0  # seconds
_PAUSE_PER_WRITE = 20  # so that writing takes a twentieth of the time at most


class Snapshot(NamedTuple):
    """The `vector` at `time`, and the `values` at the output times so far."""

    time: float
    vector: Array
    values: Array


class Checkpoint:
    """The file at `path` for the one run that `description` defines.

    Raises:
        ValueError: If no file can be written there.
    """

    def __init__(self, path: PathLike, description: Iterable[Array]) -> None:
        self._path = writable_path(path)
        digest = hashlib.sha256()
        for array in description:
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        self._run = digest.hexdigest()
        self._due = time.monotonic() + _SHORTEST_PAUSE

    def load(self) -> Snapshot | None:
        """Return what was saved, if the file exists.

        Raises:
            ValueError: If it is damaged, newer than this release, or from another run.
        """
        if not self._path.exists():
            return None
        try:
            with self._path.open("rb") as file:
                archive = np.load(file, allow_pickle=False)
                if archive["format"] != _FORMAT:
                    raise ValueError(archive["format"])
                version = int(archive["version"])
                if version <= _VERSION and archive["run"] == self._run:
                    return Snapshot(float(archive["time"]), archive["vector"], archive["values"])
        except (
            zipfile.BadZipFile,
            EOFError,
            LookupError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(
                f"{self._path} is not a dqme checkpoint, or is cut short or damaged"
            ) from error
        if version > _VERSION:
            raise ValueError(
                f"{self._path} has format version {version}, newer than version {_VERSION} "
                "that this release reads; upgrade dqme"
            )
        raise ValueError(
            f"{self._path} is the checkpoint of a run with another equation, state, times, "
            "observables or tolerance; delete it, or give another `checkpoint`"
        )

    def save(self, snapshot: Snapshot, *, force: bool = False) -> None:
        """Write `snapshot` atomically, if that is due."""
        began = time.monotonic()
        if began < self._due and not force:
            return
        with atomic_write(self._path) as file:
            np.savez(file, format=_FORMAT, version=_VERSION, run=self._run, **snapshot._asdict())
        now = time.monotonic()
        self._due = now + max(_SHORTEST_PAUSE, _PAUSE_PER_WRITE * (now - began))
