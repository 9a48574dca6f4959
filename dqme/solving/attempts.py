"""What every verb comes down to: attempts at one job, each with one fit and one truncation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeAlias, TypeVar

from dqme._support.jit import Array
from dqme.algebra import Equation
from dqme.algebra.equation import FitRequirements
from dqme.compile.truncation import Truncation

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Task:
    """What a search for `tol` must respect.

    Attributes:
        requirements: What the job asks of the baths.
        fit: Returns the equation with its baths fitted to a tolerance, for these requirements.
            It may also be given a coarser fit to start from.
        least_depth: Given a fitted equation, the least depth that holds all that is asked for.
        methods: The backends that may do it, in the order in which to try them.
        fixed: The limits that the user has set. Under `tol` only an MPS has any.
        rtol: The most error that is allowed to the time steps, or to a linear solver.
    """

    requirements: FitRequirements
    fit: Callable[..., Equation]
    least_depth: Callable[[Equation], int]
    methods: tuple[str, ...]
    fixed: Truncation
    rtol: float


@dataclass(frozen=True)
class Attempt(Generic[Answer]):
    """One run.

    Attributes:
        result: What the verb makes its answer from.
        watched: The arrays that `tol` applies to, by name. They may hold NaN.
        noise: For each of them, the absolute error that `rtol` or round-off may have left.
        is_complete: Whether the truncation cut nothing off.
        unknowns: How many numbers the state held.
        warning: The backend's warning, if it does not trust the run.
        inherited: For each watched array, the absolute error that comes with an initial state
            which cannot be made again. No finer attempt reduces it.
    """

    result: Answer
    watched: Mapping[str, Array]
    noise: Mapping[str, float]
    is_complete: bool
    unknowns: int
    warning: str = ""
    inherited: Mapping[str, float] = field(default_factory=dict)

    @property
    def states(self) -> Array | None:
        """The reduced states, if they are what is watched."""
        states = self.watched.get("state")
        return states if states is not None and states.ndim > 1 else None


Attempter: TypeAlias = Callable[[Equation, Truncation, float], Attempt[Answer]]
"""Runs a fitted equation under a truncation and an `rtol`. It gives no warning.

It raises `TooLargeError` if that does not fit, and `TimeLimitError` when the deadline passes.
"""


@dataclass(frozen=True)
class Outcome(Generic[Answer]):
    """The attempt that a verb answers with, and what it was given.

    Attributes:
        attempt: The attempt.
        equation: Its fitted equation.
        truncation: Its truncation.
        rtol: Its `rtol`.
        errors: After a search, the estimated total error of each entry of the watched arrays.
        note: A line on that estimate.
    """

    attempt: Attempt[Answer]
    equation: Equation
    truncation: Truncation
    rtol: float
    errors: Mapping[str, Array] = field(default_factory=dict)
    note: str = ""

    @property
    def settings(self) -> dict[str, object]:
        """The keyword arguments with which a verb repeats the attempt on `equation`."""
        method = {} if self.truncation.method == "sparse" else {"method": self.truncation.method}
        return {**method, **self.truncation.limits, "rtol": self.rtol}
