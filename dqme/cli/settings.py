"""What the options make of a model: its times, its truncation and its circuit."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

import dqme
from dqme.algebra import Kind
from dqme.cli.loading import load_model

_POINTS = 101
_DEFAULT_STEPS = 1000
_MOST_STEPS = 10**8  # a simulator would need days, and the OpenQASM text gigabytes
_DEFAULT_N_MAX = 3  # the paper's
_TRUNCATIONS = ("n_max", "depth", "rank", "tol")


def timed_model(options: Namespace) -> dqme.Model:
    """Return the model with a time step, and with the options' times in place of its own."""
    model = load_model(options.model, dict(options.set))
    steps, until, dt = options.steps, options.until, options.dt or model.dt
    if not (duration := until or model.times[-1]) and not (steps and dt):
        raise ValueError("the model's `times` must go beyond 0, but end there; or give --until")
    if steps and options.command != "resources":
        require_few_steps(steps)
    dt = dt or duration / (steps or _DEFAULT_STEPS)
    until = steps * dt if steps else until
    times = np.linspace(0, until, _POINTS) if until else model.times
    return replace(model, dt=dt, times=times, epsilon=options.epsilon or model.epsilon)


def require_few_steps(steps: float) -> None:
    """Refuse a run that would never end."""
    if steps > _MOST_STEPS:
        raise ValueError(
            f"a run must have at most {_MOST_STEPS:,} steps, but would have {steps:.3g}; "
            "`dqme resources` can count a longer one"
        )


def solver_arguments(model: dqme.Model, options: Namespace) -> dict[str, Any]:
    """Return the arguments of `solve`. Any truncation among the options replaces the model's."""
    given = {name: vars(options)[name] for name in _TRUNCATIONS if vars(options)[name]}
    own = {"tol": model.tol} if model.tol else {"n_max": model.n_max, "depth": model.depth}
    if options.backend == "both" and (options.tol or model.tol):
        given.pop("n_max", None)  # which is then the circuit's
    if options.backend == "mps":
        own.pop("depth", None)  # a tensor train has none
    method = None if options.backend == "both" else options.backend
    return (given or own) | {"method": method, "time_limit": options.time_limit}


def cutoff(model: dqme.Model, options: Namespace) -> Any:
    """Return `n_max` for a register of qubits, which needs one."""
    n_max = options.n_max or model.n_max
    if n_max is None and any(m.kind is Kind.BOSON_DISSIPATON for m in model.equation.dissipatons):
        n_max = _DEFAULT_N_MAX
        print(f"dqme: on qubits each dissipaton has {n_max} quanta: see --n-max", file=sys.stderr)
    return n_max


def encoded(model: dqme.Model, options: Namespace) -> dqme.Encoded:
    """Return the model's equation on qubits."""
    codes = {"boson_code": options.boson_code, "fermion_code": options.fermion_code}
    return dqme.encode(model.equation, n_max=cutoff(model, options), **codes)


def program(model: dqme.Model, options: Namespace) -> dqme.Program:
    """Return the model's circuit."""
    assert model.dt is not None
    dt, steps = model.dt, model.times[-1] / model.dt
    if options.command != "resources":
        require_few_steps(steps)
    if round(steps) < 1:
        raise ValueError(f"the time step {dt:g} must not exceed the last time {model.times[-1]:g}")
    length: dict[str, Any] = {"dt": dt, "steps": round(steps)}
    if options.method == "lcu":
        formula: dict[str, Any] = {"epsilon": model.epsilon, "order": options.order or 2}
        return dqme.lcu_trotter(encoded(model, options), model.rho0, **length, **formula)
    if options.epsilon or options.order:
        raise ValueError("--epsilon and --order belong to --method lcu")
    return dqme.dilated_trotter(encoded(model, options), model.rho0, **length)
