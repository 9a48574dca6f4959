"""The finished points of a sweep, one file each, named after the values of the parameters."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from dqme._support.archive import read_archive, write_archive
from dqme._support.checks import warn
from dqme._support.files import PathLike
from dqme.sweeps.fingerprint import fingerprint, identity
from dqme.sweeps.first_release import FirstRelease
from dqme.sweeps.point import PointOutcome

_FORMAT = "dqme.SweepPoint"
_VERSION = 3  # 1 has the digests of `FirstRelease`, 2 those of `fingerprint`, 3 those of `identity`
_NAME_LENGTH = 32  # hexadecimal digits
_OLD_FIT = "whose fit of a bath without `terms` could be far off at the frequencies of the system"
_UNCHECKED = (
    "and the function reads an object whose form has changed since, so it cannot be checked "
    "against them"
)


class Store:
    """A folder that holds the values of one function."""

    def __init__(self, path: PathLike, function: Callable[..., Any], check_function: bool) -> None:
        self._folder = Path(path)
        try:
            self._folder.mkdir(exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"`path` must be a folder, or a new name in one, but is {path}: {error.strerror}"
            ) from None
        if not os.access(self._folder, os.W_OK):
            raise ValueError(f"cannot write to {path}: permission denied")
        self._digests = {2: fingerprint(function), _VERSION: identity(function).digest}
        self._first = FirstRelease(function)
        self._check_function = check_function
        self._warned: set[str] = set()

    def file(self, point: dict[str, Any]) -> Path:
        """Return the file of `point`.

        Raises:
            ValueError: If it could not be told from another point.
        """
        values = sorted(point.items())
        digest, opaque = identity(values)
        if opaque:
            raise ValueError(
                f"with a `path`, the values in `grid` must be told apart, but {point!r:.80} holds "
                f"a `{opaque[0].__name__}`, which cannot be looked into: sweep over a name or a "
                "number, and make the object in `function`"
            )
        file = self._folder / f"{digest[:_NAME_LENGTH]}.npz"
        if not file.exists() and self._has_version_1:
            first = FirstRelease(values)
            for digest in first.digests:
                if (older := file.with_stem(digest[:_NAME_LENGTH])).exists():
                    self._warn_of(first)
                    return older
        return file

    def save(self, file: Path, label: str, outcome: PointOutcome) -> None:
        """Write a finished point."""
        header = {
            "function": self._digests[_VERSION],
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
            is_old = header["version"] == 1
            expected = [] if is_old else [self._digests[header["version"]]]
            arrays = {name: archive[f"value_{i}"] for i, name in enumerate(header["names"])}
            warned = [(str(category), str(text)) for category, text in header["warnings"]]
        if self._check_function:
            expected = expected or self._first.digests
            if expected and function not in expected:
                raise ValueError(
                    f"{self._folder} holds points of a different function: its code, or a value "
                    "that it reads, has changed, or so has the version of Python or dqme. Choose "
                    "another `path`, or pass `check_function=False` if those points are still right"
                )
            if is_old:
                self._warn_of(self._first)
        return PointOutcome(arrays, warned)

    @cached_property
    def _has_version_1(self) -> bool:
        """Whether to look for older names too, which takes a fit for each bath in the grid."""
        for file in self._folder.glob("*.npz"):
            with suppress(ValueError, OSError), read_archive(file, _FORMAT, 1):
                return True
        return False

    def _warn_of(self, first: FirstRelease) -> None:
        reason = _UNCHECKED if not first.digests else _OLD_FIT if first.is_refitted else None
        if reason and reason not in self._warned:
            self._warned.add(reason)
            warn(
                f"{self._folder} holds points from dqme 0.1, {reason}. They are reused; choose "
                "another `path` to compute them again"
            )
