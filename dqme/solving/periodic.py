"""The periodic state of a driven equation, and means over its period."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.backends.common import inputs
from dqme.backends.common.backend import Backend, Stationary, SteadyProblem
from dqme.backends.common.drives import evaluator, find_panels
from dqme.backends.common.readings import Readings
from dqme.backends.common.running import follow
from dqme.backends.common.stationary import solve_steady
from dqme.backends.sparse.matrix import sparse_matrix
from dqme.backends.sparse.periodic import RTOL
from dqme.backends.sparse.solver import SparseBackend
from dqme.compile.fock import FockBasis, HierarchyState

_MISMATCH = 1e-6  # of a drive with itself a period later
_NODES = 12
_MOST_PIECES = 2**10


def require_period(superoperator: Superoperator, period: float, name: str) -> None:
    """Raise `ValueError` unless every drive in `superoperator` repeats after `period`."""
    if not (drives := inputs.drives(superoperator)):
        return
    # Irregular times, since the two sides of a switch may be told apart by rounding alone.
    times = period * (np.arange(1, 1025) * (np.sqrt(5) - 1) / 2 % 1)
    evaluate = evaluator(drives)
    first = evaluate(times)
    for cycles in (1, 2, 10):
        later = evaluate(times + cycles * period)
        scale = np.maximum(abs(first), abs(later)).max(axis=1)
        for i in np.flatnonzero(~(abs(later - first).max(axis=1) <= cycles * _MISMATCH * scale)):
            raise ValueError(
                f"{name} must repeat after `period={period:g}`, but {drives[i]} does not"
            )


def over_a_period(
    equation: Equation,
    basis: FockBasis,
    observables: Sequence[Superoperator],
    start: HierarchyState | None,
    period: float,
) -> Stationary:
    """Return `solve_periodic` on the sparse backend."""
    truncation = HierarchyState.from_matrix(equation, basis, np.ones(1)).truncation
    problem = SteadyProblem(equation, truncation, observables, RTOL, start, period)
    return solve_periodic(SparseBackend(), problem)


def solve_periodic(backend: Backend, problem: SteadyProblem) -> Stationary:
    """Return the periodic state, with each observable's value at t = 0 and its mean as `values`.

    The observables may depend on the time.
    """
    equation = problem.equation
    observables = problem.observables
    period = problem.period
    assert period is not None
    readings = Readings(observables)
    found = solve_steady(backend, replace(problem, observables=readings.static))
    if (drives := inputs.drives(equation.rhs)) and not equation.dissipatons:
        found = found._replace(repels=_grows(equation, period))
    if not observables:
        return found
    drives = list(dict.fromkeys(drives + [f for o in observables for f in inputs.drives(o)]))
    panels = list(pairwise(find_panels(drives, 0.0, period).edges))
    pieces = 1
    means = np.inf
    while True:
        times, weights = _quadrature(panels, pieces)
        run = backend.evolution(equation, found.state, readings.static, [])
        values = np.array(readings.combined(follow(run, 0.0, times, problem.rtol), times))
        noise = np.array(readings.errors(problem.rtol * run.sensitivities + found.noise, times))
        change = abs(values @ weights / period - means)
        means = values @ weights / period
        if (change <= 10 * noise).all() or (pieces := 2 * pieces) > _MOST_PIECES:
            values = np.column_stack([values[:, 0], means])
            return found._replace(values=values, noise=noise + change)


def _grows(equation: Equation, period: float) -> bool:
    """Return whether the mean real part of the eigenvalues of 𝓛 is positive over a period."""
    times, weights = _quadrature([(0.0, period)], 1)
    diagonals = np.array([sparse_matrix(equation, time=time).diagonal().real for time in times])
    return bool(weights @ diagonals.sum(axis=1) > _MISMATCH * weights @ abs(diagonals).sum(axis=1))


def _quadrature(panels: list[tuple[float, float]], pieces: int) -> tuple[Array, Array]:
    """Return t = 0 with no weight, and Gauss's times and weights on equal pieces of each panel."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    ends = [pair for panel in panels for pair in pairwise(np.linspace(*panel, pieces + 1))]
    low, high = np.array(ends).T[:, :, None]
    times = low + (high - low) * (nodes + 1) / 2
    widths = (high - low) * weights / 2
    return np.append(0.0, times), np.append(0.0, widths)
