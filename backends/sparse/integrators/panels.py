"""Cutting a span of time so that no feature of a drive can be stepped over.

An adaptive integrator sees a function only where it samples it. On each panel found here, every
drive is either constant or a polynomial of low degree, so that any few samples reveal it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev

from dqme._support.jit import Array
from dqme.algebra.coefficients import t
from dqme.backends.common.drives import evaluator

_GRID = 2**14
_DEGREE = 24
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_RESOLVED, _FLAT = 1e-9, 1e-15  # relative to the largest value of a drive
_SINGULAR = 1e-4  # the part of a drive's area that may lie between two neighbouring floats
_HALVINGS = 0.5 ** np.arange(1, 48)
_MOST_PANELS = 200_000


class Panel(NamedTuple):
    """A span of time on which the drives are smooth."""

    start: float
    end: float
    is_constant: bool


def find_panels(drives: Sequence[sp.Expr], start: float, end: float) -> list[Panel]:
    """Return panels that cover the time from `start` to `end`, in order.

    Raises:
        ValueError: If a drive is not finite, is random, or never becomes smooth.
    """
    if not drives:
        return [Panel(start, end, True)]
    evaluate, probes = evaluator(drives), _probes(drives, start, end)
    samples = evaluate(probes)
    scales = abs(samples).max(axis=1, keepdims=True, initial=0)
    if (abs(evaluate(probes[::512]) - samples[:, ::512]) > _RESOLVED * scales).any():
        raise ValueError(f"the coefficients {drives} must give the same value at each call")

    panels: list[Panel] = []
    areas, slivers = np.zeros(len(drives)), []
    pending = [(start, end)]
    while pending:
        low, high = pending.pop()
        middle, half = (low + high) / 2, (high - low) / 2
        grain = 4 * np.spacing(max(abs(low), abs(high), (end - start) / _GRID))
        inside = slice(*np.searchsorted(probes, [low + grain, high - grain]))
        nodes = middle + half * _NODES
        at_nodes = evaluate(nodes)
        times, values = np.append(nodes, probes[inside]), np.hstack([at_nodes, samples[:, inside]])
        scales = np.maximum(scales, abs(at_nodes).max(axis=1, keepdims=True))
        changes = abs(values - values[:, :1]).max(axis=1, keepdims=True)
        is_constant = half < 8 * grain or bool((changes <= _FLAT * scales).all())
        # The rounding of the time itself limits how well a steep drive can be known.
        allowed = _RESOLVED * scales + 32 * changes * grain / half
        if is_constant or _fits((times - middle) / half, values, allowed):
            panels.append(Panel(low, high, is_constant))
            areas += abs(at_nodes).mean(axis=1) * (high - low)
            slivers.append(changes[:, 0] * grain)
        else:
            cut = _jump(evaluate, times, values, scales)
            cut = cut if cut is not None and low + grain < cut < high - grain else middle
            pending += [(cut, high), (low, cut)]
        if len(panels) > _MOST_PANELS:
            raise ValueError(f"the coefficients {drives} vary too fast to follow, near t = {low:g}")
    for drive, sliver, area in zip(drives, np.transpose(slivers), areas, strict=True):
        if sliver.max() > _SINGULAR * area > 0:
            raise ValueError(
                f"the coefficient {drive} grows without bound near "
                f"t = {panels[sliver.argmax()].start:.6g}, or is too steep there for a float time"
            )
    return panels


def _probes(drives: Sequence[sp.Expr], start: float, end: float) -> Array:
    """Return an even grid, and times that close in on each landmark from both sides."""
    grid = np.linspace(start, end, _GRID + 1)
    landmarks = np.append(_landmarks(drives, grid), [start, end])
    near = np.outer([-1, 1], (grid[1] - start) * _HALVINGS).ravel()
    probes = np.unique(np.append(grid, np.add.outer(landmarks, near)))
    return np.asarray(probes[(start < probes) & (probes < end)])


def _fits(points: Array, values: Array, allowed: Array) -> bool:
    """Return whether the polynomial through the first values, at the nodes, meets the others."""
    series = np.einsum("fn,nk->kf", values[:, : _DEGREE + 1], _FIT)
    if (abs(series[-3:].T) > allowed).any():
        return False
    return bool((abs(chebyshev.chebval(points, series) - values) <= allowed).all())


def _jump(
    evaluate: Callable[[Array], Array], times: Array, values: Array, scales: Array
) -> float | None:
    """Follow the largest change between samples down to a discontinuity, if it is one."""
    order = np.argsort(times)
    times, values, first = times[order], values[:, order], None
    scales = np.where(scales > 0, scales, 1)
    for _ in range(12):
        changes = (abs(np.diff(values)) / scales).max(axis=0)
        i = changes.argmax()
        first = first or changes[i]
        if changes[i] < first / 4:
            return None
        times = np.linspace(times[i], times[i + 1], 33)
        values = evaluate(times)
    return float(times[-1])


def _landmarks(drives: Sequence[sp.Expr], grid: Array) -> Array:
    """Return the zeros and extrema of the inner parts of the drives.

    A pulse such as exp(−((t − 5)/w)²) may be far narrower than the grid, but t − 5 is not.
    """
    parts = {t}
    for node in (node for drive in drives for node in sp.preorder_traversal(drive)):
        if isinstance(node, sp.core.relational.Relational):
            parts.add(node.lhs - node.rhs)
        elif isinstance(node, sp.Function | sp.Pow | sp.Min | sp.Max):
            parts.update(part for part in node.args if isinstance(part, sp.Expr) and part.has(t))
    found = [np.zeros(0)]
    for part in parts:
        evaluate = evaluator([part])
        try:
            values = evaluate(grid)[0].real
            slopes = np.sign(np.diff(values))
            zeros = np.flatnonzero(np.diff(np.sign(values)))
            turns = np.flatnonzero(slopes[:-1] * slopes[1:] < 0)
            found.append(_narrow(evaluate, grid[zeros], grid[zeros + 1], np.zeros(len(zeros))))
            found.append(_narrow(evaluate, grid[turns], grid[turns + 2], slopes[turns]))
        except ValueError:  # an inner part may be infinite where its branch is not taken
            continue
    return np.unique(np.concatenate(found))


def _narrow(evaluate: Callable[[Array], Array], low: Array, high: Array, slopes: Array) -> Array:
    """Close in on the zero in each interval, or on its extremum if `slopes` gives the way up."""
    rows = np.arange(len(low))
    for _ in range(14 if len(low) else 0):
        points = np.linspace(low, high, 17, axis=1)
        values = evaluate(points.ravel()).real.reshape(points.shape)
        best = np.where(slopes[:, None] != 0, -slopes[:, None] * values, abs(values)).argmin(axis=1)
        low, high = points[rows, np.maximum(best - 1, 0)], points[rows, np.minimum(best + 1, 16)]
    return np.asarray((low + high) / 2)
