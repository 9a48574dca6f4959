"""The entries of a hierarchy as the unknowns of a linear system."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse

from dqme._support.jit import Array
from dqme._support.memory import TooLargeError, available_memory, require_memory
from dqme._support.ranks import Ranks
from dqme.algebra import Equation, Superoperator
from dqme.backends.sparse.distributed.boundary import Boundary
from dqme.backends.sparse.distributed.halo import SplitMatrix, first_entries
from dqme.backends.sparse.distributed.liouvillian import is_doubled
from dqme.backends.sparse.distributed.states import localised, own_ados, published
from dqme.backends.sparse.operator.folding import Folding
from dqme.backends.sparse.operator.liouvillian import compile_tables
from dqme.backends.sparse.operator.sectors import Sectors
from dqme.backends.sparse.stationary.gmres import BYTES_PER_ITERATION
from dqme.compile.fock import FockBasis, HierarchyState, readout
from dqme.compile.fock.basis import SMALLER
from dqme.compile.fock.tables import Entries

ITERATIONS = 60
"""The usual length of a round of GMRES, whose vectors take most of the memory."""


@contextmanager
def refusing_memory_errors(basis: FockBasis) -> Iterator[None]:
    """Turn a failed allocation into a `TooLargeError`, since the fill of an LU is only guessed."""
    try:
        yield
    except MemoryError:
        raise TooLargeError(
            f"solving for {basis.size:,} auxiliary operators needs more than the "
            f"{available_memory() / 1e9:.3g} GB of memory that is free; {SMALLER}"
        ) from None


class Hierarchy:
    """An equation on this rank's share of the ADOs of `seed`, and that state's part in them."""

    def __init__(self, equation: Equation, seed: HierarchyState, ranks: Ranks) -> None:
        self.equation = equation
        self.ranks = ranks
        self.share = own_ados(equation, seed.basis, ranks)
        self.seed = localised(seed, self.share, ranks)
        self.tables = compile_tables(equation, self.share)
        self.boundary = Boundary(self.tables, ranks)
        doubled = is_doubled(equation, self.tables, self.seed, ranks)
        self.folding = Folding(equation, self.tables, [], doubled)
        self.sectors = Sectors(self.tables, self.folding, self.folding.entries())

    def reach(self, indices: Array) -> Array:
        """Return the entries of this rank that `indices` of any rank lead to, ascending."""
        seeded = self.sectors.seeded(np.concatenate(self.folding.pairs(indices)))
        reached = self.boundary.reach(self.sectors, seeded)
        labels = self.sectors.labels[: self.tables.elements]
        count = int(reached.sum(axis=0)[labels].sum())
        needed = BYTES_PER_ITERATION * ITERATIONS * count + len(reached) * len(labels)
        require_memory(needed, f"solving for {count:,} unknowns", SMALLER)
        return np.flatnonzero(reached[:, labels])


class Unknowns:
    """The entries that the `seeded` ones lead to, sorted by tier and balanced as in `Liouvillian`.

    A vector holds those of this rank. The first rank has the vacuum.

    Attributes:
        tables: The equation on the rank's share.
        count: How many there are on all ranks.
        indices: Where each lies in the rank's share.
        ados: The ADO of each.
        tiers: The tier of each.
        vacuum: The unknowns of the reduced state.
        populations: Those that sum to its trace.
    """

    def __init__(self, hierarchy: Hierarchy, seeded: Array) -> None:
        self._hierarchy = hierarchy
        self.ranks = hierarchy.ranks
        tables = hierarchy.tables
        self.tables = tables
        indices = hierarchy.reach(seeded)
        self._ascending = indices
        tiers = hierarchy.share.levels[indices // tables.elements]
        order = np.argsort(tiers, kind="stable")
        self.indices = indices[order]
        self.tiers = tiers[order]
        self._places = np.argsort(order)
        self.ados = self.indices // tables.elements
        self._scales = hierarchy.folding.scale(self.indices)
        self._starts = first_entries(self.ranks, len(indices))
        self.count = int(self._starts[-1])
        self.vacuum = slice(np.count_nonzero(tiers == 0))
        diagonal = self.indices[self.vacuum] % (tables.space.dimension + 1) == 0
        self.populations = np.flatnonzero(diagonal)

    def _locate(self, indices: Array, first: int = 0) -> Array:
        """Return `first` plus the place of each of `indices` in a vector, or −1 if it has none."""
        if not len(self.indices):
            return np.full(len(indices), -1)
        places = self._places[self._ascending.searchsorted(indices) % len(self.indices)]
        return np.where(self.indices[places] == indices, first + places, -1)

    def matrix(self) -> SplitMatrix:
        """Return 𝓛."""
        hierarchy = self._hierarchy
        first = self._starts[self.ranks.rank]
        local = scipy.sparse.csr_array((0, 0), dtype=complex)
        size = hierarchy.tables.elements
        if len(self.indices):
            local = hierarchy.tables.matrix(self.indices)
        local.data *= self._scales[local.indices] / self._scales.repeat(np.diff(local.indptr))
        entries = hierarchy.folding.entries()
        entries = Entries(*(array[entries.rows < size] for array in entries))
        _, rows, columns, values = hierarchy.boundary.incoming(
            entries, size, lambda indices: self._locate(indices, first)
        )
        columns, numbers = np.unique(columns, return_inverse=True)
        shape = len(self.indices), len(columns)
        remote = scipy.sparse.csr_array((values, (self._locate(rows), numbers)), shape)
        return SplitMatrix(self.ranks, self._starts, local, remote, columns)

    def vector(self, state: HierarchyState) -> Array:
        """Return the unknowns of a state on the rank's share."""
        return np.asarray(state.at(self.indices) / self._scales)

    def state(self, vector: Array) -> HierarchyState:
        """Return the state whose unknowns are `vector`, made exactly Hermitian if the seed is."""
        hierarchy = self._hierarchy
        folding = self._hierarchy.folding
        if folding.width == hierarchy.tables.elements:
            vector = (vector + vector[self._locate(folding.pairs(self.indices)[1])].conj()) / 2
        entries = self._ascending, (vector * self._scales)[self._places]
        return published(HierarchyState(hierarchy.equation, hierarchy.share, *entries), self.ranks)

    def weights(self, superoperator: Superoperator) -> Array:
        """Return the w for which w·x, summed over the ranks, is tr_S ⟨0|Sρ̃|0⟩."""
        share = self._hierarchy.share
        tables = self._hierarchy.tables
        functional = readout.expectation(superoperator, tables.space, share.partition.basis)
        _, _, indices, values = functional.within(share, tables.elements)
        weights = np.zeros(len(self.indices) + 1, dtype=complex)  # the last is for those unreached
        np.add.at(weights, self._locate(indices), values)
        return np.asarray(weights[:-1] * self._scales)
