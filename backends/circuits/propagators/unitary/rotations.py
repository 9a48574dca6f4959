"""Products of Pauli rotations exp(−iθP): what they do to a vector, and their gates."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from dqme._support.jit import Array, inline, kernel
from dqme.backends.circuits.propagators.exact import Vector
from dqme.backends.circuits.synthesis.gates import blocks_of
from dqme.backends.circuits.synthesis.operations import (
    Angle,
    Operation,
    Rotation,
    conjugated,
    gathering,
)
from dqme.compile.qubits.words import letter_at, masks_of, qubits_in, row_entries

Real = NDArray[np.float64]

_COLUMNS_IN_CACHE = 64


class Tangents(NamedTuple):
    """A `state`, and as the columns of a `matrix` the directions in which its angles move it.

    A column has the real parts above the imaginary ones, and no share along the state itself.
    """

    state: Vector
    matrix: Real


class Rotations:
    """exp(−iθₖPₖ)⋯exp(−iθ₁P₁) for the `words` P₁ to Pₖ, at any angles."""

    def __init__(self, words: Iterable[int] = ()) -> None:
        self.words = tuple(words)

    def __len__(self) -> int:
        return len(self.words)

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        """For each −iP the bits that it flips, those that give its sign, and its entry in row 0."""
        flips, signs = np.array(list(map(masks_of, self.words)), np.int64).reshape(-1, 2).T
        first_row = np.zeros(1, np.int64)
        entries = np.array([-1j * row_entries(word, first_row)[0] for word in self.words], complex)
        return flips.copy(), signs.copy(), entries

    def applied(self, angles: Real, state: Vector) -> Vector:
        """Return the state after the rotations."""
        return as_complex(_rotated(as_real(state), angles, *self._tables, False)[0])

    def tangents(self, angles: Real, state: Vector) -> Tangents:
        """Return the state after the rotations, and its derivatives by their angles."""
        rotated, derivatives = _rotated(as_real(state), angles, *self._tables, True)
        return _without_phase(as_complex(rotated), derivatives)

    def directions(self, state: Vector) -> Tangents:
        """Return the direction −iP|`state`⟩ of each rotation alone, at the angle 0."""
        return _without_phase(state, _directions(as_real(state), *self._tables).T)

    def circuit(self, angles: Sequence[Angle] | Real, num_qubits: int) -> QuantumCircuit:
        """Return the gates. A rotation on w qubits takes 2(w − 1) CX, less those that cancel."""
        operations: list[Operation] = []
        for word, angle in zip(self.words, angles, strict=True):
            hub = qubits_in(word)[-1]
            ladder = gathering(word, hub)
            _, sign = conjugated(word, ladder)
            rotation = Rotation(hub, letter_at(word, hub), 2 * sign * angle)
            operations += [*ladder, rotation, *reversed(ladder)]
        (circuit,) = blocks_of(operations, num_qubits)
        return circuit


def as_real(vector: Vector) -> Real:
    """Return the real parts of `vector`, and then the imaginary ones."""
    return np.concatenate([vector.real, vector.imag])


def as_complex(parts: Real) -> Vector:
    """Undo `as_real`."""
    real, imaginary = np.split(parts, 2)
    return np.asarray(real + 1j * imaginary)


def _without_phase(state: Vector, derivatives: Real) -> Tangents:
    """Take out the change of the global phase. A rotation makes no change of the norm."""
    phase = as_real(1j * state)
    derivatives -= np.outer(phase, phase @ derivatives)
    return Tangents(state, derivatives)


@inline
def _entry(first_entry: complex, signs: int, row: int) -> complex:
    """Return the one entry in a `row` of −iP."""
    bits = row & signs
    for shift in (16, 8, 4, 2, 1):  # their parity
        bits ^= bits >> shift
    return first_entry * (1 - 2 * (bits & 1))


@inline
def _write_direction(state: Array, flips: int, signs: int, entry: complex, out: Array) -> None:
    """Write −iP|`state`⟩."""
    size = len(state) // 2
    for row in range(size):
        column = row ^ flips
        value = _entry(entry, signs, row) * complex(state[column], state[size + column])
        out[row] = value.real
        out[size + row] = value.imag


@kernel
def _directions(state: Array, flips: Array, signs: Array, entries: Array) -> Array:
    directions = np.empty((len(flips), len(state)))
    for j in range(len(flips)):
        _write_direction(state, flips[j], signs[j], entries[j], directions[j])
    return directions


@kernel
def _rotate(vectors: Array, angle: float, flips: int, signs: int, entry: complex) -> None:
    """Apply cos θ − i sin θ P to each column of `vectors`, in place."""
    size = len(vectors) // 2
    cos = math.cos(angle)
    scaled_entry = math.sin(angle) * entry
    for low in range(size):
        high = low ^ flips
        if high < low:
            continue
        upper = _entry(scaled_entry, signs, low)
        lower = _entry(scaled_entry, signs, high)
        low_real = vectors[low]
        low_imag = vectors[size + low]
        high_real = vectors[high]
        high_imag = vectors[size + high]
        for column in range(vectors.shape[1]):
            a = complex(low_real[column], low_imag[column])
            b = complex(high_real[column], high_imag[column])
            low_real[column] = cos * a.real + upper.real * b.real - upper.imag * b.imag
            low_imag[column] = cos * a.imag + upper.real * b.imag + upper.imag * b.real
            high_real[column] = cos * b.real + lower.real * a.real - lower.imag * a.imag
            high_imag[column] = cos * b.imag + lower.real * a.imag + lower.imag * a.real


@kernel
def _rotated(
    start: Array, angles: Array, flips: Array, signs: Array, entries: Array, differentiate: bool
) -> tuple[Array, Array]:
    """Return the rotated state, and its derivatives if they are asked for.

    The derivative by θⱼ starts as −iPⱼ times the state after rotation j, and goes through the rest.
    """
    count = len(angles)
    state = start.copy()
    as_column = state.reshape(len(state), 1)
    derivatives = np.empty((len(state), count if differentiate else 0))
    for first in range(0, count, _COLUMNS_IN_CACHE):
        last = min(first + _COLUMNS_IN_CACHE, count)
        batch = np.zeros((len(state), _COLUMNS_IN_CACHE if differentiate else 0))
        for j in range(first, count if differentiate else last):
            if differentiate:
                _rotate(batch, angles[j], flips[j], signs[j], entries[j])
            if j < last:
                _rotate(as_column, angles[j], flips[j], signs[j], entries[j])
                if differentiate:
                    _write_direction(state, flips[j], signs[j], entries[j], batch[:, j - first])
        if differentiate:
            for row in range(len(state)):
                for j in range(first, last):
                    derivatives[row, j] = batch[row, j - first]
    return state, derivatives
