"""One rank's rows of the real generator."""

from functools import cached_property

import numpy as np
from numba import uint64

from dqme._support.jit import Array, lean_kernel
from dqme._support.ranks import Ranks
from dqme.algebra import Equation
from dqme.backends.sparse.distributed.boundary import Boundary
from dqme.backends.sparse.distributed.halo import Halo, first_entries
from dqme.backends.sparse.operator.folding import Folding
from dqme.backends.sparse.operator.generator import Generator, compile_tables
from dqme.backends.sparse.operator.space import thread_limit
from dqme.compile.fock import FockTables, HierarchyState
from dqme.compile.fock.tables import ROUND_OFF, Entries


def is_doubled(equation: Equation, tables: FockTables, seed: HierarchyState, ranks: Ranks) -> bool:
    """Return whether the part of `seed` on any rank needs two real numbers for each entry."""
    return any(ranks.collect(Folding(equation, tables, [seed]).width > tables.elements))


class SharedGenerator(Generator):
    """The `Generator` of a rank's own nodes, and the links that reach them from other ranks.

    Args:
        equation: The equation.
        seed: The initial state, `localised`.
        ranks: The ranks, which must all make one and use it in step.

    Attributes:
        halo: The entries that each product fetches.
    """

    is_whole = False

    def __init__(self, equation: Equation, seed: HierarchyState, ranks: Ranks) -> None:
        self._ranks, tables = ranks, compile_tables(equation, seed.basis)
        doubled = is_doubled(equation, tables, seed, ranks)
        threads = min(thread_limit(), ranks.cores)
        super().__init__(
            equation, seed.basis, [seed], doubled=doubled, threads=threads, tables=tables
        )
        starts = first_entries(ranks, self.size)
        channels, rows, columns, values = self._incoming(starts[ranks.rank])
        del self._boundary
        fetched, columns = np.unique(columns, return_inverse=True)
        self.halo, order = Halo(ranks, starts, fetched), np.lexsort((rows, channels))
        self._cuts = channels[order].searchsorted(np.arange(2 * len(self.drives) + 2))
        self._places = np.column_stack([rows[order], columns[order]]).astype(np.uint32)
        self._values = values[order]

    @cached_property
    def _boundary(self) -> Boundary:
        return Boundary(self.tables, self._ranks)

    def reach(self, coordinates: Array) -> Array:
        """Return, for each node and sector, whether the `coordinates` of any rank lead there."""
        return self._boundary.reach(self.sectors, self.sectors.seeded(coordinates))

    def _incoming(self, first: int) -> list[Array]:
        """Return the channel, row, column and value of the real entries from other ranks."""
        folding, locate, entries = self.folding, self.placement.locate, self.folding.entries()

        def own(coordinates: Array) -> Array:
            return np.where((places := locate(coordinates)) < 0, -1, first + places)

        def image(coordinates: Array) -> Array:
            nodes, elements = np.divmod(coordinates, folding.width)
            return own(
                folding.node_mirror[nodes] * folding.width + folding.element_mirror[elements]
            )

        # As in the plan, f·S is Re f·S + Im f·iS, and each such M acts as Re M + (Im M)π.
        parts = []
        for channels, values in zip(
            self.channels.T, (entries.values, 1j * entries.values), strict=True
        ):
            for number, real in ((own, values.real), (image, values.imag)):
                kept = (channels[entries.terms] >= 0) & (abs(real) > ROUND_OFF * abs(values))
                part = Entries(*(array[kept] for array in (*entries[:3], real)))
                terms, rows, *rest = self._boundary.incoming(part, folding.width, number)
                parts.append((channels[terms], locate(rows), *rest))
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def multiply(self, amplitudes: Array, x: Array, y: Array) -> None:
        """Set this rank's part of y = Lx."""
        fetched = self.halo.fetch(x)
        super().multiply(amplitudes, x, y)
        _add(self._cuts, self._places, self._values, amplitudes, fetched, y)

    def total(self, values: Array) -> Array:
        """Return the sums of `values` over the ranks."""
        return np.asarray(self._ranks.total(values))


@lean_kernel
def _add(cuts: Array, places: Array, values: Array, amplitudes: Array, x: Array, y: Array) -> None:
    for channel in range(len(amplitudes)):
        for k in range(uint64(cuts[channel]), uint64(cuts[channel + 1])):
            y[places[k, 0]] += amplitudes[channel] * values[k] * x[places[k, 1]]
