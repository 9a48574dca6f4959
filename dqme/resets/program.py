"""The programs whose qubits hold a system, and pseudomodes or fitted memories for its baths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import listed, time_grid, whole_number
from dqme.algebra import (
    BathOperator,
    Equation,
    Mode,
    ModeLike,
    ObservableLike,
    Observables,
    Operator,
)
from dqme.algebra.coefficients import is_round_off, refuse_unbound, split_time
from dqme.algebra.expressions import Superoperator
from dqme.algebra.modes import as_mode
from dqme.algebra.scalars import Coefficient, multiply, reciprocal
from dqme.backends.circuits import DirectProgram, Step
from dqme.backends.circuits.direct.program import FRACTION_DIGITS
from dqme.backends.circuits.direct.readout import DirectReadout
from dqme.backends.circuits.methods.parts import grouped
from dqme.backends.circuits.methods.reset.register import Register
from dqme.backends.circuits.methods.reset.step import lead_current
from dqme.compile import PauliSum
from dqme.compile.local.states import StateFactor
from dqme.models.baths import FermionBath
from dqme.models.pseudomodes.physical import PhysicalModel, described
from dqme.resets.plan import Plan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SystemProgram(DirectProgram):
    """A `Program` whose first qubits hold the system. What stands for its baths follows them.

    Attributes:
        register: The layout of the qubits.
        start: The factors of the system's initial state.
        error: The error to expect in a probability, from the baths and the time step together.
            It is None if it could not be measured.
    """

    register: Register
    start: Sequence[StateFactor]
    error: float | None = None
    _plan: Plan = None  # type: ignore[assignment]

    def qubits(self, mode: ModeLike) -> range:
        """Return the qubits of a mode, whose level they hold in binary from the lowest bit up.

        A spin's qubit reads 0 for z = +1, and a fermion's reads 1 when it is occupied.

        Raises:
            ValueError: If `mode` is neither of the system nor one of `physical.modes`.
        """
        places = self._places()
        if (key := as_mode(mode)) not in places:
            raise ValueError(f"`mode` must be one of {listed(places)}, but is {key!r}")
        return places[key]

    def _places(self) -> dict[Mode, range]:
        return self.register.system

    def stops(self, times: ArrayLike | None) -> list[Any]:
        """Return the number of steps up to each of `times`, by default the last time only.

        It is not a whole number for a time between two steps that the program was made for.
        """
        if times is None:
            return [self.steps]
        grid = time_grid(times)
        counts = step_counts(grid, self.dt)
        is_between = (counts % 1 != 0) & np.isin(counts, step_counts(self._plan.outputs, self.dt))
        whole = iter([] if is_between.all() else super().stops(grid[~is_between]))
        pairs = zip(counts.tolist(), is_between, strict=True)
        return [count if between else next(whole) for count, between in pairs]

    def _shorter_step(self, fraction: float) -> Step:
        return self._plan.gates[1].step(fraction, self._plan.wait)

    def readout(self, observables: Observables, *, times: ArrayLike | None = None) -> DirectReadout:
        """Return the circuits that measure `observables`, with commuting strings in one."""
        readout = super().readout(observables, times=times)
        has_current = any(isinstance(value, BathOperator) for value in observables.values())
        if has_current and any(stop % 1 for stop in readout.runs.stops):
            raise ValueError(
                f"a current can only be measured after whole steps, so `times` must be multiples "
                f"of dt = {self.dt:g}"
            )
        return readout

    def pauli_sum(self, observable: ObservableLike, start: bool = False) -> PauliSum:
        """Return `observable` on the data qubits: after a step, or at the `start` of the run.

        Raises:
            ValueError: If it is not a sum of operators on the system and currents of leads.
        """
        is_at_rest = start and not self._plan.wait  # no current flows yet
        result = self.register.string(weight=0)
        if isinstance(observable, BathOperator):
            self.equation.resolve(observable)  # refuses a bath that is not in the equation
            symbols = (symbol for part in observable.terms.values() for symbol in part.free_symbols)
            refuse_unbound(set(symbols), "the observable's own `.subs({symbol: value})`")
            given = _field_terms(observable)
            for lead in self.equation.baths:
                if isinstance(lead, FermionBath) and (weight := _share(observable, lead)) != 0:
                    observable = observable - weight * lead.current
                    result = result + (0 if is_at_rest else self._current(lead) * weight)
            rest = _field_terms(observable).items()
            if not all(is_round_off(c, given.get(key, 0)) for key, c in rest):
                raise _unmeasurable()
            observable = observable.terms.get((), 0)
        result = result + self._traced(self.equation.resolve(observable))
        return PauliSum(result.terms, len(self.labels))

    def _traced(self, observable: Superoperator) -> PauliSum:
        """Return the O with tr(Oρ) = tr(Sρ). For AρB it is BA, each cut off before the product."""
        if any(mode.is_dissipaton for mode in observable.modes):
            raise _unmeasurable()
        result = self.register.string(weight=0)
        on_qubits = self.register.pauli_sum
        for right, part in grouped(observable, lambda sandwich: sandwich[1]).items():
            left = Operator({a: value for (a, _), value in part.terms.items()})
            result += on_qubits(Operator({right: 1})) * on_qubits(left)
        return result

    def _current(self, lead: FermionBath) -> PauliSum:
        baths = self._plan.pseudomode_baths
        owners = [(bath.channels.bath, modes) for bath in baths for modes in bath.sets]
        currents = (
            lead_current(self.register, index, modes, self.dt)
            for index, (key, modes) in enumerate(owners)
            if key == lead.key
        )
        return sum(currents, self.register.string(weight=0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResetProgram(SystemProgram):
    """The `Program` in which every bath is some pseudomodes. The qubits of the system come first.

    Attributes:
        physical: The Lindblad model that the circuit follows, with its expected `error`.
        stepped: The same modes as they are met once in each step.
        register: The layout of the qubits.
        start: The factors of the system's initial state.
        error: The error to expect in a probability, with that of the time step, if it is known.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> equation = dqme.embed(c.n, dqme.FermionBath(c, [0.1], [1], [0.3], [1]))
        >>> program = dqme.reset_trotter(equation, c.n, dt=0.25, steps=8)
        >>> program.labels, list(program.qubits(c))
        (('c', 'pseudomode 0'), [0])
    """

    physical: PhysicalModel
    stepped: PhysicalModel

    def _places(self) -> dict[Mode, range]:
        modes = map(as_mode, self.physical.modes)
        return self.register.system | dict(
            zip(modes, chain(*self.register.pseudomodes), strict=True)
        )

    def rebuilt(self, steps: int, epsilon: float | None = None) -> "ResetProgram":
        """Return the same evolution, with the same modes and cutoffs, in `steps` steps."""
        steps = whole_number(steps, "steps", 1)
        dt = self.dt * self.steps / steps
        stepped = self.physical.in_steps(dt)
        wait = round(self._plan.wait * self.dt / dt)
        plan = replace(self._plan, baths=stepped.baths, dt=dt, steps=steps, wait=wait)
        lines = described(stepped.baths)
        lines.append(f"expected error {self.physical.error:.1g} before the step was changed")
        fields = program_fields(plan, self.equation, self.method)
        return ResetProgram(
            **fields, note="\n".join(lines), physical=self.physical, stepped=stepped
        )


def step_counts(times: ArrayLike, dt: float) -> Any:
    """Return the number of steps up to each of `times`, which need not be whole."""
    return np.round(np.asarray(times, float) / dt, FRACTION_DIGITS)


def program_fields(plan: Plan, equation: Equation, method: str) -> dict[str, Any]:
    """Return the fields that every `SystemProgram` of `plan` has."""
    preparation, steps = plan.gates
    fields: dict[str, Any] = {
        "method": method,
        "equation": equation,
        "labels": tuple(plan.register.labels),
        "steps": plan.steps,
        "preparation": preparation,
        "time_step": steps.step(),
        "register": plan.register,
        "start": plan.start,
        "_plan": plan,
    }
    if plan.wait:
        fields["preparation"] = SystemProgram(**fields).schedule(plan.wait).to_circuit()
        fields["time_step"] = steps.step(earlier_steps=plan.wait)
    return fields


def finished_program(
    plan: Plan, model: PhysicalModel, method: str, error: float | None
) -> SystemProgram:
    """Return the program of `plan`, with a note of what was chosen.

    Args:
        plan: The plan.
        model: Its system and its pseudomodes, as they are met in each step.
        method: The function that chose it.
        error: The error that was measured for it, if any.
    """
    stepped = replace(model, _measured_error=error)
    fitted = dict.fromkeys(bath.describe(plan.fitted_baths) for bath in plan.fitted_baths)
    lines = [*fitted, *stepped.summary()]
    if plan.wait:
        lines.append(f"the preparation lets the state settle for a time of {plan.wait * plan.dt:g}")
    fields = program_fields(plan, model.source, method)
    fields.update(error=error, note="\n".join(lines))
    if plan.fitted_baths:
        return SystemProgram(**fields)
    return ResetProgram(**fields, physical=stepped.in_steps(0), stepped=stepped)


def _field_terms(observable: BathOperator) -> dict[object, Coefficient]:
    """Return the coefficient of each term that holds a field of a bath."""
    parts = ((fields, part) for fields, part in observable.terms.items() if fields)
    return {(fields, key): c for fields, part in parts for key, c in part.terms.items()}


def _share(observable: BathOperator, lead: FermionBath) -> Coefficient:
    """Return the multiple of the lead's current that `observable` holds, judged by one term."""
    for fields, part in lead.current.terms.items():
        for key, value in part.terms.items():
            held = observable.terms.get(fields, Operator({})).terms.get(key, 0)
            ours = split_time(held)
            theirs = split_time(value)
            if ours.keys() == theirs.keys():  # a coupling that is driven may pass through 0
                held, value = next((ours[f], theirs[f]) for f in theirs)
            return 0 if held == 0 else multiply(held, reciprocal(value))
    return 0


def _unmeasurable() -> ValueError:
    return ValueError(
        "an observable of this circuit must be a sum of operators on the system and `current`s "
        "of leads, but this one holds more of a bath; `solve` and `dilated_trotter` take any"
    )
