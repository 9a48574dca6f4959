"""Where drives switch, peak and repeat, and so at which times they must be looked at.

A pulse such as exp(−((t − 5)/w)²) may be far narrower than any grid, but its inner part t − 5 is
not. So the features of a formula lie at the zeros and extrema of its inner parts. A Python function
has no formula, and is looked at most closely where the user looks: around the output times.
"""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm, pi
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from dqme.algebra.bundles import unbundled
from dqme.algebra.drives import SampledPulse, known_breakpoints, python_functions, t
from dqme.algebra.sampling.values import ELEMENTARY, Array, Evaluator, evaluator, polynomial

_SWITCHES = (sp.Heaviside, sp.sign, sp.Abs)
_HALVINGS = 0.5 ** np.arange(1, np.finfo(float).nmant)  # down to the last bit of a float
# A round of the search for a zero keeps 2 of 16 parts, so 14 rounds narrow it by 8¹⁴ ≈ 4e12.
_PARTS = 16
_ROUNDS = 14
_PROBES_NEAR_OUTPUTS = 2048  # of each of three kinds, shared among the output times
_NEAREST = 1e-9  # of the time to the next output: no probe comes closer to an output
_MOST_NAMED_PEAKS = 1000  # more breakpoints are the times of samples, and resolve any peak
_MOST_HARMONICS = 32
_SAME_FREQUENCY = 1e-15


class Features(NamedTuple):
    """What the formulas of some drives tell of them.

    Attributes:
        breakpoints: The sorted times at which a drive may jump or have a kink.
        peaks: The times at which one may have a narrow peak.
        is_complete: Whether the drives can have no other narrow feature.
    """

    breakpoints: Array
    peaks: Array
    is_complete: bool


def find_features(drives: Sequence[sp.Expr], grid: Array) -> Features:
    """Return the features of `drives` between the ends of an even `grid`."""
    is_switch = {t: False}
    expressions = [*map(unbundled, drives)]
    for expression in expressions:
        expressions += expression.args
        if isinstance(expression, sp.core.relational.Relational):
            is_switch[expression.lhs - expression.rhs] = True
        elif isinstance(expression, _SWITCHES):
            is_switch[expression.args[0]] = True
        elif isinstance(expression, sp.Function | sp.Pow | sp.Min | sp.Max):
            for part in expression.args:
                if isinstance(part, sp.Expr) and part.has(t):
                    is_switch.setdefault(part, False)

    switches = [known_breakpoints(drives)]
    named = known_breakpoints(drives, of_samples=False)
    peaks = [grid[[0, -1]], named if len(named) <= _MOST_NAMED_PEAKS else named[:0]]
    for part in is_switch:
        zeros, extrema = _zeros_and_extrema(part, grid)
        (switches if is_switch[part] else peaks).append(zeros)
        peaks.append(extrema)
    breakpoints = np.unique(np.concatenate(switches))
    operations = {type(expression) for expression in expressions if expression.args}
    return Features(
        breakpoints[(grid[0] < breakpoints) & (breakpoints < grid[-1])],
        np.unique(np.concatenate(peaks)),
        operations <= {*ELEMENTARY, *_SWITCHES},
    )


def probe_times(drives: Sequence[sp.Expr], grid: Array, peaks: Array, outputs: ArrayLike) -> Array:
    """Return the inside of an even `grid`, and times that close in on `peaks` and `outputs`."""
    offsets = np.outer([-1, 1], (grid[1] - grid[0]) * _HALVINGS)
    probes = np.append(grid, np.add.outer(peaks, offsets))
    if not all(isinstance(function, SampledPulse) for function in python_functions(drives)):
        ends = np.union1d(np.clip(outputs, grid[0], grid[-1]), grid[[0, -1]])
        probes = np.append(probes, _between_outputs(ends))
    probes = np.sort(probes, kind="stable")
    return np.asarray(probes[(grid[0] < probes) & (probes < grid[-1])])


def _between_outputs(outputs: Array) -> Array:
    """Return times that are evenly spread between two outputs, and that close in on either."""
    count = max(_PROBES_NEAR_OUTPUTS // len(outputs), 1)
    even = (np.arange(count) + 0.5) / count
    near = np.geomspace(_NEAREST, 0.5, count, endpoint=False)
    fractions = np.concatenate([even, near, 1 - near])
    return np.asarray(outputs[:-1, None] + np.outer(np.diff(outputs), fractions))


def _zeros_and_extrema(part: sp.Expr, grid: Array) -> tuple[Array, Array]:
    nowhere = np.zeros(0)
    match polynomial(part):
        case (_,):
            return nowhere, nowhere
        case (offset, slope):
            return np.array([-offset / slope]), nowhere
        case (offset, slope, curvature):
            return np.roots([curvature, slope, offset]).real, np.array([-slope / 2 / curvature])
    evaluate = evaluator([part])
    try:
        values = evaluate(grid)[0].real
        slopes = np.sign(np.diff(values))
        zeros = np.flatnonzero(np.diff(np.sign(values)))
        turns = np.flatnonzero(slopes[:-1] * slopes[1:] < 0)
        return (
            _narrow(evaluate, grid[zeros], grid[zeros + 1], np.zeros(len(zeros))),
            _narrow(evaluate, grid[turns], grid[turns + 2], slopes[turns]),
        )
    except ValueError:  # an inner part may be infinite where its branch is not taken
        return nowhere, nowhere


def _narrow(evaluate: Evaluator, low: Array, high: Array, slopes: Array) -> Array:
    """Close in on the zero in each interval, or on its extremum if `slopes` gives the way up."""
    rows = np.arange(len(low))
    slopes = slopes[:, None]
    for _ in range(_ROUNDS if len(low) else 0):
        points = np.linspace(low, high, _PARTS + 1, axis=1)
        values = evaluate(points)[0].real
        best = np.where(slopes != 0, -slopes * values, abs(values)).argmin(axis=1)
        low = points[rows, np.maximum(best - 1, 0)]
        high = points[rows, np.minimum(best + 1, _PARTS)]
    return np.asarray((low + high) / 2)


def find_period(drives: Sequence[sp.Expr]) -> float | None:
    """Return a period of all the `drives`, if the time enters them through periodic parts alone."""
    periods = []
    expressions = [*map(unbundled, drives)]
    for expression in expressions:
        if expression == t:
            return None
        if (period := _own_period(expression)) is None:
            expressions += expression.args
        else:
            periods.append(period)
    if not periods:
        return None
    longest = max(periods)
    multiple = 1
    for period in periods:
        ratio = longest / period
        fraction = Fraction(ratio).limit_denominator(_MOST_HARMONICS)
        if abs(fraction - ratio) > _SAME_FREQUENCY * ratio:
            return None
        multiple = lcm(multiple, fraction.denominator)
    return multiple * longest


def _own_period(expression: sp.Basic) -> float | None:
    """Return the period of sin(ωt + φ), cos(ωt + φ), exp(iωt + iφ) or (at + b) mod c."""
    phase = None
    cycle = 2 * pi
    if isinstance(expression, sp.sin | sp.cos):
        phase = polynomial(expression.args[0])
    elif isinstance(expression, sp.exp):
        phase = polynomial(sp.expand_mul(expression.args[0] / sp.I))
    elif isinstance(expression, sp.Mod) and expression.args[1].is_number:
        phase = polynomial(expression.args[0])
        cycle = float(expression.args[1])
    return abs(cycle / phase[1]) if phase is not None and len(phase) == 2 else None
