"""The times at which a correlation function is fitted, and the others that judge the fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.densities.correlations import SPIKE, Correlation

_MAX_POINTS = 1200
# Gauss's rule on [0, 1] in u = t^(1/4), which tames a logarithm at t = 0.
_U, _DU = np.polynomial.legendre.leggauss(32)
_SPIKE_RULE = ((1 + _U) / 2) ** 4, 2 * _DU * ((1 + _U) / 2) ** 3


def decays(rates: Complexes, times: Reals) -> Complexes:
    """Return the matrix e^(−rates[k] t), without the subnormal numbers that slow arithmetic."""
    exponents = np.multiply.outer(times, -rates)
    alive = exponents.real > -60
    return np.asarray(np.exp(exponents, out=np.zeros_like(exponents), where=alive))


class Samples:
    """A correlation function on a fitting grid and on a finer, separate checking grid.

    The fitting grid is logarithmic, refined wherever C oscillates, and runs well past the time
    from which C stays below `floor` times its peak. The checking grid has four points in each of
    its gaps, and goes on for many decades more.

    No exponentials follow a divergent C to t = 0, but the area of that spike dephases the system.
    So the times before the first probe, t₀, merge into the one value ω_c ∫₀^t₀ C dt.

    Attributes:
        times, values: The fitting grid, and C there without its carrier, in units of the peak.
        peak: The largest |C(t)|.
        first, bulk, window: The times by which C has begun to change, has lost most of its size,
            and has died away.
        leftover: How large C still is at the last time where it is known, in units of the peak.
    """

    def __init__(self, correlation: Correlation, floor: float) -> None:
        self.correlation = correlation
        self.floor = floor
        probes = correlation.probes
        self.peak = 1.0
        probed = self.baseband(probes)
        self.peak = float(np.abs(probed).max())
        probed /= self.peak
        sizes = np.abs(probed).max(axis=1)
        self.window = probes[min(np.flatnonzero(sizes > floor / 3)[-1] + 1, len(probes) - 1)]
        changed = np.abs(probed - probed[0]).max(axis=1) > min(10 * floor, 0.03)
        self.first = probes[0] or probes[max(int(np.argmax(changed)), 1)] / 10
        self.bulk = min(3 * probes[np.flatnonzero(sizes > 0.1)[-1]] or self.window, probes[-1])
        last = min(10 * self.window, probes[-1])

        count = round(10 * np.log10(last / self.first)) + 20
        revivals = 1 + np.flatnonzero(sizes[1:-1] > np.maximum(sizes[:-2], sizes[2:]) + floor / 100)
        revivals = revivals[np.argsort(-sizes[revivals])[:30]]
        # Where C is quiet, a fit could swing between the points of a logarithmic grid.
        even = np.linspace(probes[0], 2 * self.bulk, 80)[1:]
        # The small shifts keep the grid off the probes, which belong to the checking grid.
        grid = 0.9987 * np.hstack([np.geomspace(self.first, last, count), probes[revivals], even])
        grid = np.union1d(grid[grid < last], [] if probes[0] else [1e-6 * self.first])
        grid, values = refine(self.baseband, grid, floor)

        gaps = grid[:-1, None] + np.diff(grid)[:, None] * [0.11, 0.37, 0.62, 0.87]
        late = np.geomspace(last, min(100 * last, probes[-1]), 40)
        extra = np.concatenate([gaps[gaps > probes[0]], late])
        self._check_times = np.concatenate([probes, extra])
        self._check_values = np.concatenate([probed, self.baseband(extra)])
        higher = np.abs(self._check_values).max()
        self.peak *= higher
        self._check_values /= higher

        nodes, weights = _SPIKE_RULE if correlation.divergent else np.empty((2, 0))
        self._spike_times = probes[0] * nodes
        self._spike_weights = SPIKE * weights
        self.times = np.concatenate([self._spike_times, grid])
        self.values = self.merged(np.vstack([self.baseband(self._spike_times), values / higher]))
        self.leftover = float(sizes[probes >= 0.95 * probes[-1]].max())
        self._ceiling = float(sizes[probes >= 0.7 * probes[-1]].max())

    def merged(self, rows: Complexes) -> Complexes:
        """Turn a row for each of `times` into a row for each of `values`."""
        count = len(self._spike_weights)
        return np.vstack([self._spike_weights @ rows[:count], rows[count:]]) if count else rows

    def baseband(self, times: Reals) -> Complexes:
        """Return C without its carrier, in units of the peak."""
        carrier = np.exp(1j * self.correlation.carrier * times)
        return np.asarray(self.correlation(times) * carrier[:, None] / self.peak)

    def error(self, rates: Complexes, amplitudes: Complexes) -> float:
        """Return the largest error of a sum of exponentials, over the peak."""
        rates = rates - 1j * self.correlation.carrier
        amplitudes = amplitudes / self.peak
        error = np.abs(decays(rates, self._check_times) @ amplitudes - self._check_values).max()
        if self.correlation.divergent:
            spike = self.merged(decays(rates, self._spike_times) @ amplitudes)
            error = max(error, np.abs(spike - self.values[0]).max())
        if np.isinf(self.correlation.end):  # a tail that outlasts the probes is missed in full
            return float(max(error, self.leftover))
        # Past the end of a table, a fit must at least not grow.
        beyond = decays(rates, self.correlation.end * np.geomspace(1, 100, 200)) @ amplitudes
        return float(max(error, np.abs(beyond).max() - self._ceiling))

    def spectrum(self) -> tuple[Reals, Reals]:
        """Return frequencies that resolve the noise spectrum, and the spectrum there."""
        offsets = np.geomspace(1 / self.window, 1 / self.first, 60)
        marks = self.correlation.breakpoints - self.correlation.carrier
        marks = marks[(np.abs(marks) > offsets[0]) & (np.abs(marks) < offsets[-1])]
        grid = np.unique(np.concatenate([-offsets, offsets, marks[:: len(marks) // 200 + 1]]))
        grid = np.unique(grid + self.correlation.carrier)
        return refine(self.correlation.rough_spectrum, grid, self.floor)


def refine(function: Callable[[Reals], Any], grid: Reals, floor: float) -> tuple[Reals, Any]:
    """Split the gaps of a grid until it resolves `function` wherever that exceeds `floor`.

    The gaps with the largest surprise go first, as the number of points is limited.
    """
    values = function(grid)
    surprise = np.full(len(grid) - 1, np.inf)
    for _ in range(16):
        budget = min(max(_MAX_POINTS - len(grid), 0) // 2, np.count_nonzero(surprise))
        gaps = np.sort(np.argsort(-surprise, kind="stable")[:budget])
        gaps = gaps[grid[gaps + 1] - grid[gaps] > 1e-10 * np.abs(grid[gaps])]
        if not len(gaps):
            break
        share = 0.47  # not a half, which could stay in step with an oscillation
        points = grid[gaps] + share * (grid[gaps + 1] - grid[gaps])
        found = function(points)
        missed = np.abs(found - (1 - share) * values[gaps] - share * values[gaps + 1]).max(axis=1)
        nearby = np.abs([found, values[gaps], values[gaps + 1]]).max(axis=(0, 2))
        missed[missed < np.maximum(0.1 * nearby, 0.3 * floor * np.abs(values).max())] = 0
        surprise[gaps] = missed
        surprise = np.insert(surprise, gaps + 1, missed)
        grid = np.insert(grid, gaps + 1, points)
        values = np.insert(values, gaps + 1, found, axis=0)
    return grid, values
