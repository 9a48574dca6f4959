"""Writing files so that a failure never damages what is there."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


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
    """Yield files to write, which then replace all of `paths`, or on any failure none of them."""
    targets = [writable_path(path) for path in paths]
    # A pipe or a device must not be replaced, so it is written as it is.
    drafts = {t: _beside(t.resolve()) for t in targets if t.is_file() or not t.exists()}
    with ExitStack() as cleanup, ExitStack() as undo:
        for draft in drafts.values():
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


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.partial")
