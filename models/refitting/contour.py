"""The points of the upper half plane at which a fit of K(z) is judged.

They lie on one curve, whose height is half their spacing. It comes down to the real axis where the
system has a transition and where the bath has a sharp feature, and rises in a cone from there.
An error of K is analytic, so it is no larger above the curve than on it.
"""

from typing import NamedTuple

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.fitting.source import Source

_MOST_POINTS = 500  # which bounds the cost of a least-squares step
_GROWTH = 0.45  # of the spacing with the distance from a peak or a feature: six points a decade
SLOPE = _GROWTH / 2
"""The slope of the cones."""
_POINTS_ON_A_BAND = 8
_RINGING = 0.1  # how much finer a run resolves a sharp feature, which rings in first order at first
# Near a transition the points need not be much closer than the features of the bath.
_POINTS_ON_A_FEATURE = 16


class Contour(NamedTuple):
    """The points at which a fit is judged.

    Attributes:
        z: The points.
        values: The true K there.
        weights: What an error of K costs at each point.
        on_resonance: Which of the points lie on the transitions themselves.
        sign_weights: What a negative spectrum costs on the axis below each point.
    """

    z: Complexes
    values: Complexes
    weights: Reals
    on_resonance: slice
    sign_weights: Reals


class Peaks(NamedTuple):
    """The peaks of a filter function.

    Attributes:
        frequencies: The Bohr frequencies.
        strengths: The squared matrix elements of the coupling.
        spreads: How far each peak may be from its frequency, as in a band of transitions.
        widths: The inverse of the lifetime of each, or of the length of the run.
    """

    frequencies: Reals
    strengths: Reals
    spreads: Reals
    widths: Reals

    def distances(self, omega: Reals) -> Reals:
        """Return the distance of each frequency, as a row, from each peak."""
        return np.asarray(np.maximum(np.abs(omega[:, None] - self.frequencies) - self.spreads, 0))

    def resonances(self, height: float) -> Complexes:
        """Return points on the peaks, at `height` times their widths, and several on a band."""
        counts = np.clip(np.ceil(2 * self.spreads / self.widths), 1, _POINTS_ON_A_BAND)
        rows = zip(self.frequencies, self.spreads, self.widths, counts.astype(int), strict=True)
        return np.concatenate(
            [
                frequency + spread * np.linspace(-1, 1, count) * (count > 1) + 1j * height * width
                for frequency, spread, width, count in rows
            ]
        )


def contour_points(
    source: Source,
    peaks: Peaks,
    extent: tuple[float, float],
    reach: float,
    duration: float,
    tol: float,
) -> Complexes:
    """Return points that resolve the `peaks`, and the features of the bath that matter to `tol`.

    Args:
        source: The bath.
        peaks: The peaks of the filter function.
        extent: The lowest and the highest frequency that matter.
        reach: The range of the system's own frequencies.
        duration: The length of the run, which resolves nothing finer than its inverse.
        tol: The error that the fit is to reach.
    """
    low, high = extent
    response = source.response
    places, scales = response.features
    if source.temperature is not None:  # the Fermi edge or ω = 0, which is singular at T = 0
        places = np.append(places, source.mu or 0)
        scales = np.append(scales, source.temperature)
    is_inside = (low < places) & (places < high)
    places = places[is_inside]
    distances = (peaks.distances(places) + peaks.widths).min(axis=1)
    # Structure of the width y, at the distance d from a peak, acts on it in the order (y/d)².
    finest = np.sqrt(tol) * distances
    if duration < np.inf:
        finest = np.maximum(_RINGING * finest, 1 / duration)
    feature_spacings = np.maximum(scales[is_inside], finest)

    smoothness = (feature_spacings[:, None] + peaks.distances(places)).min(0, initial=reach)
    peak_spacings = np.maximum.reduce(
        [
            peaks.widths / 2,
            2 * peaks.spreads / _POINTS_ON_A_BAND,
            smoothness / _POINTS_ON_A_FEATURE,
        ]
    )
    spreads = np.append(np.zeros(len(places)), peaks.spreads)
    places = np.append(places, peaks.frequencies)
    spacings = np.append(feature_spacings, peak_spacings)
    most = _MOST_POINTS
    if response.is_paired:  # the other half is a mirror image
        low = 0.0
        most //= 2

    while (points := _march(low, high, places, spreads, spacings, most)) is None:
        spacings = np.maximum(np.sqrt(2) * spacings, 2 * spacings.min())
    z = points[:-1] + 0.5j * np.maximum(np.diff(points), 1 / duration)
    return np.concatenate([-z[:0:-1].conj(), z]) if response.is_paired else z


def _march(
    low: float, high: float, places: Reals, spreads: Reals, spacings: Reals, most: int
) -> Reals | None:
    """Return points from `low` to `high` with these `spacings` at these `places`, if `most` do."""
    points = [low]
    while points[-1] < high:
        if len(points) == most:
            return None
        distances = np.maximum(np.abs(places - points[-1]) - spreads, 0)
        points.append(points[-1] + (spacings + _GROWTH * distances).min())
    return np.array(points)
