"""Working in the basis of the system in which the couplings to the baths are diagonal.

Most of a product is spent on the links between ADOs. A dense coupling gives each of them d³
entries, and a diagonal one d² or fewer. The Hamiltonian may turn dense, but it acts only once.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation
from dqme.backends.sparse.operator.liouvillian import Liouvillian
from dqme.compile.fock import FockTables, HierarchyState
from dqme.compile.fock.readout import Functionals
from dqme.compile.fock.tables import Entries

_NEGLIGIBLE = 1e-13  # beside the largest entry of a matrix, as what a rotation leaves of a zero
_ROUND_OFF = 1e-15  # likewise, in a state
_DEGENERATE = 1e-9  # the gap between two eigenvalues of a coupling of norm 1


def common_eigenbasis(tables: FockTables) -> Array:
    """Return the unitary that diagonalises the first coupling, and all that commute with it."""
    d = tables.space.dimension
    chosen = list[Array]()
    for ladder, parts in zip(tables.ladders, tables.factors, strict=True):
        matrix = np.zeros((d, d), dtype=complex)
        for value, ket, bra in parts if ladder else ():
            matrix[ket.rows, ket.columns] += value * ket.values * (bra is tables.identity)
        # A coupling comes with a complex factor, which the trace of its square reveals.
        if (square := np.sum(matrix * matrix.T)) == 0:
            continue
        matrix /= np.sqrt(square)
        faults = [matrix - matrix.conj().T, *(matrix @ q - q @ matrix for q in chosen)]
        if abs(np.array(faults)).max() < _NEGLIGIBLE:
            chosen.append(matrix)
    # One at a time, each within the eigenspaces of those before: a random combination of them
    # could have a narrow gap, and eigenvectors that are no more exact than that allows.
    spaces = [np.eye(d)]
    for matrix in chosen:
        matrix = matrix if abs(matrix.imag).max() > _NEGLIGIBLE else matrix.real
        spaces = [part for space in spaces for part in _eigenspaces(matrix, space)]
    return np.hstack(spaces)


def _eigenspaces(matrix: Array, space: Array) -> list[Array]:
    if space.shape[1] == 1:
        return [space]
    values, vectors = np.linalg.eigh(space.conj().T @ matrix @ space)
    return np.split(space @ vectors, np.flatnonzero(np.diff(values) > _DEGENERATE) + 1, axis=1)


def rotated_tables(tables: FockTables, unitary: Array) -> FockTables:
    """Return tables whose `entries` act on U†ρU. Their `factors` stay as they were."""
    d = len(unitary)
    size = tables.elements
    entries = tables.entries
    starts = entries.terms.searchsorted(np.arange(len(tables.ladders) + 1))
    parts = []
    rotated = copy(tables)
    rotated.peaks = []
    for term in range(len(tables.ladders)):
        own = slice(starts[term], starts[term + 1])
        matrix = np.zeros((size, size), dtype=complex)
        matrix[entries.rows[own], entries.columns[own]] = entries.values[own]
        for side in (unitary.conj(), unitary, unitary, unitary.conj()):
            matrix = matrix.reshape(d, -1).T @ side  # each turn takes the first index to the end
        values = _cleaned(matrix.ravel())
        (places,) = values.nonzero()
        parts.append((np.full(len(places), term), *np.divmod(places, size), values[places]))
        rotated.peaks.append(complex(values[abs(values).argmax()]))
    rotated.entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
    return rotated


def _cleaned(values: Array) -> Array:
    parts = values.view(float)
    parts[abs(parts) <= _NEGLIGIBLE * abs(values).max(initial=0)] = 0
    return values


def _turned(indices: Array, values: Array, unitary: Array) -> tuple[Array, Array]:
    """Return the indices and values of U†XU, for the matrices X that these make up."""
    d = len(unitary)
    owners, places = np.unique(indices // d**2, return_inverse=True)
    matrices = np.zeros(len(owners) * d**2, dtype=complex)
    np.add.at(matrices, places * d**2 + indices % d**2, values)
    matrices = (unitary.conj().T @ matrices.reshape(-1, d, d) @ unitary).reshape(-1, d**2)
    sizes = abs(matrices)
    rows, elements = np.nonzero(sizes > _ROUND_OFF * sizes.max(axis=1, keepdims=True))
    return owners[rows] * d**2 + elements, matrices[rows, elements]


class RotatedLiouvillian(Liouvillian):
    """A Liouvillian on U†ρ̃U, from `rotated_tables`. States and readouts are in the user's basis."""

    def __init__(
        self, equation: Equation, seed: HierarchyState, tables: FockTables, unitary: Array
    ) -> None:
        self._unitary = unitary
        super().__init__(equation, seed.basis, [self._turn(seed, unitary)], tables=tables)

    @staticmethod
    def _turn(state: HierarchyState, unitary: Array) -> HierarchyState:
        indices, values = _turned(state.indices, state.values, unitary)
        return replace(state, indices=indices, values=values)

    def vector(self, state: HierarchyState) -> Array:
        """Return the real coordinates of the seed."""
        return super().vector(self._turn(state, self._unitary))

    def state(self, vector: Array) -> HierarchyState:
        """Return the state whose real coordinates are `vector`."""
        return self._turn(super().state(vector), self._unitary.conj().T)

    def weights(self, readouts: Iterable[Functionals]) -> Any:
        """Return the complex COO matrix W for which W·R is the values of `readouts`, stacked."""
        turned = []
        span = self.tables.basis.size * self.tables.elements
        for size, rows, indices, weights in readouts:
            places, weights = _turned(
                rows * np.int64(span) + indices, weights, self._unitary.conj()
            )
            turned.append(Functionals(size, *np.divmod(places, span), weights))
        return super().weights(turned)
