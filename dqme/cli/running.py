"""`dqme run`: a model on a classical solver and as a circuit, side by side."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import dqme
from dqme._support.files import replaced_together
from dqme.backends.common.result import power_of_ten
from dqme.cli import settings
from dqme.cli.loading import load_model
from dqme.cli.outputs import table_and_picture

_CIRCUIT_ONLY = ("shots", "epsilon", "order", "modes")
_SOLVER_ONLY = ("depth", "bond_dim", "time_limit")
_FIGURE_INCHES = (6.4, 4)
_DOTS_PER_INCH = 150


def _refuse_idle_options(options: Namespace) -> None:
    """Refuse an option of `run` that would be passed over in silence."""
    idle = {"circuit": _SOLVER_ONLY, "both": ()}.get(options.backend, _CIRCUIT_ONLY)
    for name in idle:
        if vars(options)[name] is not None:
            option = name.replace("_", "-")
            raise ValueError(f"--{option} has no effect with --backend {options.backend}")
    settings.refuse_other_methods_options(options)
    if options.seed is not None and not options.shots:
        raise ValueError("--seed has no effect without --shots")


def _run_backends(model: dqme.Model, options: Namespace) -> dict[str, dqme.Result]:
    model.equation.require_bound()
    results = {}
    times = model.times
    # The circuit comes first: it is the one that may be too large, and should be refused at once.
    if options.backend in ("both", "circuit"):
        program = settings.program(model, options)
        qubits = program.schedule(program.steps).num_qubits
        if program.time_step.blocks:
            print(f"circuit: {program.steps} steps of {program.dt:g} on {qubits} qubits")
        else:
            print(f"circuit: {program.method} on {qubits} qubits")
        if options.method not in ("lcu", "dilated"):
            print(program.note)
        times = settings.readable_times(program, model, options)
        circuit = dqme.simulate(
            program,
            observables=model.observables,
            times=times[-1:] if options.shots else times,
            shots=options.shots,
            seed=options.seed,
        )
        results["circuit"] = circuit
    if options.backend != "circuit":
        solved = dqme.solve(
            model.equation,
            model.rho0,
            np.union1d([0, *model.times], times),
            observables=model.observables,
            comm=options.comm,
            **settings.solver_arguments(model, options),
        )
        results = {solved.method: solved} | results
    return results


def _side_by_side(results: dict[str, dqme.Result]) -> dqme.Result:
    """Return one result with a column for each backend, at the times that they share."""
    times = list(results.values())[-1].times
    expect: dict[str, Any] = {}
    errors: dict[str, Any] = {}
    for backend, result in results.items():
        rows = np.searchsorted(result.times, times)
        expect |= {f"{name} {backend}": values[rows] for name, values in result.expect.items()}
        errors |= {f"{name} {backend}": values[rows] for name, values in result.errors.items()}
    return dqme.Result(times, expect, errors=errors)


def _save_plot(results: dict[str, dqme.Result], title: str, path: Path) -> None:
    from matplotlib.figure import Figure  # not pyplot, which would look for a screen

    figure = Figure(figsize=_FIGURE_INCHES, layout="constrained")
    axes = figure.subplots()
    for result in results.values():
        result.plot(axes)
    axes.set_title(title, parse_math=False)
    figure.savefig(path, format="png", dpi=_DOTS_PER_INCH)


def run(options: Namespace) -> None:
    """Run the backends, say how far they differ, and write a CSV and a plot."""
    _refuse_idle_options(options)
    model = settings.timed(load_model(options.model, dict(options.set)), options)
    table_and_picture(options.output, options.model)  # a bad name is refused before the work
    if not model.observables:
        raise ValueError("the model must have an observable to record")
    results = _run_backends(model, options)
    if options.comm is not None and options.comm.rank:  # the first rank writes for all
        return
    both = _side_by_side(results)
    _summarise(results, both, model, options)
    table, picture = table_and_picture(options.output, options.model)  # a drive may read a file
    with replaced_together(table, picture) as drafts:
        both.to_csv(drafts[0])
        _save_plot(results, Path(options.model).stem, drafts[1])
    print(f"wrote {table} and {picture}")


def _summarise(
    results: dict[str, dqme.Result], both: dqme.Result, model: dqme.Model, options: Namespace
) -> None:
    for name in model.observables:
        columns = {backend: both.expect[f"{name} {backend}"] for backend in results}
        last = ", ".join(f"{values[-1]:.6g} ({backend})" for backend, values in columns.items())
        print(f"{name} at t = {both.times[-1]:g}: {last}")
        if len(columns) == 2:
            difference = abs(np.subtract(*columns.values())).max()
            print(f"  largest difference between the backends: {difference:.2e}")
        if (errors := both.errors.get(f"{name} circuit")) is not None:
            print(f"  standard error of the sampled value: {abs(errors[-1]):.2e}")
    if (solved := next(iter(results.values()))).solver:
        chosen = {k: v for k, v in solved.settings.items() if k != "rtol" and v is not None}
        used = ", ".join(f"{name}={value}" for name, value in chosen.items())
        print("; ".join(filter(None, [f"solver: {used or 'no truncation'}", solved.note])))
        if len(results) == 2 and solved.depth is not None and not solved.errors:
            print("only the sparse backend is truncated at that depth")
    if (circuit := results.get("circuit")) and circuit.log10_success is not None:
        hint = "; for a device use --method auto" if circuit.log10_success < 0 else ""
        print(f"success probability of the circuit: {power_of_ten(circuit.log10_success)}{hint}")
