"""The finished points of a sweep, one file each, named after the values of the parameters."""

import os
from pathlib import Path
from typing import Any

from dqme._support.archive import read_archive, write_archive
from dqme._support.files import PathLike
from dqme.sweeps.fingerprint import fingerprint
from dqme.sweeps.point import PointOutcome

_FORMAT, _VERSION = "dqme.SweepPoint", 1


class Store:
    """A folder that holds the values of one function."""

    def __init__(self, path: PathLike, function: Any, check_function: bool) -> None:
        self._folder = Path(path)
        try:
            self._folder.mkdir(exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"`path` must be a folder, or a new name in one, but is {path}: {error.strerror}"
            ) from None
        if not os.access(self._folder, os.W_OK):
            raise ValueError(f"cannot write to {path}: permission denied")
        self._function = fingerprint(function)
        self._check_function = check_function

    def file(self, point: dict[str, Any]) -> Path:
        """Return the file of `point`."""
        return self._folder / f"{fingerprint(sorted(point.items()))[:32]}.npz"

    def save(self, file: Path, label: str, outcome: PointOutcome) -> None:
        """Write a finished point."""
        header = {
            "function": self._function,
            "point": label,
            "names": list(outcome.arrays),
            "warnings": outcome.warned,
        }
        arrays = {f"value_{i}": array for i, array in enumerate(outcome.arrays.values())}
        write_archive(file, _FORMAT, _VERSION, header, arrays)

    def load(self, file: Path) -> PointOutcome:
        """Read a finished point, refusing one that another function computed."""
        with read_archive(file, _FORMAT, _VERSION) as (header, archive):
            function = header["function"]
            arrays = {name: archive[f"value_{i}"] for i, name in enumerate(header["names"])}
            warned = [(str(category), str(text)) for category, text in header["warnings"]]
        if self._check_function and function != self._function:
            raise ValueError(
                f"{self._folder} holds points of a different function: its code, or a value that "
                "it reads, has changed, or so has the version of Python or dqme. Choose another "
                "`path`, or pass `check_function=False` if those points are still right"
            )
        return PointOutcome(arrays, warned)
