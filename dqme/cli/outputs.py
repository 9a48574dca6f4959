"""Choosing the files to write, none of which may be one that the model read."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from dqme._support.files import writable_path

_RECORDS: list[set[str]] = []


@contextmanager
def recording_reads() -> Iterator[None]:
    """Note every file that Python opens for reading, whichever library does it."""
    _install_hook()
    _RECORDS.append(set())
    try:
        yield
    finally:
        _RECORDS.pop()


@cache
def _install_hook() -> None:
    """Python cannot remove an audit hook, so one serves all commands."""

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _RECORDS and not isinstance(arguments[0], int):
            path, _, flags = arguments
            if not flags & (os.O_WRONLY | os.O_TRUNC):
                _RECORDS[-1].add(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(note)


def _was_read(path: Path) -> bool:
    read = [name for record in _RECORDS for name in list(record) if os.path.isfile(name)]
    return path.is_file() and any(map(path.samefile, read))


def output_file(name: str | Path) -> Path:
    """Return the path, once it is known to be safe to write."""
    if _was_read(path := writable_path(name)):
        raise ValueError(
            f"cannot write {path}: it is the model file, or one that the model reads; "
            "choose another name with -o"
        )
    return path


def table_and_picture(output: str | None, model: str) -> tuple[Path, Path]:
    """Return the CSV and the PNG file that `-o` asks for. By default they have the model's name."""
    stem = Path(output or ".")
    if not output or stem.is_dir() or output.endswith(("/", "\\")):
        stem /= Path(model).stem
        if any(_was_read(Path(f"{stem}.{suffix}")) for suffix in ("csv", "png")):
            stem = Path(f"{stem}-result")
    elif stem.suffix.lower() in (".csv", ".png"):
        stem = stem.with_suffix("")
    return output_file(f"{stem}.csv"), output_file(f"{stem}.png")
