"""The state of a whole hierarchy."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dqme._support.jit import Array
from dqme._support.ranks import current_ranks
from dqme.algebra import BathOperator, Equation, Factor, ObservableLike, Superoperator
from dqme.algebra.fields.operator import require_even_for_leads
from dqme.algebra.scalars import to_plain
from dqme.compile.fock import readout
from dqme.compile.fock.basis import FockBasis, Slot
from dqme.compile.fock.tables import FockTables
from dqme.compile.history import recorded
from dqme.compile.local.factors import named_cutoffs
from dqme.compile.local.space import SystemSpace
from dqme.compile.truncation import Truncation, in_brief

COMMON_LEVELS = 1
"""Every rank holds the tiers up to this one, besides its share of the others."""

MIXED = 1e-4
"""The least share of the squared norm that counts for a parity; a truncated MPS leaks less."""

_PIECE = 2**20  # entries in each array of a checkpoint, so that a rank can read its part alone


class Share(NamedTuple):
    """That a state is only the share of one `rank` among so many `ranks`."""

    rank: int
    ranks: int


@dataclass(frozen=True, eq=False, repr=False)
class HierarchyState:
    """The whole of ρ̃, the system together with its dissipatons. `solve` takes it as `rho0`.

    Attributes:
        equation: The equation whose modes and scales it is written in.
        basis: The truncated Fock basis of the dissipatons.
        indices: Where it may be non-zero, ascending, in the order of `sparse_matrix`.
        values: Its entries there.
        time: When a run reached it, if one did.
        tol: The tolerance of the search that found it, which runs from it then take too.
        share: After a run with `comm`, which rank's share this is. Every share has the reduced
            state and the first tier, and together they can start another run.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> equation = dqme.embed(s.x, dqme.BosonBath(s.z, [0.2], [1.0]))
        >>> state = dqme.solve(equation, [1, 0], [1], depth=4, keep_final_state=True).final_state
        >>> state.time, state.apply(s.x * dqme.rho * s.x).auxiliary().diagonal().real.round(2)
        (1.0, array([0.67, 0.33]))
    """

    equation: Equation
    basis: FockBasis
    indices: NDArray[np.int64]
    values: NDArray[np.complex128]
    time: float | None = field(default=None, kw_only=True)
    tol: float | None = field(default=None, kw_only=True)
    share: Share | None = field(default=None, kw_only=True)

    @classmethod
    def from_matrix(cls, equation: Equation, basis: FockBasis, matrix: Array) -> "HierarchyState":
        """Return any `matrix` on the system, with the dissipatons in the vacuum."""
        indices = np.flatnonzero(matrix)
        return cls(equation, basis, indices, matrix.ravel()[indices].astype(complex))

    @property
    def space(self) -> SystemSpace:
        """The Hilbert space of the system."""
        return SystemSpace(self.equation.system_modes)

    def auxiliary(self, superoperator: ObservableLike = 1) -> NDArray[np.complex128]:
        """Return ⟨0|Sρ̃|0⟩, a matrix on the system. By default it is the reduced state.

        Args:
            superoperator: S, written with `rho`, such as `b1 * b2 * rho`. An operator O stands
                for `O * rho`.

        Raises:
            ValueError: If it holds an unknown mode, or reaches beyond the truncation or the share.
        """
        space = self.space
        resolved = self._resolve(superoperator)
        weights = readout.auxiliary(resolved, space, self.basis)
        if self.share and not self._is_common(weights.indices).all():
            self.require_whole("an auxiliary operator with several dissipatons")
        elements = np.zeros(weights.size, dtype=complex)
        np.add.at(elements, weights.rows, weights.weights * self.at(weights.indices))
        return elements.reshape(space.dimension, space.dimension)

    def _resolve(self, superoperator: ObservableLike) -> Superoperator:
        if isinstance(superoperator, BathOperator):
            require_even_for_leads(superoperator, self.odd_share > MIXED)
        return self.equation.resolve(superoperator, static=True)

    def _is_common(self, indices: Array) -> Array:
        ados, inverse = np.unique(indices // self.space.dimension**2, return_inverse=True)
        levels = self.basis.weigh(np.ones(len(self.basis.slots)), ados).real
        return np.asarray(levels <= COMMON_LEVELS)[inverse]

    def require_whole(self, wanted: str) -> None:
        """Raise `ValueError` if this is only one rank's share, and so lacks what is `wanted`."""
        if self.share:
            raise ValueError(
                f"{wanted} needs the whole hierarchy, but this state is one share of "
                f"{self.share.ranks}: pass it to `solve` with the `comm` that it was found with"
            )

    @property
    def truncation(self) -> Truncation:
        """The truncation under which it was found."""
        return Truncation(named_cutoffs(self.basis.n_max), self.basis.depths)

    @property
    def odd_share(self) -> float:
        """The share of its squared norm that is odd in fermions, as all of c†ρ̃ is."""
        ados, elements = np.divmod(self.indices, self.space.dimension**2)
        fermions = self.basis.weigh(np.array([b.is_fermionic for b, _ in self.basis.slots]), ados)
        is_mixed = np.not_equal.outer(self.space.parity, self.space.parity).ravel()[elements]
        squares = np.bincount(is_mixed ^ (fermions.real % 2 == 1), abs(self.values) ** 2, 2)
        even, odd = current_ranks().total(squares.astype(float))
        return float(odd / (even + odd or 1))

    def is_density_matrix(self) -> bool:
        """Return whether the reduced state is Hermitian with trace 1, unlike that of c†ρ̃."""
        reduced = self.auxiliary()
        return bool(abs(reduced.trace() - 1) + abs(reduced - reduced.conj().T).max() < 1e-6)

    def distinct(self) -> tuple[Array, Array]:
        """Return the indices and values, without those that repeat the first rank's."""
        if not self.share or not self.share.rank:
            return self.indices, self.values
        kept = ~self._is_common(self.indices)
        return self.indices[kept], self.values[kept]

    def arrays(self) -> dict[str, Array]:
        """Return the numbers that a checkpoint stores, in pieces that can be read one by one."""
        columns = dict(zip(("indices", "values"), self.distinct(), strict=True))
        return {
            f"{name}_{first // _PIECE}": column[first : first + _PIECE]
            for name, column in columns.items()
            for first in range(0, len(column) + 1, _PIECE)
        }

    def at(self, indices: Array) -> NDArray[np.complex128]:
        """Return the entries at any `indices`."""
        if not len(self.indices):
            return np.zeros(len(indices), dtype=complex)
        places = np.searchsorted(self.indices, indices).clip(max=len(self.indices) - 1)
        return np.where(self.indices[places] == indices, self.values[places], 0)

    @recorded
    def apply(self, superoperator: ObservableLike) -> "HierarchyState":
        """Return Sρ̃, for S written with `rho`. An operator O stands for `O * rho`."""
        resolved = self._resolve(superoperator)
        tables = FockTables(resolved, self.space, self.basis)
        if any(tables.ladders):
            self.require_whole("acting on dissipatons")
        indices, values = tables.apply(self.indices, self.values)
        return replace(self, indices=indices, values=values)

    def on(self, basis: FockBasis) -> "HierarchyState":
        """Return the state under another truncation, without what that cuts off.

        Dissipatons that only `basis` has start in the vacuum.
        """
        if basis == self.basis:
            return replace(self, basis=basis)
        size = self.space.dimension**2
        old, inverse = np.unique(self.indices // size, return_inverse=True)
        ados = self.basis.moved(old, basis)[inverse]
        indices = ados * size + self.indices % size
        entries = indices[ados >= 0], self.values[ados >= 0]
        return HierarchyState(self.equation, basis, *entries, time=self.time, share=self.share)

    def rescaled_for(self, equation: Equation) -> "HierarchyState":
        """Return the state for an `equation` with these modes or more, which may be `rescaled`."""
        if equation is self.equation:
            return self
        ratios = np.array([scale_ratio(self.equation, equation, slot) for slot in self.basis.slots])
        logarithms = self.basis.weigh(np.log(ratios))[self.indices // self.space.dimension**2]
        return replace(self, equation=equation, values=self.values * np.exp(logarithms))

    def __repr__(self) -> str:
        size = f"{self.basis.size:,} auxiliary operators on {self.space}"
        limits = in_brief({**self.truncation.limits, "time": self.time})
        return f"HierarchyState({', '.join([size, *limits])})"


def scale_ratio(old: Equation, new: Equation, slot: Slot) -> complex:
    """Return the factor that a quantum in `slot` gains between two `rescaled` equations."""
    mode, is_right = slot
    lowering = ((), (Factor(mode, 1, 0),)) if is_right else ((Factor(mode, 0, 1),), ())
    before, after = (e.resolve(Superoperator({lowering: 1})).terms[lowering] for e in (old, new))
    return complex(to_plain(before) / to_plain(after))
