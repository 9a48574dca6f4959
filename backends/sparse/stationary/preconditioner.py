"""Approximate inverses of a hierarchy."""

from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.backends.sparse.distributed.halo import SplitMatrix, masked
from dqme.backends.sparse.stationary.gmres import LinearMap
from dqme.compile.fock.basis import SMALLER

_LARGEST_DENSE_BLOCK = 100
_WEAK = 0.1  # of the diagonal: a deep ADO does without such entries
_PIVOT_THRESHOLD = 0.01  # a diagonal entry is the pivot down to this share of its column
_BYTES_PER_ENTRY = 20  # of a complex CSR matrix
_INVERSION_COPIES = 4  # of the dense blocks, while they are inverted
_BAND_BYTES = 300  # of sparse factors, for each unknown and unit of √(size of its block)


def preconditioner_bytes(matrix: SplitMatrix, ados: Array) -> float:
    """Return about the memory that a `ContinuedFraction` of `matrix` takes, if its blocks fill.

    Args:
        matrix: A.
        ados: The ADO of each unknown.
    """
    sizes = np.bincount(ados).astype(float)
    is_dense = sizes <= _LARGEST_DENSE_BLOCK
    inverses = _BYTES_PER_ENTRY * (sizes[is_dense] ** 2).sum()
    copies = 2 * _BYTES_PER_ENTRY * matrix.local.nnz  # its parts by tier, and its magnitudes
    return float(inverses + copies)


def _factorised(matrix: Any) -> LinearMap:
    """Return the exact inverse of `matrix`, by sparse LU."""
    # The pattern is nearly symmetric, and SuperLU's defaults would fill in several times more.
    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT_THRESHOLD)
    return factors.solve  # type: ignore[no-any-return]


class _Tier(NamedTuple):
    """The `rows` of one tier, and their entries in its own columns and in the others."""

    rows: slice
    own: Any
    from_shallower: SplitMatrix
    from_deeper: SplitMatrix


class ContinuedFraction:
    """An incomplete block LU factorisation: the matrix continued fraction, kept within each ADO.

    From the deepest tier up, D_l = A_ll − A_l,l+1 D_l+1⁻¹ A_l+1,l, without the entries between
    different ADOs. D_0 is then a Redfield-like Liouvillian, which holds the slow relaxation. It is
    the same on any number of ranks.

    Args:
        matrix: A.
        tiers: The tier of each unknown. On several ranks they must be ascending.
        ados: The ADO of each unknown, or its group of ADOs.
    """

    def __init__(self, matrix: SplitMatrix, tiers: Array, ados: Array) -> None:
        self._order: Array | slice = slice(None)
        if (np.diff(tiers) < 0).any():
            self._order = np.argsort(tiers, kind="stable")
            matrix = copy(matrix)
            matrix.local = matrix.local[self._order][:, self._order]
        self._ados = ados[self._order]
        self._tiers = []
        tiers = tiers[self._order]
        for tier in range(max(matrix.halo.ranks.collect(tiers.max(initial=0))), -1, -1):
            rows = slice(*tiers.searchsorted([tier, tier + 1]))
            own = masked(matrix.local[rows], tiers == tier)
            others = matrix.part(rows, tiers < tier), matrix.part(rows, tiers > tier)
            self._tiers.append(_Tier(rows, own, *others))

    def inverse(self, shift: complex) -> LinearMap:
        """Return the approximation to (A + `shift`)⁻¹."""
        solvers: list[LinearMap] = []
        deeper = None
        size = len(self._ados)
        for number, (rows, own, _, from_deeper) in enumerate(self._tiers):
            count = rows.stop - rows.start
            whole = own + shift * scipy.sparse.eye_array(count, size, k=rows.start, format="csr")
            if deeper is not None:
                within = partial(self._within_groups, first_row=rows.start)
                whole -= from_deeper.through(*deeper, rows.stop, within)
            # The rates of the system come from the two first tiers, which must be exact.
            weak = _WEAK if number + 2 < len(self._tiers) else 0
            solver, approximation = _block_inverse(self._within_ados(whole, rows, weak))
            solvers.append(solver)
            deeper = approximation, self._tiers[number].from_shallower
        return lambda vector: self._sweep(solvers, vector)

    def _within_groups(self, rows: Array, columns: Array, first_row: int) -> Array:
        """Return which entries join two unknowns of one ADO, with `rows` from `first_row` on."""
        return np.asarray(self._ados[first_row + rows] == self._ados[columns])

    def _within_ados(self, whole: Any, rows: slice, weak: float) -> Any:
        """Return the entries of `rows` that stay in an ADO and are not `weak`, as a square."""
        entries = whole.tocoo()
        count = rows.stop - rows.start
        own = self._within_groups(entries.row, entries.col, rows.start)
        values = entries.data[own]
        i = entries.row[own]
        j = entries.col[own] - rows.start
        diagonal = np.zeros(count)
        diagonal[i[i == j]] = abs(values[i == j])
        kept = abs(values) >= weak * np.minimum(diagonal[i], diagonal[j])
        return scipy.sparse.coo_array((values[kept], (i[kept], j[kept])), (count, count))

    def _sweep(self, solvers: list[LinearMap], vector: Array) -> Array:
        steps = list(zip(self._tiers, solvers, strict=True))
        source = vector[self._order]
        x, result = np.empty((2, len(vector)), dtype=complex)
        for tier, solver in steps:
            x[tier.rows] = solver(source[tier.rows] - tier.from_deeper @ x)
        for tier, solver in steps[-2::-1]:
            x[tier.rows] -= solver(tier.from_shallower @ x)
        result[self._order] = x
        return np.asarray(result)


def _block_inverse(entries: Any) -> tuple[LinearMap, Any]:
    """Return the inverse of a block-diagonal COO matrix, and a sparse matrix for it.

    If the blocks are too large to invert densely, that is the inverse of the diagonal alone.
    """
    pattern = scipy.sparse.coo_array((np.ones(entries.nnz), entries.coords), entries.shape)
    labels = connected_components(pattern, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    job = f"preconditioning {len(sizes):,} unknowns"
    if sizes.max(initial=0) > _LARGEST_DENSE_BLOCK:
        require_memory(_BAND_BYTES * float(np.sqrt(sizes).sum()), job, SMALLER)
        return _factorised(entries), scipy.sparse.diags_array(1 / entries.diagonal(), format="csr")
    require_memory(_INVERSION_COPIES * _BYTES_PER_ENTRY * int(sizes.sum()), job, SMALLER)
    order = np.argsort(labels, kind="stable")
    places = np.empty_like(labels)
    places[order] = np.arange(len(order)) - labels[order].searchsorted(labels[order])
    # The blocks are written into the arrays of a CSR matrix, and inverted there.
    starts = np.append(0, sizes.cumsum())
    values = np.zeros(starts[-1], dtype=complex)
    columns = np.empty(starts[-1], dtype=np.int32)
    values[starts[entries.row] + places[entries.col]] = entries.data
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        blocks = starts[members, None] + np.arange(size)
        values[blocks] = np.linalg.inv(values[blocks]) if size > 1 else 1 / values[blocks]
        columns[blocks] = members[:, None]
    inverse = scipy.sparse.csr_array((values, columns, starts), entries.shape)
    return inverse.dot, inverse
