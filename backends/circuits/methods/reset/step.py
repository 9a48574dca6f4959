"""A time step of a system with damped modes.

The coupling acts as one kick in the middle of each step. Between two kicks the system evolves by
itself, and each set of modes takes a step of its own, in which it meets ancillas that are reset.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import combinations
from operator import add, mul

import numpy as np
from qiskit import QuantumCircuit
from scipy.linalg import hadamard

from dqme.algebra import Coefficient, Operator
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.methods.reset.linear_optics import (
    Qubits,
    bosonic_step,
    fermionic_step,
    phase_shift,
    quadrature_frame,
)
from dqme.backends.circuits.methods.reset.register import ModeSet, Register
from dqme.backends.circuits.methods.reset.splitting import (
    AngleOf,
    Clock,
    Stage,
    evolution,
    symmetric_product,
    unitary_stage,
    words_of,
)
from dqme.backends.circuits.step import Step
from dqme.backends.circuits.synthesis.gates import with_resets
from dqme.backends.circuits.synthesis.operations import Angle, Measurement, Operation, undone
from dqme.compile import PauliSum
from dqme.compile.qubits.words import anticommute

_MOST_JUMP_STATES = 256


def reset_step(
    register: Register,
    hamiltonian: Operator,
    jumps: Sequence[tuple[Coefficient, Operator]],
    sets: Sequence[ModeSet],
    dt: float,
) -> Step:
    """Return the step. Its blocks run from one kick to the end of the next."""
    clock = Clock()
    energy = register.pauli_sum(hamiltonian)
    collisions = [_Collision(register, index, *jump) for index, jump in enumerate(jumps)]

    def system(begin: float, end: float) -> QuantumCircuit:
        own = unitary_stage(energy, partial(clock.angle, begin, end))
        stages = [own, *(collision.stage(clock, begin, end) for collision in collisions)]
        return with_resets(symmetric_product(stages, end - begin), register.num_qubits)

    kicks = [
        stage
        for index, modes in enumerate(sets)
        for stage in _kicks(register, index, modes, partial(clock.angle, 0, dt))
    ]
    kick = with_resets(symmetric_product(kicks, dt), register.num_qubits)
    baths = [
        with_resets(_damping(register, *pair), register.num_qubits) for pair in enumerate(sets)
    ]
    return Step(
        opening=(system(0, dt / 2), kick),
        blocks=(system(-dt / 2, dt / 2), *baths, kick),
        closing=(system(dt / 2, dt),),
        num_ancillas=register.num_qubits - len(register.labels),
        dt=dt,
        order=2 if all(collision.is_exact for collision in collisions) else 1,
        drives=clock.drives,
    )


def lead_current(register: Register, index: int, modes: ModeSet, dt: float) -> PauliSum:
    """Return the current out of the fermionic set `index`, as measured at the end of a run.

    It is the mean of what the last kick has moved and what the next one would, divided by `dt`.
    That also holds for modes that forget everything within a step.
    """
    (coupling,) = modes.couplings
    strength = float(abs(modes.strengths[0, 0]))
    down = register.pauli_sum(coupling)
    now = register.fermion(index, [1])
    later = register.fermion(index, modes.drift[0])
    tunnelling = down.dag() * (now + later) * (strength / 2)
    refill = later.dag() * later + float(abs(modes.inputs[0, 1]) ** 2) - now.dag() * now
    both = register.pauli_sum(coupling * coupling.dag() + coupling.dag() * coupling)
    return (tunnelling - tunnelling.dag()) * -1j + both * refill * (dt * strength**2 / 2)


def _damping(register: Register, index: int, modes: ModeSet) -> list[Operation]:
    isometry = np.hstack([modes.drift, modes.inputs])
    ancilla = register.set_ancillas[index]
    if modes.filling is None:
        return bosonic_step(isometry, register.damped[index], ancilla)
    return fermionic_step(isometry, register.line(index), ancilla[0])


def _kicks(register: Register, index: int, modes: ModeSet, angle_of: AngleOf) -> Iterator[Stage]:
    """Yield the stages of A†a + a†A for each mode, with A = Σ_u g_u L_u."""
    couplings = [register.pauli_sum(coupling) for coupling in modes.couplings]
    for qubits, strengths in zip(register.damped[index], modes.strengths.tolist(), strict=True):
        if not any(strengths):
            continue
        source = reduce(add, map(mul, couplings, strengths))
        if modes.filling is not None:
            half = source.dag() * register.fermion(index, [1])
            yield unitary_stage(half + half.dag(), angle_of)
        elif len(qubits) == 1:
            half = source.dag() * register.ketbra(qubits, 0, 1)
            yield unitary_stage(half + half.dag(), angle_of)
        else:
            for letter, phase in (("X", 1), ("Y", -1j)):
                if force := (source * phase + (source * phase).dag()) / 2:
                    words = words_of(force * register.string((qubits[0], letter)))
                    gates = partial(_displacement, register, force, qubits, letter, angle_of)
                    yield Stage(list(words), gates)


def _displacement(
    register: Register, force: PauliSum, mode: Qubits, letter: str, angle_of: AngleOf, time: float
) -> list[Operation]:
    """Return gates for exp(−i·`time`·`force`·q): q is a + a† for "X", and i(a† − a) for "Y"."""
    frame, diagonal = quadrature_frame(mode)
    frame = [*phase_shift(mode, -math.pi / 2 * (letter == "Y")), *frame]
    quadrature = register.string(weight=0)
    for mask, size in enumerate((hadamard(len(diagonal)) @ diagonal / len(diagonal)).tolist()):
        signs = ((qubit, "Z") for bit, qubit in enumerate(mode[1:]) if mask >> bit & 1)
        quadrature = quadrature + register.string((mode[0], "X"), *signs, weight=size)
    return [*frame, *evolution(force * quadrature, angle_of, time), *undone(frame)]


class _Collision:
    """A jump L as a brief meeting exp(−iθ(Lσ₊ + L†σ₋)) with an ancilla, where θ² is about γ·δt.

    Attributes:
        span: If some θ makes that exact, the s for which it is cos(sθ) = exp(−s²γδt/2); else 0.
        is_exact: Whether the gates are exact too, which needs Pauli strings that commute.
    """

    def __init__(self, register: Register, index: int, rate: Coefficient, jump: Operator) -> None:
        self._rate = rate
        self._ancilla = register.jump_ancillas[index]
        on_qubits = register.jump(index, jump)
        half = on_qubits * register.ketbra([self._ancilla], 1, 0)
        self._energy = half + half.dag()
        self._words = list(words_of(on_qubits))
        self.span = _exact_span(jump)
        pairs = combinations(words_of(self._energy), 2)
        self.is_exact = bool(self.span) and not any(anticommute(*pair) for pair in pairs)

    def _turn(self, dose: float) -> float:
        dose = max(dose, 0.0)
        if not self.span:
            return math.sqrt(dose)
        return math.asin(math.sqrt(-math.expm1(-dose * self.span**2))) / self.span

    def stage(self, clock: Clock, begin: float, end: float) -> Stage:
        """Return the jump at its mean rate between `begin` and `end`."""

        def gates(time: float) -> list[Operation]:
            def turn(start: float) -> float:
                return self._turn(time * clock.mean(self._rate, begin, end, start))

            def angle_of(coefficient: Coefficient, factor: float) -> Angle:
                return clock.parameter(lambda t: factor * to_plain(coefficient).real * turn(t))

            if is_number(self._rate):
                meeting = evolution(self._energy, partial(clock.angle, begin, end), turn(0))
            else:
                meeting = evolution(self._energy, angle_of, 1, is_constant=False)
            return [*meeting, Measurement(self._ancilla)]

        return Stage(self._words, gates)


def _exact_span(jump: Operator) -> float:
    """Recognise decay between two sets of levels, and dephasing between two."""
    modes = sorted({factor.mode for monomial in jump.terms for factor in monomial})
    if math.prod(mode.size for mode in modes) > _MOST_JUMP_STATES:
        return 0.0
    matrix = Operator(jump.terms).to_matrix(modes)
    if np.allclose(matrix @ matrix, 0):
        values = np.linalg.svd(matrix, compute_uv=False)
    elif np.allclose(matrix, matrix.conj().T):
        values = np.linalg.eigvalsh(matrix)
    else:
        return 0.0
    is_extreme = np.isclose(values, values.min()) | np.isclose(values, values.max())
    return float(np.ptp(values)) if is_extreme.all() else 0.0
