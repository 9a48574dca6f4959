"""A stored point is reused only for the same function and the same values."""

import importlib
import sys
import typing
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, update_wrapper

import pytest

import dqme


@pytest.fixture
def sweep(tmp_path):
    with ThreadPoolExecutor(1) as executor:
        yield partial(dqme.sweep, executor=executor, path=tmp_path / "points")


def test_reading_the_annotations_of_a_class_does_not_change_it(sweep):
    @dataclass
    class Annotated:
        scale: float = 2.0

    class Plain:
        offset = 1.0

    class Declared:
        shift: float = 0.0

    def function(x):
        return Annotated().scale * x + Plain.offset + Declared.shift

    sweep(function, {"x": [1]})
    for kind in (Annotated, Plain, Declared):
        assert kind.__annotations__.keys() == typing.get_type_hints(kind).keys()
    assert sweep(function, {"x": [1, 2]}).tolist() == [3, 5]


def by_module(x):
    import json  # noqa: F401

    import toy_model

    return toy_model.level(x)


def by_name(x):
    from toy_model import level

    return level(x)


@pytest.mark.parametrize("function", [by_module, by_name])
def test_a_module_that_the_function_imports_is_part_of_it(sweep, tmp_path, monkeypatch, function):
    monkeypatch.syspath_prepend(tmp_path)

    def write(factor):
        (tmp_path / "toy_model.py").write_text(f"def level(x): return {factor} * x")
        sys.modules.pop("toy_model", None)
        importlib.invalidate_caches()

    for _ in range(2):
        write(2)
        assert sweep(function, {"x": [1]}).tolist() == [2]
    write(30)
    with pytest.raises(ValueError, match="a different function"):
        sweep(function, {"x": [1]})
    del sys.modules["toy_model"]


def test_an_attribute_that_the_function_reads_is_part_of_it(sweep):
    def function(x):
        function.calls += 1
        return function.scale * x

    function.calls = 0
    function.scale = 2
    for _ in range(2):
        assert sweep(function, {"x": [1]}).tolist() == [2]
    assert function.calls == 1
    function.scale = 3
    with pytest.raises(ValueError, match="a different function"):
        sweep(function, {"x": [1]})


def test_wrappers_of_one_function_are_different_points(sweep):
    def power(x, exponent):
        return x**exponent

    shapes = [update_wrapper(partial(power, exponent=n), power) for n in (1, 2)]
    for _ in range(2):
        assert sweep(lambda shape: shape(3), {"shape": shapes}).tolist() == [3, 9]


def test_values_that_cannot_be_told_apart_are_refused(sweep):
    with pytest.raises(ValueError, match="`memoryview`, which cannot be looked into"):
        sweep(lambda data: data[0], {"data": [memoryview(b"a"), memoryview(b"b")]})
