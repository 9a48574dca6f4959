"""What one run of `solve` reads from the state, and what it makes of the values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import BathOperator, Equation, Factor, Mode, Observables, Operator, Superoperator
from dqme.backends.common import inputs
from dqme.backends.common.backend import Evolution, State
from dqme.backends.common.leaks import raised_bosons
from dqme.backends.common.observables import resolve_observables
from dqme.backends.common.readings import Readings
from dqme.models.baths import Bath, is_linear

_NOTICEABLE_JUMP = 1e-6  # of Im C(0) beside C(0), well above the error of a quadrature


@dataclass(frozen=True)
class Trajectory:
    """The values of one run at its output times.

    Attributes:
        expect: Each observable's values.
        states: The reduced states, unless the system is too large for them.
        auxiliaries: The auxiliary operators that were asked for.
        is_physical: Whether it began as a density matrix.
        top_levels: The most in the top level of each of the `raised_bosons`.
        reached: The sizes to which the backend has grown.
        final_state: The state at the last time, if it was kept.
    """

    expect: dict[str, Array]
    states: Array | None
    auxiliaries: dict[str, Array]
    is_physical: bool
    top_levels: list[float]
    reached: dict[str, Any]
    final_state: State | None = None


class Readout:
    """All that a run reads from the states of a fitted `equation`.

    Args:
        equation: The equation.
        observables: The user's observables.
        auxiliaries: The user's auxiliary operators.
        has_states: Whether to read the reduced state too.
        is_uncorrelated: Whether the run starts without correlations with the baths.

    Attributes:
        numbers: The traces that a backend is asked for.
        matrices: The matrices that it is asked for.
    """

    def __init__(
        self,
        equation: Equation,
        observables: Observables,
        auxiliaries: Observables,
        has_states: bool,
        is_uncorrelated: bool,
    ) -> None:
        self._dimension = inputs.dimension(equation)
        if not has_states and not observables:
            raise ValueError(
                f"`observables` must be given, since the system's {self._dimension:,} levels are "
                "too many for its reduced state"
            )
        self._observables = resolve_observables(equation, observables)
        self._auxiliaries = list(auxiliaries)
        self._has_states = has_states
        self._at_start = _without_fields(equation, observables) if is_uncorrelated else {}
        resolved = [observable.superoperator for observable in self._observables.values()]
        tops = [equation.resolve(_top_level(mode)) for mode in raised_bosons(equation)]
        self.numbers = Readings([*resolved, *self._at_start.values(), *tops])
        identity = [1] if has_states else []
        self.matrices = Readings(map(equation.resolve, [*identity, *auxiliaries.values()]))

    def trajectory(
        self, evolution: Evolution, values: Array, times: Array, start: float, is_physical: bool
    ) -> Trajectory:
        """Return the trajectory, from the rows of `values` that `evolution` gave at `times`."""
        count = len(self.numbers.static)
        columns = iter(self.numbers.combined(values[:, :count], times))
        expect = {name: next(columns).copy() for name in self._observables}
        for name in self._at_start:
            expect[name] = np.where(times == start, next(columns), expect[name])
        if is_physical:
            expect = {name: self._observables[name].cast(expect[name]) for name in expect}
        top_levels = [float(column.real.max()) for column in columns]
        size = self._dimension if self.matrices.static else 0
        stacked = values[:, count:].reshape(len(times), len(self.matrices.static), size, size)
        matrices = self.matrices.combined(stacked, times)
        states = matrices.pop(0) if self._has_states else None
        auxiliaries = dict(zip(self._auxiliaries, matrices, strict=True))
        reached = dict(evolution.reached)
        return Trajectory(expect, states, auxiliaries, is_physical, top_levels, reached)

    def noise(self, evolution: Evolution, error: float, times: Array) -> dict[str, float]:
        """Return what an `error` of the state costs each observable, or else the reduced state."""
        sensitivities = evolution.sensitivities[: len(self.numbers.static)]
        errors = self.numbers.errors(error * sensitivities, times)
        return dict(zip(self._observables, errors, strict=False)) or {"state": error}


def _without_fields(equation: Equation, observables: Observables) -> dict[str, Superoperator]:
    """Return what is left of each quantity of a fitted bath at an uncorrelated start.

    A field has no mean then, but a terminator takes the bath's fast part to have answered. Where
    the true energy current jumps at the start, as Drude's does, the fit covers that instant. The
    first law then needs the current after the jump, and in any case the energies after it.
    """
    if not equation.fit_error:
        return {}
    quantities = {name: o for name, o in observables.items() if isinstance(o, BathOperator)}
    if currents := {name: o for name, o in quantities.items() if o.has_rates}:
        jumping = {bath.key for bath in equation.baths if _may_jump(bath)}
        quantities = {
            name: current
            for name, current in currents.items()
            if not any(field.bath in jumping for fields in current.terms for field in fields)
        }
    # The coupling energy of such a bath holds powers of its field, whose means do not vanish.
    nonlinear = {bath.key for bath in equation.baths if not is_linear(bath)}
    return {
        name: equation.resolve(quantity.terms.get((), 0))
        for name, quantity in quantities.items()
        if max(map(len, quantity.terms)) == 1
        and not any(field.bath in nonlinear for fields in quantity.terms for field in fields)
    }


def _may_jump(bath: Bath[Any]) -> bool:
    """Return whether its energy current may jump at the start, as it does if Im C(0⁺) ≠ 0."""
    if not (bath.source and bath.source.reference and bath.source.can_refit):
        return True
    correlation = bath.source.reference.correlation
    if correlation.divergent:
        return True
    at_zero = correlation(np.zeros(1))
    return bool(abs(at_zero.imag).max() > _NOTICEABLE_JUMP * abs(at_zero).max())


def _top_level(mode: Mode) -> Operator:
    return Operator({(Factor(mode, mode.size - 1, mode.size - 1, True),): 1})
