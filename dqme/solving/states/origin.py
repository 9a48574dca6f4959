"""The state that a job starts from, at each fit and truncation that it tries.

A search keeps only what its own observables need, which may be far less than the next job needs.
So a state that a verb has returned is made again from its history, as if one call did both jobs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from dqme.algebra import Equation, StateLike
from dqme.algebra.equation import FitRequirements
from dqme.backends.common import inputs
from dqme.backends.common.backend import State, Stationary, gravest
from dqme.compile.history import History, Kick, history_of
from dqme.compile.truncation import Truncation
from dqme.models.stored_fits import can_take_fits, in_dissipatons_of, in_plain_basis
from dqme.solving.options import backend_for
from dqme.solving.states.frozen import coarsened, is_exact
from dqme.solving.states.initial import Initial
from dqme.solving.states.steps import Evolved, Settled, dissipatons_in, has_same_drives

Step = Evolved | Settled | Kick

_DIVERGED = "the run that made `rho0` diverges when it is done again: raise the truncation"


class Start(NamedTuple):
    """The state that an attempt starts from.

    Attributes:
        state: The state, or `None` for a job that needs none.
        warning: What the backend has said of the runs that made it.
        has_diverged: Whether one of them has, so that `state` is only a stand-in.
        steady: The record of the steady state, if the job starts from its own.
    """

    state: State | None
    warning: str = ""
    has_diverged: bool = False
    steady: Stationary | None = None


@dataclass(frozen=True)
class Origin:
    """A `root` and the `steps` that lead from it to the state at the start of a job.

    Attributes:
        root: What the first step starts from. A steady state needs nothing.
        steps: The steps.
        is_odd: Whether the state after them is odd in fermions.
        is_own_steady_state: Whether the only step is to the steady state of the job's equation.
        given: The job's equation, as the user gave it.
    """

    root: Initial | None = None
    steps: tuple[Step, ...] = ()
    is_odd: bool = False
    is_own_steady_state: bool = False
    given: Equation | None = None

    @classmethod
    def as_given(cls, equation: Equation, rho0: StateLike | State | None) -> "Origin":
        """Return a user's `rho0` as it is."""
        if rho0 is None:
            return cls()
        initial = Initial.of(equation, rho0)
        return cls(initial, is_odd=initial.is_odd, given=equation)

    @classmethod
    def steady(cls, equation: Equation) -> "Origin":
        """Return the steady state of the job's own `equation`."""
        return cls(steps=(Settled(equation, equation),), is_own_steady_state=True, given=equation)

    def unfolded(self) -> "Origin | None":
        """Return a saved state as its history, if it has one."""
        if self.frozen is None or (history := history_of(self.frozen)) is None:
            return None
        return replace(self, root=history.root, steps=history.steps)

    def can_lead_to(self, equation: Equation) -> bool:
        """Return whether the steps can be done again, with any fit that `equation` may get."""
        named = dissipatons_in(step.operator for step in self.steps if isinstance(step, Kick))
        is_tied = bool(named)
        if not named <= set(self.runs[-1].equation.dissipatons):
            return False  # they are those of one balanced basis
        return all(
            can_take_fits(run.equation, equation, is_tied) and has_same_drives(run)
            for run in self.runs
        )

    @property
    def frozen(self) -> State | None:
        """The saved state at the root, which is taken as it is, if there is one."""
        return self.root.base if self.root and isinstance(self.root.base, State) else None

    @property
    def is_exact(self) -> bool:
        """Whether the state is the same under any fit and truncation."""
        return not self.steps and (self.frozen is None or is_exact(self.frozen))

    @property
    def runs(self) -> list[Evolved | Settled]:
        """The steps that are runs."""
        return [step for step in self.steps if not isinstance(step, Kick)]

    @property
    def earlier(self) -> tuple[tuple[Equation, FitRequirements], ...]:
        """The earlier jobs, which the fits must serve too."""
        if self.is_own_steady_state:
            return ()
        return tuple((run.equation, run.requirements) for run in self.runs)

    def coarsened(self) -> "Origin | None":
        """Return the origin with less of the frozen state, unless that state lacks nothing."""
        if self.root is None or self.frozen is None or is_exact(self.frozen):
            return None
        return replace(self, root=replace(self.root, base=coarsened(self.frozen)))

    def then(self, run: Evolved | Settled) -> History:
        """Return the history of the state that a `run` from here ends in."""
        run = replace(run, equation=in_plain_basis(run.equation))
        steps = self.steps
        # A loop of short runs would otherwise cost the square of their number.
        last = steps[-1] if steps else None
        if isinstance(run, Evolved) and isinstance(last, Evolved) and (both := last.joined(run)):
            return History(self.root, (*steps[:-1], both.sampled()))
        return History(self.root, (*steps, run.sampled()))

    def start(self, equation: Equation, truncation: Truncation, rtol: float) -> Start:
        """Return the state in the dissipatons of the fitted `equation`, under `truncation`."""
        if not self.steps:
            return Start(self.root.state(equation, truncation) if self.root else None)
        backend = backend_for(truncation)
        state: State | None = None
        warning = ""
        steady = None
        for step, earlier in zip(self.steps, self._equations(equation), strict=True):
            if isinstance(step, Kick):
                assert state is not None
                state = state.apply(step.operator)
                continue
            limits = truncation.within({mode.name for mode in earlier.modes})
            if state is not None:
                state = backend.prepare(earlier, state, limits)
            elif self.root:
                state = self.root.state(earlier, limits)
            reached = step.redo(earlier, state, limits, rtol)
            if reached.state is None:
                assert state is not None
                return Start(backend.prepare(equation, state, truncation), _DIVERGED, True)
            state = reached.state
            warning = gravest(warning, reached.warning)
            steady = reached.steady if self.is_own_steady_state else None
        assert state is not None
        inputs.require_same_modes(state.equation, equation)
        return Start(backend.prepare(equation, state, truncation), warning, steady=steady)

    def _equations(self, fitted: Equation) -> Iterator[Equation]:
        """Yield the equation of each step, with the exponentials of `fitted`."""
        made = {id(self.given): fitted}
        equation = fitted
        for step in self.steps:
            if not isinstance(step, Kick):
                if id(step.given) not in made:
                    made[id(step.given)] = in_dissipatons_of(step.equation, fitted)
                equation = made[id(step.given)]
            yield equation
