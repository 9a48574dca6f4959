"""A time step of a system with pseudomodes and fitted memories in place of its baths.

The coupling acts as one kick in the middle of each step. Between two kicks the system evolves by
itself, and each set of pseudomodes takes a step of its own, in which it meets ancillas that are
reset. A fitted memory does all its work during the kick.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial, reduce
from itertools import pairwise
from operator import add, mul

import numpy as np
from qiskit import QuantumCircuit
from scipy.linalg import hadamard

from dqme.algebra import Coefficient, Operator
from dqme.backends.circuits.direct.program import FRACTION_DIGITS
from dqme.backends.circuits.methods.reset.collision import Collision
from dqme.backends.circuits.methods.reset.linear_optics import (
    Qubits,
    bosonic_step,
    fermionic_step,
    phase_shift,
    quadrature_frame,
)
from dqme.backends.circuits.methods.reset.memory import Memory, memory_gates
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
from dqme.backends.circuits.synthesis.operations import Operation, undone
from dqme.compile import PauliSum

_ROUND_OFF = 1e-8


class ResetSteps:
    """The steps of length `dt` on a `register`, and shorter ones that end a run between two.

    The system takes `substeps` steps of its own in each, which is cheaper than more kicks.
    """

    def __init__(
        self,
        register: Register,
        hamiltonian: Operator,
        jumps: Sequence[tuple[Coefficient, Operator]],
        sets: Sequence[ModeSet],
        memories: Sequence[Memory],
        dt: float,
        substeps: int = 1,
    ) -> None:
        self._register = register
        self._energy = register.pauli_sum(hamiltonian)
        self._collisions = [Collision(register, index, *jump) for index, jump in enumerate(jumps)]
        self._sets = sets
        self._memories = memories
        self._dt = dt
        self._substeps = substeps

    def step(self, fraction: float = 1, earlier_steps: int = 0) -> Step:
        """Return a step, whose blocks run from one kick to the end of the next.

        Args:
            fraction: Its length over `dt`. A shorter step can only be the last one.
            earlier_steps: How many steps were taken and closed before the time 0 of the run.
        """
        clock = Clock(earlier_steps * self._dt)
        length = fraction * self._dt
        kick = self._kick(clock, fraction, is_first=False)
        is_plain = fraction == 1 and all(modes.first_kick == 1 for modes in self._sets)
        first_kick = (
            kick if is_plain or earlier_steps else self._kick(clock, fraction, is_first=True)
        )
        first_damping = self._damping if earlier_steps else ()  # modes at rest need none
        return Step(
            opening=(self._system(clock, 0, length / 2), *first_damping, first_kick),
            blocks=(self._system(clock, -self._dt / 2, length / 2), *self._damping, kick),
            closing=(self._system(clock, length / 2, length),),
            num_ancillas=self._register.num_qubits - len(self._register.labels),
            dt=self._dt,
            order=2 if all(collision.is_exact for collision in self._collisions) else 1,
            drives=clock.drives,
        )

    def _system(self, clock: Clock, begin: float, end: float) -> QuantumCircuit:
        count = math.ceil(round(self._substeps * (end - begin) / self._dt, FRACTION_DIGITS)) or 1
        edges = np.linspace(begin, end, count + 1).tolist()
        gates = [gate for span in pairwise(edges) for gate in self._substep(clock, *span)]
        return with_resets(gates, self._register.num_qubits)

    def _substep(self, clock: Clock, begin: float, end: float) -> list[Operation]:
        stages = [unitary_stage(self._energy, partial(clock.angle, begin, end))]
        stages += [jump.stage(clock, begin, end) for jump in self._collisions if jump.is_exact]
        # Jumps that are of the first order by themselves gain nothing from a symmetric order among
        # each other, so they follow each other in one stage.
        if inexact := [x.stage(clock, begin, end) for x in self._collisions if not x.is_exact]:
            words = [word for stage in inexact for word in stage.words]
            stages.append(Stage(words, lambda time: [g for x in inexact for g in x.gates(time)]))
        return symmetric_product(stages, end - begin)

    def _kick(self, clock: Clock, fraction: float, *, is_first: bool) -> QuantumCircuit:
        angle_of = partial(clock.angle, 0, fraction * self._dt)
        stages: list[Stage] = []
        for index, modes in enumerate(self._sets):
            weight = _kick_weight(modes, fraction, is_first)
            stages += _kicks(self._register, index, modes, angle_of, weight)
        gates = symmetric_product(stages, self._dt)
        for index, memory in enumerate(self._memories):  # these commute with all other couplings
            gates += memory_gates(self._register, index, memory, fraction, angle_of)
        return with_resets(gates, self._register.num_qubits)

    @cached_property
    def _damping(self) -> tuple[QuantumCircuit, ...]:
        gates = (_damping(self._register, index, modes) for index, modes in enumerate(self._sets))
        return tuple(with_resets(own, self._register.num_qubits) for own in gates)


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
        return bosonic_step(isometry, register.pseudomodes[index], ancilla)
    return fermionic_step(isometry, register.line(index), ancilla[0])


def _kick_weight(modes: ModeSet, fraction: float, is_first: bool) -> float:
    """Return the strength of a kick that stands for a `fraction` of a step, beside a whole one.

    Take C(t) to decay by e^(−x) in a step. The first kick alone must make the double integral of
    C, which grows as e^(−x) − 1 + x. A later one acts in proportion to the time if the modes
    remember the field, and as its square root if they forget it within a step.
    """
    if fraction == 1:
        return modes.first_kick if is_first else 1.0
    field = modes.strengths
    kept = abs(np.vdot(field, modes.drift @ field)) / np.vdot(field, field).real
    if not is_first:
        return float(fraction ** ((1 + kept) / 2))
    decays = np.array([fraction, 1]) * -np.log(np.clip(kept, _ROUND_OFF, 1 - _ROUND_OFF))
    part, whole = np.expm1(-decays) + decays
    return modes.first_kick * math.sqrt(part / whole)


def _kicks(
    register: Register, index: int, modes: ModeSet, angle_of: AngleOf, weight: float
) -> Iterator[Stage]:
    """Yield the stages of A†a + a†A for each mode, with A = `weight`·Σ_u g_u L_u."""
    couplings = [register.pauli_sum(coupling) * weight for coupling in modes.couplings]
    for qubits, strengths in zip(
        register.pseudomodes[index], modes.strengths.tolist(), strict=True
    ):
        if not any(strengths):
            continue
        source = reduce(add, map(mul, couplings, strengths))
        if modes.filling is not None:
            absorption = source.dag() * register.fermion(index, [1])
            yield unitary_stage(absorption + absorption.dag(), angle_of)
        elif len(qubits) == 1:
            absorption = source.dag() * register.ketbra(qubits, 0, 1)
            yield unitary_stage(absorption + absorption.dag(), angle_of)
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
