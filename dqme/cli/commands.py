"""What each command does."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import dqme
from dqme._support.files import atomic_write, writable_path
from dqme.backends.common.result import power_of_ten
from dqme.cli.arguments import BUILT_IN
from dqme.cli.loading import load_model

_POINTS = 101
_DEFAULT_STEPS = 1000


def _model(options: Namespace) -> dqme.Model:
    """Return the model, with the options in place of its own settings."""
    model = load_model(options.model, dict(options.set))
    given = {key: vars(options).get(key) for key in ("n_max", "depth", "dt", "epsilon")}
    model = replace(model, **{key: value for key, value in given.items() if value is not None})
    steps, until = options.steps, options.until
    if not (duration := until or model.times[-1]) and not (steps and model.dt):
        raise ValueError("the model's `times` must go beyond 0, but end there; or give --until")
    dt = model.dt or duration / (steps or _DEFAULT_STEPS)
    until = steps * dt if steps else until
    return replace(model, dt=dt, times=np.linspace(0, until, _POINTS) if until else model.times)


def _encoded(model: dqme.Model, options: Namespace) -> dqme.Encoded:
    codes = {"boson_code": options.boson_code, "fermion_code": options.fermion_code}
    return dqme.encode(model.equation, n_max=model.n_max, **codes)


def _program(model: dqme.Model, options: Namespace) -> dqme.Program:
    assert model.dt is not None
    encoded, dt, steps = _encoded(model, options), model.dt, round(model.times[-1] / model.dt)
    if steps < 1:
        raise ValueError(f"the time step {dt:g} must not exceed the last time {model.times[-1]:g}")
    if options.method == "lcu":
        return dqme.lcu_trotter(
            encoded, model.rho0, dt=dt, steps=steps, epsilon=model.epsilon, order=options.order or 2
        )
    if options.epsilon or options.order:
        raise ValueError("--epsilon and --order belong to --method lcu")
    return dqme.dilated_trotter(encoded, model.rho0, dt=dt, steps=steps)


def _output(options: Namespace) -> Path | None:
    """Return the file that `-o` names, once it is known to be safe to write."""
    if not options.output:
        return None
    path = writable_path(options.output)
    if options.model not in BUILT_IN and path.resolve() == Path(options.model).resolve():
        raise ValueError(f"cannot write {path}: it is the model file")
    return path


def _run_outputs(options: Namespace) -> tuple[Path, Path]:
    target = Path(options.output or ".")
    if target.is_dir() or options.output.endswith(("/", "\\")):
        target /= f"{Path(options.model).stem}.csv"
    stem = target.with_suffix("") if target.suffix.lower() in (".csv", ".png") else target
    return writable_path(f"{stem}.csv"), writable_path(f"{stem}.png")


def _refuse_idle_options(options: Namespace) -> None:
    """Refuse an option of `run` that would be passed over in silence."""
    idle = {"sparse": ("shots", "epsilon", "order"), "circuit": ("depth",), "both": ()}
    for name in idle[options.backend]:
        if vars(options)[name] is not None:
            raise ValueError(f"--{name} has no effect with --backend {options.backend}")
    if options.seed is not None and not options.shots:
        raise ValueError("--seed has no effect without --shots")


def _run_backends(model: dqme.Model, options: Namespace) -> dict[str, dqme.Result]:
    model.equation.require_bound()
    results, times = {}, model.times
    # The circuit comes first: it is the one that may be too large, and should be refused at once.
    if options.backend != "sparse":
        program = _program(model, options)
        print(
            f"circuit: {program.steps} steps of {program.dt:g} on {program.step.num_qubits} qubits"
        )
        times = np.unique(np.rint(times / program.dt)) * program.dt
        circuit = dqme.simulate(
            program,
            observables=model.observables,
            times=times[-1:] if options.shots else times,
            shots=options.shots,
            seed=options.seed,
        )
        results["circuit"] = circuit
    if options.backend != "circuit":
        sparse = dqme.solve(
            model.equation,
            model.rho0,
            np.union1d([0, *model.times], times),
            observables=model.observables,
            n_max=model.n_max,
            depth=model.depth,
        )
        results = {"sparse": sparse} | results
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

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for result in results.values():
        result.plot(axes)
    axes.set_title(title, parse_math=False)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=150)


def run(options: Namespace) -> None:
    """Run the backends, say how far they differ, and write a CSV and a plot."""
    _refuse_idle_options(options)
    table, picture = _run_outputs(options)
    model = _model(options)
    if not model.observables:
        raise ValueError("the model must have an observable to record")
    results = _run_backends(model, options)
    both = _side_by_side(results)
    for name in model.observables:
        columns = {backend: both.expect[f"{name} {backend}"] for backend in results}
        last = ", ".join(f"{values[-1]:.6g} ({backend})" for backend, values in columns.items())
        print(f"{name} at t = {both.times[-1]:g}: {last}")
        if len(columns) == 2:
            difference = abs(columns["sparse"] - columns["circuit"]).max()
            print(f"  largest difference between the backends: {difference:.2e}")
        if (errors := both.errors.get(f"{name} circuit")) is not None:
            print(f"  standard error of the sampled value: {abs(errors[-1]):.2e}")
    if len(results) == 2 and model.depth is not None:
        print(f"only the sparse backend is truncated at the depth {model.depth}")
    if (circuit := results.get("circuit")) and circuit.log10_success is not None:
        hint = "; for a device use --method dilated" if options.method == "lcu" else ""
        print(f"success probability of the circuit: {power_of_ten(circuit.log10_success)}{hint}")
    both.to_csv(table)
    _save_plot(results, Path(options.model).stem, picture)
    print(f"wrote {table} and {picture}")


def pauli(options: Namespace) -> None:
    """Print or save the Pauli Hamiltonian, or compare the encodings."""
    if options.compare and options.output:
        raise ValueError("--compare prints a table, and takes no --output")
    path = _output(options)
    model = load_model(options.model, dict(options.set))
    model = replace(model, n_max=options.n_max or model.n_max)
    if options.compare:
        print(dqme.compare_encodings(model.equation, n_max=model.n_max))
        return
    encoded = _encoded(model, options)
    print(encoded)
    if path:
        encoded.generator.save(path)
    print(f"wrote {path}" if path else f"\n{encoded.generator.to_text()}")


def qasm(options: Namespace) -> None:
    """Print or save the circuit as OpenQASM."""
    path = _output(options)
    program = _program(_model(options), options)
    text = program.to_qasm(options.version)
    if not path:
        print(text, end="")
        return
    with atomic_write(path) as file:
        file.write(text.encode())
    print(f"{program}\nwrote {path}")


def resources(options: Namespace) -> None:
    """Print what the circuit costs."""
    print(_program(_model(options), options).resources(error=options.error))
