"""The generator as a real operator on what given states can reach."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import sympy as sp

from dqme._support.jit import Array
from dqme._support.memory import TooLargeError, require_memory
from dqme.algebra import Equation
from dqme.backends.common.drives import evaluator
from dqme.backends.sparse.operator import kernels
from dqme.backends.sparse.operator.folding import Folding
from dqme.backends.sparse.operator.placement import Placement
from dqme.backends.sparse.operator.plan import Plan, build_plan
from dqme.backends.sparse.operator.sectors import find_sectors, reach
from dqme.backends.sparse.operator.team import Team
from dqme.compile.fock import FockBasis, FockTables, HierarchyState
from dqme.compile.fock.basis import SMALLER
from dqme.compile.fock.readout import Functionals
from dqme.compile.local.cutoff import cut_off
from dqme.compile.local.space import SystemSpace

_BYTES_PER_UNKNOWN = 8 * 16  # the fewest vectors that a run holds


class Generator:
    """𝓛 in real coordinates, restricted to what `seeds` can reach.

    `vector` maps the real linear combinations of the seeds, and all that they evolve into, to real
    vectors R with dR/dt = LR. If the equation and the seeds are Hermitian, R has one number for
    each complex entry, and otherwise two. The dissipatons are rescaled so that the Euclidean norm
    of R suits all levels.

    Args:
        equation: The equation, with values for all symbols but the time.
        basis: The truncation.
        seeds: States on that basis, not all zero. They need not be Hermitian.

    Attributes:
        size: The length of R.
        tables: The complex generator, before rescaling and restriction.
        drives: The functions of time in the equation.

    Raises:
        ValueError: If the problem is too large for the memory.
    """

    def __init__(self, equation: Equation, basis: FockBasis, seeds: Iterable[HierarchyState]):
        seeds = list(seeds)
        self.equation = equation
        self.tables = tables = FockTables(
            cut_off(equation), SystemSpace(equation.system_modes), basis
        )
        self._folding = folding = Folding(equation, tables, seeds)
        entries = folding.entries()
        sectors = find_sectors(tables, folding, entries)
        seeded = np.concatenate([a for seed in seeds for a in folding.pairs(seed.indices)])
        if not any(mode.is_fermionic for mode in equation.dissipatons):
            # Every node then holds about what the seeds do, so the size is known before the search.
            self._require_room(
                basis.size * int(np.isin(sectors, sectors[seeded % folding.width]).sum())
            )
        reached = reach(tables, folding, entries, sectors, seeded)
        # Large stencils, as of a dense coupling, want many links to a block, to fill their bundles.
        sizes = np.bincount(entries.terms)
        is_dense = any(
            n > 4 * folding.width for n, b in zip(sizes, tables.ladders, strict=False) if b
        )
        placement = Placement(reached, sectors, folding.node_mirror, basis.levels, 256 * is_dense)
        self._placement = placement
        self.size = placement.size
        self._require_room(self.size)

        self.drives = list(dict.fromkeys(f for f in tables.functions if f != 1))
        channels = np.tile([0, -1], (len(tables.functions) + 1, 1))
        for term, function in enumerate(tables.functions):
            if function != 1:
                first = 1 + 2 * self.drives.index(function)
                channels[term] = first, -1 if sp.sympify(function).is_real else first + 1
        self.plan = build_plan(tables, folding, entries, placement, channels)
        self.work = self.plan.work()
        self.team = Team(len(placement.block_starts) - 1)

    @staticmethod
    def _require_room(unknowns: int) -> None:
        job = f"a hierarchy of {unknowns:,} unknowns"
        require_memory(_BYTES_PER_UNKNOWN * unknowns, job, SMALLER)
        if unknowns >= 2**32:
            raise TooLargeError(f"{job} is past the limit of 2³²; {SMALLER}")

    @cached_property
    def _drive_values(self) -> Any:
        return evaluator(self.drives)

    def amplitudes(self, time: float) -> Array:
        """Return 1, and then the real and the imaginary part of each drive at `time`."""
        return np.append(1.0, self._drive_values(time).view(float) if self.drives else [])

    def apply(self, vector: Array, time: float = 0.0) -> Array:
        """Return L(time)·`vector`, for a real vector."""
        if vector.shape != (self.size,) or np.iscomplexobj(vector):
            raise ValueError(f"`vector` must hold {self.size} real numbers")
        x, y = np.ascontiguousarray(vector, dtype=float), np.empty(self.size)
        self.multiply(self.plan, self.amplitudes(time), x, y)
        return y

    def multiply(self, plan: Plan, amplitudes: Array, x: Array, y: Array) -> None:
        """Set y = Lx, unchecked, for this generator's plan or one with another diagonal."""
        self.team.run(kernels.multiply, plan, amplitudes, x, y, work=self.work)

    def matrix(self, time: float = 0.0) -> Any:
        """Return L(time) as a real CSR matrix."""
        require_memory(256 * self.work, f"a sparse matrix of dimension {self.size:,}", SMALLER)
        return self.plan.matrix(self.amplitudes(time))

    def spread(self, values: Array) -> Array:
        """Return the one of `values` for its node, such as `basis.levels`, for each unknown."""
        return self._placement.spread(values)

    def indices(self) -> Array:
        """Return the indices of the complex entries within reach, ascending."""
        nodes, elements = np.divmod(self._placement.coordinates(), self._folding.width)
        size = self.tables.elements
        return np.asarray((nodes * size + elements)[elements < size])

    def _positions(self, indices: Array) -> tuple[Array, Array]:
        own, image = self._folding.pairs(indices)
        return self._placement.locate(own), self._placement.locate(image)

    def vector(self, state: HierarchyState) -> Array:
        """Return the real coordinates of a seed, or of a state that the seeds evolve into."""
        own, image = self._positions(state.indices)
        if (own < 0).any():
            raise ValueError("`state` must lie within reach of the generator's seeds")
        z, vector = state.values / self.scale(state.indices), np.zeros(self.size)
        vector[image] = z.real - z.imag
        vector[own] = z.real + z.imag
        return vector

    def state(self, vector: Array) -> HierarchyState:
        """Return the state whose real coordinates are `vector`."""
        indices = self.indices()
        own, image = self._positions(indices)
        values = ((1 + 1j) * vector[own] + (1 - 1j) * vector[image]) / 2
        values *= self.scale(indices)
        return HierarchyState(self.equation, self.tables.basis, indices, values)

    def weights(self, readouts: Iterable[Functionals]) -> Any:
        """Return the complex COO matrix W for which W·R is the values of `readouts`, stacked."""
        parts, count = [], 0
        for size, rows, indices, weights in readouts:
            weights = weights * self.scale(indices) / 2
            for places, phase in zip(self._positions(indices), (1 + 1j, 1 - 1j), strict=True):
                inside = places >= 0
                parts.append((phase * weights[inside], count + rows[inside], places[inside]))
            count += size
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.coo_array((values, (rows, columns)), shape=(count, self.size))

    def scale(self, indices: Array) -> Array:
        """Return by what the complex entries at `indices` are divided to balance them."""
        return self._folding.scale(indices)

    def workspace(self, count: int) -> Array:
        """Return `count` zero vectors, padded so that each begins on a cache line."""
        width = -(-self.size // 8) * 8
        require_memory(8 * count * width, f"a hierarchy of {self.size:,} unknowns", SMALLER)
        memory = np.zeros(count * width + 8)
        return memory[-memory.ctypes.data // 8 % 8 :][: count * width].reshape(count, width)
