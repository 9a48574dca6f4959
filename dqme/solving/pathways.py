"""A state, the operators that act on it in turn, and its evolution between them."""

from collections.abc import Iterator, Sequence
from math import inf, prod

import numpy as np

from dqme._support.jit import Array
from dqme._support.progress import progress
from dqme.algebra import (
    BathOperator,
    Equation,
    Mode,
    Monomial,
    ObservableLike,
    Operator,
    Superoperator,
)
from dqme.algebra.expressions import Expression
from dqme.algebra.fields.operator import require_even_for_leads
from dqme.backends.common import inputs
from dqme.backends.common.backend import Evolution, State, gravest
from dqme.backends.common.leaks import raised_bosons, top_populations
from dqme.backends.common.readings import Readings
from dqme.backends.common.running import apparent_size, follow
from dqme.backends.sparse.evolution import SparseEvolution
from dqme.compile.local.space import SystemSpace
from dqme.solving.job import Run
from dqme.solving.states.initial import has_odd_parity

SLACK = 0.05
"""The share by which a usable truncation may overstep a physical bound."""

CURE = "raise `n_max` or `depth` until it settles, or check the bath's exponentials"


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
        run: Run,
        a: ObservableLike,
        kicks: Sequence[ObservableLike],
        delays: Sequence[Array],
        is_odd: bool,
    ) -> None:
        self._equation = equation = run.equation
        self._backend = run.backend
        self._kicks = kicks
        self._delays = delays
        self._rtol = run.rtol / len(kicks)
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
        bounds = (_norm_bound(equation, resolved) for resolved in self._resolved)
        self._bound = prod(bounds) if is_small else inf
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


def is_list_of_operators(value: object) -> bool:
    """Return whether `value` holds several operators, and is not one matrix as nested lists."""
    return isinstance(value, list | tuple) and any(
        isinstance(item, Expression | BathOperator) or len(getattr(item, "shape", ())) == 2
        for item in value
    )
