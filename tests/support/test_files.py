from pathlib import Path

import pytest

from dqme._support.files import replaced_together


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
