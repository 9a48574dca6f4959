"""Choosing the step δt and the LCU angle ε for a tolerance."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme._support.checks import real_number
from dqme._support.convergence import geometric_sum, largest_change
from dqme.algebra import Observables
from dqme.backends.circuits.program import Program, require_program
from dqme.backends.circuits.running.extrapolation import extrapolate, require_unamplified
from dqme.backends.circuits.running.simulation import exact_run

__all__ = ["choose_step", "extrapolate"]

_ATTEMPTS = 8
_MOST_STEPS = 10**6
_FEWEST_REFERENCE_STEPS = 101  # a prime, so that they keep in step with no drive
# Errors are estimated from their leading order, so a run is accepted somewhat below what is
# allowed, and the next attempt aims lower still, so that it is not refused by a hair.
_ACCEPTED = 0.9
_AIMED = 0.8
_EPSILON_SHARE = 1 / 4  # of `tol`
_LARGEST_CUT = 1 / 8  # of the steps in one attempt: the leading order does not hold farther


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
    require_program(program)
    require_unamplified(program)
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
        from_dt = geometric_sum(largest_change(coarse, finer), ratio**-order)
        from_epsilon = 0.0
        if epsilon is not None:
            gentler = values(program.rebuilt(steps, epsilon / 2), grid)
            from_epsilon = geometric_sum(largest_change(coarse, gentler), 1 / 4)  # it goes as ε²
            if from_epsilon > _EPSILON_SHARE * tol:
                epsilon *= math.sqrt(_AIMED * _EPSILON_SHARE * tol / from_epsilon)
        budget = _AIMED * (tol - min(from_epsilon, _EPSILON_SHARE * tol))
        growth = max((from_dt / budget) ** (1 / order), _LARGEST_CUT)
        needed = max(1, math.ceil(steps * growth))
        if from_dt + from_epsilon <= _ACCEPTED * tol:
            best = program
            if not too_few < needed <= _AIMED * steps:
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
