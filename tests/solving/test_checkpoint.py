import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme.backends.common import checkpoint
from dqme.backends.sparse.integrators import krylov
from tests.backends.sparse.equations import chain, spin_bath

SCRIPT = """
import sys, time
from dqme.backends.sparse.integrators import krylov
from tests.solving.test_checkpoint import run

step = krylov.Krylov.advance
krylov.Krylov.advance = lambda *arguments: time.sleep(0.6) or step(*arguments)
run(sys.argv[1])
"""


def run(path=None, end=60):
    return dqme.solve(chain(0), [1, 0, 0], np.linspace(0, end, 41), depth=3, checkpoint=path).states


def test_a_killed_run_resumes(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT, path], cwd=Path(__file__).parents[2]
    ) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.02)
        child.kill()
    with np.load(path) as saved:
        assert 0 < json.loads(str(saved["header"]))["time"] < 60

    steps = []
    step = krylov.Krylov.advance
    monkeypatch.setattr(krylov.Krylov, "advance", lambda *a: steps.append(1) or step(*a))
    resumed = run(path)
    taken = len(steps)
    np.testing.assert_array_equal(run(path), resumed)
    assert len(steps) == taken
    np.testing.assert_allclose(resumed, run(), atol=1e-8)
    assert 0 < taken < len(steps) - taken


def test_an_interrupted_driven_run_resumes(tmp_path, monkeypatch):
    s, bath = spin_bath()
    arguments = dqme.embed(sp.cos(dqme.t) * s.x, [bath]), [1, 0], np.linspace(0, 4, 9)
    save = checkpoint.Checkpoint.save

    def save_and_stop(self, now, *others):
        if now > 1.7:
            save(self, now, *others)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "is_due", lambda self: True)
        patch.setattr(checkpoint.Checkpoint, "save", save_and_stop)
        dqme.solve(*arguments, depth=4, checkpoint=tmp_path / "run")
    resumed = dqme.solve(*arguments, depth=4, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(resumed.states, dqme.solve(*arguments, depth=4).states, atol=1e-8)


def test_a_file_that_is_not_this_runs_is_refused_and_kept(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    run(path, end=1)
    whole = path.read_bytes()
    with pytest.raises(ValueError, match="checkpoint of a run with another"):
        run(path, end=2)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="newer"):
        patch.setattr(checkpoint, "_VERSION", 0)
        run(path, end=1)
    assert path.read_bytes() == whole
    for damaged in (whole[:-100], b"", b"my notes"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut short or damaged"):
            run(path, end=1)
        assert path.read_bytes() == damaged


@pytest.mark.parametrize(("change", "is_rounding"), [(1e-8, True), (1e-3, False)])
def test_a_refusal_says_when_another_processor_may_be_the_cause(change, is_rounding, tmp_path):
    def run(rate):
        spin = dqme.Spin("s")
        equation = dqme.embed(spin.x, dqme.BosonBath(spin.z, [0.2 - 0.1j], [rate]))
        dqme.solve(equation, [1, 0], [0, 1], depth=3, checkpoint=tmp_path / "run.npz")

    run(1.0)
    with pytest.raises(ValueError, match="another `equation`") as refusal:
        run(1.0 + change)
    assert ("kinds of processor" in str(refusal.value)) == is_rounding
