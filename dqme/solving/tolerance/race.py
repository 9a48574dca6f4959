"""Refining the truncation, always by the scheme that promises to reach the goal for least work."""

from dataclasses import dataclass, field
from math import ceil, inf, log

from dqme._support.memory import TooLargeError
from dqme.algebra import Equation
from dqme.solving.tolerance.schemes import Level, Scheme

LEVEL_RATIO = 1 / 3
"""A level is meant to leave this share of the error of the one before."""

# A run below this cost is over before a second scheme has been set up.
_CHEAP = 20_000
_LEVELS_IF_UNKNOWN = 3  # that it takes at least to go from an unknown error to a small one
_USUAL_GROWTH = 3  # of the cost from level to level, until a scheme has shown its own


@dataclass(eq=False)
class Track:
    """How far one scheme has come.

    Attributes:
        scheme: The scheme.
        levels: The levels that it has run.
        error: The relative error of the truncation at the last of them, when it was last judged.
        obstacle: Why it can go no further, if it cannot.
    """

    scheme: Scheme
    levels: list[Level] = field(default_factory=list)
    error: float = inf
    obstacle: Exception | None = None

    def next_level(self, fitted: Equation) -> Level:
        """Return the level that is to be run next."""
        if not self.levels:
            return self.scheme.first(fitted)
        return self.scheme.following(fitted, self.levels[-1])

    def cost(self, fitted: Equation) -> float:
        """Return the cost of the last level, or 0 if there is none."""
        return self.scheme.trial(fitted, self.levels[-1]).cost if self.levels else 0.0

    def next_cost(self, fitted: Equation) -> float:
        """Return the cost of the next level, or infinity if there is none."""
        if self.obstacle is None:
            try:
                return self.scheme.trial(fitted, self.next_level(fitted)).cost
            except TooLargeError as error:
                self.obstacle = error
        return inf

    def final_cost(self, fitted: Equation, goal: float) -> float:
        """Return the expected cost of the level at which the error falls to `goal`."""
        cost = self.next_cost(fitted)
        if cost == inf:
            return inf
        growth = cost / self.cost(fitted) if self.levels else _USUAL_GROWTH
        count = ceil(log(max(min(self.error, 1) / goal, 1)) / -log(LEVEL_RATIO))
        if self.error == inf:
            count = max(count, _LEVELS_IF_UNKNOWN)
        return float(cost * growth ** max(min(count, _LEVELS_IF_UNKNOWN) - 1, 0))


def cheapest(tracks: list[Track], leader: Track, fitted: Equation, goal: float) -> Track:
    """Return the track to advance.

    Raises:
        TooLargeError, RuntimeError: What has stopped the `leader`, if no track can advance.
    """
    if leader.next_cost(fitted) <= _CHEAP:
        return leader
    chosen = min([leader, *tracks], key=lambda track: track.final_cost(fitted, goal))
    if chosen.obstacle is not None:
        raise chosen.obstacle
    return chosen
