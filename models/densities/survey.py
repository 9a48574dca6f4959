"""Finding where a spectral density lives, knowing neither its unit nor its shape.

J is scanned along rays, at distances x from an origin that grow geometrically. On such an axis
its weight is x·|J|. `survey` finds the bulk of that weight, which is all that C(t) shows, and
refuses what is no spectral density. `detailed_survey` also finds the faint parts, on which a rate
may depend.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dqme.models.densities.arrays import Reals

_POINTS_PER_DECADE = 20
# The odd factor keeps the scan off round numbers, where formulas tend to be 0/0.
_DISTANCES = 1.0123456789 * np.logspace(-40, 40, 80 * _POINTS_PER_DECADE + 1)
_CLOSEST = 1e-12  # of the origin: the least distance from it that a float still resolves well
_BLIND_POINTS = 100_000  # over all decades, where the first scan has seen nothing: steps of 0.2%
_LAST_RESORT = 1_000_000  # such points before J is refused as zero: steps of 0.02%
_FINE_POINTS = 20_000  # over the bulk and its surroundings
_FINE_SPAN = 1e7  # of those points at most, which makes steps of 0.1% or less
_NARROW = 1.005  # ratio of the ends of a band that spans no more than about ten such steps
_MOST_PEAKS = 1000  # beyond which they are the noise of a table
_PANEL_RATIO = 4.0  # of the ends of a panel on which a power law is nearly a polynomial
_BULK = 1e-3  # of the largest weight: where the bulk begins
_TAIL_SHARE = 1e-2  # of the accuracy, left to the weight beyond the last panel
_NEGLIGIBLE = 1e-9  # of the largest weight
_ROUND_OFF = 1e-12  # of J: a smaller rise is no peak

_TAIL_POINTS = 5 * _POINTS_PER_DECADE  # over which the power of a tail is measured
_TAIL_SLACK = 0.01  # by which that power may exceed −1
_TAIL_REACH = 1e3  # a 1/ω tail is followed this much further than its onset over the accuracy
_NOISE_DEPTH = 0.05  # of the peak: so far below zero may the noise of a measurement reach

_FAINTEST = 1e-14  # of the weight: a part that no result can show
_POWER_LAW = 1e-8  # second differences of log J below this mean a pure power law
_BENT = 1e-3  # above this, J is too far from a power law for one panel to reach to the origin
_SUBDIVISIONS = 128  # of a step of the first scan, where J is no power law: steps of 0.1%
_SHARP = 1e-5  # second difference over J on such steps, where a smooth J has about 1e-6
_MOST_SHARP_POINTS = 100  # of a ray, beyond which halving the panels finds them as cheaply


@dataclass(frozen=True)
class Survey:
    """What a scan found.

    Attributes:
        edges: Panel ends that span all the weight of J and miss none of its peaks; empty if J = 0.
        peaks: Those of them at which J peaks, or switches on or off.
        tail: The frequency at which a 1/ω tail sets in, or 0 if J falls off faster.
    """

    edges: Reals
    peaks: Reals
    tail: float


class _Scan(NamedTuple):
    """Distances from the origin, J there, and its weight, which is 0 where J is not finite."""

    distances: Reals
    values: Reals
    weights: Reals

    def last_above(self, share: float) -> float:
        """Return the distance from which on the weight stays below this share of its largest."""
        last = np.flatnonzero(self.weights > share * self.weights.max())[-1]
        return float(self.distances[min(last + 1, len(self.distances) - 1)])


@dataclass(frozen=True)
class _Ray:
    """J at the frequencies origin + side·x, for x > 0."""

    density: Callable[[Reals], Reals]
    origin: float
    side: int

    def frequencies(self, distances: Reals) -> Reals:
        return self.origin + self.side * distances

    def scan(self, distances: Reals, breakpoints: Reals | None = None) -> _Scan:
        if breakpoints is not None:
            distances = np.union1d(distances, self.side * (breakpoints - self.origin))
        distances = distances[distances > _CLOSEST * abs(self.origin)]
        values = self.density(self.frequencies(distances))
        heights = np.where(np.isfinite(values), np.abs(values), 0)
        return _Scan(distances, values, heights * distances)


def survey(
    density: Callable[[Reals], Reals],
    breakpoints: Reals,
    origins: set[float],
    sides: tuple[int, ...],
    accuracy: float,
) -> Survey:
    """Scan J over 80 decades of distance from each origin, and finely where it has weight.

    Raises:
        ValueError: If J is negative or not finite where it matters, or does not fall off.
    """
    rays = [_Ray(density, origin, side) for origin in origins for side in sides]
    for blind_points in (_BLIND_POINTS, _LAST_RESORT):
        found = [_surveyed(ray, breakpoints, accuracy, blind_points) for ray in rays]
        edges = np.unique(np.concatenate([part.edges for part in found]))
        if len(edges):
            break
    peaks = np.concatenate([part.peaks for part in found])
    return Survey(edges, peaks, max(part.tail for part in found))


def _surveyed(ray: _Ray, breakpoints: Reals, accuracy: float, blind_points: int) -> Survey:
    coarse = ray.scan(_DISTANCES, breakpoints)
    if not coarse.weights.any() and not len(breakpoints):  # there may still be a narrow band
        coarse = ray.scan(np.geomspace(_DISTANCES[0], _DISTANCES[-1], blind_points))
    if not coarse.weights.any():
        return Survey(np.empty(0), np.empty(0), 0.0)

    x = coarse.distances
    tail = _tail_onset(coarse)
    last = _TAIL_REACH * tail / accuracy if tail else coarse.last_above(_TAIL_SHARE * accuracy)
    first = x[max(np.flatnonzero(coarse.weights > _BULK * coarse.weights.max())[0] - 1, 0)]

    # A narrow peak may stand alone, so the search goes a decade below the bulk and two above.
    inner = np.geomspace(first / 10, min(100 * last, _FINE_SPAN * first), _FINE_POINTS)
    if last < _NARROW * first and not len(breakpoints):  # those steps could pass over all of it
        inner = np.union1d(inner, np.geomspace(first, last, _FINE_POINTS))
    outer = x[(x < inner[0]) | (x > inner[-1])]
    fine = ray.scan(np.concatenate([inner, outer]), breakpoints)
    _require_physical(ray.frequencies(fine.distances), fine.values, fine.weights)
    peaks = _peaks(fine, accuracy)
    if not tail:
        last = fine.last_above(_TAIL_SHARE * accuracy)
    edges = np.concatenate([[0, last], _ladder(first, last), peaks])
    return Survey(ray.frequencies(edges), ray.frequencies(peaks), tail)


def _ladder(first: float, last: float) -> Reals:
    """Return the ends of panels that grow geometrically from `first`, short of `last`."""
    return np.asarray(
        first * _PANEL_RATIO ** np.arange(np.log(last / first) / np.log(_PANEL_RATIO))
    )


def _peaks(scan: _Scan, accuracy: float) -> Reals:
    """Return the distances at which J peaks, and those at which a flat band switches on or off."""
    heights = scan.weights / scan.distances
    matters = scan.weights > accuracy * scan.weights.max()
    rise = np.minimum(heights[1:-1] - heights[:-2], heights[1:-1] - heights[2:])
    peaks = 1 + np.flatnonzero((rise > _ROUND_OFF * heights[1:-1]) & matters[1:-1])
    peaks = peaks[np.argsort(-scan.weights[peaks])[:_MOST_PEAKS]]
    switches = np.flatnonzero((heights[:-1] > 0) != (heights[1:] > 0))
    switches += heights[switches] == 0  # the point inside the band
    switches = switches[matters[switches]][:_MOST_PEAKS]
    return np.asarray(scan.distances[np.concatenate([peaks, switches])])


def _tail_onset(scan: _Scan) -> float:
    """Return the x from which J is within a factor 2 of its 1/ω tail (Drude's γ), or else 0."""
    x, _, weights = scan
    if weights[-1] <= _NEGLIGIBLE * weights.max():
        return 0.0
    earlier = -1 - _TAIL_POINTS
    power = np.log(weights[-1] / weights[earlier]) / np.log(x[-1] / x[earlier])
    if power > _TAIL_SLACK:
        raise ValueError(
            f"`J` must fall off at least as 1/ω, but goes as ω^{power - 1:.2g} up to {x[-1]:.0e}, "
            "where the scan ends: give it a cutoff below that, choose a larger unit of energy, or "
            "use `SpectralDensity.from_table` if it interpolates a table"
        )
    ratios = weights / weights[-1] * (x[-1] / x) ** power
    misfit = np.abs(np.log(np.maximum(ratios, np.finfo(float).tiny)))
    outside = np.flatnonzero(misfit > np.log(2))
    if not len(outside):
        raise ValueError("`J` must be integrable at ω = 0, but goes as 1/ω there")
    if outside[-1] > len(x) - _TAIL_POINTS // 2:
        raise ValueError("`J` must fall off faster than 1/ω if it oscillates: give it a cutoff")
    pair = [outside[-1] + 1, outside[-1]]
    return float(np.interp(np.log(2), misfit[pair], x[pair]))


def _require_physical(omega: Reals, values: Reals, weights: Reals) -> None:
    # An overflow is harmless where J has already died away, and so is a single singular point.
    is_broken = ~np.isfinite(values)
    matters = weights > _NEGLIGIBLE * weights.max()
    begins_a_break = matters[:-2] & is_broken[2:]
    ends_a_break = matters[2:] & is_broken[:-2]
    at_fault = is_broken[1:-1] & (begins_a_break | ends_a_break)
    if at_fault.any():
        where = 1 + np.flatnonzero(at_fault)[0]
        raise ValueError(
            f"`J` must be finite, but J({omega[where]:.4g}) is {values[where]}: "
            "outside its band it must return 0"
        )
    heights = np.where(is_broken, 0, values)
    is_deep = (heights < -_NOISE_DEPTH * heights.max()) & matters
    is_heavy = (heights < 0) & (weights > weights.max() / 2)
    if (is_deep | is_heavy).any():
        where = np.argmax(weights * (is_deep | is_heavy))
        raise ValueError(
            f"`J` must not be negative, but J({omega[where]:.4g}) is {values[where]:.4g}"
        )


def detailed_survey(
    density: Callable[[Reals], Reals], bulk: Survey, origins: set[float], sides: tuple[int, ...]
) -> Survey:
    """Extend the survey of the bulk to every tail and every sharp feature, however faint."""
    edges = [bulk.edges[[0, -1]], np.array([*origins])]
    peaks = [bulk.peaks]
    for ray in (_Ray(density, origin, side) for origin in origins for side in sides):
        coarse = ray.scan(_DISTANCES)
        if not coarse.weights.any():
            continue
        last = bulk.tail / _FAINTEST if bulk.tail else coarse.last_above(_FAINTEST)
        x = coarse.distances[1:-1]
        bends = np.abs(np.diff(np.log(coarse.weights + np.finfo(float).tiny), 2)) * (x <= last)
        peaks.append(ray.frequencies(_sharp_points(ray, x[bends > _POWER_LAW])))
        edges.append(ray.frequencies(np.array([last])))
        if ray.origin == 0:  # one ladder serves all origins
            edges.append(ray.frequencies(_ladder(x[bends > _BENT].min(initial=last), last)))
    found = np.unique(np.concatenate(edges + peaks))
    # The outermost panels hold the tails of a band that only the scan for the bulk has seen.
    outermost = np.array([2 * found[0] - found[1], 2 * found[-1] - found[-2]])
    found = np.union1d(found, outermost if -1 in sides else outermost[1:])
    return Survey(found, np.concatenate(peaks), bulk.tail)


def _sharp_points(ray: _Ray, starts: Reals) -> Reals:
    """Return the distances near `starts` at which J bends sharply: peaks, dips, kinks and jumps."""
    if not len(starts):
        return starts
    shifts = np.arange(-_SUBDIVISIONS // 2, _SUBDIVISIONS // 2) / _SUBDIVISIONS
    x, _, weights = ray.scan(np.outer(starts, 10 ** (shifts / _POINTS_PER_DECADE)).ravel())
    bends = np.pad(np.abs(np.diff(weights, 2)), 1)
    is_even = np.pad(np.abs(np.diff(np.log(x), 2)) < _POWER_LAW, 1)  # no gap in the scan here
    bends *= is_even
    stands_out = (bends >= np.roll(bends, 1)) & (bends > np.roll(bends, -1))
    is_sharp = bends > _SHARP * weights + _FAINTEST * np.maximum.accumulate(weights)
    points = np.flatnonzero(stands_out & is_sharp)
    return np.asarray(x[points[np.argsort(-bends[points])[:_MOST_SHARP_POINTS]]])
