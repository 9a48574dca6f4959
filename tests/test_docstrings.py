"""The examples in the docstrings run, and nearly every public name has one."""

import doctest
import inspect
from importlib import import_module

import pytest

import dqme
from tests.test_structure import module_name, source_files

WITH_EXAMPLES = sorted(
    module_name(inside) for path, inside in source_files() if b">>> " in path.read_bytes()
)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Empty globals, so that an example imports what it needs, as a reader will have to.
    results = doctest.testmod(import_module(name), globs={}, verbose=False)
    assert results.attempted
    assert not results.failed


def test_nine_in_ten_public_functions_and_classes_have_an_example():
    things = {name: getattr(dqme, name) for name in dqme.__all__}
    public = {n: x for n, x in things.items() if inspect.isfunction(x) or inspect.isclass(x)}
    lacking = [name for name, thing in public.items() if ">>> " not in (thing.__doc__ or "")]
    assert len(lacking) <= len(public) / 10, lacking
