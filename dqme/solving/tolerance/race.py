"""Refining the truncation, always by the scheme that promises to reach the goal for least work."""

from contextlib import suppress
from dataclasses import dataclass, field
from math import inf, log

from dqme._support.memory import TooLargeError
from dqme.algebra import Equation
from dqme.solving.tolerance.schemes import Level, Scheme

LEVEL_RATIO = 1 / 3
"""A level is meant to leave this share of the error of the one before."""

CHEAP = 20_000
"""A run below this cost is over before a second scheme has been set up."""

_HANDICAP = 3  # how much cheaper a rival must look, since the costs are known no better
_REFIT_GROWTH = 10  # of the cost: about two levels, which a new fit may cost without a trial
_LEVELS_FOR_AN_ERROR = 3  # which make two changes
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

    def retreat(self, fitted: Equation, affordable: float) -> None:
        """Give up the last levels, if a finer fit makes them cost far more than was `affordable`.

        They are taken again if the error calls for them.
        """
        most = _REFIT_GROWTH * max(affordable, CHEAP)
        with suppress(TooLargeError):
            while len(self.levels) > _LEVELS_FOR_AN_ERROR and self.cost(fitted) > most:
                self.levels.pop()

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
    chosen = min([leader, *tracks], key=lambda track: _price(track, tracks, leader, fitted, goal))
    if chosen.obstacle is not None:
        raise chosen.obstacle
    return chosen


def is_outpriced(leader: Track, tracks: list[Track], fitted: Equation, goal: float) -> bool:
    """Return whether another track promises to finish for less than the leader's last level."""
    try:
        cost = leader.cost(fitted)
    except TooLargeError:
        return True
    rivals = (track for track in tracks if track is not leader)
    return cost > CHEAP and any(_price(r, tracks, leader, fitted, goal) < cost for r in rivals)


def _price(
    track: Track, tracks: list[Track], leader: Track, fitted: Equation, goal: float
) -> float:
    """Return a track's final cost, raised unless it is the leader or the scheme of first choice."""
    handicaps = (track is not leader) + (track is not tracks[0])
    return float(track.final_cost(fitted, goal) * _HANDICAP**handicaps)
