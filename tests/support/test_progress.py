import io
import itertools

import pytest

from dqme._support import progress


@pytest.mark.parametrize(
    ("terminal", "pace", "shown"), [(True, 1, True), (True, 1e-6, False), (False, 1, False)]
)
def test_a_bar_needs_a_terminal_and_long_work(monkeypatch, terminal, pace, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("tqdm.tqdm.monitor_interval", 0)
    monkeypatch.setattr("tqdm.std.time", itertools.count(0, pace).__next__)  # its clock
    with progress.progress(0.3, "working") as advance:
        for _ in range(3):
            advance(0.1)
    assert ("working" in stream.getvalue()) == shown
