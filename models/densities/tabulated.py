"""What the rows of a table tell about themselves: their scatter, and rows that were left out."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dqme._support.checks import warn
from dqme.models.densities.arrays import Reals

_STENCIL = 5  # rows, one more than a cubic passes through
_MEDIAN_DEVIATION = 0.6745  # of a normal distribution, in standard deviations
_HOLE = 5  # times as wide as both its neighbours: an interval that no change of step explains
_NOTICEABLE = 0.01  # of the peak of J, or of the range of ω


def scatter(x: Reals, values: Any) -> float:
    """Return the standard deviation of `values` about a smooth curve through them.

    A fourth divided difference vanishes on a cubic. Scaled to a unit norm, it turns white noise
    into noise of the same size. The median passes over the few rows at edges and narrow peaks.
    """
    if len(x) < _STENCIL:
        return 0.0
    points = sliding_window_view(x, _STENCIL)
    gaps = (points[:, :, None] - points[:, None]) / np.ptp(points, axis=1)[:, None, None]
    stencils = 1 / np.prod(gaps + np.eye(_STENCIL), axis=2)
    stencils /= np.linalg.norm(stencils, axis=1, keepdims=True)
    rows = sliding_window_view(values, _STENCIL)
    residuals = np.abs(np.sum(stencils * rows, axis=1))[rows.any(axis=1)]
    return float(np.median(residuals)) / _MEDIAN_DEVIATION if len(residuals) else 0.0


def warn_of_a_bridged_gap(omega: Reals, values: Reals) -> None:
    """Warn if a table of J seems to leave out the rows inside a gap."""
    steps = np.diff(omega)
    peak = np.abs(values).max()
    is_hole = steps[1:-1] > _HOLE * np.maximum(steps[:-2], steps[2:])
    for first in 1 + np.flatnonzero(is_hole):
        low, high = omega[first : first + 2]
        if values[first : first + 2].max() < _NOTICEABLE * peak:
            continue
        # A logarithmic grid jumps from −ω to ω, across which J goes on as it is on both sides.
        is_narrow = low < 0 < high and high - low < _NOTICEABLE * np.ptp(omega)
        around = values[first - 1 : first + 3]
        if is_narrow and np.ptp(around) < _NOTICEABLE * around.max():
            continue
        warn(
            f"the table of J has no rows between ω = {low:g} and {high:g}, so J is interpolated "
            "across them. If that is a gap, add a row with J = 0 just inside each of its edges; "
            "if not, add rows with the values there"
        )
        return
