"""Sparse matrices whose rows and vectors are spread over ranks.

The entries of a vector are numbered through all ranks in turn. Those that a rank reads from other
ranks are its halo.
"""

from collections.abc import Callable
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
from numba import uint64

from dqme._support.jit import Array, lean_kernel
from dqme._support.ranks import Ranks, messages
from dqme.backends.sparse.operator.intrinsics import prefetch

EntryFilter = Callable[[Array, Array], Array]

_LINE = 8  # numbers in a cache line
_AHEAD = 256  # entries
_PIECE_WORK = 2**22  # multiplications in one piece of a product, which bounds its memory


def first_entries(ranks: Ranks, size: int) -> Array:
    """Return where each rank's part of a vector begins, if this one has `size`, and its end."""
    return np.cumsum([0, *ranks.collect(size)])


class Halo:
    """Fetches the `entries`, ascending, of vectors whose parts begin at `starts`."""

    def __init__(self, ranks: Ranks, starts: Array, entries: Array) -> None:
        self.ranks = ranks
        self.starts = starts
        self.entries = entries
        self.owners = np.searchsorted(starts, entries, "right") - 1
        places = entries - starts[self.owners]
        askers = np.full(len(entries), ranks.rank)
        self._places, askers = ranks.deliver(self.owners, places, askers)
        self._sent, self._received = (
            np.bincount(others, minlength=ranks.size) for others in (askers, self.owners)
        )

    def fetch(self, vector: Array, out: Array | None = None) -> Array:
        """Return the entries, given this rank's part of the `vector`."""
        values = np.empty(len(self.entries), vector.dtype) if out is None else out
        if vector.dtype == float and vector.flags.c_contiguous and len(self._places) > _AHEAD:
            _gather(vector, self._places, outgoing := np.empty(len(self._places)))
        else:
            outgoing = vector.take(self._places)
        self.ranks.swap(messages(outgoing, self._sent), messages(values, self._received))
        return values


@lean_kernel
def _gather(vector: Array, places: Array, values: Array) -> None:
    """Do what `take` does, but load ahead: the `places` lie in short pieces, far apart."""
    for i in range(len(places)):
        if i % _LINE == 0 and i + _AHEAD < len(places):
            prefetch(vector, places[i + _AHEAD])
        values[i] = vector[uint64(places[i])]


class SplitMatrix:
    """One rank's rows of a sparse matrix. Making one, and every method, involves all ranks.

    Args:
        ranks: The ranks.
        starts: Where each rank's part of a vector begins, from `first_entries`.
        local: The entries in this rank's own columns, in CSR form.
        remote: The other entries, in CSR form.
        columns: For each column of `remote`, the entry of the whole vector that it multiplies.

    Attributes:
        halo: The entries that the attribute `remote` multiplies, with none to spare.
    """

    def __init__(self, ranks: Ranks, starts: Array, local: Any, remote: Any, columns: Array):
        used, numbers = np.unique(remote.indices, return_inverse=True)
        shape = remote.shape[0], len(used)
        self.local = local
        self.halo = Halo(ranks, starts, columns[used])
        self.remote = scipy.sparse.csr_array((remote.data, numbers, remote.indptr), shape)

    def __matmul__(self, vector: Array) -> Array:
        product = self.local @ vector
        if self.halo.ranks.size > 1:
            product += self.remote @ self.halo.fetch(vector)
        return np.asarray(product)

    def __abs__(self) -> "SplitMatrix":
        magnitudes = copy(self)
        magnitudes.local = abs(self.local)
        magnitudes.remote = abs(self.remote)
        return magnitudes

    def part(self, rows: slice, columns: Array) -> "SplitMatrix":
        """Return some `rows`, with zeros where the mask `columns` of each rank is false."""
        halo = self.halo
        local = masked(self.local[rows], columns)
        remote = masked(self.remote[rows], halo.fetch(columns))
        return SplitMatrix(halo.ranks, halo.starts, local, remote, halo.entries)

    def through(self, middle: Any, other: "SplitMatrix", first: int, is_wanted: EntryFilter) -> Any:
        """Return the local part of this matrix times `middle` times `other`, in CSR form.

        `other` holds the rows from `first` on, and `middle` mixes them within each rank. Entries
        for which `is_wanted(rows, columns)` is false may be left out.
        """
        halo = self.halo
        ranks = self.halo.ranks
        left = self.local[:, first : first + middle.shape[0]]
        product = _filtered_product(left, middle, other.local, is_wanted)
        if ranks.size == 1:
            return product
        # The paths that lead to another rank and back are finished there.
        far = (middle @ other.remote).tocoo()
        rows, columns, values = ranks.deliver(
            other.halo.owners[far.col],
            halo.starts[ranks.rank] + first + far.row.astype(np.int64),
            other.halo.entries[far.col],
            far.data,
        )
        read = np.isin(rows, halo.entries)
        places = halo.entries.searchsorted(rows[read]), columns[read] - halo.starts[ranks.rank]
        shape = len(halo.entries), product.shape[1]
        return product + self.remote @ scipy.sparse.csr_array((values[read], places), shape)


def _filtered_product(left: Any, middle: Any, right: Any, is_wanted: EntryFilter) -> Any:
    """Return the wanted entries of a product of CSR matrices, which may be too large as a whole."""
    work = _row_sums(left, _row_sums(middle, np.diff(right.indptr))).cumsum()
    cuts = work.searchsorted(np.arange(_PIECE_WORK, work.max(initial=0), _PIECE_WORK))
    pieces = []
    for start, stop in pairwise([0, *np.unique(cuts), left.shape[0]]):
        piece = left[start:stop] @ middle @ right
        rows = np.repeat(np.arange(start, stop), np.diff(piece.indptr))
        pieces.append(_with_entries(piece, is_wanted(rows, piece.indices)))
    return scipy.sparse.vstack(pieces, format="csr")


def _row_sums(matrix: Any, weights: Array) -> Array:
    """Return for each row of a CSR matrix the sum of the `weights` of its columns."""
    before: Array = np.append(0, weights[matrix.indices].cumsum())[matrix.indptr]
    return np.diff(before)


def masked(matrix: Any, columns: Array) -> Any:
    """Return a CSR matrix without the entries in those `columns` that are false."""
    return _with_entries(matrix, columns[matrix.indices])


def _with_entries(matrix: Any, kept: Array) -> Any:
    starts = np.append(0, kept.cumsum())[matrix.indptr].astype(matrix.indptr.dtype)
    return scipy.sparse.csr_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)
