"""`dqme resources --compare`: the cost and the error of every method, in one table."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

import dqme
from dqme._support.checks import warn
from dqme._support.progress import TimeLimitError, deadline
from dqme.backends.circuits import Resources
from dqme.backends.circuits.postselected.amplitudes import AmplitudeProgram
from dqme.backends.common.result import power_of_ten
from dqme.cli import settings
from dqme.cli.arguments import METHODS

_MOST_DENSITY_QUBITS = 12  # a run with resets takes minutes beyond that
_MOST_SIMULATED_STEPS = 10**4
_REFERENCE_TOL = 1e-3
_REFERENCE_SECONDS = 120
_SECONDS_PER_METHOD = 300
_GAP = 2  # between columns


def compare(model: dqme.Model, options: Namespace) -> dict[str, dict[str, str]]:
    """Return a column for each method that takes the model, and warn of the others."""
    if options.steps and not options.dt:  # or each method would reach another time
        options.dt = model.dt or model.times[-1] / options.steps
    methods = [method for method in METHODS if method not in options.skip]
    if not methods:
        raise ValueError("--skip must leave a method to compare")
    seconds = options.time_limit or _SECONDS_PER_METHOD
    columns = {}
    programs = {}
    runs = {}
    refusals = {}
    for method in methods:
        own = Namespace(**vars(options) | {"method": method})
        try:
            timed = settings.timed(model, own)
            with deadline(seconds):
                program = settings.program(timed, own)
            cost = program.resources(error=options.error, clifford_t=True)
        except (ValueError, TimeLimitError) as error:
            refusals[method] = error
            continue
        columns[method] = _cells(cost)
        if model.observables and _is_quick_to_simulate(program, cost):
            times = settings.readable_times(program, timed, own)
            programs[method] = program
            with suppress(ValueError):  # it does not fit, or cannot measure these observables
                runs[method] = dqme.simulate(program, observables=model.observables, times=times)
    if not columns:
        raise refusals[methods[0]]
    for method, refusal in refusals.items():
        warn(f"--method {method} is left out: {refusal}")
    converged = _solved(model, model.equation, list(runs.values()), tol=_REFERENCE_TOL)
    for method, column in columns.items():
        run = runs.get(method)
        column["error"] = _difference(run, converged)
        column["error within n_max"] = "-"
        if run and isinstance(program := programs[method], AmplitudeProgram):
            encoded = program.encoded
            truncated = _solved(model, encoded.equation, [run], n_max=encoded.n_max)
            column["error within n_max"] = _difference(run, truncated)
    return columns


def side_by_side(columns: Mapping[str, Mapping[str, str]]) -> str:
    """Return the columns as text, with the names of their cells in front."""
    names = list(next(iter(columns.values())))
    table = [["", *names], *([method, *cells.values()] for method, cells in columns.items())]
    padded = [[cell.ljust(_GAP + max(map(len, column))) for cell in column] for column in table]
    return "\n".join("".join(row).rstrip() for row in zip(*padded, strict=True))


def _cells(cost: Resources) -> dict[str, str]:
    counts = {
        "qubits": cost.qubits,
        "steps": cost.steps,
        "CX gates": cost.cx,
        "rotations": cost.rotations,
        "measurements": cost.measurements,
        "resets": cost.resets,
        "depth": cost.depth,
        "T gates": cost.t_count,
        "Toffoli gates": cost.toffoli_count,
    }
    estimated = "" if cost.is_simulated else "~"
    return {name: f"{count:,}" for name, count in counts.items()} | {
        "success probability": estimated + power_of_ten(cost.log10_success),
        "shots": power_of_ten(cost.log10_shots),
        "training shots": f"~{cost.training.shots:.0e}" if cost.training else "-",
    }


def _is_quick_to_simulate(program: dqme.Program, cost: Resources) -> bool:
    if program.equation.free_symbols:
        return False
    if isinstance(program, AmplitudeProgram):
        return cost.is_simulated
    return len(program.labels) <= _MOST_DENSITY_QUBITS and program.steps <= _MOST_SIMULATED_STEPS


def _solved(
    model: dqme.Model, equation: dqme.Equation, runs: Sequence[dqme.Result], **accuracy: Any
) -> dqme.Result | None:
    """Return the classical solution at all times of the `runs`, if there is one to be had."""
    if not runs:
        return None
    times = np.unique(np.concatenate([run.times for run in runs]))
    try:
        return dqme.solve(
            equation,
            model.rho0,
            times,
            observables=model.observables,
            time_limit=_REFERENCE_SECONDS,
            **accuracy,
        )
    except (ValueError, TimeLimitError) as error:
        warn(f"an error is unknown, as the classical solver gave no answer: {error}")
        return None


def _difference(run: dqme.Result | None, reference: dqme.Result | None) -> str:
    """Return the largest difference in any observable, at the times of the `run`."""
    if run is None or reference is None:
        return "unknown"
    rows = np.searchsorted(reference.times, run.times)
    errors = (
        abs(values - reference.expect[name][rows]).max() for name, values in run.expect.items()
    )
    return f"{max(errors):.1e}"
