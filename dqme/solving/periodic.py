"""The periodic state of a driven equation, and means over its period."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import sympy as sp

from dqme._support.convergence import settle
from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.algebra.sampling import evaluator, find_panels, find_period, sample_drives
from dqme.algebra.sampling.breakpoints import find_features
from dqme.backends.common import inputs
from dqme.backends.common.backend import Backend, Stationary, SteadyProblem
from dqme.backends.common.readings import Readings
from dqme.backends.common.running import follow
from dqme.backends.common.stationary import solve_steady
from dqme.backends.sparse.matrix import sparse_matrix

_MISMATCH = 1e-6  # of a drive with itself a period later, so that a period may have seven digits
_NEAR_CYCLES = (1, 2, 10)
_FAR_CYCLES = 4 ** np.arange(2, 20)  # as far as a float resolves a period to four digits
_FAR_MISMATCH = 0.05  # of the values that a drive takes in a far period, whatever their phase
# Golden-ratio steps cover a period evenly, and fall on no switch at a simple fraction of it.
_PHASES = np.arange(1, 1025) * (np.sqrt(5) - 1) / 2 % 1

_GAUSS_POINTS = 12
_MOST_HALVINGS = 10
_HALVING_GAIN = 0.1  # far less than Gauss's rule gains once it resolves the signal
_QUADRATURE_NOISE = 10  # the error allowed to a mean, in units of the noise of one value
_GROWTH = 1e-6  # of the mean size of the eigenvalues: a mean real part above it is no round-off


def require_period(superoperator: Superoperator, period: float, name: str) -> None:
    """Raise `ValueError` unless every drive in `superoperator` repeats after `period`."""
    for drive in inputs.drives(superoperator):
        is_periodic = find_period([drive]) is not None
        if not _repeats(drive, period) or not (is_periodic or _lasts(drive, period)):
            raise ValueError(f"{name} must repeat after `period={period:g}`, but {drive} does not")


def _repeats(drive: sp.Expr, period: float) -> bool:
    """Return whether `drive` is the same in the next few periods as in the first."""
    evaluate = evaluator([drive])
    times = period * _PHASES
    first = evaluate(times)[0]
    for cycles in _NEAR_CYCLES:
        later = evaluate(times + cycles * period)[0]
        scale = max(abs(first).max(), abs(later).max())
        if not abs(later - first).max() <= cycles * _MISMATCH * scale:
            return False
    return True


def _lasts(drive: sp.Expr, period: float) -> bool:
    """Return whether a `drive` whose formula does not show a period goes on as it has begun."""
    evaluate = evaluator([drive])
    times = period * _PHASES
    first = evaluate(times)[0]
    scale = sample_drives([drive], 0.0, period).peaks[0]
    try:
        for cycles in _FAR_CYCLES:
            later = evaluate(times + cycles * period)[0]
            # A period with few digits shifts the phase, until only the set of values stays.
            mismatch = abs(later - first).mean() / cycles / _MISMATCH
            misfit = abs(np.sort(abs(later)) - np.sort(abs(first))).mean() / _FAR_MISMATCH
            if not max(mismatch, misfit) <= scale:
                return False
        for time in _events(drive, period):
            around = np.append(time - period / 2 + times, time + period * _MISMATCH**2)
            change = abs(evaluate(around + period) - evaluate(around))
            rounding = _MISMATCH + len(_PHASES) * np.spacing(time) / period
            if not change.max() <= rounding * scale:
                return False
    except (ValueError, OverflowError):  # it is not finite there, or not defined
        return False
    return True


def _events(drive: sp.Expr, period: float) -> Array:
    """Return the later times at which a part of `drive` that has no period switches or peaks."""
    parts = [part for part in sp.preorder_traversal(drive) if _is_one_off(part)]
    if not parts:
        return np.zeros(0)
    horizon = period * float(_FAR_CYCLES[-1])
    features = find_features(parts, np.linspace(0, horizon, len(_PHASES)))
    times = np.concatenate([features.breakpoints, features.peaks])
    return np.asarray(times[(period < times) & (times < horizon)])


def _is_one_off(part: sp.Basic) -> bool:
    """Return whether `part` is a step, a window or a pulse, with no periodic part inside."""
    if not isinstance(part, sp.Function | sp.Pow) or not part.free_symbols:
        return False
    inner = part.atoms(sp.sin, sp.cos, sp.Mod, sp.floor, sp.frac)
    return not any(other.free_symbols for other in inner) and find_period([part]) is None


def solve_periodic(backend: Backend, problem: SteadyProblem) -> Stationary:
    """Return the periodic state, with each observable's value at t = 0 and its mean as `values`.

    The observables may depend on the time.
    """
    equation = problem.equation
    period = problem.period
    assert period is not None
    readings = Readings(problem.observables)
    found = solve_steady(backend, replace(problem, observables=readings.static))
    drives = inputs.drives(equation.rhs)
    if drives and not equation.dissipatons and problem.truncation.method == "sparse":
        found = found._replace(repels=_grows(equation, period))
    if not problem.observables:
        return found

    drives += [drive for observable in problem.observables for drive in inputs.drives(observable)]
    edges = find_panels(list(dict.fromkeys(drives)), 0.0, period).edges
    run = backend.evolution(equation, found.state, readings.static, [])
    part_noise = found.noise + problem.rtol * run.sensitivities
    noise = np.array(readings.errors(part_noise, _quadrature(edges, 1)[0]))
    units = np.where(noise > 0, noise, 1)  # in which all the means are equally exact

    def means() -> Iterator[Array]:
        for halvings in range(_MOST_HALVINGS + 1):
            times, weights = _quadrature(edges, 2**halvings)
            run = backend.evolution(equation, found.state, readings.static, [])
            values = readings.combined(follow(run, 0.0, times, problem.rtol), times)
            yield np.array(values) @ weights / period / units

    mean = settle(means(), _HALVING_GAIN, allowed=lambda _: _QUADRATURE_NOISE)
    at_start = np.ravel(readings.combined(found.values[None], np.zeros(1)))
    values = np.column_stack([at_start, mean.values * units])
    return found._replace(values=values, noise=noise * (1 + mean.error))


def _grows(equation: Equation, period: float) -> bool:
    """Return whether the mean real part of the eigenvalues of 𝓛 is positive over a period."""
    times, weights = _quadrature(np.array([0.0, period]), 1)
    diagonals = np.array([sparse_matrix(equation, time=time).diagonal().real for time in times])
    return bool(weights @ diagonals.sum(axis=1) > _GROWTH * weights @ abs(diagonals).sum(axis=1))


def _quadrature(edges: Array, pieces: int) -> tuple[Array, Array]:
    """Return Gauss's times and weights, on so many equal `pieces` between each two `edges`."""
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    starts = [np.linspace(low, high, pieces, endpoint=False) for low, high in pairwise(edges)]
    ends = np.append(starts, edges[-1])
    half_widths = np.diff(ends)[:, None] / 2
    times = ends[:-1, None] + half_widths * (points + 1)
    return times.ravel(), (half_widths * weights).ravel()
