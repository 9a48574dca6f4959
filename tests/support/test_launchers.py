import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from dqme._support.ranks import launched_world, pieces

ROOT = Path(__file__).parents[2]
SCRIPT = """
from dqme._support.ranks import launched_world
world = launched_world()
print(1 if world is None else world.size)
"""


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)

    def enter(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return enter


def test_the_tasks_of_slurm_need_not_be_ranks(environment):
    environment(SLURM_STEP_NUM_TASKS=4)
    assert launched_world() is None
    environment(PMIX_RANK=0)
    with pytest.raises(ImportError, match="several ranks need mpi4py"):
        launched_world()


def test_the_shell_of_slurm_is_one_process(environment, monkeypatch):
    environment(SLURM_STEP_NUM_TASKS=4, PMI_SIZE=4, SLURM_PTY_PORT=40000)
    monkeypatch.setattr(os, "isatty", lambda descriptor: True)
    assert launched_world() is None
    monkeypatch.setattr(os, "isatty", lambda descriptor: False)  # as under `mpiexec` in that shell
    with pytest.raises(ImportError, match="several ranks need mpi4py"):
        launched_world()


@pytest.mark.slow
def test_mpi_is_asked_where_the_environment_does_not_tell():
    pytest.importorskip("mpi4py")
    variables = os.environ | {"SLURM_STEP_NUM_TASKS": "4"}
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], env=variables).split() == [b"1"]
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if not launcher or b"HYDRA" not in subprocess.check_output([launcher, "--version"]):
        pytest.skip("`-pmi-port` is an option of MPICH")
    command = [launcher, "-pmi-port", "-n", "2", sys.executable, "-c", SCRIPT]
    assert b"".join(subprocess.check_output(command, timeout=120).split()) == b"22"


def test_a_long_message_goes_in_views_of_its_array():
    array = np.zeros((2, 5))
    for number, piece in enumerate(pieces(array, 4)):
        piece[:] = number
    assert array.ravel().tolist() == [0] * 4 + [1] * 4 + [2] * 2


@pytest.mark.slow
def test_the_source_distribution_holds_no_stray_tests(tmp_path):
    skip = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    source = shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=skip)
    subprocess.run([sys.executable, "-m", "build", "--sdist", "-o", tmp_path, source], check=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        folders = {Path(name).parts[1] for name in archive.getnames() if "/" in name}
    assert "algebra" in folders and "tests" not in folders
