"""What the formulas of the drives tell of them: where they switch, peak, and repeat."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from math import lcm, pi

import numpy as np
import sympy as sp

from dqme._support.jit import Array
from dqme.algebra.bundles import unbundled
from dqme.algebra.drives import sample_times, t
from dqme.backends.common.drives.values import ELEMENTARY, evaluator, polynomial

_SWITCHES = (sp.Heaviside, sp.sign, sp.Abs)
_MOST_HARMONICS = 32
_SAME_FREQUENCY = 1e-15


def find_landmarks(drives: Sequence[sp.Expr], grid: Array) -> tuple[Array, Array, bool]:
    """Return the times at which the drives may switch, those of peaks, and whether that is all.

    These are zeros and extrema of their inner parts. A pulse such as exp(−((t − 5)/w)²) may be
    far narrower than the `grid`, but t − 5 is not.
    """
    parts = {t: False}
    pending = [*map(unbundled, drives)]
    for node in pending:
        pending += node.args
        if isinstance(node, sp.core.relational.Relational):
            parts[node.lhs - node.rhs] = True
        elif isinstance(node, _SWITCHES):
            parts[node.args[0]] = True
        elif isinstance(node, sp.Function | sp.Pow | sp.Min | sp.Max):
            inner = (part for part in node.args if isinstance(part, sp.Expr) and part.has(t))
            parts |= {part: False for part in inner if part not in parts}
    switches = [sample_times(drives)]
    peaks = [grid[[0, -1]]]
    for part, is_switch in parts.items():
        zeros, turns = _zeros_and_turns(part, grid)
        (switches if is_switch else peaks).append(zeros)
        peaks.append(turns)
    kinds = {type(node) for node in pending if node.args} - {*ELEMENTARY, *_SWITCHES}
    return np.concatenate(switches), np.concatenate(peaks), not kinds


def _zeros_and_turns(part: sp.Expr, grid: Array) -> tuple[Array, Array]:
    match polynomial(part):
        case (_,):
            return grid[:0], grid[:0]
        case (offset, slope):
            return np.array([-offset / slope]), grid[:0]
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
        return grid[:0], grid[:0]


def _narrow(evaluate: Callable[[Array], Array], low: Array, high: Array, slopes: Array) -> Array:
    """Close in on the zero in each interval, or on its extremum if `slopes` gives the way up."""
    rows = np.arange(len(low))
    for _ in range(14 if len(low) else 0):
        points = np.linspace(low, high, 17, axis=1)
        values = evaluate(points.ravel()).real.reshape(points.shape)
        best = np.where(slopes[:, None] != 0, -slopes[:, None] * values, abs(values)).argmin(axis=1)
        low = points[rows, np.maximum(best - 1, 0)]
        high = points[rows, np.minimum(best + 1, 16)]
    return np.asarray((low + high) / 2)


def find_period(drives: Sequence[sp.Expr]) -> float | None:
    """Return a period of all the `drives`, if the time enters them through periodic parts alone."""
    periods = []
    pending = [*map(unbundled, drives)]
    for node in pending:
        if node == t:
            return None
        phase = None
        cycle = 2 * pi
        if isinstance(node, sp.sin | sp.cos):
            phase = polynomial(node.args[0])
        elif isinstance(node, sp.exp):
            phase = polynomial(sp.expand_mul(node.args[0] / sp.I))
        elif isinstance(node, sp.Mod) and node.args[1].is_number:
            phase = polynomial(node.args[0])
            cycle = float(node.args[1])
        if phase is not None and len(phase) == 2:
            periods.append(abs(cycle / phase[1]))
        else:
            pending += node.args
    multiple = 1
    longest = max(periods, default=None)
    for ratio in (longest / period for period in periods if longest):
        fraction = Fraction(ratio).limit_denominator(_MOST_HARMONICS)
        if abs(fraction - ratio) > _SAME_FREQUENCY * ratio:
            return None
        multiple = lcm(multiple, fraction.denominator)
    return longest and multiple * longest
