"""The error that is left in the last of a sequence of ever finer attempts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dqme._support.jit import Array
from dqme.solving.attempts import Attempt

Errors = Mapping[str, Array]

_USUAL_RATIO = 1 / 3
_JUMP = 3
_LEAST_SHARE = 0.3  # of an array's largest change, since a change that passes through 0 says little


class Changes:
    """The changes from each attempt to the next, continued as a geometric series.

    Args:
        least: How many changes it takes to estimate an error.
        slowest: The largest ratio that the series is taken to have.
        floor: The share of the last change that an error is at least.
    """

    def __init__(self, least: int, slowest: float, floor: float = 0) -> None:
        self._slowest = slowest
        self._floor = floor
        self._least = least
        self._gains = (_USUAL_RATIO, _USUAL_RATIO)
        self._latest: Attempt[Any] | None = None
        self._sizes: dict[str, list[float]] = {}
        self._shapes: dict[str, Array] = {}

    def add(self, attempt: Attempt[Any], gain: float = _USUAL_RATIO) -> None:
        """Take in the next attempt, whose error is expected to be `gain` times the last one's."""
        previous = self._latest
        self._latest = attempt
        self._gains = self._gains[1], gain
        if previous is None:
            return
        for name, values in attempt.watched.items():
            with np.errstate(invalid="ignore", over="ignore"):
                change = abs(values - previous.watched[name])
            change = np.where(np.isnan(change), np.inf, change)
            size = float(change.max())
            self._sizes.setdefault(name, []).append(size if size > attempt.noise[name] else 0.0)
            if 0 < size < np.inf:
                self._shapes[name] = np.maximum(change / size, _LEAST_SHARE) * (change > 0)

    def are_upset_by(self, attempt: Attempt[Any]) -> bool:
        """Return whether the changes have been falling fast, and `attempt` makes them all jump."""
        for name, values in attempt.watched.items():
            before, last = [0.0, 0.0, *self._sizes.get(name, [])][-2:]
            if not 0 < 2 * last < before:
                return False
            assert self._latest is not None
            if abs(values - self._latest.watched[name]).max() < _JUMP * last:
                return False
        return True

    def errors(self) -> Errors:
        """Return the estimated error of each entry of the latest attempt's arrays."""
        assert self._latest is not None
        errors = {}
        for name, values in self._latest.watched.items():
            size = self._remainder(self._sizes.get(name, []))
            shape = self._shapes.get(name) if np.isfinite(size) else None
            errors[name] = np.full(values.shape, size) if shape is None else size * shape
        return errors

    def _remainder(self, changes: list[float]) -> float:
        """Return the sum of the changes to come.

        A small change may be chance, or a model that gains only at every second level. So it
        counts for no less than the change before it would lead one to expect.
        """
        if len(changes) < self._least or not np.isfinite(changes[-2:]).all():
            return np.inf
        earlier, before, last = [np.inf, np.inf, *changes][-3:]
        ratio = self._gains[1]
        expected = 0.0
        if before < np.inf:
            # How much of its expected gain the step before achieved.
            lag = last / (before * self._gains[0]) if before else np.inf if last else 1
            ratio = min(ratio * max(lag, 1), self._slowest)
            pace = before / earlier if 0 < earlier < np.inf else 1
            expected = before * min(pace, self._gains[0])
        return max(max(last, expected) * ratio / (1 - ratio), self._floor * last)


def relative(errors: Errors, attempt: Attempt[Any]) -> float:
    """Return the largest error of an array, as a fraction of that array's largest value."""
    ratios = [0.0]
    for name, error in errors.items():
        size = abs(attempt.watched[name]).max()
        largest = error.max()
        if not np.isfinite(size + largest):
            return np.inf
        ratios.append(largest and largest / max(size, largest))
    return float(max(ratios))
