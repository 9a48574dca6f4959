"""What the options make of a model: its times, its truncation and its circuit."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dqme
from dqme.algebra import Kind

_POINTS = 101  # the times that are recorded, if an option sets the last
_DEFAULT_STEPS = 1000
_LONG_STEP_METHODS = ("reset", "qite")  # they have no need of the short steps that suit the paper's
_LONG_STEPS = 100
_METHODS_WITHOUT_STEPS = ("auto", "variational", "qsvt")
_MOST_STEPS = 10**8  # a simulator would need days, and the OpenQASM text gigabytes
_DEFAULT_N_MAX = 3  # the paper's
_TRUNCATIONS = ("n_max", "depth", "bond_dim", "tol")


def timed(model: dqme.Model, options: Namespace) -> dqme.Model:
    """Return the model with a time step, and with the options' times in place of its own."""
    steps = options.steps
    until = options.until
    dt = options.dt or model.dt
    if not (duration := until or model.times[-1]) and not (steps and dt):
        raise ValueError("the model's `times` must go beyond 0, but end there; or give --until")
    if steps and options.command != "resources":
        require_few_steps(steps)
    if options.method in _LONG_STEP_METHODS and not options.dt and (dt or not steps):
        dt = max(dt or 0, (model.times[-1] or duration) / _LONG_STEPS)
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
    if options.backend == "both" and (options.tol or model.tol or options.method == "reset"):
        given.pop("n_max", None)  # which is then the circuit's
    if options.backend == "mps":
        own.pop("depth", None)  # an MPS has none
    method = None if options.backend == "both" else options.backend
    return (given or own) | {"method": method, "time_limit": options.time_limit}


def fitted(model: dqme.Model, options: Namespace) -> dqme.Model:
    """Return the model with the dissipatons that go on qubits."""
    refit = not isinstance(model.n_max, Mapping)  # which names the present ones
    tol = None if vars(options).get("backend") == "both" else options.tol  # or it is the solver's
    return replace(model, equation=model.equation.fitted(tol=tol, refit=refit))


def cutoff(model: dqme.Model, options: Namespace) -> Any:
    """Return `n_max` for a register of qubits, which needs one."""
    n_max = options.n_max or model.n_max
    dissipatons = model.equation.dissipatons
    if n_max is None and any(mode.kind is Kind.BOSON_DISSIPATON for mode in dissipatons):
        n_max = _DEFAULT_N_MAX
        print(f"dqme: on qubits each dissipaton has {n_max} quanta: see --n-max", file=sys.stderr)
    return n_max


def encoded(model: dqme.Model, options: Namespace) -> dqme.Encoded:
    """Return the model's equation on qubits."""
    codes = {"boson_code": options.boson_code, "fermion_code": options.fermion_code}
    model = fitted(model, options)
    return dqme.encode(model.equation, n_max=cutoff(model, options), **codes)


def program(model: dqme.Model, options: Namespace) -> dqme.Program:
    """Return the model's circuit."""
    accuracy = {"tol": options.tol} if options.tol else {}
    if options.method == "auto":
        return dqme.to_circuit(model.equation, model.rho0, model.times, **accuracy)
    if options.method == "variational":
        return dqme.variational(encoded(model, options), model.rho0, model.times, **accuracy)
    if options.method == "qsvt":
        return dqme.qsvt(encoded(model, options), model.rho0, model.times[-1], **accuracy)
    assert model.dt is not None
    dt = model.dt
    steps = model.times[-1] / model.dt
    if options.command != "resources":
        require_few_steps(steps)
    if round(steps) < 1:
        raise ValueError(f"the time step {dt:g} must not exceed the last time {model.times[-1]:g}")
    length: dict[str, Any] = {"dt": dt, "steps": round(steps)}
    if options.method == "lcu":
        formula: dict[str, Any] = {"epsilon": model.epsilon, "order": options.order or 2}
        return dqme.lcu_trotter(encoded(model, options), model.rho0, **length, **formula)
    if options.method == "dilated":
        return dqme.dilated_trotter(encoded(model, options), model.rho0, **length)
    if options.method == "qite":
        return dqme.qite_trotter(encoded(model, options), model.rho0, **length, **accuracy)
    # The model's own cutoff is that of its dissipatons, and not of the pseudomodes.
    given = {name: value for name in ("tol", "modes", "n_max") if (value := vars(options)[name])}
    return dqme.reset_trotter(model.equation, model.rho0, **length, **given)


def readable_times(
    program: dqme.Program, model: dqme.Model, options: Namespace
) -> NDArray[np.float64]:
    """Return the times of the model, or the nearest ones at which the program can be read."""
    if options.method == "qsvt":
        return np.array([0, model.times[-1]])
    if options.method in _METHODS_WITHOUT_STEPS:
        return np.unique(model.times)
    return np.asarray(np.unique(np.rint(model.times / program.dt)) * program.dt)


def refuse_other_methods_options(options: Namespace) -> None:
    """Refuse an option that the circuit method would pass over in silence."""
    if options.method != "lcu" and (options.epsilon or options.order):
        raise ValueError("--epsilon and --order belong to --method lcu")
    if options.method != "reset" and options.modes:
        raise ValueError("--modes belongs to --method reset")
    if options.method in _METHODS_WITHOUT_STEPS and (options.dt or options.steps):
        raise ValueError(f"--method {options.method} takes --until and --tol, and no time steps")
    codes = options.boson_code, options.fermion_code
    if options.method in ("reset", "auto") and codes != ("binary", "jordan-wigner"):
        raise ValueError(f"--method {options.method} has only the binary and Jordan-Wigner codes")
    if options.method == "auto" and options.n_max:
        raise ValueError("--method auto chooses its own cutoffs: give --tol in place of --n-max")
