"""The few qubits that a set of Pauli words really needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dqme.backends.circuits.synthesis.ladders import Ladders
from dqme.backends.circuits.synthesis.multiplexors import unitary, unitary_angles
from dqme.backends.circuits.synthesis.operations import (
    Angle,
    Entangler,
    Rotation,
    conjugated,
    gathering,
)
from dqme.compile.qubits.words import (
    Y,
    Z,
    anticommute,
    generators,
    letter_at,
    matrix_of,
    qubits_in,
    restricted,
    weight,
)

_Real = NDArray[np.float64]


class Subalgebra:
    """Sums of any words, as small block-diagonal matrices in a Clifford frame.

    In the frame the words act freely on a few dense qubits, with one letter only on each of some
    control qubits, and not at all elsewhere. A sector is a set of values of the controls.

    Attributes:
        gates: The entanglers that lead into the frame.
        axes: The dense qubits and then the controls, each with the letter that labels its basis.
    """

    def __init__(self, words: Sequence[int], ladders: Ladders) -> None:
        ladder, self._qubits = ladders.fold(words)
        basis = generators(restricted(word, self._qubits) for word in words)
        self._frame = _smallest_frame(tuple(basis))
        self._dense = [self._qubits[place] for place in self._frame.dense]
        self._controls = [(self._qubits[place], letter) for place, letter in self._frame.controls]
        self._matrices = np.array([self.blocks(word) for word in words])
        self.gates = [*ladder, *(gate.on(self._qubits) for gate in self._frame.gates)]
        self.axes = [*((qubit, Z) for qubit in self._dense), *self._controls]

    def blocks(self, word: int) -> NDArray[np.complex128]:
        """The matrix, in each sector, of any product of the words."""
        return _blocks(self._frame, restricted(word, self._qubits))

    def largest(self, values: _Real) -> _Real:
        """The largest eigenvalue of the sum with these coefficients, by sector in a last axis."""
        return np.asarray(np.linalg.eigvalsh(np.tensordot(values, self._matrices, 1))[..., -1])

    def diagonalise(self, values: _Real) -> tuple[_Real, _Real]:
        """The angles for `basis_change`, and the eigenvalues, with a row for each sector."""
        energies, vectors = np.linalg.eigh(np.tensordot(values, self._matrices, 1))
        return unitary_angles(vectors.conj().transpose(0, 2, 1)), energies

    def basis_change(self, angles: Iterator[Angle]) -> Iterator[Rotation | Entangler]:
        """The operations, within the frame, that make the sum diagonal."""
        return unitary(angles, self._dense, self._controls)


@dataclass(frozen=True)
class _Frame:
    gates: tuple[Entangler, ...]
    dense: tuple[int, ...]
    controls: tuple[tuple[int, int], ...]


@lru_cache(maxsize=1024)
def _blocks(frame: _Frame, word: int) -> NDArray[np.complex128]:
    word, sign = conjugated(word, frame.gates)
    letters = [letter_at(word, qubit) for qubit, _ in frame.controls]
    held = sum(1 << bit for bit, letter in enumerate(letters) if letter)
    signs = sign * (-1.0) ** np.bitwise_count(np.arange(1 << len(frame.controls)) & held)
    return np.asarray(np.multiply.outer(signs, matrix_of(word, frame.dense)))


@lru_cache(maxsize=1024)
def _smallest_frame(basis: tuple[int, ...]) -> _Frame:
    """Move the lightest anticommuting pair to one qubit, again and again, and then the rest."""
    gates: list[Entangler] = []
    dense = []
    controls = []
    while basis:
        group = [0]
        for generator in basis:
            group += [word ^ generator for word in group]
        group = sorted(group[1:], key=weight)
        first = next((w for w in group if any(anticommute(w, b) for b in basis)), group[0])
        hub = max(qubits_in(first))
        letter = letter_at(first, hub)
        moves = gathering(first, hub)
        partners = [conjugated(word, moves)[0] for word in group if anticommute(word, first)]
        if partners:
            second = min(partners, key=weight)
            others = [qubit for qubit in qubits_in(second) if qubit != hub]
            moves += [Entangler(hub, letter, q, letter_at(second, q)) for q in others]
            dense.append(hub)
        else:
            controls.append((hub, letter))
        gates += moves
        off_hub = ~(Y << 2 * hub)
        basis = tuple(generators(conjugated(word, moves)[0] & off_hub for word in basis))
    return _Frame(tuple(gates), tuple(dense), tuple(controls))
