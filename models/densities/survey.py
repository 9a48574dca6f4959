"""Finding where a spectral density lives, knowing neither its unit nor its shape."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dqme.models.densities.arrays import Reals

# The odd factor keeps the scan off round numbers, where formulas tend to be 0/0.
_DISTANCES = 1.0123456789 * np.logspace(-40, 40, 1601)
_FINE_POINTS = 20_000
_MAX_PEAKS = 1000


@dataclass(frozen=True)
class Survey:
    """What a scan found.

    Attributes:
        edges: Panel ends that span all the weight of J and miss none of its peaks; empty if J = 0.
        tail: The frequency at which a 1/ω tail sets in, or 0 if J falls off faster.
    """

    edges: Reals
    tail: float


def survey(
    density: Callable[[Reals], Reals],
    landmarks: Reals,
    origins: set[float],
    sides: tuple[int, ...],
    accuracy: float,
) -> Survey:
    """Scan J over 80 decades of distance from each origin, and finely where it has weight.

    Raises:
        ValueError: If J is negative or not finite where it matters, or does not fall off.
    """
    rays = [
        _ray(density, landmarks, origin, side, accuracy) for origin in origins for side in sides
    ]
    return Survey(np.unique(np.concatenate([r.edges for r in rays])), max(r.tail for r in rays))


def _ray(
    density: Callable[[Reals], Reals], landmarks: Reals, origin: float, side: int, accuracy: float
) -> Survey:
    def scan(distances: Reals) -> tuple[Reals, Reals, Reals]:
        """Return the distances with the landmarks, J there, and its weight on a log axis."""
        x = np.union1d(distances, side * (landmarks - origin))
        x = x[x > 1e-12 * abs(origin)]
        values = density(origin + side * x)
        return x, values, np.where(np.isfinite(values), np.abs(values), 0) * x

    x, values, weight = scan(_DISTANCES)
    if not weight.any() and not len(landmarks):  # there may still be a narrow band
        x, values, weight = scan(np.geomspace(_DISTANCES[0], _DISTANCES[-1], 5 * _FINE_POINTS))
    if not weight.any():
        return Survey(np.empty(0), 0.0)

    heavy = np.flatnonzero(weight > 1e-2 * accuracy * weight.max())
    tail = 0.0
    last = x[min(heavy[-1] + 1, len(x) - 1)]
    if weight[-1] > 1e-9 * weight.max():
        power = np.log(weight[-1] / weight[-101]) / np.log(x[-1] / x[-101])
        if power > 0.01:
            raise ValueError(
                f"`J` must fall off at least as 1/ω, but goes as ω^{power - 1:.2g}: "
                "give it a cutoff, or use `SpectralDensity.from_table` if it interpolates a table"
            )
        tail = _onset(x, weight / weight[-1] * (x[-1] / x) ** power)
        last = 1e3 * tail / accuracy
    first = x[max(np.flatnonzero(weight > 1e-3 * weight.max())[0] - 1, 0)]

    # Peaks are looked for beyond the broad weight too, where a narrow one may stand alone.
    fine = np.geomspace(first / 10, min(100 * last, 1e7 * first), _FINE_POINTS)
    x, values, weight = scan(np.concatenate([fine, x[(x < fine[0]) | (x > fine[-1])]]))
    _require_physical(origin + side * x, values, weight)
    heights = weight / x
    rise = np.minimum(heights[1:-1] - heights[:-2], heights[1:-1] - heights[2:])
    peaks = 1 + np.flatnonzero(
        (rise > 1e-12 * heights[1:-1]) & (weight[1:-1] > accuracy * weight.max())
    )
    peaks = peaks[np.argsort(-weight[peaks])[:_MAX_PEAKS]]
    # Where J switches on or off, a band may be too flat to have a peak.
    switches = np.flatnonzero((heights[:-1] > 0) != (heights[1:] > 0))
    switches += heights[switches] == 0
    switches = switches[weight[switches] > accuracy * weight.max()][:_MAX_PEAKS]
    marks = np.concatenate([x[peaks], x[switches]])
    if not tail:
        last = x[min(np.flatnonzero(weight > 1e-2 * accuracy * weight.max())[-1] + 1, len(x) - 1)]
    ladder = first * 4.0 ** np.arange(np.log(last / first) / np.log(4))
    return Survey(origin + side * np.concatenate([[0, last], ladder, marks]), tail)


def _onset(x: Reals, ratio: Reals) -> float:
    """Return the x from which `ratio` stays between 1/2 and 2: γ, for a Drude tail."""
    misfit = np.abs(np.log(np.maximum(ratio, 1e-300)))
    outside = np.flatnonzero(misfit > np.log(2))
    if not len(outside):
        raise ValueError("`J` must be integrable at ω = 0, but goes as 1/ω there")
    if outside[-1] > len(x) - 50:
        raise ValueError("`J` must fall off faster than 1/ω if it oscillates: give it a cutoff")
    pair = [outside[-1] + 1, outside[-1]]
    return float(np.interp(np.log(2), misfit[pair], x[pair]))


def _require_physical(omega: Reals, values: Reals, weight: Reals) -> None:
    # An overflow is harmless where J has already died away, and so is a single singular point.
    broken = ~np.isfinite(values)
    matters = weight > 1e-9 * weight.max()
    at_fault = broken[1:-1] & ((matters[:-2] & broken[2:]) | (matters[2:] & broken[:-2]))
    if at_fault.any():
        where = 1 + np.flatnonzero(at_fault)[0]
        raise ValueError(
            f"`J` must be finite, but J({omega[where]:.4g}) is {values[where]}: "
            "outside its band it must return 0"
        )
    # A little below zero is taken for the noise of a measurement.
    heights = np.where(broken, 0, values)
    negative = ((heights < -0.05 * heights.max()) & matters) | (
        (heights < 0) & (weight > 0.5 * weight.max())
    )
    if negative.any():
        where = np.argmax(weight * negative)
        raise ValueError(
            f"`J` must not be negative, but J({omega[where]:.4g}) is {values[where]:.4g}"
        )
