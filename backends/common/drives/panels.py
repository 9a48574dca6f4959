"""The drives as piecewise polynomials, which compiled code can evaluate.

An adaptive integrator sees a function only where it samples it. On each panel found here, every
drive is a polynomial of low degree, so that any few samples reveal it and no feature can be
stepped over. All panels that are still too rough are cut and tried again together.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev

from dqme._support.jit import Array
from dqme.backends.common.drives.landmarks import find_landmarks
from dqme.backends.common.drives.values import evaluator

# Probes, and how many times fewer if no peak can be unknown.
_GRID = 2**14
_SPARSER = 2**6
_DEGREE = 24
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
# The misfit that is sought, and the one that is taken where halving a panel does not lower it.
# Both are relative to a drive's size on the panel, or to its mean size if that is larger.
_RESOLVED = 1e-13
_NOISE = 1e-9
_FLAT = 1e-15  # relative to the largest value of a drive
_SINGULAR = 1e-4  # the part of a drive's area that may lie between two neighbouring floats
_HALVINGS = 0.5 ** np.arange(1, 52)
_MOST_PANELS = 200_000

_Evaluate = Callable[[Array], Array]


class Panels(NamedTuple):
    """Spans of time on which the drives are polynomials.

    Attributes:
        edges: Where each panel begins, and where the last one ends.
        series: By panel, the Chebyshev series of the real and the imaginary part of each drive.
        degrees: The highest degree on each panel.
        jumps: Whether a drive jumps where each panel begins.
    """

    edges: Array
    series: Array
    degrees: Array
    jumps: Array


def find_panels(drives: Sequence[sp.Expr], start: float, end: float) -> Panels:
    """Return panels that cover the time from `start` to `end`.

    Raises:
        ValueError: If a drive is not finite, is random, or never becomes smooth.
    """
    if not drives:
        return _joined(np.array([start, end]), np.zeros((1, 0, 1), dtype=complex))
    evaluate = evaluator(drives)
    grid = np.linspace(start, end, _GRID + 1)
    switches, peaks, are_all = find_landmarks(drives, grid)
    probes = _probes(grid[:: _SPARSER if are_all else 1], peaks)
    samples = evaluate(probes)
    scales = abs(samples).max(axis=1, keepdims=True, initial=0)
    if (abs(evaluate(probes[::512]) - samples[:, ::512]) > _NOISE * scales).any():
        raise ValueError(f"the coefficients {drives} must give the same value at each call")
    means = abs(samples[:, 1:]) @ np.diff(probes)[:, None] / (end - start)

    edges = np.unique(np.append(switches[(start < switches) & (switches < end)], [start, end]))
    low = edges[:-1]
    high = edges[1:]
    earlier = np.inf
    found = []
    areas = np.zeros(len(drives))
    room = _MOST_PANELS + len(low)
    while len(low):
        middle = (low + high) / 2
        half = (high - low) / 2
        grain = 4 * np.spacing(np.maximum(np.maximum(-low, high), (end - start) / _GRID))
        nodes = middle[:, None] + half[:, None] * _NODES
        values = evaluate(nodes.ravel()).reshape(len(drives), *nodes.shape)
        sizes = abs(values).max(axis=2)
        changes = abs(values - values[..., :1]).max(axis=2)
        scales = np.maximum(scales, sizes.max(axis=1)[:, None])
        sizes = np.maximum(sizes, means)
        sought = _RESOLVED * sizes + _FLAT * scales
        is_sliver = half < 8 * grain
        series = (values - values[..., :1]) @ _FIT
        series[(abs(series) <= sought[..., None] / 8) | is_sliver[:, None]] = 0
        series[..., 0] += values[..., 0]

        misfits = abs(series[..., -3:]).max(axis=2)
        # The rounding of the time itself limits how well a steep drive can be known.
        rounding = 32 * changes * grain / np.maximum(half, grain)
        is_hopeful = (misfits <= _NOISE * sizes + sought + rounding).all(axis=0)
        first, last = probes.searchsorted([low + grain, high - grain])
        counts = np.maximum(last - first, 0) * (is_hopeful & ~is_sliver)
        own = np.arange(counts.sum()) + np.repeat(first + counts - counts.cumsum(), counts)
        points = (probes[own] - middle.repeat(counts)) / half.repeat(counts)
        misfits = np.maximum(misfits, _misses(series, counts, points, samples[:, own]))
        allowed = sought + rounding + _NOISE * sizes * (misfits > earlier / 4)
        fits = is_sliver | (misfits <= allowed).all(axis=0)
        found.append((low[fits], series[:, fits].swapaxes(0, 1), (changes * grain).T[fits]))
        areas += abs(values[:, fits]).mean(axis=2) @ (2 * half[fits])

        rough = np.flatnonzero(~fits)
        room -= len(fits) - len(rough)
        if len(rough) > room:
            where = low[rough[0]]
            raise ValueError(
                f"the coefficients {drives} vary too fast to follow, near t = {where:g}"
            )
        jumps = _jumps(evaluate, nodes[rough], values[:, rough], scales)
        cuts = np.sort([low[rough], jumps, middle[rough], high[rough]], axis=0).T
        owners, parts = np.nonzero(np.diff(cuts) > 0)  # NaN, for no jump, sorts last
        low = cuts[owners, parts]
        high = cuts[owners, parts + 1]
        earlier = misfits[:, rough[owners]]

    low, series, slivers = map(np.concatenate, zip(*found, strict=True))
    for drive, sliver, area in zip(drives, slivers.T, areas, strict=True):
        if sliver.max() > _SINGULAR * area > 0:
            raise ValueError(
                f"the coefficient {drive} grows without bound near "
                f"t = {low[sliver.argmax()]:.6g}, or is too steep there for a float time"
            )
    order = np.argsort(low)
    return _joined(np.append(low[order], end), series[order])


def _probes(grid: Array, peaks: Array) -> Array:
    """Return the inside of `grid`, and times that close in on each peak from both sides."""
    near = np.outer([-1, 1], (grid[1] - grid[0]) * _HALVINGS).ravel()
    probes = np.sort(np.append(grid, np.add.outer(np.unique(peaks), near)), kind="stable")
    return np.asarray(probes[(grid[0] < probes) & (probes < grid[-1])])


def _misses(series: Array, counts: Array, points: Array, samples: Array) -> Array:
    """Return by how much each drive's series miss the `samples`, so many on each panel."""
    if not series.imag.any():
        series = series.real
    used = np.flatnonzero(series[:, counts > 0].any(axis=(0, 1))).max(initial=0) + 1
    # Clenshaw's recurrence. `chebval` would need all coefficients for each point at once.
    last = before = np.zeros(1)
    for degree in reversed(range(used)):
        last, before = series[..., degree].repeat(counts, axis=1) + 2 * points * last - before, last
    errors = abs(last - points * before - samples)
    misses = np.zeros(series.shape[:2])
    starts = counts.cumsum() - counts
    misses[:, counts > 0] = np.maximum.reduceat(errors, starts[counts > 0], axis=1)
    return misses


def _jumps(evaluate: _Evaluate, times: Array, values: Array, scales: Array) -> Array:
    """Follow the largest change in each row of `times` down to a discontinuity, or return NaN."""
    scales = np.where(scales > 0, scales, 1)[..., None]
    found = np.full(len(times), np.nan)
    rows = np.arange(len(times))
    for turn in range(13):
        changes = (abs(np.diff(values)) / scales).max(axis=0)
        best = changes.argmax(axis=1)
        largest = changes.max(axis=1)
        if not turn:
            first = largest
        (kept,) = np.nonzero(largest > first[rows] / 4)
        if not len(kept):
            return found
        times = np.linspace(times[kept, best[kept]], times[kept, best[kept] + 1], 33, axis=1)
        rows = rows[kept]
        values = evaluate(times.ravel()).reshape(-1, *times.shape)
    found[rows] = times[:, -1]
    return found


def _joined(edges: Array, series: Array) -> Panels:
    """Return panels for complex `series`, with one for each run of equal constants."""
    series = np.stack([series.real, series.imag], axis=2).reshape(len(series), -1, series.shape[2])
    powers = np.arange(series.shape[2])
    degrees = (series.any(axis=1) * powers).max(axis=1)
    steps = abs(series[1:] @ (-1.0) ** powers - series[:-1].sum(axis=2))
    jumps = np.append(True, (steps > _NOISE * abs(series).sum(axis=2)[1:]).any(axis=1))
    is_new = np.append(True, (degrees[1:] + degrees[:-1] > 0) | steps.any(axis=1))
    series = np.ascontiguousarray(series[is_new, :, : degrees.max() + 1])
    return Panels(edges[np.append(is_new, True)], series, degrees[is_new], jumps[is_new])
