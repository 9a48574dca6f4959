"""The rules that keep the source easy to find one's way in."""

import ast
import configparser
import inspect
import subprocess
import sys
import zipfile
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path
from shutil import copytree, ignore_patterns

import pytest

import dqme

ROOT = Path(__file__).parents[1]
COMPILED = {"_support", "algebra", "compile"}
MAY_IMPORT = {
    "_support": set(),
    "algebra": {"_support"},
    "models": {"_support", "algebra"},
    "compile": {"_support", "algebra"},
    "backends": COMPILED,  # what all backends share
    "backends.circuits": COMPILED | {"backends"},
    "backends.mps": COMPILED | {"backends"},
    "backends.sparse": COMPILED | {"backends"},
}


def source_files():
    """Yield each module's file, and its path inside the package."""
    for folder in ("algebra", "models", "compile", "backends", "dqme"):
        for path in (ROOT / folder).rglob("*.py"):
            if path.resolve() == ROOT.resolve() / path.relative_to(ROOT):
                yield path, path.relative_to(ROOT / "dqme" if folder == "dqme" else ROOT)


def module_name(inside):
    return ".".join(["dqme", *inside.with_suffix("").parts]).removesuffix(".__init__")


@pytest.fixture(scope="module")
def modules():
    """The nodes of each module's syntax tree, by its name."""
    return {
        module_name(inside): list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        for path, inside in source_files()
    }


@pytest.fixture(scope="module")
def imports(modules):
    """The modules of ours that each one imports, inside functions and for type checks too."""
    graph = defaultdict(set)
    for name, nodes in modules.items():
        for node in nodes:
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & modules.keys()
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} must use absolute imports"
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {m if m in modules else node.module for m in inner} & modules.keys()
    return graph


def layer(module):
    parts = module.split(".")[1:]
    return next((name for n in (2, 1) if (name := ".".join(parts[:n])) in MAY_IMPORT), "front door")


def test_imports_point_one_way(imports):
    wrong = [
        f"{module} imports {other}"
        for module, others in imports.items()
        for other in others
        if (own := layer(module)) in MAY_IMPORT and layer(other) not in MAY_IMPORT[own] | {own}
    ]
    assert not wrong, "\n".join(wrong)


def test_no_modules_import_each_other_in_a_circle(imports):
    assert set(TopologicalSorter(imports).static_order()) >= imports.keys()  # or `CycleError`


def test_no_folder_has_more_than_14_files():
    sizes = Counter(path.parent for path, _ in source_files())
    assert {folder: size for folder, size in sizes.items() if size > 14} == {}


@pytest.fixture(scope="module")
def folders(modules):
    """The nodes of all modules in each folder, by the name of its package."""
    found = defaultdict(list)
    for _, inside in source_files():
        found[module_name(inside.with_name("__init__.py"))] += modules[module_name(inside)]
    return found


def test_no_two_classes_of_one_folder_share_a_name(folders):
    names = Counter(
        f"{folder}.{node.name.lstrip('_')}"
        for folder, nodes in folders.items()
        for node in nodes
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def defined_names(nodes):
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            if isinstance(node, ast.Name):
                yield node.id
            elif isinstance(node, ast.Attribute) and is_own(node.value):
                yield node.attr


def is_own(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def test_private_members_stay_within_their_folder(folders):
    defined = {folder: set(defined_names(nodes)) for folder, nodes in folders.items()}
    ours = {name for names in defined.values() for name in names if name.startswith("_")}
    private = {name for name in ours if not name.endswith("_")} - {"_replace"}  # a named tuple's
    uses = set()
    for folder, nodes in folders.items():
        foreign = private - defined[folder]
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dqme"):
                uses |= {(folder, alias.name) for alias in node.names if alias.name in private}
            elif (
                isinstance(node, ast.Attribute) and node.attr in foreign and not is_own(node.value)
            ):
                uses.add((folder, ast.unparse(node)))
    assert not uses, "\n".join(f"{folder} uses {member}" for folder, member in sorted(uses))


def is_swap_or_recurrence(assignment):
    """Whether a value is computed from a name that the same statement assigns."""
    assigned = {ast.unparse(target) for target in assignment.targets[0].elts}
    return any(ast.unparse(node) in assigned for node in ast.walk(assignment.value))


def test_one_statement_assigns_one_value(modules):
    crowded = [
        f"{module}:{node.lineno}"
        for module, nodes in modules.items()
        for node in nodes
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
        and not is_swap_or_recurrence(node)
    ]
    assert not crowded, "\n".join(crowded)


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
