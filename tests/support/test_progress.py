import io

import pytest

from dqme._support import progress


@pytest.mark.parametrize(
    ("terminal", "delay", "shown"), [(True, 0, True), (True, 600, False), (False, 0, False)]
)
def test_a_bar_needs_a_terminal_and_long_work(monkeypatch, terminal, delay, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("tqdm.tqdm.monitor_interval", 0)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", delay)
    with progress.progress(0.3, "working") as advance:
        for _ in range(3):
            advance(0.1)
    assert ("working" in stream.getvalue()) == shown
