"""What an integrator is asked to do in one call, and what it reports."""

from typing import NamedTuple

from dqme._support.jit import Array, subroutine
from dqme.algebra.sampling import Panels


class Stretch(NamedTuple):
    """A part of a run. The state is in the first row of the space, before it and after.

    Attributes:
        panels: The drives.
        error_rates: The error allowed per unit of time, on each panel.
        start: The time of the state.
        end: Where to stop at the latest.
        matvecs: After about how many matrix-vector products to stop sooner.
        ceiling: The squared norm at which to stop because the solution diverges.
        times: The output times up to `end`.
        columns: The positions whose values are wanted at those.
        samples: Room for these values, with a row for each time.
    """

    panels: Panels
    error_rates: Array
    start: float
    end: float
    matvecs: int
    ceiling: float
    times: Array
    columns: Array
    samples: Array


Outcome = tuple[float, int, int, float]
"""The time reached, the output times passed, the matvecs taken, and the squared norm."""


@subroutine
def locate(edges: Array, time: float) -> int:
    """Return the panel that holds `time` and what comes right after it."""
    low = 0
    high = len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= time else (low, middle)
    return low


@subroutine
def set_amplitudes(panels: Panels, panel: int, time: float, amplitudes: Array) -> None:
    """Sum the Chebyshev series of a panel at `time`, by Clenshaw's recurrence."""
    low = panels.edges[panel]
    high = panels.edges[panel + 1]
    x = 2 * (time - low) / (high - low) - 1
    for channel in range(panels.series.shape[1]):
        series = panels.series[panel, channel]
        b1 = 0.0
        b2 = 0.0
        for k in range(panels.degrees[panel], 0, -1):
            b1, b2 = series[k] - b2 + 2 * x * b1, b1
        amplitudes[channel + 1] = series[0] - b2 + x * b1
