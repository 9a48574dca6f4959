"""The drives as piecewise polynomials, which compiled code can evaluate.

An adaptive integrator sees a function only where it samples it. On each panel found here, every
drive is a polynomial of low degree, so that any few samples reveal it and no feature can be
stepped over. All panels that are still too rough are cut and tried again together.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from dqme._support.progress import check_deadline
from dqme.algebra.drives import python_functions
from dqme.algebra.sampling.breakpoints import find_features, probe_times
from dqme.algebra.sampling.values import Array, Evaluator, evaluator

# The even probes that each polynomial must match, which are few if the formulas show every peak.
_PROBES = 2**14
_FEW_PROBES = 2**8
_REPEAT_EVERY = 512  # such probes are evaluated twice, to expose a random function
_DEGREE = 24
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_TAIL = 3  # last coefficients show the misfit: every other one vanishes for an even function
# The misfit that is sought, and the one that is taken where halving a panel does not lower it.
# Both are relative to a drive's size on the panel, or to its mean size if that is larger.
_RESOLVED = 1e-13
_NOISE = 1e-9
_FLAT = 1e-15  # relative to the largest value of a drive
_MARGIN = 8  # how far below the misfit a coefficient is dropped, and above a float a panel is cut
_SLOPE_BOUND = 32  # the steepest slope on a panel, in units of its mean slope
_SINGULAR = 1e-4  # the part of a drive's area that may lie between two neighbouring floats
_MOST_PANELS = 200_000
# A round of the search for a jump keeps 1 of 32 parts, so 13 rounds pass the last bit of a float.
_PARTS = 32
_ROUNDS = 13
_SHRINKS = 4  # a misfit or a step that falls by less on a finer scale is noise, or a jump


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


def find_panels(
    drives: Sequence[sp.Expr], start: float, end: float, outputs: ArrayLike = ()
) -> Panels:
    """Return panels that cover the time from `start` to `end`.

    A Python function is looked at closely around the `outputs`, the output times of the run.

    Raises:
        ValueError: If a drive is not finite, is random, or never becomes smooth.
    """
    if not drives:
        return _joined(np.array([start, end]), np.zeros((1, 0, 1), dtype=complex))
    # A Python function may read a variable that has changed since the last call.
    search = _panels if python_functions(drives) else _remembered_panels
    return search(tuple(drives), start, end, tuple(np.ravel(outputs).tolist()))


def _panels(
    drives: Sequence[sp.Expr], start: float, end: float, outputs: tuple[float, ...]
) -> Panels:
    grid = np.linspace(start, end, _PROBES + 1)
    features = find_features(drives, grid)
    if features.is_complete:
        grid = grid[:: _PROBES // _FEW_PROBES]
    fitter = _PanelFitter(drives, probe_times(drives, grid, features.peaks, outputs), end - start)

    low = np.append(start, features.breakpoints)
    high = np.append(features.breakpoints, end)
    parent_misfits: Array | float = np.inf
    accepted = []
    areas = np.zeros(len(drives))
    room = _MOST_PANELS + len(low)
    while len(low):
        check_deadline()
        fit = fitter.fit(low, high, parent_misfits)
        good = fit.is_good
        accepted.append((low[good], fit.series[:, good].swapaxes(0, 1), fit.doubts.T[good]))
        areas += abs(fit.values[:, good]).mean(axis=2) @ (high - low)[good]

        rough = np.flatnonzero(~good)
        room -= good.sum()
        if len(rough) > room:
            raise ValueError(
                f"the coefficients {drives} vary too fast to follow, near t = {low[rough[0]]:g}"
            )
        jumps = _jumps(fitter.evaluate, fit.times[rough], fit.values[:, rough], fitter.peaks)
        middle = (low + high) / 2
        cuts = np.sort([low[rough], jumps, middle[rough], high[rough]], axis=0).T
        parents, parts = np.nonzero(np.diff(cuts) > 0)  # NaN, for no jump, sorts last
        low = cuts[parents, parts]
        high = cuts[parents, parts + 1]
        parent_misfits = fit.misfits[:, rough[parents]]

    low, series, doubts = map(np.concatenate, zip(*accepted, strict=True))
    for drive, doubt, area in zip(drives, doubts.T, areas, strict=True):
        if doubt.max() > _SINGULAR * area > 0:
            raise ValueError(
                f"the coefficient {drive} grows without bound near "
                f"t = {low[doubt.argmax()]:.6g}, or is too steep there for a float time"
            )
    order = np.argsort(low)
    return _joined(np.append(low[order], end), series[order])


_remembered_panels = lru_cache(maxsize=4)(_panels)  # every run of a search asks again


class _Fit(NamedTuple):
    """The polynomials of each drive (first axis) on each panel.

    Attributes:
        times: The Chebyshev points of each panel.
        values: The drives there.
        series: Their Chebyshev series.
        misfits: How far those are off.
        doubts: The areas that the rounding of the time leaves open.
        is_good: Whether a panel needs no further cut.
    """

    times: Array
    values: Array
    series: Array
    misfits: Array
    doubts: Array
    is_good: Array


class _PanelFitter:
    """Interpolates drives on panels, and checks the polynomials at fixed probes.

    Attributes:
        peaks: The largest size of each drive that was seen so far, as a column.
    """

    def __init__(self, drives: Sequence[sp.Expr], probes: Array, duration: float) -> None:
        self.evaluate = evaluator(drives)
        self._probes = probes
        self._duration = duration
        self._samples = self.evaluate(probes)
        self.peaks = abs(self._samples).max(axis=1, keepdims=True, initial=0)
        again = self.evaluate(probes[::_REPEAT_EVERY])
        if (abs(again - self._samples[:, ::_REPEAT_EVERY]) > _NOISE * self.peaks).any():
            raise ValueError(f"the coefficients {drives} must give the same value at each call")
        self._means = abs(self._samples[:, 1:]) @ np.diff(probes)[:, None] / duration

    def fit(self, low: Array, high: Array, parent_misfits: Array | float) -> _Fit:
        """Return the polynomials on the panels from `low` to `high`."""
        middle = (low + high) / 2
        half = (high - low) / 2
        farthest = np.maximum(np.maximum(-low, high), self._duration / _PROBES)
        resolution = 4 * np.spacing(farthest)
        times = middle[:, None] + half[:, None] * _NODES
        values = self.evaluate(times)
        sizes = abs(values).max(axis=2)
        self.peaks = np.maximum(self.peaks, sizes.max(axis=1)[:, None])
        sizes = np.maximum(sizes, self._means)
        target = _RESOLVED * sizes + _FLAT * self.peaks

        is_sliver = half < _MARGIN * resolution
        variation = values - values[..., :1]
        series = variation @ _FIT
        series[(abs(series) <= target[..., None] / _MARGIN) | is_sliver[:, None]] = 0
        series[..., 0] += values[..., 0]
        misfits = abs(series[..., -_TAIL:]).max(axis=2)

        # The rounding of the time itself limits how well a steep drive can be known.
        doubts = abs(variation).max(axis=2) * resolution
        allowed = target + _SLOPE_BOUND * doubts / np.maximum(half, resolution)
        is_candidate = (misfits <= allowed + _NOISE * sizes).all(axis=0) & ~is_sliver
        first, last = self._probes.searchsorted([low + resolution, high - resolution])
        counts = np.maximum(last - first, 0) * is_candidate
        inside = np.arange(counts.sum()) + np.repeat(first + counts - counts.cumsum(), counts)
        points = (self._probes[inside] - middle.repeat(counts)) / half.repeat(counts)
        misfits = np.maximum(misfits, _misses(series, counts, points, self._samples[:, inside]))

        is_noise = misfits > parent_misfits / _SHRINKS
        is_good = is_sliver | (misfits <= allowed + _NOISE * sizes * is_noise).all(axis=0)
        return _Fit(times, values, series, misfits, doubts, is_good)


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


def _jumps(evaluate: Evaluator, times: Array, values: Array, scales: Array) -> Array:
    """Follow the largest change in each row of `times` down to a discontinuity, or return NaN."""
    scales = np.where(scales > 0, scales, 1)[..., None]
    found = np.full(len(times), np.nan)
    rows = np.arange(len(times))
    for turn in range(_ROUNDS):
        changes = (abs(np.diff(values)) / scales).max(axis=0)
        best = changes.argmax(axis=1)
        largest = changes.max(axis=1)
        if not turn:
            first = largest
        (kept,) = np.nonzero(largest > first[rows] / _SHRINKS)
        if not len(kept):
            return found
        before = times[kept, best[kept]]
        after = times[kept, best[kept] + 1]
        times = np.linspace(before, after, _PARTS + 1, axis=1)
        rows = rows[kept]
        values = evaluate(times)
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
