"""Versioned files of arrays: a NumPy `.npz` archive with a JSON header, and no pickle."""

import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np

from dqme._support.files import PathLike, atomic_write

# What zipfile, NumPy and json raise on damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def write_archive(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any] | Iterable[tuple[str, Any]],
) -> None:
    """Write `header` and `arrays` atomically, as this `version` of the format `kind`.

    Named arrays that come from an iterator are held one at a time.
    """
    fields = {"format": kind, "version": version, **header}
    text = json.dumps(fields, default=lambda number: number.item())
    named = arrays.items() if isinstance(arrays, Mapping) else arrays
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in chain([("header", text)], named):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextmanager
def read_archive(path: PathLike, kind: str, version: int) -> Iterator[tuple[Any, Any]]:
    """Yield the header and the arrays. Read them inside the block, where errors mean damage.

    Raises:
        ValueError: If the file is not of this `kind`, is damaged, or is newer than `version`.
    """
    with open(path, "rb") as file:
        try:
            archive = np.load(file, allow_pickle=False)
            header = json.loads(str(archive["header"]))
            if header["format"] != kind:
                raise ValueError(header["format"])
            if header["version"] <= version:
                yield header, archive
                return
        except _DAMAGE as error:
            raise ValueError(f"{path} is not a saved {kind}, or is cut short or damaged") from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than version {version} "
        "that this release reads; upgrade dqme"
    )
