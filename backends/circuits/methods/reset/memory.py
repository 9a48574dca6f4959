"""The gates of a fitted step, for a bath that couples to an operator S with the eigenvalues ±1."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dqme.algebra import Coefficient, Operator
from dqme.algebra.scalars import to_plain
from dqme.backends.circuits.methods.reset.brickwork import Reals
from dqme.backends.circuits.methods.reset.register import Register
from dqme.backends.circuits.methods.reset.splitting import AngleOf, evolution, words_of
from dqme.backends.circuits.methods.reset.training import FittedStep
from dqme.backends.circuits.synthesis.operations import Entangler, Operation, Rotation, undone
from dqme.compile import PauliSum
from dqme.compile.qubits.words import X, Y, Z, letter_at, qubits_in


class Memory(NamedTuple):
    """A bath as a fitted step.

    Attributes:
        sign: The operator S.
        step: The circuit on the memory qubits.
        shorter: From a fraction of the step to the angles of a last step of that length.
        field: A function of the time that multiplies S in the Hamiltonian.
    """

    sign: Operator
    step: FittedStep
    shorter: Callable[[float], Reals]
    field: Coefficient


def memory_gates(
    register: Register, index: int, memory: Memory, fraction: float, angle_of: AngleOf
) -> list[Operation]:
    """Return the gates by which the memory `index` acts for a `fraction` of a step."""
    qubits = [*register.memories[index], register.memory_ancillas[index]]
    sign = _simplest_form(register, memory.sign)
    control = _controlled(register, sign, qubits[0], angle_of)
    angles = memory.step.angles if fraction == 1 else memory.shorter(fraction)
    field = evolution(sign * memory.field, angle_of, fraction * memory.step.dt)
    return [*field, *control, *memory.step.layout.gates(angles, qubits), *undone(control)]


def _simplest_form(register: Register, sign: Operator) -> PauliSum:
    """Return S on the qubits. Bit patterns that are no level may get either sign."""
    modes = sign.modes
    matrix = sign.to_matrix(modes)
    if len(modes) == 1 and np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        qubits = register.system[modes[0]]
        levels = np.arange(modes[0].size)
        for mask in range(2 ** len(qubits)):
            products = matrix.diagonal().real * (-1.0) ** np.bitwise_count(levels & mask)
            if np.allclose(products, products[0]):
                letters = ((qubit, "Z") for bit, qubit in enumerate(qubits) if mask >> bit & 1)
                return register.string(*letters, weight=round(products[0]))
    return register.pauli_sum(sign)


def _controlled(
    register: Register, sign: PauliSum, target: int, angle_of: AngleOf
) -> list[Operation]:
    """Return gates that apply Z to the `target` where S = −1."""
    terms = {word: to_plain(value).real for word, value in words_of(sign).items()}
    qubits = qubits_in(*terms)
    if len(terms) == len(sign.terms) == 1:
        ((word, weight),) = terms.items()
        gates: list[Operation] = [Entangler(q, letter_at(word, q), target, Z) for q in qubits]
        return gates + [Rotation(target, Z, math.pi)] * (weight < 0)
    if len(qubits) == 1:
        frame = _to_z_axis(qubits[0], [terms.get(x << 2 * qubits[0], 0.0) for x in (X, Y, Z)])
        return [*frame, Entangler(qubits[0], Z, target, Z), *undone(frame)]
    # S is diagonal here, so all terms of the projector commute and the gates are exact.
    projector = (register.string() - sign) * register.ketbra([target], 1, 1) * 0.5
    return evolution(projector, angle_of, math.pi)


def _to_z_axis(qubit: int, axis: Sequence[float]) -> list[Operation]:
    x, y, z = axis
    return [
        Rotation(qubit, Z, -math.atan2(y, x)),
        Rotation(qubit, Y, -math.atan2(math.hypot(x, y), z)),
    ]
