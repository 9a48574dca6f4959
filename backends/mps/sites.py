"""One site of an MPS: its basis, and the matrices of the factors that act on it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Factor, Kind, Mode
from dqme.algebra.monomials import local_entries

Slot = tuple[Mode, bool]
"""A mode on one side of ρ̃, with `True` for the bra."""

LocalProduct = tuple[tuple[Factor | None, bool], ...]
"""For each slot of a site, its factor and whether a Jordan-Wigner string passes over it."""


class Matrix(NamedTuple):
    """The entries of a sparse matrix. Those in one place add up."""

    rows: Array
    columns: Array
    values: Array


class _Basis(NamedTuple):
    """Fock state n has the `levels[n]`, and the `weights[n]` in the basis vectors `vectors[n]`.

    Its own components along those are the `duals[n]`.
    """

    levels: Array
    numbers: Array
    vectors: Array
    weights: Array
    duals: Array


@dataclass(frozen=True)
class Site:
    """The two sides of a mode, a bosonic dissipaton, or two of those with conjugate exponents.

    A site of bosonic dissipatons holds the states with at most `quanta` in all, fewest first. So
    it grows by padding. Other sites ignore `quanta`.

    Attributes:
        slots: What it holds.
        tops: The highest level that each slot may ever reach.
        phases: If given, the adjoint of ρ̃ reverses the slots, with this phase for each quantum.
            The basis is then self-adjoint, so that a Hermitian ρ̃ has real components.
        discount: By what each σ or c, or a dissipaton's quantum, divides the weight of a term.
    """

    slots: tuple[Slot, ...]
    tops: tuple[int, ...]
    phases: tuple[complex, ...] | None
    discount: float

    @cached_property
    def mode(self) -> Mode:
        """The mode of the first slot."""
        return self.slots[0][0]

    @cached_property
    def grows(self) -> bool:
        """Whether the site holds bosonic dissipatons."""
        return self.mode.kind is Kind.BOSON_DISSIPATON

    @property
    def identity(self) -> LocalProduct:
        """The product that leaves the site alone."""
        return ((None, False),) * len(self.slots)

    def _basis(self, quanta: int) -> _Basis:
        discount = 1.0 if self.mode.is_dissipaton else self.discount  # or it is in the scales
        quanta = quanta if self.grows else sum(self.tops)
        return _basis(self.mode.kind, self.tops, self.phases, discount, quanta)

    def levels(self, quanta: int) -> Array:
        """Return the level of each slot in each Fock state."""
        return self._basis(quanta).levels

    def size(self, quanta: int) -> int:
        """Return the number of basis vectors."""
        return len(self.levels(quanta))

    def matrix(self, product: LocalProduct, quanta: int) -> Matrix:
        """Return the matrix of `product` in the site's basis."""
        basis = self._basis(quanta)
        images = basis.levels.copy()
        values = np.ones(len(basis.levels), dtype=complex)
        for slot, (factor, has_string) in enumerate(product):
            levels = basis.levels[:, slot]
            size = basis.numbers.shape[slot]
            if has_string:
                values *= 1 - 2 * levels
            if factor is not None:
                image = np.zeros(size, int)
                weight = np.zeros(size, complex)
                for row, column, value in local_entries(factor, size):
                    image[column] = row
                    weight[column] = value
                images[:, slot] = image[levels]
                values *= weight[levels]
        rows = basis.numbers[tuple(images.T)]
        (columns,) = np.nonzero((rows >= 0) & (values != 0))
        rows = rows[columns]
        values = values[columns, None, None]
        values = basis.duals[rows, :, None] * values * basis.weights[columns, None, :]
        kept, i, j = values.nonzero()
        return Matrix(
            basis.vectors[rows[kept], i], basis.vectors[columns[kept], j], values[kept, i, j]
        )

    def to_fock(self, core: Array, quanta: int) -> Array:
        """Return a core with its middle index over the Fock states."""
        basis = self._basis(quanta)
        return np.asarray(np.einsum("anib,ni->anb", core[:, basis.vectors], basis.weights))

    def from_fock(self, core: Array, quanta: int) -> Array:
        """Return a core whose middle index is over the Fock states in the site's basis."""
        basis = self._basis(quanta)
        result = np.zeros(core.shape, dtype=complex)
        parts = core[:, :, None] * basis.duals[..., None]
        np.add.at(result.swapaxes(0, 1), basis.vectors, np.moveaxis(parts, 0, 2))
        return result

    def as_matrices(self, core: Array) -> Array:
        """Return the core of a mode of the system, indexed by bond, ket, bra and bond."""
        matrices = np.zeros((len(core), *[self.mode.size] * 2, core.shape[2]), dtype=complex)
        matrices[:, *self.levels(0).T] = self.to_fock(core, 0)
        return matrices

    def identity_block(self) -> Array:
        """Return the identity on a mode, or the vacuum, with an axis for each bond and slot."""
        if self.mode.is_dissipaton:
            return np.ones([1] * (len(self.slots) + 2))
        return np.eye(self.mode.size)[None, ..., None]

    def trace(self, quanta: int) -> Array:
        """Return the real vector that takes the trace of a mode, or the vacuum of a dissipaton."""
        trace = np.zeros(self.size(quanta))
        if self.mode.is_dissipaton:
            trace[0] = 1
        elif self.mode.kind in (Kind.SPIN, Kind.FERMION):
            trace[0] = np.sqrt(2)
        else:
            trace[np.equal(*self.levels(quanta).T)] = 1
        return trace

    @property
    def parities(self) -> Array:
        """(−1)^N of each basis vector, for the N fermions on both sides."""
        return np.array([1, -1, -1, 1] if self.mode.is_fermionic else [1])


@lru_cache(maxsize=1024)
def _basis(
    kind: Kind,
    tops: tuple[int, ...],
    phases: tuple[complex, ...] | None,
    discount: float,
    quanta: int,
) -> _Basis:
    shape = [min(top, quanta) + 1 for top in tops]
    levels = np.indices(shape).reshape(len(tops), -1).T
    totals = levels.sum(axis=1)
    levels = levels[np.argsort(totals, kind="stable")[: np.count_nonzero(totals <= quanta)]]
    own = np.arange(len(levels))
    numbers = np.full(shape, -1)
    numbers[tuple(levels.T)] = own
    image = own if phases is None else numbers[tuple(levels.T[::-1])]
    vectors = np.sort([own, image], axis=0).T
    phase = np.prod(np.array(phases or 1, dtype=complex) ** levels, axis=1)
    if phases and kind in (Kind.FERMION, Kind.FERMION_DISSIPATON):
        phase[1:3] *= 1j  # the adjoint reverses a product of 2k odd sites, which gives i^(2k)
    phase = phase[vectors[:, :1]]
    weights = np.select(
        [(own == image)[:, None], (own < image)[:, None]],
        [np.sqrt(phase) * [1, 0], np.array([1, 1j]) / np.sqrt(2)],
        phase * [1, -1j] / np.sqrt(2),
    )
    lengths = np.ones(len(own))
    if kind in (Kind.SPIN, Kind.FERMION):  # the identity and σz in place of the two projectors
        vectors[[0, 3]] = [0, 3]
        weights[[0, 3]] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        lengths = discount ** np.array([0, 1, 1, 2 if kind is Kind.FERMION else 1.0])
    return _Basis(
        levels, numbers, vectors, weights * lengths[vectors], weights.conj() / lengths[vectors]
    )
