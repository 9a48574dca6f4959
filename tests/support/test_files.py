import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from dqme._support.files import atomic_write, replaced_together


@pytest.mark.parametrize("failing", ["old", "new", "last"])
def test_a_failed_rename_puts_the_earlier_files_back(tmp_path, monkeypatch, failing):
    for name in "old", "last":
        (tmp_path / name).write_text("before")
    replace = Path.replace
    failures = [failing]

    def unreliable(source, target):
        if target.name in failures:
            raise PermissionError(failures.pop())
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unreliable)
    targets = [tmp_path / name for name in ("old", "new", "last")]
    with pytest.raises(PermissionError), replaced_together(*targets) as drafts:
        for draft in drafts:
            draft.write_text("after")
    assert {f.name: f.read_text() for f in tmp_path.iterdir()} == {
        "old": "before",
        "last": "before",
    }


def test_the_next_write_removes_what_a_killed_one_has_left(tmp_path):
    code = """
import os, sys
from dqme._support.files import atomic_write
with atomic_write(sys.argv[1]) as file:
    os._exit(0)
"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "run"], check=True)
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    names = [f".00000000-1-{'0' * 32}.partial", ".mine.partial", f".{'0' * 32}.partial"]
    for name in names:
        (tmp_path / name).touch()
    for name in names[1:]:
        os.utime(tmp_path / name, (0, 0))
    with atomic_write(tmp_path / "run"), atomic_write(tmp_path / "other"):
        pass
    assert {file.name for file in tmp_path.iterdir()} == {"run", "other", *names[:2]}


def test_a_failed_write_names_its_path(tmp_path):
    with pytest.raises(OSError, match=r"No space.*run\.csv") as caught:  # noqa: SIM117
        with atomic_write(tmp_path / "run.csv"):
            raise OSError(errno.ENOSPC, "No space left on device")
    assert caught.value.errno == errno.ENOSPC
    assert not list(tmp_path.iterdir())
