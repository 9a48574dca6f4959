"""A small circuit on some memory qubits and one ancilla, whose angles are free to be fitted.

The qubits lie on a line, with the ancilla last. Every CZ joins two neighbours, and is followed by
rotations of both. The ancilla starts in |0⟩ and is reset at the end, so the circuit is a channel
on the memory with two Kraus operators.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import cycle, islice, product

import numpy as np
from numpy.typing import NDArray

from dqme.backends.circuits.synthesis.operations import Entangler, Measurement, Operation, Rotation
from dqme.compile.qubits.words import Y, Z

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
"""The identity, σx, σy and σz."""


@dataclass(frozen=True)
class Brickwork:
    """The layout of the circuit. In its matrices the first qubit is the most significant.

    Attributes:
        memory: The number of memory qubits.
        entanglers: The number of CZ gates.
    """

    memory: int
    entanglers: int

    @cached_property
    def num_angles(self) -> int:
        """The number of rotations."""
        return sum(isinstance(gate, Rotation) for gate in self._layout())

    def gates(self, angles: Reals, qubits: Sequence[int]) -> list[Operation]:
        """Return the circuit on `qubits`, which are the memory and then the ancilla."""
        remaining = iter(angles.tolist())
        gates: list[Operation] = [
            gate.on(qubits)
            if isinstance(gate, Entangler)
            else Rotation(qubits[gate.qubit], gate.letter, next(remaining))
            for gate in self._layout()
        ]
        return [*gates, Measurement(qubits[-1])]

    def kraus(self, angles: Reals) -> tuple[Complexes, Complexes]:
        """Return the Kraus operators [outcome, row, column], and their derivatives by each angle.

        If V is the product of the gates up to a rotation about σ, and U that of all, then the
        derivative of U by that angle is −(i/2)·U V†σV.
        """
        generators, signs = self._matrices
        cosines = np.cos(angles / 2)[:, None, None]
        sines = np.sin(angles / 2)[:, None, None]
        rotations = (cosines * np.eye(signs.shape[1]) - 1j * sines * generators) * signs[:, None]
        products = np.empty_like(rotations)
        unitary = np.eye(signs.shape[1], dtype=complex)
        for index, rotation in enumerate(rotations):
            unitary = products[index] = rotation @ unitary
        turned = generators @ products[:, :, ::2]  # the even columns have the ancilla in |0⟩
        derivatives = -0.5j * unitary @ products.conj().swapaxes(1, 2) @ turned
        return _by_outcome(unitary[:, ::2]), _by_outcome(derivatives)

    def _layout(self) -> Iterator[Entangler | Rotation]:
        for qubit in range(self.memory + 1):
            letters = (Z, Y, Z) if qubit < self.memory else (Y,)
            yield from (Rotation(qubit, letter, 0.0) for letter in letters)
        bonds = [*range(0, self.memory, 2), *range(1, self.memory, 2)]
        for first in islice(cycle(bonds), self.entanglers):
            yield Entangler(first, Z, first + 1, Z)
            for qubit, letter in product((first, first + 1), (Y, Z)):
                yield Rotation(qubit, letter, 0.0)

    @cached_property
    def _matrices(self) -> tuple[Complexes, Reals]:
        """The Pauli matrix of each rotation, and the diagonal of any CZ just before it."""
        width = self.memory + 1
        bits = np.arange(2**width) >> np.arange(width)[::-1, None] & 1
        generators = []
        diagonals = []
        diagonal = np.ones(2**width)
        for gate in self._layout():
            if isinstance(gate, Entangler):
                diagonal = diagonal * (1 - 2 * bits[gate.first] * bits[gate.second])
                continue
            factors = [PAULIS[0]] * width
            factors[gate.qubit] = PAULIS[2 if gate.letter == Y else 3]
            generators.append(reduce(np.kron, factors))
            diagonals.append(diagonal)
            diagonal = np.ones(2**width)
        return np.array(generators), np.array(diagonals)


def _by_outcome(isometry: Complexes) -> Complexes:
    """Split the rows by what the ancilla, which is their lowest bit, reads."""
    size = isometry.shape[-1]
    return isometry.reshape(*isometry.shape[:-2], size, 2, size).swapaxes(-3, -2)


@cache
def pauli_basis(size: int) -> Complexes:
    """Return the Pauli strings of that dimension as flattened rows, with the identity first."""
    strings = product(PAULIS, repeat=size.bit_length() - 1)
    return np.array([reduce(np.kron, string).ravel() for string in strings])


def transfer_matrix(left: Complexes, right: Complexes) -> Reals:
    """Return the real part of the map ρ → Σ_k A_k ρ B_k†, on the expectation values of strings.

    The operators are indexed [..., k, row, column]. With A = B this is the Pauli transfer matrix
    of a channel.
    """
    size = left.shape[-1]
    batch = np.broadcast_shapes(left.shape[:-3], right.shape[:-3])
    flat_left, flat_right = (x.reshape(*x.shape[:-2], size**2) for x in (left, right))
    pairs = (flat_left.swapaxes(-1, -2) @ flat_right.conj()).reshape(*batch, *[size] * 4)
    superoperator = pairs.swapaxes(-3, -2).reshape(*batch, size**2, size**2)
    basis = pauli_basis(size)
    return np.ascontiguousarray((basis.conj() @ superoperator @ basis.T).real / size)
