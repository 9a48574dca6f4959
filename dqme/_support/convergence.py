"""The error that is left in the last of a sequence of ever finer approximations.

The changes from each approximation to the next are continued as a geometric series. If the last
change is d and each is r times the one before, those to come add up to d·r/(1 − r).
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The sum is doubled, which is what it takes to cover changes that fall only as 1/n².
SAFETY = 2
# A fall by more than this is chance, or the end of a blow-up, so it is not expected to repeat.
_STEEPEST_FALL = 1 / 30


def largest_change(old: NDArray[Any], new: NDArray[Any]) -> float:
    """Return the largest difference of two arrays, which is infinite if either has diverged."""
    with np.errstate(invalid="ignore", over="ignore"):
        change = float(np.abs(new - old).max(initial=0))
    return math.inf if math.isnan(change) else change


def geometric_sum(change: float, ratio: float) -> float:
    """Return the sum of a `change` and of all later ones, if each is `ratio` times the last."""
    return change / (1 - ratio)


def remainder(
    approximations: Sequence[NDArray[Any]],
    ratio: float,
    resolution: float = 0.0,
    trend: float | None = None,
) -> float:
    """Return the estimated largest error of the last of the `approximations`.

    It is infinite, for unknown, before there are two changes and while they do not shrink.

    Args:
        approximations: The arrays, from the coarsest to the finest.
        ratio: By what factor a refinement is meant to lower the error. It is never credited with
            more, and if the changes fall more slowly, their own ratio counts.
        resolution: The size of a change that is too small to show a trend, such as round-off.
        trend: The expected ratio of the last two changes, if it is not `ratio`. From the fourth
            approximation on, the ratio of the two changes before them takes its place.
    """
    changes = [largest_change(old, new) for old, new in pairwise(approximations[-4:])]
    if len(changes) < 2 or math.inf in changes[-2:]:
        return math.inf
    *earlier, previous, last = changes
    if earlier and 0 < earlier[0] < math.inf:
        trend = previous / earlier[0]
    trend = ratio if trend is None else min(max(trend, _STEEPEST_FALL), 1)
    if last > resolution:
        if last >= previous:
            return math.inf
        ratio = max(ratio, last / previous)
    # The last change may be small by chance, so it counts for no less than its trend predicts.
    return SAFETY * geometric_sum(ratio * max(last, trend * previous), ratio)


class Limit(NamedTuple):
    """The finest `values` of a sequence, their estimated `error`, and whether that is allowed."""

    values: NDArray[Any]
    error: float
    is_settled: bool


def settle(
    approximations: Iterable[NDArray[Any]],
    ratio: float,
    allowed: Callable[[NDArray[Any]], float],
) -> Limit:
    """Take ever finer `approximations` until the error is small enough, or there are no more.

    Args:
        approximations: The arrays, each computed only when it is asked for.
        ratio: By what factor a refinement is meant to lower the error.
        allowed: Gives the largest absolute error that is allowed to an array.
    """
    latest: list[NDArray[Any]] = []
    for values in approximations:
        latest = [*latest[-3:], values]
        most = allowed(values)
        error = remainder(latest, ratio, negligible(most))
        if error <= most:
            return Limit(values, error, True)
    return Limit(values, error, False)


def negligible(allowed: float) -> float:
    """Return the size of a change that is too far below the `allowed` error to show a trend.

    Changes of a twentieth of it would have to go on for twenty refinements to matter.
    """
    return allowed / 20
