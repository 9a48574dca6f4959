"""Approximate inverses of a hierarchy whose unknowns are sorted by level."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.compile.fock.basis import SMALLER

Inverse = Callable[[Array], Array]

_LARGEST_DENSE_BLOCK = 100


def factorised(matrix: Any) -> Inverse:
    """Return the exact inverse, by sparse LU."""
    # The pattern is nearly symmetric, and SuperLU's defaults would fill in several times more.
    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    return factors.solve  # type: ignore[no-any-return]


class ContinuedFraction:
    """An incomplete block LU factorisation: the matrix continued fraction, kept within each node.

    From the deepest level up, D_l = A_ll − A_l,l+1 D_l+1⁻¹ A_l+1,l, without the entries between
    different nodes. D_0 is then a Redfield-like generator, which holds the slow relaxation.

    Args:
        matrix: A, in CSR form.
        starts: Where each level begins, and last the size of A.
        nodes: The node of each unknown.
    """

    def __init__(self, matrix: Any, starts: Array, nodes: Array) -> None:
        self._levels: list[tuple[slice, Inverse, Any, Any]] = []
        deeper = scipy.sparse.csr_array((0, 0))
        for start, end in reversed(list(pairwise(starts))):
            level, rows = slice(start, end), matrix[start:end]
            below = slice(end, end + deeper.shape[0])
            whole = (rows[:, level] - rows[:, below] @ (deeper @ matrix[below, level])).tocoo()
            own = nodes[level][whole.row] == nodes[level][whole.col]
            entries = (whole.data[own], (whole.row[own], whole.col[own]))
            inverse, deeper = _block_inverse(scipy.sparse.csr_array(entries, whole.shape))
            self._levels.append((level, inverse, rows[:, :start], rows[:, end:]))

    def __call__(self, vector: Array) -> Array:
        """Return the approximation to A⁻¹·`vector`."""
        result = np.empty(len(vector), dtype=complex)
        for level, inverse, _, from_deeper in self._levels:
            result[level] = inverse(vector[level] - from_deeper @ result[level.stop :])
        for level, inverse, from_shallower, _ in self._levels[-2::-1]:
            result[level] -= inverse(from_shallower @ result[: level.start])
        return result


def _block_inverse(matrix: Any) -> tuple[Inverse, Any]:
    """Return the inverse of a block-diagonal matrix, and a sparse matrix for it.

    If the blocks are too large to invert densely, that is the inverse of the diagonal alone.
    """
    labels = connected_components(abs(matrix), directed=False)[1]
    sizes = np.bincount(labels)[labels]
    job = f"preconditioning {len(sizes):,} unknowns"
    if sizes.max() > _LARGEST_DENSE_BLOCK:
        require_memory(300 * float(np.sqrt(sizes).sum()), job, SMALLER)  # as for a band
        return factorised(matrix), scipy.sparse.diags_array(1 / matrix.diagonal())
    require_memory(120 * int(sizes.sum()), job, SMALLER)
    order, parts = np.argsort(labels, kind="stable").astype(np.int32), []
    for size in np.unique(sizes):
        members = order[sizes[order] == size]
        entries = matrix[members][:, members].tocoo()
        blocks = np.zeros((len(members), size), dtype=complex)
        blocks[entries.row, entries.col % size] = entries.data
        inverses = np.linalg.inv(blocks.reshape(-1, size, size))
        columns = np.tile(members.reshape(-1, size), size)
        parts.append((inverses.ravel(), np.repeat(members, size), columns.ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    inverse = scipy.sparse.csr_array((values, (rows, columns)), matrix.shape)
    return inverse.dot, inverse
