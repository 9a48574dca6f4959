"""Lowering the residual that each step may leave, until the error at the end is within `tol`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from dqme._support.checks import real_number
from dqme._support.progress import deadline, progress
from dqme.backends.circuits.propagators.exact import ExactEvolution, Vector
from dqme.backends.circuits.propagators.unitary.rotations import Real, as_real

# Each derivative of a circuit with k angles takes k²·2ⁿ operations: seconds at this size.
MOST_QUBITS = 14
# Most of what a step misses lies in the higher tiers, which decay before the system feels them.
_FIRST_RESIDUAL_PER_TOL = 8
_LARGEST_SHARE = 1 / 4
_ATTEMPTS = 12
_SPEED_SAMPLES = 16


class Reached(Protocol):
    """What a method has made for one of the times."""

    @property
    def state(self) -> Vector:
        """The state that its circuit gives."""


_Reached = TypeVar("_Reached", bound=Reached)


class Accuracy(NamedTuple):
    """How closely a circuit is to follow the state.

    Attributes:
        speed: How fast the exact state moves, in radians per unit of time.
        share: The share of that speed by which the circuit's may differ from it.
    """

    speed: float
    share: float

    @property
    def residual(self) -> float:
        """The residual that is allowed, per unit of time."""
        return self.share * self.speed


class Followed(NamedTuple, Generic[_Reached]):
    """What a method has made for each time, and its largest error."""

    reached: list[_Reached]
    error: float


def velocity(exact: ExactEvolution, state: Vector) -> Real:
    """Return (𝓛 − ⟨𝓛⟩)|`state`⟩: how 𝓛 moves the state, its norm and its phase aside."""
    change = exact.liouvillian @ state
    return as_real(change - np.vdot(state, change) * state)


def within_tol(
    follow: Callable[[Accuracy], Iterator[_Reached]],
    exact: ExactEvolution,
    times: Sequence[float],
    tol: float,
    time_limit: float | None,
) -> Followed[_Reached]:
    """Run `follow` with half the residual of the run before, until it keeps `tol` at all `times`.

    The error is measured against the exact state, and a run is given up as soon as it is too large.

    Raises:
        ValueError: If no run keeps `tol`.
    """
    if time_limit is not None:
        time_limit = real_number(time_limit, "time_limit", "positive")
    with deadline(time_limit):
        return _search(follow, exact, times, tol)


def _search(
    follow: Callable[[Accuracy], Iterator[_Reached]],
    exact: ExactEvolution,
    times: Sequence[float],
    tol: float,
) -> Followed[_Reached]:
    exact_states = list(exact.states(times))
    samples = exact.states(np.linspace(0, times[-1], _SPEED_SAMPLES))
    speeds = [float(np.linalg.norm(velocity(exact, state))) for state in samples]
    speed = max(float(np.mean(speeds)), 1 / times[-1])
    first_share = min(_FIRST_RESIDUAL_PER_TOL * tol, _LARGEST_SHARE)
    for attempt in range(_ATTEMPTS):
        accuracy = Accuracy(speed, first_share / 2**attempt)
        reached = []
        error = 0.0
        with progress(len(times), "finding the rotations") as advance:
            for made, exact_state in zip(follow(accuracy), exact_states, strict=True):
                error = max(error, exact.error(made.state, exact_state))
                if error > tol:
                    break
                reached.append(made)
                advance(1)
        if error <= tol:
            return Followed(reached, error)
    raise ValueError(
        f"`tol` = {tol:g} is out of reach: the error is still {error:.2g} at t = "
        f"{times[len(reached)]:g}. An equation that grows without bound, as it may at too low an "
        "`n_max`, magnifies every error"
    )
