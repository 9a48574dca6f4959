import os
import subprocess
import sys

import pytest

KERNEL = """
from dqme._support.jit import kernel
from toy.parts import part

@kernel
def whole(x):
    return part(x)
"""
PARTS = """
from dqme._support.jit import subroutine
from toy.constants import FACTOR

real = set("a global that is named like an attribute, and prints differently in each process")

@subroutine
def part(x):
    return FACTOR * x.real + {}
"""
SCRIPT = "from toy.kernels import whole; print(whole(10), len(whole.stats.cache_hits))"


def run(folder, cache, offset=1, factor=2, before="", **variables):
    (package := folder / "toy").mkdir(exist_ok=True)
    (package / "kernels.py").write_text(KERNEL)
    (package / "parts.py").write_text(PARTS.format(offset))
    (package / "constants.py").write_text(f"FACTOR = {factor}")
    path = os.pathsep.join([str(folder), *map(os.path.abspath, sys.path)])
    variables = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": path} | variables
    command = [sys.executable, "-Bc", f"{before}\n{SCRIPT}"]
    output = subprocess.check_output(command, env=variables, text=True, cwd=folder)
    value, hits = map(int, output.split())
    return value, bool(hits)


def test_machine_code_follows_what_a_kernel_calls_and_stays_out_of_the_package(tmp_path):
    cache = tmp_path / "cache"
    assert run(tmp_path, cache) == (21, False)
    assert run(tmp_path, cache, offset=5) == (25, False)
    assert run(tmp_path, cache) == (21, True)
    assert {path.suffix for path in (tmp_path / "toy").iterdir()} == {".py"}


@pytest.mark.slow
def test_a_changed_constant_or_a_damaged_file_is_compiled_again(tmp_path):
    cache = tmp_path / "cache"
    run(tmp_path, cache)
    (stored,) = cache.rglob("*.kernel")
    stored.write_bytes(stored.read_bytes()[:-50])
    assert run(tmp_path, cache) == (21, False)
    assert run(tmp_path, cache, factor=3) == (31, False)


def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    (blocked := tmp_path / "file").touch()  # stops even root from making a folder there
    assert run(tmp_path, blocked) == (21, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "import numba.core.caching as c; del c.CompileResultCacheImpl",
        "import dqme._support.kernel_cache as k; k.llvmlite = None",
    ],
    ids=["a class has moved", "a call fails"],
)
def test_numbas_public_cache_serves_if_its_private_parts_change(tmp_path, change):
    cache = tmp_path / "cache"
    assert run(tmp_path, cache, before=change) == (21, False)
    assert run(tmp_path, cache, before=change) == (21, True)
    assert run(tmp_path, cache, offset=5, before=change) == (25, False)
    assert {path.suffix for path in (tmp_path / "toy").iterdir()} == {".py"}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_an_empty_cache_variable_counts_as_none(tmp_path):
    run(tmp_path, "", XDG_CACHE_HOME="", HOME=str(tmp_path / "home"))
    (stored,) = tmp_path.rglob("*.kernel")
    assert stored.parent == tmp_path / "home/.cache/dqme"
