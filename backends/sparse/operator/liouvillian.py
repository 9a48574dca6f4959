"""The Liouvillian as a real operator on what given states can reach."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import sympy as sp

from dqme._support.jit import Array
from dqme._support.memory import TooLargeError, require_memory
from dqme.algebra import Equation
from dqme.backends.sparse.operator.folding import Folding
from dqme.backends.sparse.operator.placement import Placement, Positions
from dqme.backends.sparse.operator.plan import Plan, build_plan
from dqme.backends.sparse.operator.sectors import Sectors
from dqme.backends.sparse.operator.space import thread_limit
from dqme.compile.fock import FockBasis, FockTables, HierarchyState
from dqme.compile.fock.basis import SMALLER
from dqme.compile.fock.readout import Functionals
from dqme.compile.local.cutoff import cut_off
from dqme.compile.local.space import SystemSpace

_BYTES_PER_UNKNOWN = 8 * 16  # the fewest vectors that a run holds
_DENSE_ROW = 4  # entries
_BUNDLED_ADOS = 256  # in a block


def compile_tables(equation: Equation, basis: FockBasis) -> FockTables:
    """Return the tables of the right side of `equation`."""
    return FockTables(cut_off(equation), SystemSpace(equation.system_modes), basis)


def has_dense_coupling(tables: FockTables) -> bool:
    """Return whether a term that changes the ADO has many entries in a row."""
    sizes = zip(np.bincount(tables.entries.terms), tables.ladders, strict=False)
    return any(size > _DENSE_ROW * tables.elements for size, ladder in sizes if ladder)


class Liouvillian:
    """𝓛 in real coordinates, restricted to what `seeds` can reach.

    `vector` maps the real linear combinations of the seeds, and all that they evolve into, to real
    vectors R with dR/dt = LR. If the equation and the seeds are Hermitian, R has one number for
    each complex entry, and otherwise two. The dissipatons are rescaled so that the Euclidean norm
    of R suits all levels.

    Args:
        equation: The equation, with values for all symbols but the time.
        basis: The truncation.
        seeds: States on that basis, not all zero. They need not be Hermitian.
        doubled: Whether R has two numbers for each entry. By default the seeds decide.
        threads: The most threads to use, by default `thread_limit()`.
        tables: Those of the equation on the basis, if they have been made.

    Attributes:
        size: The length of R.
        tables: The complex Liouvillian, before rescaling and restriction.
        drives: The functions of time in the equation.
        channels: For each term, the amplitudes that are its Re f and Im f, with −1 for zero.

    Raises:
        ValueError: If the problem is too large for the memory.
    """

    is_whole = True

    def __init__(
        self,
        equation: Equation,
        basis: FockBasis,
        seeds: Iterable[HierarchyState],
        *,
        doubled: bool | None = None,
        threads: int | None = None,
        tables: FockTables | None = None,
    ) -> None:
        seeds = list(seeds)
        self.equation = equation
        self.threads = threads or thread_limit()
        tables = tables or compile_tables(equation, basis)
        self.tables = tables
        self.folding = Folding(equation, tables, seeds, doubled)
        self.drives: Sequence[sp.Expr] = list(dict.fromkeys(f for f in tables.functions if f != 1))
        self.channels = np.tile([0, -1], (len(tables.functions) + 1, 1))
        for term, function in enumerate(tables.functions):
            if function != 1:
                self.channels[term] = np.array([1, 2]) + 2 * self.drives.index(function)
        self.placement, self.plan = self._arrange(seeds)
        self.size = self.placement.size

    def _arrange(self, seeds: list[HierarchyState]) -> tuple[Positions, Plan]:
        """Return where the coordinates lie that `seeds` can reach, and the product on those."""
        tables = self.tables
        folding = self.folding
        entries = self.folding.entries()
        self.sectors = Sectors(tables, folding, entries)
        pairs = [a for seed in seeds for a in folding.pairs(seed.indices)]
        seeded = np.concatenate([np.zeros(0, int), *pairs])
        labels = self.sectors.labels
        if not any(mode.is_fermionic for mode in self.equation.dissipatons):
            # Every ADO then holds about what the seeds do, so the size is known before the search.
            is_held = np.bincount(labels[seeded % folding.width], minlength=len(labels)) > 0
            self._require_room(tables.basis.size * int(is_held[labels].sum()))
        # Large stencils want many links to a block, to fill their bundles.
        links = _BUNDLED_ADOS * has_dense_coupling(tables)
        reached = self.reach(seeded)
        tiers = tables.basis.levels
        placement = Placement(reached, labels, folding.ado_mirror, tiers, links)
        self._require_room(placement.size)
        return placement, build_plan(tables, folding, entries, placement, self.channels)

    def reach(self, coordinates: Array) -> Array:
        """Return, for each ADO and sector, whether the real `coordinates` lead there."""
        reached = self.sectors.seeded(coordinates)
        self.sectors.flood(reached)
        return reached

    @staticmethod
    def _require_room(unknowns: int) -> None:
        job = f"a hierarchy of {unknowns:,} unknowns"
        require_memory(_BYTES_PER_UNKNOWN * unknowns, job, SMALLER)
        if unknowns >= 2**32:
            raise TooLargeError(f"{job} is past the limit of 2³²; {SMALLER}")

    def fetch(self, x: Array) -> None:
        """Fetch nothing, since this process holds all of x."""

    def total(self, values: Array) -> Array:
        """Return the sums of `values` over the processes that share the hierarchy: this one."""
        return values

    def indices(self) -> Array:
        """Return the indices of the complex entries within reach, ascending."""
        ados, elements = np.divmod(self.placement.coordinates(), self.folding.width)
        size = self.tables.elements
        return np.asarray((ados * size + elements)[elements < size])

    def positions(self, indices: Array) -> tuple[Array, Array]:
        """Return where Re z + Im z and Re z − Im z of complex entries lie, or −1 if nowhere."""
        own, image = self.folding.pairs(indices)
        return self.placement.locate(own), self.placement.locate(image)

    def vector(self, state: HierarchyState) -> Array:
        """Return the real coordinates of a seed, or of a state that the seeds evolve into."""
        own, image = self.positions(state.indices)
        if (own < 0).any():
            raise ValueError("`state` must lie within reach of the Liouvillian's seeds")
        z = state.values / self.scale(state.indices)
        vector = np.zeros(self.size)
        vector[image] = z.real - z.imag
        vector[own] = z.real + z.imag
        return vector

    def state(self, vector: Array) -> HierarchyState:
        """Return the state whose real coordinates are `vector`."""
        indices = self.indices()
        own, image = self.positions(indices)
        values = ((1 + 1j) * vector[own] + (1 - 1j) * vector[image]) / 2
        values *= self.scale(indices)
        return HierarchyState(self.equation, self.tables.basis, indices, values)

    def weights(self, readouts: Iterable[Functionals]) -> Any:
        """Return the complex COO matrix W for which W·R is the values of `readouts`, stacked."""
        parts = []
        count = 0
        for size, rows, indices, weights in readouts:
            weights = weights * self.scale(indices) / 2
            for places, phase in zip(self.positions(indices), (1 + 1j, 1 - 1j), strict=True):
                inside = places >= 0
                parts.append((phase * weights[inside], count + rows[inside], places[inside]))
            count += size
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.coo_array((values, (rows, columns)), shape=(count, self.size))

    def scale(self, indices: Array) -> Array:
        """Return by what the complex entries at `indices` are divided to balance them."""
        return self.folding.scale(indices)
