"""A state, the operators that act on it in turn, and its evolution between them."""

from collections.abc import Iterator, Sequence
from math import inf, prod
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme._support.memory import TooLargeError
from dqme._support.progress import progress
from dqme.algebra import (
    Equation,
    Mode,
    Monomial,
    ObservableLike,
    Operator,
    StateLike,
    Superoperator,
)
from dqme.algebra.fields.operator import require_even_for_leads
from dqme.backends.common import inputs
from dqme.backends.common.backend import Evolution, State, gravest
from dqme.backends.common.leaks import raised_bosons, top_populations
from dqme.backends.common.readings import Readings
from dqme.backends.common.running import apparent_size, follow
from dqme.backends.sparse.solver import SparseEvolution
from dqme.backends.sparse.steady import Stationary
from dqme.compile.local.space import SystemSpace
from dqme.compile.truncation import Truncation
from dqme.solving.initial import Initial, has_odd_parity
from dqme.solving.request import SolverRequest, backend_for
from dqme.solving.steady import attempt_steady, require_steady_state

SLACK = 0.05
CURE = "raise `n_max` or `depth` until it settles, or check the bath's exponentials"


class Origin(NamedTuple):
    """The state on which the first operator acts: `initial`, or else the steady state."""

    initial: Initial | None

    @classmethod
    def of(cls, request: SolverRequest, rho0: StateLike | State | None) -> "Origin":
        """Return a user's `rho0`, or check that a steady state can be found in its place."""
        if rho0 is not None:
            return cls(Initial.of(request.equation, rho0))
        require_steady_state(request.equation, cure="give `rho0`")
        return cls(None)

    @property
    def is_odd(self) -> bool:
        """Whether it is odd in fermions."""
        return self.initial is not None and self.initial.is_odd

    def state(self, equation: Equation, truncation: Truncation) -> tuple[State, Stationary | None]:
        """Return the state under `truncation`, and the record of its search if it is steady."""
        if self.initial:
            return self.initial.state(equation, truncation), None
        is_bosonic = not all(mode.is_fermionic for mode in equation.dissipatons)
        if truncation.method == "mps" and truncation.n_max is None and is_bosonic:
            raise TooLargeError(
                "a tensor train finds no steady state; give `rho0`, such as the `final_state` of a "
                "long run, or `n_max`, under which the sparse solver then finds it"
            )
        found = attempt_steady(equation, Truncation(truncation.n_max, truncation.depth)).result
        return backend_for(truncation).prepare(equation, found.state, truncation), found


class Pathway:
    """tr_S ⟨0|A U(tₙ)Bₙ … U(t₁)B₁ρ̃|0⟩ for one fit and truncation, on all the `delays` t.

    Attributes:
        noise: The most error that the time steps have left in the rows so far.
        escape: The least last delay at which a reduced state was beyond its bound, if any was.
        unknowns: The most numbers that a state has held.
        is_complete: Whether the truncation cuts nothing off.
        top_levels: The most that a reduced state had in the top level of each boson.
        warning: The first warning of the backend, if it has given any.
    """

    def __init__(
        self,
        equation: Equation,
        truncation: Truncation,
        rtol: float,
        a: ObservableLike,
        kicks: Sequence[ObservableLike],
        delays: Sequence[Array],
        is_odd: bool,
    ) -> None:
        self._equation = equation
        self._backend = backend_for(truncation)
        self._kicks = kicks
        self._delays = delays
        self._rtol = rtol / len(kicks)
        self._resolved = [equation.resolve(kick) for kick in kicks]
        self._evolving = []
        for kick, resolved in zip(kicks, self._resolved, strict=True):
            require_even_for_leads(kick, is_odd)
            is_odd ^= has_odd_parity(resolved, "b")
            self._evolving.append(equation.odd_parity() if is_odd else equation)
        require_even_for_leads(a, is_odd)
        self._readings = Readings([equation.resolve(a)])
        is_small = inputs.dimension(equation) <= self._backend.largest_matrix
        self._matrices = [equation.resolve(1)] * is_small
        self._bound = prod(_norm_bound(equation, s) for s in self._resolved) if is_small else inf
        self.noise = 0.0
        self.escape = inf
        self.unknowns = 0
        self.is_complete = True
        self.warning = ""
        self.top_levels: dict[Mode, float] = {}
        self._has_bosons = is_small and bool(raised_bosons(equation))
        self._runs: dict[int, Evolution] = {}

    def values(self, state: State, start: float) -> Array:
        """Return the values, with an axis for each stage, and NaN where a run has diverged."""
        if not state.is_density_matrix():
            self._bound = inf
        values = np.full([len(grid) for grid in self._delays], np.nan, dtype=complex)
        with progress(prod(values.shape[:-1]), "runs") as advance:
            for _ in self._fill(values, state, start, 0):
                advance(1)
        self._runs.clear()  # a search keeps the pathway, but needs none of its memory
        return values

    def _fill(self, values: Array, state: State, now: float, stage: int) -> Iterator[None]:
        """Write the `values` that follow from `state` at a stage, and yield after each row."""
        times = now + self._delays[stage]
        is_last = values.ndim == 1
        state = state.apply(self._kick(stage, now))
        run = self._runs.get(stage)
        if not (isinstance(run, SparseEvolution) and run.restart(state)):
            readouts = self._readings.static, self._matrices * is_last
            run = self._backend.evolution(self._evolving[stage], state, *readouts)
            self._runs[stage] = run
        if is_last:
            values[:] = self._read(run, now, times)
            yield
            return
        span = times[-1] - now
        for time, later in zip(times, values, strict=True):
            if time > now:
                rtol = self._rtol * (time - now) / span
                if not np.isfinite(follow(run, now, np.array([time]), rtol)).all():
                    self.escape = 0.0
                    return
                state = run.state()
                now = time
                self.warning = gravest(self.warning, run.warning)
            yield from self._fill(later, state, now, stage + 1)

    def _kick(self, stage: int, time: float) -> ObservableLike:
        """Return the operator of a stage as it is at `time`."""
        if not inputs.drives(self._resolved[stage]):
            return self._kicks[stage]
        (kick,) = Readings([self._resolved[stage]]).at(time)
        if self._equation.resolve(kick) != kick:  # `apply` would scale its dissipatons twice
            raise ValueError("`b` must not hold both the time and dissipatons that are rescaled")
        return kick

    def _read(self, run: Evolution, now: float, times: Array) -> Array:
        values = follow(run, now, times, self._rtol)
        count = len(self._readings.static)
        error = len(self._delays) * self._rtol * apparent_size(run, values)
        errors = error * run.sensitivities[:count]
        self.noise = max(self.noise, *self._readings.errors(errors, times))
        self.unknowns = max(self.unknowns, run.unknowns)
        self.is_complete = run.is_complete
        self.warning = gravest(self.warning, run.warning)
        if self._has_bosons:
            for mode, share in top_populations(self._equation, values[:, count:]).items():
                self.top_levels[mode] = max(share, self.top_levels.get(mode, 0.0))
        is_inside = np.linalg.norm(values[:, count:], axis=1) <= (1 + SLACK) * self._bound
        is_inside &= np.isfinite(values).all(axis=1)
        self.escape = self._delays[-1][~is_inside].min(initial=self.escape)
        return self._readings.combined(values[:, :count], times)[0]


def _norm_bound(equation: Equation, superoperator: Superoperator) -> float:
    """Return a bound on how much a superoperator on the system can raise the trace norm."""
    if inputs.drives(superoperator) or any(mode.is_dissipaton for mode in superoperator.modes):
        return inf
    space = SystemSpace(equation.system_modes)
    groups: dict[Monomial, dict[Monomial, complex]] = {}
    for (left, right), value in superoperator.terms.items():
        groups.setdefault(right, {})[left] = value

    def norm(operator: Operator) -> float:
        magnitudes = abs(space.matrix(operator))
        return float(np.sqrt(magnitudes.sum(0).max() * magnitudes.sum(1).max()))

    bounds = (norm(Operator(left)) * norm(Operator({right: 1})) for right, left in groups.items())
    return sum(bounds) or inf
