"""Circuits that succeed every time: damped modes from `models`, in gates from `backends`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from dqme._support.checks import listed, warn, whole_number
from dqme.algebra import BathOperator, Equation, ModeLike, ObservableLike, Operator, StateLike
from dqme.algebra.coefficients import is_round_off, refuse_unbound, split_time
from dqme.algebra.expressions import Superoperator
from dqme.algebra.modes import as_mode
from dqme.algebra.scalars import Coefficient, multiply, reciprocal
from dqme.backends.circuits import DirectProgram
from dqme.backends.circuits.methods.parts import grouped
from dqme.backends.circuits.methods.reset.register import Register
from dqme.backends.circuits.methods.reset.start import preparation
from dqme.backends.circuits.methods.reset.step import lead_current, reset_step
from dqme.backends.circuits.program import checked_steps
from dqme.compile import PauliSum
from dqme.compile.local.states import StateFactor, state_factors
from dqme.models.baths import FermionBath
from dqme.models.pseudomodes.choice import ModeCounts, ModeCutoffs, physical_model, require_equation
from dqme.models.pseudomodes.physical import PhysicalModel

_LARGEST_TURN = 2.0  # radians in a step


def reset_trotter(
    equation: Equation,
    rho0: StateLike,
    *,
    dt: float,
    steps: int,
    tol: float = 1e-2,
    modes: ModeCounts = None,
    n_max: ModeCutoffs = None,
) -> "ResetProgram":
    """Return a circuit without post-selection, in which each bath is a few damped modes.

    The modes are those of `physical_model`. A step is exp(𝓛_S δt/2) exp(−iH_SE δt) exp(𝓛_S δt/2),
    and between two couplings the modes go from a to Ka + Ve, where e is an ancilla that is then
    reset. K and V are fitted for the step itself, so that steps can be long.

    Args:
        equation: An equation from `embed`, with any Lindblad terms and drives.
        rho0: The system's initial state, pure or mixed: an operator, a list of operators that
            stands for their product, a ket or a density matrix.
        dt: The length δt of a step. Its error is not part of `tol`; `choose_step` controls it.
        steps: The number of steps.
        tol: The error that the modes and their cutoffs may make in the system's probabilities.
        modes: The number of modes for every bath, or a list with a number for each.
        n_max: The most quanta in every bosonic damped mode, or a dict by mode or name. It is
            rounded up to what whole qubits hold: 1, 3, 7, and so on.

    Returns:
        The program. Its repr says what was chosen, and what error to expect.

    Raises:
        ValueError: If the equation has no physical form, or holds a symbol without a value.

    Examples:
        >>> import dqme
        >>> model = dqme.models.anderson()
        >>> program = dqme.reset_trotter(model.equation, model.rho0, dt=0.5, steps=20)
        >>> program.circuit.num_qubits, program.circuit.count_ops()["cx"] < 700
        (8, True)
        >>> dqme.simulate(program, observables=model.observables, times=[2]).expect["P0"].round(2)
        array([0.02])
    """
    dt, steps = checked_steps(dt, steps)
    require_equation(equation)
    factors = state_factors(equation.outline, rho0)
    physical = physical_model(equation, dt * steps, tol=tol, modes=modes, n_max=n_max, dt=dt)
    if (turn := dt * physical.frequency) > _LARGEST_TURN:
        warn(
            f"a step of dt = {dt:g} is too long for a system with the frequency {turn / dt:.3g}: "
            f"use a `dt` well below {dt / turn:.2g}, or let `choose_step` find one"
        )
    return _program(physical, factors, steps, dt)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResetProgram(DirectProgram):
    """The `Program` that `reset_trotter` makes. The qubits of the system come first.

    Attributes:
        physical: The Lindblad model that the circuit follows, with its expected `error`.
        stepped: The same modes as they are met once in each step.
        register: The layout of the qubits.
        start: The factors of the system's initial state.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> equation = dqme.embed(c.n, dqme.FermionBath(c, [0.1], [1], [0.3], [1]))
        >>> program = dqme.reset_trotter(equation, c.n, dt=0.25, steps=8)
        >>> program.labels, list(program.qubits(c))
        (('c', 'damped mode 0'), [0])
    """

    physical: PhysicalModel
    stepped: PhysicalModel
    register: Register
    start: Sequence[StateFactor]

    def qubits(self, mode: ModeLike) -> range:
        """Return the qubits of a mode, whose level they hold in binary from the lowest bit up.

        A spin's qubit reads 0 for z = +1, and a fermion's reads 1 when it is occupied.

        Raises:
            ValueError: If `mode` is neither of the system nor one of `physical.modes`.
        """
        damped = zip(map(as_mode, self.physical.modes), chain(*self.register.damped), strict=True)
        places = self.register.system | dict(damped)
        if (key := as_mode(mode)) not in places:
            raise ValueError(f"`mode` must be one of {listed(places)}, but is {key!r}")
        return places[key]

    def rebuilt(self, steps: int, epsilon: float | None = None) -> "ResetProgram":
        """Return the same evolution, with the same modes and cutoffs, in `steps` steps."""
        dt = self.physical.duration / whole_number(steps, "steps", 1)
        return _program(self.physical, self.start, steps, dt)

    def pauli_sum(self, observable: ObservableLike, start: bool = False) -> PauliSum:
        """Return `observable` on the data qubits: after a step, or at the `start` of the run.

        Raises:
            ValueError: If it is not a sum of operators on the system and currents of leads.
        """
        result = self.register.string(weight=0)
        if isinstance(observable, BathOperator):
            self.equation.resolve(observable)  # refuses a bath that is not in the equation
            symbols = (symbol for part in observable.terms.values() for symbol in part.free_symbols)
            refuse_unbound(set(symbols), "the observable's own `.subs({symbol: value})`")
            given = _field_terms(observable)
            for lead in self.equation.baths:
                if isinstance(lead, FermionBath) and (weight := _share(observable, lead)) != 0:
                    observable = observable - weight * lead.current
                    result = result + (0 if start else self._current(lead) * weight)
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
        owners = [(bath.channels.bath, modes) for bath in self.stepped.baths for modes in bath.sets]
        currents = (
            lead_current(self.register, index, modes, self.dt)
            for index, (key, modes) in enumerate(owners)
            if key == lead.key
        )
        return sum(currents, self.register.string(weight=0))


def _program(
    physical: PhysicalModel, start: Sequence[StateFactor], steps: int, dt: float
) -> ResetProgram:
    stepped = physical.in_steps(dt)
    hamiltonian = stepped.shifted_hamiltonian
    jumps = stepped.jumps
    sets = stepped.sets
    register = Register(start, hamiltonian, [jump.operator for jump in jumps], sets)
    return ResetProgram(
        method="reset_trotter",
        equation=physical.source,
        labels=tuple(register.labels),
        steps=steps,
        preparation=preparation(register, start, sets),
        time_step=reset_step(register, hamiltonian, jumps, sets, dt),
        note="\n".join(physical.summary()),
        physical=physical,
        stepped=stepped,
        register=register,
        start=start,
    )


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
        "an observable of `reset_trotter` must be a sum of operators on the system and `current`s "
        "of leads, but this one holds more of a bath; `solve` and `dilated_trotter` take any"
    )
