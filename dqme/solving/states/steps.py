"""The runs in the history of a state, each of which can be done again with another fit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple, Self

import numpy as np

from dqme._support.memory import require_memory
from dqme.algebra import Equation, Mode, ObservableLike
from dqme.algebra.drives import python_functions
from dqme.algebra.equation import FitRequirements
from dqme.algebra.expressions import Expression
from dqme.algebra.sampling import sample_drives
from dqme.backends.common import inputs
from dqme.backends.common.backend import State, Stationary, SteadyProblem
from dqme.backends.common.readings import Readings
from dqme.backends.common.running import follow
from dqme.backends.common.stationary import solve_steady
from dqme.compile.truncation import Truncation
from dqme.solving.options import backend_for
from dqme.solving.states.initial import of_parity

FIRST_DEPTH = 2
"""The least depth that holds cotunnelling, at which a search for a steady state begins."""

_BYTES_PER_ELEMENT = 48  # of the reduced state, in the sparse solver's first look at a steady state


class Reached(NamedTuple):
    """The `state` after a run, which is `None` if that has diverged, and the backend's remarks."""

    state: State | None
    warning: str
    steady: Stationary | None = None


@dataclass(frozen=True)
class Evolved:
    """A run of `solve` from `start` to `end`.

    Attributes:
        equation: Its fitted equation.
        given: The equation as the user gave it.
        is_odd: Whether the state was odd in fermions.
        observables: What it read, since a long MPS keeps only what such observables need.
        drives: What its Python functions returned.
    """

    equation: Equation
    given: Equation
    start: float
    end: float
    is_odd: bool
    observables: tuple[ObservableLike, ...]
    drives: tuple[complex, ...] = ()

    @property
    def requirements(self) -> FitRequirements:
        """What the run asks of the fits, if only its last state is wanted."""
        duration = self.end - self.start
        return FitRequirements(
            duration, resolution=duration or inf, start=self.start, outputs=(self.end,)
        )

    def sampled(self) -> Self:
        """Return the step with what its Python functions return now."""
        return replace(self, drives=_drive_signature(self.equation, self.start, self.end))

    def joined(self, later: "Evolved") -> "Evolved | None":
        """Return the one run that does this and then the `later` one, if there is such a run."""
        if later.given is not self.given or later.is_odd != self.is_odd:
            return None
        if later.start != self.end and inputs.drives(self.equation.rhs):
            return None
        if not has_same_drives(self):
            return None
        return replace(later, start=self.start, end=self.end + (later.end - later.start))

    def redo(
        self, equation: Equation, state: State | None, truncation: Truncation, rtol: float
    ) -> Reached:
        """Run `state` again, under the step's `equation` with other exponentials."""
        assert state is not None
        if self.end == self.start:
            return Reached(state, "")
        wanted = self.observables if truncation.method == "mps" else ()
        numbers = Readings(map(equation.resolve, [1, *wanted])).static
        evolving = of_parity(equation, self.is_odd)
        evolution = backend_for(truncation).evolution(evolving, state, numbers, [])
        values = follow(evolution, self.start, np.array([self.end]), rtol)
        if not np.isfinite(values).all():
            return Reached(None, evolution.warning)
        return Reached(evolution.state(), evolution.warning)


@dataclass(frozen=True)
class Settled:
    """The passage to the steady state of the fitted `equation`, or to its periodic state.

    Attributes:
        given: The equation as the user gave it.
        is_unique: Whether the equation is known to have only one.
        drives: What its Python functions returned.
    """

    equation: Equation
    given: Equation
    period: float | None = None
    is_unique: bool = False
    drives: tuple[complex, ...] = ()

    @property
    def requirements(self) -> FitRequirements:
        """What it asks of the fits: a steady state has had all the time."""
        return FitRequirements(inf)

    def sampled(self) -> Self:
        """Return the step with what its Python functions return now."""
        return replace(self, drives=_drive_signature(self.equation, 0.0, self.period or 0.0))

    def redo(
        self, equation: Equation, state: State | None, truncation: Truncation, rtol: float
    ) -> Reached:
        """Find it again, for the step's `equation` with other exponentials."""
        require_room(equation, truncation)
        problem = SteadyProblem(equation, truncation, [], rtol, state, self.period, self.is_unique)
        found = solve_steady(backend_for(truncation), problem)
        return Reached(found.state, found.warning, found)


def has_same_drives(step: Evolved | Settled) -> bool:
    """Return whether the Python functions in its equation still return what they did.

    One that reads the variable of a loop does not, and one that reads a file may be gone.
    """
    try:
        return step.sampled().drives == step.drives
    except Exception:  # whatever the user's function raises
        return False


def dissipatons_in(operators: Iterable[object]) -> set[Mode]:
    """Return the dissipatons that a user's `operators` name, which ties them to one fit."""
    expressions = (operator for operator in operators if isinstance(operator, Expression))
    return {mode for expression in expressions for mode in expression.modes if mode.is_dissipaton}


def require_room(equation: Equation, truncation: Truncation) -> None:
    """Raise `TooLargeError` if not even the reduced part of a steady state fits the memory."""
    if truncation.method != "mps":
        job = f"a density matrix on {len(equation.system_modes)} modes"
        size = _BYTES_PER_ELEMENT * inputs.dimension(equation) ** 2
        require_memory(size, job, "use fewer modes, or `method='mps'`")


def _drive_signature(equation: Equation, start: float, end: float) -> tuple[complex, ...]:
    """Return the means and peaks of the drives that are Python functions."""
    drives = [drive for drive in inputs.drives(equation.rhs) if python_functions([drive])]
    if not drives or end == start:
        return ()
    samples = sample_drives(sorted(drives, key=str), start, end)
    first_moments = samples.values @ (samples.weights * samples.times)
    return (*samples.means, *samples.peaks, *first_moments)
