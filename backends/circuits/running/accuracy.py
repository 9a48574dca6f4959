"""Controlling the error of the step δt and of the LCU angle ε."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme._support.checks import real_number, whole_number
from dqme.algebra import Observables
from dqme.backends.circuits.program import Program, require_program
from dqme.backends.circuits.running.sampling import random_generator
from dqme.backends.circuits.running.simulation import exact_run, simulate
from dqme.backends.common.result import Result

_ATTEMPTS = 8
_MOST_STEPS = 10**6
_FEWEST_REFERENCE_STEPS = 101
_MOST_RUNS = 10  # the last has 512 times the steps, and round-off outweighs what more would gain


def extrapolate(
    program: Program,
    *,
    observables: Observables | None = None,
    over: str = "both",
    runs: int = 2,
    times: ArrayLike | None = None,
    seed: int | None = None,
    **options: Any,
) -> Result:
    """Run `program` at finer and finer settings, and extrapolate to δt = 0 and ε = 0 (Richardson).

    The error of a step of order p is a·δt^p + b·ε² + …. Each run halves δt and divides ε² by 2^p,
    so two runs cancel both terms: f = (2^p·f₂ − f₁)/(2^p − 1). A further run gains p orders.

    Args:
        program: The coarsest run.
        observables: Operators by name.
        over: "both", or "dt" or "epsilon" to halve that one alone.
        runs: The number of runs, from 2 to 10.
        times: As for `simulate`.
        seed: As for `simulate`.
        options: Passed to `simulate`, such as `shots`.

    Returns:
        The extrapolated result. Its `errors` are the change that the coarsest run made, which
        overstates the error, joined in quadrature with the standard errors of sampled runs.
        `log10_success` is that of the least likely run.

    Raises:
        ValueError: If `over` is "epsilon" for a program that has none, or it is amplified.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.dilated_trotter(encoded, (1 + s.z) / 2, dt=0.25, steps=8)
        >>> dqme.extrapolate(program, observables={"z": s.z}, times=[2]).expect["z"].round(4)
        array([-0.2421])
    """
    _require_plain(program)
    allowed = ("both", "dt") if program.epsilon is None else ("both", "dt", "epsilon")
    if over not in allowed:
        raise ValueError(f"`over` must be one of {allowed} for {program.method}, but is {over!r}")
    runs = whole_number(runs, "runs", 2)
    order = program.time_step.order
    if runs > _MOST_RUNS:
        raise ValueError(f"`runs` must be at most {_MOST_RUNS}, but is {runs}")
    # A second-order step is symmetric in time, so that its error has even powers only.
    lowest = 2 if over == "epsilon" else order
    powers = [lowest * level for level in range(1, runs)]
    shrink = {"both": 2 ** (order / 2), "dt": 1, "epsilon": 2}[over]
    seeds = random_generator(seed).integers(2**31, size=runs).tolist()
    results = [simulate(program, observables=observables, times=times, seed=seeds[0], **options)]
    grid = results[0].times
    for level in range(1, runs):
        steps = program.steps * (1 if over == "epsilon" else 2**level)
        finer = program.rebuilt(steps, program.epsilon and program.epsilon / shrink**level)
        results.append(
            simulate(finer, observables=observables, times=grid, seed=seeds[level], **options)
        )
    weights = _weights(powers)
    change = weights - np.append(0, _weights(powers[:-1]))
    expect = {}
    errors = {}
    for name in results[0].expect:
        values = np.array([result.expect[name] for result in results])
        noise = np.array([result.errors.get(name, 0 * values[0]) for result in results])
        expect[name] = weights @ values
        errors[name] = _in_quadrature(np.vstack([change @ values, weights[:, None] * noise]))
    combined: dict[str, Any] = {"log10_success": min(r.log10_success or 0.0 for r in results)}
    if results[0].states is not None:
        combined["states"] = np.tensordot(weights, [result.states for result in results], 1)
    if results[0].shots is not None:
        for key in ("shots", "accepted_shots"):
            combined[key] = sum(getattr(result, key) for result in results)
    method = f"{program.method}, extrapolated"
    return replace(results[0], expect=expect, errors=errors, method=method, **combined)


def choose_step(
    program: Program,
    *,
    tol: float,
    observables: Observables | None = None,
    method: str | None = None,
) -> Program:
    """Return the same evolution with about the longest step whose error is at most `tol`.

    The error of a run f(δt) of order p is measured as |f(δt) − f(δt/m)|/(1 − m^−p) at its worst
    time, by exact simulation, and δt is scaled by the p-th root of what is allowed until it holds.
    The finer run has m ≥ 2, over a hundred steps, and no fewer than `program`.
    The ε of `lcu_trotter` is lowered in the same way, if it takes over a quarter of `tol`. The
    error of the truncation `n_max` is not included.

    Args:
        program: A first guess, which sets the duration. Its steps must resolve any pulse that is
            shorter than a hundredth of that.
        tol: The largest absolute error.
        observables: The operators to judge by; by default every entry of the reduced state.
        method: As for `simulate`.

    Returns:
        A program of the same method and duration.

    Raises:
        ValueError: If `tol` is out of reach of a million steps, or the program is amplified.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.dilated_trotter(encoded, (1 + s.z) / 2, dt=0.25, steps=8)
        >>> dqme.choose_step(program, tol=1e-3).steps
        14
    """
    _require_plain(program)
    tol = real_number(tol, "tol", "positive")

    def values(trial: Program, times: ArrayLike | None) -> NDArray[Any]:
        result = exact_run(trial, observables, times, method)
        return np.asarray(list(result.expect.values()) or result.states)

    # Two coarse runs can agree and both be wrong: they step over a pulse, or over whole periods.
    fewest = max(_FEWEST_REFERENCE_STEPS, program.steps)
    best = None
    too_few = 0
    for _ in range(_ATTEMPTS):
        steps = program.steps
        epsilon = program.epsilon
        order = program.time_step.order
        coarse = values(program, None)
        grid = program.dt * np.arange(steps + 1)
        ratio = max(2, math.ceil(fewest / steps))
        finer = values(program.rebuilt(ratio * steps, epsilon), grid)
        from_dt = abs(coarse - finer).max() / (1 - ratio**-order)
        from_epsilon = 0.0
        if epsilon is not None:
            gentler = values(program.rebuilt(steps, epsilon / 2), grid)
            from_epsilon = abs(coarse - gentler).max() / 0.75
            if from_epsilon > tol / 4:
                epsilon *= math.sqrt(tol / 5 / from_epsilon)
        budget = 0.8 * (tol - min(from_epsilon, tol / 4))
        needed = max(1, math.ceil(steps * max((from_dt / budget) ** (1 / order), 1 / 8)))
        if from_dt + from_epsilon <= 0.9 * tol:
            best = program
            if not too_few < needed <= 0.8 * steps:
                break
        elif from_dt > budget:
            too_few = steps
        if needed > (_MOST_STEPS if best is None else best.steps):
            break
        program = program.rebuilt(needed, epsilon)
    if best is not None:
        return best
    raise ValueError(
        f"`tol` = {tol:g} is out of reach: the error is {from_dt + from_epsilon:.2g} with "
        f"{steps:,} steps, and about {needed:,} would be needed; `extrapolate` converges faster"
    )


def _require_plain(program: Program) -> None:
    require_program(program)
    if program.rounds is not None:
        raise ValueError("`program` must not be amplified yet, as its steps are to change")


def _weights(powers: list[int]) -> NDArray[np.float64]:
    """Return weights of sum 1 that cancel h^p for each of `powers`, over h = 1, 1/2, 1/4, …."""
    sizes = 0.5 ** np.arange(len(powers) + 1)
    moments = [sizes**p for p in (0, *powers)]
    return np.asarray(np.linalg.solve(moments, np.eye(len(sizes))[0]), float)


def _in_quadrature(rows: NDArray[Any]) -> NDArray[Any]:
    real, imaginary = (np.linalg.norm(part, axis=0) for part in (rows.real, rows.imag))
    return np.asarray(real + 1j * imaginary if np.iscomplexobj(rows) else real)
