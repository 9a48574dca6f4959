"""Finding the model that a command names."""

import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from dqme import models
from dqme.cli.arguments import BUILT_IN
from dqme.models import Model


@contextmanager
def _users_code(path: Path) -> Iterator[None]:
    """Run a model file beside its own modules, and report its failure by line."""
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):  # its prints must not end up in exported OpenQASM
            yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        place = f"{path}{lines[-1]}" if lines else path
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(folder)


def _build(source: Model | Callable[..., Model], values: Mapping[str, Any]) -> Model:
    """Pass `values` to a function's parameters where they are such, and else to symbols."""
    declared = inspect.signature(source).parameters.values() if callable(source) else ()
    parameters = [p.name for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    arguments = {name: value for name, value in values.items() if name in parameters}
    model = source(**arguments) if callable(source) else source
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be or return a `dqme.Model`, not a {type(model).__name__}")
    symbols = {str(symbol).partition("[")[0] for symbol in model.equation.free_symbols}
    rest = {name: value for name, value in values.items() if name not in arguments}
    if unknown := rest.keys() - symbols:
        known = ", ".join([*parameters, *sorted(symbols)]) or "none"
        raise ValueError(f"the model has no parameter {min(unknown)!r}; it has: {known}")
    return replace(model, equation=model.equation.subs(rest)) if rest else model


def load_model(name: str, values: Mapping[str, Any]) -> Model:
    """Return the built-in model of that name, or the one that a Python file defines."""
    if name in BUILT_IN:
        return _build(getattr(models, name.replace("-", "_")), values)
    path = Path(name)
    if not path.is_file():
        raise ValueError(f"{name!r} is neither a file nor one of {', '.join(BUILT_IN)}")
    with _users_code(path):
        names = runpy.run_path(str(path))
        found = [value for value in names.values() if isinstance(value, Model)]
        if "model" in names or len(found) == 1:
            return _build(names["model"] if "model" in names else found[0], values)
    raise ValueError(
        f"{path} must define `model = dqme.Model(equation, rho0, observables, times)`, "
        "or a function `model` that returns one"
    )
