"""Writing files so that a failure never damages what is there."""

import os
import re
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import psutil

PathLike = str | os.PathLike[str]

# A draft is named after its host and its process, except by release 0.2 and earlier.
_DRAFT = re.compile(r"\.(?:(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9})-)?[0-9a-f]{32}\.partial")
_ABANDONED = 86400  # seconds without a change, after which no host is still writing a draft
_REST = 100  # times as long as a look through a folder took, before the next: a sweep's is large
_next_look: dict[Path, float] = {}


def writable_path(path: PathLike) -> Path:
    """Return `path`, or raise `ValueError` if no file can be written there."""
    target = Path(path)
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {target}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise ValueError(f"cannot write {target}: it is a folder")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ValueError(f"cannot write {target}: permission denied")
    return target


@contextmanager
def replaced_together(*paths: PathLike) -> Iterator[list[Path]]:
    """Yield files to write, which then replace all of `paths`, or on any failure none of them.

    Raises:
        ValueError: If no file can be written at one of the `paths`.
        OSError: If the writing fails. It names the path, and not the draft beside it.
    """
    targets = [writable_path(path) for path in paths]
    # A pipe or a device must not be replaced, so it is written as it is.
    drafts = {t: _beside(t.resolve()) for t in targets if t.is_file() or not t.exists()}
    with _named_errors(targets), ExitStack() as cleanup, ExitStack() as undo:
        for draft in drafts.values():
            _remove_abandoned_drafts(draft.parent)
            cleanup.callback(draft.unlink, missing_ok=True)
        yield [drafts.get(target, target) for target in targets]
        for count, (name, draft) in enumerate(drafts.items(), start=1):
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            if not (target := name.resolve()).exists():
                undo.callback(target.unlink, missing_ok=True)
            else:
                shutil.copymode(target, draft)
                if count < len(drafts):  # a later file may yet fail
                    cleanup.callback((old := _beside(target)).unlink, missing_ok=True)
                    shutil.copy2(target, old)
                    undo.callback(old.replace, target)
            draft.replace(target)
        undo.pop_all()


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only once it is complete."""
    with replaced_together(path) as (draft,), draft.open("wb") as file:
        yield file


@contextmanager
def _named_errors(targets: list[Path]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.filename is None or _DRAFT.fullmatch(os.path.basename(str(error.filename))):
            names = " and ".join(map(str, targets))
            if error.errno is None:
                error.add_note(f"while writing {names}")
            else:
                raise OSError(error.errno, error.strerror, names) from error
        raise


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _beside(path: Path) -> Path:
    return path.with_name(f".{_host()}-{os.getpid()}-{uuid.uuid4().hex}.partial")


def _remove_abandoned_drafts(folder: Path) -> None:
    """Remove what killed processes have left in `folder`."""
    began = time.monotonic()
    if began < _next_look.get(folder, began):
        return
    for draft in folder.glob(".*.partial"):
        if name := _DRAFT.fullmatch(draft.name):
            is_orphan = name["host"] == _host() and not psutil.pid_exists(int(name["process"]))
            with suppress(OSError):  # it may be another user's, or gone already
                if is_orphan or draft.stat().st_mtime < time.time() - _ABANDONED:
                    draft.unlink()
    _next_look[folder] = began + _REST * (time.monotonic() - began)
