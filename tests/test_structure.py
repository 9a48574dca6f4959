import ast
import configparser
import inspect
import subprocess
import sys
import zipfile
from pathlib import Path
from shutil import copytree, ignore_patterns

import pytest

import dqme

ROOT = Path(__file__).parents[1]
SHARED = {"_support", "algebra", "compile", "backends"}
MAY_IMPORT = {
    "_support": set(),
    "algebra": {"_support"},
    "models": {"_support", "algebra"},
    "compile": {"_support", "algebra"},
    "backends": SHARED,
    "backends/mps": SHARED,
    "backends/sparse": SHARED,
    "backends/circuits": SHARED,
}


def layer(parts):
    return next((name for n in (2, 1) if (name := "/".join(parts[:n])) in MAY_IMPORT), "front door")


def source_files():
    """Each module, with its path inside the package."""
    for folder in ("algebra", "models", "compile", "backends", "dqme"):
        for path in (ROOT / folder).rglob("*.py"):
            if path.resolve() == ROOT.resolve() / path.relative_to(ROOT):
                yield path, path.relative_to(ROOT / "dqme" if folder == "dqme" else ROOT)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} must use absolute imports"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for path, inside in source_files():
        if (own := layer(inside.parts)) in MAY_IMPORT:
            names = [name.split(".") for name in imported(path)]
            used = {layer(name[1:]) for name in names if name[0] == "dqme"}
            assert used <= MAY_IMPORT[own] | {own}, path


def test_setup_lists_every_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = {".".join(["dqme", *inside.parent.parts]) for _, inside in source_files()}
    assert set(setup["options"]["packages"].split()) == packages


def test_every_public_name_is_documented():
    for name in dqme.__all__:
        assert inspect.getdoc(getattr(dqme, name)), name


def test_import_and_help_load_no_heavy_library():
    code = "import sys, dqme.cli; dqme.cli.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "sympy", "qiskit", "numba", "openfermion", "matplotlib"} & set(loaded)


@pytest.mark.slow
def test_the_wheel_holds_each_module_once(tmp_path):
    skip = ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    source = copytree(ROOT, tmp_path / "source", symlinks=True, ignore=skip)
    subprocess.run([sys.executable, "-m", "build", "-o", tmp_path, source], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = [name for name in wheel.namelist() if ".dist-info/" not in name]
    modules = [f"dqme/{inside.as_posix()}" for _, inside in source_files()]
    assert sorted(names) == sorted([*modules, "dqme/__init__.pyi", "dqme/py.typed"])
