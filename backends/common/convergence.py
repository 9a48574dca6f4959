"""Raising the depth until the answer settles."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dqme._support.checks import warn
from dqme._support.jit import Array
from dqme._support.memory import TooLargeError
from dqme.backends.common.result import Result

_DEEPEST = 200
_SLOWEST_RATIO = 0.9


class Attempt(NamedTuple):
    """A result, whether its hierarchy was whole, and the integration error of its observables."""

    result: Result
    is_complete: bool
    noise: dict[str, float]


def converge(attempt: Callable[[int], Attempt], depth: int, tol: float) -> Result:
    """Return the result of the first depth, from `depth` up, whose estimated error is below `tol`.

    The changes from depth to depth are continued as a geometric series. A change smaller than the
    two before it foretell is not believed, since some models gain only at every second level.
    """
    latest, changes, estimate = attempt(depth), [], np.inf
    errors = {name: np.full(len(latest.result.times), np.inf) for name in latest.result.expect}
    while not latest.is_complete and not estimate <= tol:
        depth += 1 + depth // 8
        try:
            if depth > _DEEPEST:
                raise TooLargeError(f"the search ends at depth {_DEEPEST}")
            previous, latest = latest, attempt(depth)
        except TooLargeError as error:
            warn(
                f"`tol={tol:g}` is not met: at depth {latest.result.depth} the estimated error is "
                f"{estimate:.2g}, and {str(error).split(';')[0]}",
            )
            break
        change, errors = _differences(previous.result, latest)
        changes.append(change)
        estimate = _estimate(changes)
        if 0 < change < estimate < np.inf:
            errors = {name: error * estimate / change for name, error in errors.items()}
    if latest.is_complete:
        errors, estimate = {name: np.zeros_like(error) for name, error in errors.items()}, 0.0
    note = f"estimated relative error of the truncation: {estimate:.2g}"
    return replace(latest.result, errors=errors, note=note)


def _differences(previous: Result, latest: Attempt) -> tuple[float, dict[str, Array]]:
    """Return the largest relative change beyond the noise, and each observable's change."""
    result = latest.result
    differences = {name: abs(new - previous.expect[name]) for name, new in result.expect.items()}
    watched = [(result.expect[name], differences[name], latest.noise[name]) for name in differences]
    assert result.states is not None and previous.states is not None
    watched = watched or [(result.states, abs(result.states - previous.states), 0.0)]
    if not all(np.isfinite(change).all() for _, change, _ in watched):
        return np.inf, differences
    ratios = [
        change.max() / max(abs(values).max(), change.max())
        for values, change, noise in watched
        if change.max() > noise
    ]
    return float(max(ratios, default=0.0)), differences


def _estimate(changes: list[float]) -> float:
    if len(changes) < 2 or not np.isfinite(changes[-3:]).all():
        return np.inf
    earlier, before, last = [0.0, *changes][-3:]
    foretold = before * min(before / earlier, 1) if earlier else before
    ratio = min(last / before, _SLOWEST_RATIO) if before else _SLOWEST_RATIO
    return max(last * max(1, ratio / (1 - ratio)), foretold)
