"""Refining the truncation, always by the scheme that promises to reach the goal for least work."""

from dataclasses import dataclass, field
from math import inf, log

from dqme._support.memory import TooLargeError
from dqme.algebra import Equation
from dqme.solving.tolerance.schemes import Level, Scheme

LEVEL_RATIO = 1 / 3
"""A level is meant to leave this share of the error of the one before."""

CHEAP = 20_000
"""A run below this cost is over before a second scheme has been set up."""

_CHANGE_OF_SCHEME = 3  # how much cheaper a rival must look, since the costs are known no better
_USUAL_GAIN = 5  # of a level, which is more than the estimate of the error credits it with
_USUAL_GROWTH = 3  # of the cost from level to level, until a scheme has shown its own


@dataclass(eq=False)
class Track:
    """How far one scheme has come.

    Attributes:
        scheme: The scheme.
        levels: The levels that it has run.
        error: The relative error of the truncation at the last of them, when it was last judged.
        moved: The relative change that the last level made.
        obstacle: Why it can go no further, if it cannot.
    """

    scheme: Scheme
    levels: list[Level] = field(default_factory=list)
    error: float = inf
    moved: float = 1.0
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
        # An unknown error takes two more changes to become known.
        distance = self.error if self.error < inf else max(self.moved, _USUAL_GAIN**2 * goal)
        count = log(max(min(distance, 1) / goal, _USUAL_GAIN), _USUAL_GAIN)
        return float(cost * growth ** (count - 1))


def cheapest(tracks: list[Track], leader: Track, fitted: Equation, goal: float) -> Track:
    """Return the track to advance.

    Raises:
        TooLargeError, RuntimeError: What has stopped the `leader`, if no track can advance.
    """
    has_diverged = leader.moved == inf and len(leader.levels) > 1
    if leader.next_cost(fitted) <= CHEAP and not has_diverged:
        return leader

    def price(track: Track) -> float:
        return track.final_cost(fitted, goal) * (1 if track is leader else _CHANGE_OF_SCHEME)

    chosen = min([leader, *tracks], key=price)
    if chosen.obstacle is not None:
        raise chosen.obstacle
    return chosen
