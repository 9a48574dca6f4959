import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import dqme
from dqme._support.ranks import launched_world
from tests.backends.sparse.distributed.checks import CHECKS, TIMES, UP, spin

ROOT = Path(__file__).parents[4]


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
