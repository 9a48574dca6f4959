"""Raising the depth until the answer settles."""

from dataclasses import replace
from typing import Any

import numpy as np

from dqme._support.checks import warn
from dqme._support.jit import Array
from dqme._support.memory import TooLargeError
from dqme._support.progress import TimeLimitError
from dqme.algebra import Equation
from dqme.solving.attempts import Answer, Attempt, Attempter, Outcome, Task

_DEEPEST = 200
_SLOWEST_RATIO = 0.9


def converge(
    equation: Equation,
    attempt: Attempter[Answer],
    task: Task,
    tol: float,
    time_limit: float | None,
) -> Outcome[Answer]:
    """Return the outcome of the first depth whose estimated error is below `tol`.

    The changes from depth to depth are continued as a geometric series. A change smaller than the
    two before it foretell is not believed, since some models gain only at every second level.
    """
    equation = task.fit(equation, tol)
    rtol, depth = min(task.rtol, max(tol / 1000, 1e-14)), task.least_depth(equation)
    truncation = replace(task.fixed, depth=depth)
    latest, changes, estimate = attempt(equation, truncation, rtol), [], np.inf
    errors = {name: np.full(values.shape, np.inf) for name, values in latest.watched.items()}
    while not latest.is_complete and not estimate <= tol:
        depth += 1 + depth // 8
        try:
            if depth > _DEEPEST:
                raise TooLargeError(f"the search ends at depth {_DEEPEST}")
            previous, latest = latest, attempt(equation, replace(truncation, depth=depth), rtol)
        except (TooLargeError, TimeLimitError) as error:
            warn(
                f"`tol={tol:g}` is not met: at depth {truncation.depth} the estimated error is "
                f"{estimate:.2g}, and {str(error).split(';')[0]}",
            )
            break
        truncation = replace(truncation, depth=depth)
        change, errors = _differences(previous, latest)
        changes.append(change)
        estimate = _estimate(changes)
        if 0 < change < estimate < np.inf:
            errors = {name: error * estimate / change for name, error in errors.items()}
    if latest.is_complete:
        errors, estimate = {name: np.zeros_like(error) for name, error in errors.items()}, 0.0
    note = f"estimated relative error of the truncation: {estimate:.2g}"
    return Outcome(latest, equation, truncation, rtol, errors, note)


def _differences(previous: Attempt[Any], latest: Attempt[Any]) -> tuple[float, dict[str, Array]]:
    """Return the largest relative change beyond the noise, and each watched array's change."""
    differences = {name: abs(new - previous.watched[name]) for name, new in latest.watched.items()}
    if not all(np.isfinite(change).all() for change in differences.values()):
        return np.inf, differences
    ratios = [
        change.max() / max(abs(latest.watched[name]).max(), change.max())
        for name, change in differences.items()
        if change.max() > latest.noise[name]
    ]
    return float(max(ratios, default=0.0)), differences


def _estimate(changes: list[float]) -> float:
    if len(changes) < 2 or not np.isfinite(changes[-3:]).all():
        return np.inf
    earlier, before, last = [0.0, *changes][-3:]
    foretold = before * min(before / earlier, 1) if earlier else before
    ratio = min(last / before, _SLOWEST_RATIO) if before else _SLOWEST_RATIO
    return max(last * max(1, ratio / (1 - ratio)), foretold)
