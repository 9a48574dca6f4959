import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

import dqme
from dqme._support.ranks import launched_world
from dqme.cli import main
from tests.backends.sparse.distributed.checks import CHECKS, TIMES, UP, spin
from tests.test_docs import blocks

ROOT = Path(__file__).parents[4]
MODEL = "import dqme\nmodel = dqme.models.spin_boson()\n"


def launch(ranks, *arguments):
    """Run Python on real ranks, and return the finished process."""
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
    if not mpiexec:
        pytest.skip("there is no mpiexec")
    command = [mpiexec, "-n", str(ranks), sys.executable, *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "280"}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    dqme.solve(spin()[0], UP, TIMES, depth=2)  # compiles once, and not on every rank
    process = launch(4, "-m", "tests.backends.sparse.distributed.checks", folder)
    assert process.returncode == 0, process.stderr
    return [json.loads((folder / f"report-{rank}.json").read_text()) for rank in range(4)]


def test_real_ranks_pass_every_check(reports):
    for name, (_, size) in CHECKS.items():
        for rank in range(size):
            assert not reports[rank][name], f"{name} on rank {rank}:\n{reports[rank][name]}"


@pytest.mark.slow
def test_the_command_line_writes_once(tmp_path):
    model = tmp_path / "model.py"
    model.write_text(MODEL)
    command = ["run", str(model), "--backend", "sparse", "--depth", "3", "--output"]
    process = launch(3, "-m", "dqme", *command, tmp_path / "shared.csv")
    assert process.returncode == 0, process.stderr
    assert process.stdout.count("solver: depth=3") == 1
    assert main([*command, str(tmp_path / "alone.csv")]) == 0
    shared, alone = (
        np.loadtxt(tmp_path / f"{name}.csv", delimiter=",", skiprows=1)
        for name in ("shared", "alone")
    )
    np.testing.assert_allclose(shared, alone, atol=1e-7)

    model.write_text(f"from mpi4py import MPI\n1 / (MPI.COMM_WORLD.rank - 1)\n{MODEL}")
    process = launch(2, "-m", "dqme", *command, tmp_path / "never.csv")
    assert process.returncode == 1
    assert process.stderr.count("on rank 1") == 1 and "division by zero" in process.stderr
    assert not (tmp_path / "never.csv").exists()


@pytest.mark.slow
def test_the_page_runs_on_ranks(tmp_path):
    """Its blocks are marked `py`, so that no other test starts MPI inside pytest's process."""
    script = tmp_path / "script.py"
    lines = [f"import os; os.chdir({str(tmp_path)!r})", *blocks(ROOT / "docs/cluster.md", "py")]
    script.write_text("\n".join(lines), encoding="utf-8")
    process = launch(2, "-W", "error", "-m", "mpi4py", script)
    assert process.returncode == 0, process.stderr
    assert dqme.Result.load(tmp_path / "spin.npz").depth == 8


def test_comm_must_be_a_communicator():
    with pytest.raises(TypeError, match="mpi4py communicator"):
        dqme.solve(spin()[0], UP, TIMES, depth=2, comm=4)


def test_a_launch_without_mpi4py_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setenv("PMI_SIZE", "1")
    assert launched_world() is None
    monkeypatch.setenv("PMI_SIZE", "4")
    with pytest.raises(ImportError, match=r"dqme\[mpi\]"):
        launched_world()
