"""One rank's rows of the real Liouvillian."""

from functools import cached_property

import numpy as np

from dqme._support.jit import Array
from dqme._support.ranks import Ranks
from dqme.algebra import Equation
from dqme.backends.sparse.distributed.boundary import Boundary
from dqme.backends.sparse.distributed.halo import Halo, first_entries
from dqme.backends.sparse.operator.folding import Folding
from dqme.backends.sparse.operator.liouvillian import Liouvillian, compile_tables
from dqme.backends.sparse.operator.plan import real_matrices, with_halo
from dqme.backends.sparse.operator.space import thread_limit
from dqme.compile.fock import FockTables, HierarchyState


def is_doubled(equation: Equation, tables: FockTables, seed: HierarchyState, ranks: Ranks) -> bool:
    """Return whether the part of `seed` on any rank needs two real numbers for each entry."""
    return any(ranks.collect(Folding(equation, tables, [seed]).width > tables.elements))


class SharedLiouvillian(Liouvillian):
    """The `Liouvillian` of a rank's own ADOs, and the links that reach them from other ranks.

    Args:
        equation: The equation.
        seed: The initial state, `localised`.
        ranks: The ranks, which must all make one and use it in step.

    Attributes:
        halo: The entries that each product fetches.
    """

    is_whole = False

    def __init__(self, equation: Equation, seed: HierarchyState, ranks: Ranks) -> None:
        self._ranks = ranks
        tables = compile_tables(equation, seed.basis)
        doubled = is_doubled(equation, tables, seed, ranks)
        threads = min(thread_limit(), ranks.cores)
        super().__init__(
            equation, seed.basis, [seed], doubled=doubled, threads=threads, tables=tables
        )
        starts = first_entries(ranks, self.size)
        channels, rows, columns, values = self._incoming(starts[ranks.rank])
        del self._boundary
        fetched, columns = np.unique(columns, return_inverse=True)
        self.halo = Halo(ranks, starts, fetched)
        self.plan = with_halo(self.plan, channels, rows, columns, values)

    @cached_property
    def _boundary(self) -> Boundary:
        return Boundary(self.tables, self._ranks)

    def reach(self, coordinates: Array) -> Array:
        """Return, for each ADO and sector, whether the `coordinates` of any rank lead there."""
        return self._boundary.reach(self.sectors, self.sectors.seeded(coordinates))

    def _incoming(self, first: int) -> list[Array]:
        """Return the channel, row, column and value of the real entries from other ranks."""
        folding = self.folding
        locate = self.placement.locate
        entries = self.folding.entries()

        def own(coordinates: Array) -> Array:
            return np.where((places := locate(coordinates)) < 0, -1, first + places)

        def image(coordinates: Array) -> Array:
            ados, elements = np.divmod(coordinates, folding.width)
            return own(folding.ado_mirror[ados] * folding.width + folding.element_mirror[elements])

        parts = []
        for quadrature, is_mirrored, part in real_matrices(folding, entries, self.channels):
            number = image if is_mirrored else own
            terms, rows, *rest = self._boundary.incoming(part, folding.width, number)
            parts.append((self.channels[terms, quadrature], locate(rows), *rest))
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def fetch(self, x: Array) -> None:
        """Fill the plan's halo with the entries of x that other ranks hold."""
        self.halo.fetch(x, self.plan.halo)

    def total(self, values: Array) -> Array:
        """Return the sums of `values` over the ranks."""
        return np.asarray(self._ranks.total(values))
