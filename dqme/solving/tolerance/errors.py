"""The errors of an answer, source by source, and how the user is told of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf, isfinite
from operator import itemgetter
from typing import Any

import numpy as np

from dqme._support.convergence import largest_change, negligible, remainder
from dqme._support.jit import Array
from dqme.solving.attempts import Attempt

Errors = Mapping[str, float]
"""For each watched array, the largest absolute error of its entries. Infinite means unknown."""

TRUNCATION = "the truncation"
BATHS = "the baths"
ROUND_OFF = "the time steps and round-off"
INHERITED = "`rho0`"

_UNCONVERGED = 0.1  # of an answer: runs that have not fixed its first digit show no trend to trust


def size(values: Array) -> float:
    """Return the largest absolute value, or infinity if the run has diverged."""
    largest = float(np.abs(values).max(initial=0))
    return largest if isfinite(largest) else inf


def last_changes(attempts: Sequence[Attempt[Any]]) -> Errors:
    """Return how much each array has changed in the last of `attempts`."""
    last = attempts[-1].watched
    if len(attempts) == 1:
        return dict.fromkeys(last, inf)
    return {name: largest_change(attempts[-2].watched[name], last[name]) for name in last}


def are_alike(coarse: Attempt[Any], fine: Attempt[Any], tol: float) -> bool:
    """Return whether two attempts differ by far less than `tol`."""
    changes = last_changes([coarse, fine])
    return all(changes[name] <= negligible(tol * size(fine.watched[name])) for name in changes)


def remainders(
    attempts: Sequence[Attempt[Any]],
    ratio: float,
    tol: float,
    blur: Errors | None = None,
    trend: float | None = None,
) -> Errors:
    """Return the errors of the last of ever finer `attempts`.

    Args:
        attempts: The attempts.
        ratio: By what factor a refinement is meant to lower the error.
        tol: The tolerance of the search.
        blur: Other errors of the attempts, below which their changes show no trend.
        trend: The expected ratio of the last two changes, if it is not `ratio`.
    """
    last = attempts[-1]
    errors = {}
    for name, values in last.watched.items():
        noise = max(attempt.noise[name] for attempt in attempts[-2:])
        sequence = [attempt.watched[name] for attempt in attempts]
        # Small changes may rise and fall once large ones have ended. If there never were large
        # ones, their growth is the only sign of what is to come.
        changes = [largest_change(old, new) for old, new in pairwise(sequence)]
        largest = max(filter(isfinite, changes), default=0)
        allowed = tol * size(values)
        small = max(negligible(min(allowed, largest)), negligible(negligible(allowed)))
        resolution = max(noise, small, blur[name] if blur else 0)
        errors[name] = remainder(sequence, ratio, resolution, trend)
    return errors


@dataclass(frozen=True)
class Budget:
    """The errors of one attempt.

    Attributes:
        attempt: The attempt.
        shares: The errors from each source.
        zeros: The arrays that cannot be told from zero, and so have no relative error.
    """

    attempt: Attempt[Any]
    shares: Mapping[str, Errors]
    zeros: frozenset[str]

    def relative(self, *sources: str) -> float:
        """Return the error from `sources`, or from all, beside the largest value of each array."""
        total = 0.0
        for source in sources or self.shares:
            errors = self.shares.get(source, {})
            total += max((self._ratio(name, error) for name, error in errors.items()), default=0)
        return total

    def _ratio(self, name: str, error: float) -> float:
        largest = size(self.attempt.watched[name])
        if inf in (largest, error):
            return inf
        return error / max(largest, error) if error and name not in self.zeros else 0.0

    def total(self, name: str) -> float:
        """Return the absolute error of an array from all sources."""
        return sum(errors.get(name, 0.0) for errors in self.shares.values())

    def doubted(self) -> "Budget":
        """Return the budget, with unknown errors where the runs have not begun to converge."""
        shares = {source: dict(errors) for source, errors in self.shares.items()}
        refined = [shares[source] for source in (TRUNCATION, BATHS) if source in shares]
        for name in self.attempt.watched:
            if self._ratio(name, sum(errors[name] for errors in refined)) > _UNCONVERGED:
                max(refined, key=itemgetter(name))[name] = inf
        return replace(self, shares=shares)

    def error_bars(self) -> dict[str, Array]:
        """Return the total error for each entry of each array.

        All entries of an array get the largest error, since a change that passes through zero at
        one time says little about the error there.
        """
        return {
            name: np.full(values.shape, self.total(name))
            for name, values in self.attempt.watched.items()
        }

    def note(self) -> str:
        """Return a line with the share of each source."""
        shares = (f"{_in_words(self.relative(source))} from {source}" for source in self.shares)
        return f"estimated relative error: {', '.join(shares)}"

    def verdict(self) -> str:
        """Return a clause with the total error, and the source that has most of it."""
        worst = max(self.shares, key=self.relative)
        if self.relative(worst) == inf:
            subject = {TRUNCATION: "finer truncations", BATHS: "finer fits of the baths"}.get(worst)
            if subject is None:
                return f"the error is unknown, since that of {worst} is"
            return f"the error is unknown, since the changes under {subject} have not yet settled"
        return f"the estimated error is {self.relative():.2g}, most of it from {worst}"


def _in_words(error: float) -> str:
    return f"{error:.2g}" if error < inf else "unknown"
