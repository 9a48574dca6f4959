"""The times at which a correlation function is fitted, and the others that judge the fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.densities.correlations import SPIKE, Correlation

_UNDERFLOW = -60  # an exponent below which a term cannot matter

# Sizes of C, in units of its peak or of the floor.
_GONE = 3  # times below the floor: C has died away
_CHANGED = 10  # floors: C has begun to change
_SURELY_CHANGED = 0.03
_BULK = 0.1  # C has lost most of its size
_BULK_MARGIN = 3  # times the time at which it has
_LEAST_REVIVAL = 100  # times below the floor: a smaller rise is the quadrature's

# The fitting grid.
_POINTS_PER_DECADE = 10
_SPARE_POINTS = 20  # on top of those, for a grid of few decades
_EVEN_POINTS = 80  # across the bulk, where a fit could swing between those of a logarithmic grid
_MOST_REVIVALS = 30
_SHIFT = 0.9987  # keeps the grid off the probes, which belong to the checking grid
_ORIGIN = 1e-6  # of the first time: stands for t = 0, which is a probe

# The checking grid.
_CHECKS = (0.11, 0.37, 0.62, 0.87)  # in each gap, unevenly so as not to keep step with C
_LATE_CHECKS = 40  # over the two decades after the fitting grid
_BEYOND_A_TABLE = np.geomspace(1, 100, 200)  # times its length
_LAST_STRETCH = 0.95  # of a table's length, from which on C is what is left over
_LATE_STRETCH = 0.7  # and from which on it bounds what a fit may do beyond the end

# Refinement.
_MOST_POINTS = 1200
_MOST_ROUNDS = 16
_CUT = 0.47  # of a gap: not a half, which could stay in step with an oscillation
_NARROWEST_GAP = 1e-10  # of its place, as at a jump
_SURPRISE = 0.1  # of the values nearby, by which a straight line may miss
_FAINT_SURPRISE = 0.3  # of the floor, by which it may miss anywhere
_SPECTRUM_POINTS = 60  # on each side of the carrier
_MOST_BREAKPOINTS = 200

# Gauss's rule on [0, 1] in u = t^(1/4), which tames a logarithm at t = 0.
_U, _DU = np.polynomial.legendre.leggauss(32)
_SPIKE_RULE = ((1 + _U) / 2) ** 4, 2 * _DU * ((1 + _U) / 2) ** 3


def decays(rates: Complexes, times: Reals) -> Complexes:
    """Return the matrix e^(−rates[k] t), without the subnormal numbers that slow arithmetic."""
    exponents = np.multiply.outer(times, -rates)
    alive = exponents.real > _UNDERFLOW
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
        self._find_times(probed, sizes)
        self.leftover = float(sizes[probes >= _LAST_STRETCH * probes[-1]].max())
        self._ceiling = float(sizes[probes >= _LATE_STRETCH * probes[-1]].max())

        last = min(10 * self.window, probes[-1])  # a decade later, so that a fit dies away too
        grid, values = refine(self.baseband, self._first_grid(sizes, last), floor)

        gaps = grid[:-1, None] + np.diff(grid)[:, None] * _CHECKS
        late = np.geomspace(last, min(100 * last, probes[-1]), _LATE_CHECKS)
        extra = np.concatenate([gaps[gaps > probes[0]], late])
        self._check_times = np.concatenate([probes, extra])
        self._check_values = np.concatenate([probed, self.baseband(extra)])
        higher = np.abs(self._check_values).max()  # the true peak may lie between two probes
        self.peak *= higher
        self._check_values /= higher

        nodes, weights = _SPIKE_RULE if correlation.divergent else np.empty((2, 0))
        self._spike_times = probes[0] * nodes
        self._spike_weights = SPIKE * weights
        self.times = np.concatenate([self._spike_times, grid])
        self.values = self.merged(np.vstack([self.baseband(self._spike_times), values / higher]))

    def _find_times(self, probed: Complexes, sizes: Reals) -> None:
        """Set `first`, `bulk` and `window` from C at the probes, and its largest column there."""
        probes = self.correlation.probes
        last_alive = np.flatnonzero(sizes > self.floor / _GONE)[-1]
        self.window = probes[min(last_alive + 1, len(probes) - 1)]
        changes = np.abs(probed - probed[0]).max(axis=1)
        first_change = int(np.argmax(changes > min(_CHANGED * self.floor, _SURELY_CHANGED)))
        self.first = probes[0] or probes[max(first_change, 1)] / 10  # a decade before
        last_large = np.flatnonzero(sizes > _BULK)[-1]
        self.bulk = min(_BULK_MARGIN * probes[last_large] or self.window, probes[-1])

    def _first_grid(self, sizes: Reals, last: float) -> Reals:
        """Return logarithmic times up to `last`, even ones in the bulk, and those of revivals."""
        probes = self.correlation.probes
        count = round(_POINTS_PER_DECADE * np.log10(last / self.first)) + _SPARE_POINTS
        logarithmic = np.geomspace(self.first, last, count)
        even = np.linspace(probes[0], 2 * self.bulk, _EVEN_POINTS)[1:]
        neighbours = np.maximum(sizes[:-2], sizes[2:])
        revivals = 1 + np.flatnonzero(sizes[1:-1] > neighbours + self.floor / _LEAST_REVIVAL)
        revivals = revivals[np.argsort(-sizes[revivals])[:_MOST_REVIVALS]]
        grid = _SHIFT * np.hstack([logarithmic, probes[revivals], even])
        return np.union1d(grid[grid < last], [] if probes[0] else [_ORIGIN * self.first])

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
        beyond = decays(rates, self.correlation.end * _BEYOND_A_TABLE) @ amplitudes
        return float(max(error, np.abs(beyond).max() - self._ceiling))

    def spectrum(self) -> tuple[Reals, Reals]:
        """Return frequencies that resolve the noise spectrum, and the spectrum there."""
        offsets = np.geomspace(1 / self.window, 1 / self.first, _SPECTRUM_POINTS)
        marks = self.correlation.breakpoints - self.correlation.carrier
        marks = marks[(np.abs(marks) > offsets[0]) & (np.abs(marks) < offsets[-1])]
        marks = marks[:: len(marks) // _MOST_BREAKPOINTS + 1]
        grid = np.unique(np.concatenate([-offsets, offsets, marks]))
        grid = np.unique(grid + self.correlation.carrier)
        return refine(self.correlation.rough_spectrum, grid, self.floor)


def refine(function: Callable[[Reals], Any], grid: Reals, floor: float) -> tuple[Reals, Any]:
    """Split the gaps of a grid until it resolves `function` wherever that exceeds `floor`.

    The gaps with the largest surprise go first, as the number of points is limited.
    """
    values = function(grid)
    surprise = np.full(len(grid) - 1, np.inf)
    for _ in range(_MOST_ROUNDS):
        budget = min(max(_MOST_POINTS - len(grid), 0) // 2, np.count_nonzero(surprise))
        gaps = np.sort(np.argsort(-surprise, kind="stable")[:budget])
        gaps = gaps[grid[gaps + 1] - grid[gaps] > _NARROWEST_GAP * np.abs(grid[gaps])]
        if not len(gaps):
            break
        points = grid[gaps] + _CUT * (grid[gaps + 1] - grid[gaps])
        found = function(points)
        missed = np.abs(found - (1 - _CUT) * values[gaps] - _CUT * values[gaps + 1]).max(axis=1)
        nearby = np.abs([found, values[gaps], values[gaps + 1]]).max(axis=(0, 2))
        faint = _FAINT_SURPRISE * floor * np.abs(values).max()
        missed[missed < np.maximum(_SURPRISE * nearby, faint)] = 0
        surprise[gaps] = missed
        surprise = np.insert(surprise, gaps + 1, missed)
        grid = np.insert(grid, gaps + 1, points)
        values = np.insert(values, gaps + 1, found, axis=0)
    return grid, values
