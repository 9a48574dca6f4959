"""Real coordinates for a complex hierarchy.

Rescaling each dissipaton turns the hierarchy x into z, whose mirror symmetry reads
z[πa] = z[a]*. Then R = Re z + Im z holds all of z in half the numbers, and a Liouvillian L that
keeps the symmetry acts on R as Re L + (Im L)π. A hierarchy without the symmetry is given it, by
setting its complex conjugate beside it.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation
from dqme.algebra.symmetry import Mirror
from dqme.compile.fock import FockBasis, FockTables, HierarchyState
from dqme.compile.fock.tables import Entries

_HERMITIAN = 1e-12


class Folding:
    """The scales and the mirror π for an equation and the states that it will act on.

    An index here is ado·width + element. The width is d², or 2d² if the conjugate is beside it.

    Attributes:
        element_mirror: π of each element of an ADO.
    """

    def __init__(
        self,
        equation: Equation,
        tables: FockTables,
        seeds: list[HierarchyState],
        doubled: bool | None = None,
    ) -> None:
        self._tables = tables
        d = tables.space.dimension
        self._scales = _balancing_scales(tables)
        mirror = equation.mirror()
        self._partners = tables.basis.partners(mirror)
        _impose_mirror(mirror or {}, tables.basis, self._scales)
        self.element_mirror: Array = np.arange(d * d).reshape(d, d).T.ravel()
        if doubled is None and self._partners is not None:
            doubled = not all(map(self._is_hermitian, seeds))
        if doubled or self._partners is None:
            self._partners = None
            self.element_mirror = np.roll(np.arange(2 * d * d), d * d)

    def _mirrored(self, ados: Array) -> Array:
        basis = self._tables.basis
        return ados if self._partners is None else basis.moved(ados, basis, self._partners)

    @cached_property
    def ado_mirror(self) -> Array:
        """π of each ADO."""
        return self._mirrored(np.arange(self._tables.basis.size))

    def _by_ado(self, function: Callable[[Array], Array], ados: Array) -> Array:
        """Apply `function` to `ados`, or to the whole basis if that is shorter."""
        size = self._tables.basis.size
        return function(ados) if len(ados) < size else function(np.arange(size))[ados]

    @property
    def width(self) -> int:
        """The number of real coordinates of an ADO."""
        return len(self.element_mirror)

    def scale(self, indices: Array) -> Array:
        """Return x/z at `indices` of the complex hierarchy."""
        logarithms = partial(self._tables.basis.weigh, np.log(self._scales))
        return np.asarray(np.exp(self._by_ado(logarithms, indices // self._tables.elements)))

    def pairs(self, indices: Array) -> tuple[Array, Array]:
        """Return a and πa, which hold Re z + Im z and Re z − Im z, for complex `indices`."""
        ados, elements = np.divmod(indices, self._tables.elements)
        image = self._by_ado(self._mirrored, ados) * self.width + self.element_mirror[elements]
        return ados * self.width + elements, image

    def _is_hermitian(self, state: HierarchyState) -> bool:
        own, image = self.pairs(state.indices)
        z = state.values / self.scale(own)
        mirrored = state.at(image) / self.scale(image)
        return bool(abs(z - mirrored.conj()).max(initial=0) <= _HERMITIAN * abs(z).max(initial=0))

    def factors(self) -> Array:
        """Return what the scales multiply each term by."""
        factors = np.ones(len(self._tables.ladders), dtype=complex)
        for term, ladder in enumerate(self._tables.ladders):
            for slot, p, q in ladder:
                factors[term] *= self._scales[slot] ** (q - p)
        return factors

    def entries(self) -> Entries:
        """Return the system's matrices as they act on z, and last the identity times −i.

        That last term carries the imaginary parts of the decay rates.
        """
        tables = self._tables
        size = self._tables.elements
        factors = self.factors()
        entries = tables.entries
        scaled = entries._replace(values=entries.values * factors[entries.terms])
        diagonal = np.arange(size)
        rotation = (np.full(size, len(factors)), diagonal, diagonal, np.full(size, -1j))
        entries = Entries(*map(np.concatenate, zip(scaled, rotation, strict=True)))
        if self.width == size:
            return entries
        twin = (entries.terms, entries.rows + size, entries.columns + size, entries.values.conj())
        return Entries(*map(np.concatenate, zip(entries, twin, strict=True)))

    def times_i(self, entries: Entries) -> Array:
        """Return the values of `entries` for i times each term, which is −i in the conjugate."""
        return np.asarray(np.where(entries.rows < self._tables.elements, 1j, -1j) * entries.values)


def _balancing_scales(tables: FockTables) -> Array:
    """Return the scales at which each dissipaton is created and absorbed equally strongly.

    One norm then suits all levels, whatever scales the equation was written with. The phase makes
    the absorbing term imaginary, which leaves it half as many real entries.
    """
    strongest = np.zeros((len(tables.rates), 2), dtype=complex)
    for ladder, largest in zip(tables.ladders, tables.peaks, strict=True):
        if len(ladder) == 1 and ladder[0][1] + ladder[0][2] == 1:
            slot, creates, _ = ladder[0]
            strongest[slot, creates] = max(strongest[slot, creates], largest, key=abs)
    scales = np.ones(len(tables.rates), dtype=complex)
    for slot, (absorbing, creating) in enumerate(strongest):
        strength = np.sqrt(abs(absorbing * creating)) or abs(tables.rates[slot])
        if strength and (absorbing or creating):
            scales[slot] = 1j * strength / absorbing if absorbing else 1j * creating / strength
    return scales


def _impose_mirror(mirror: Mirror, basis: FockBasis, scales: Array) -> None:
    """Adjust `scales` so that the mirror needs none."""
    for mode, (other, factor) in mirror.items():
        slot = basis.slots[mode, False]
        partner = basis.slots[other, mode.is_fermionic]
        if slot == partner:
            scales[slot] = abs(scales[slot]) / np.sqrt(complex(factor))
        elif slot < partner:
            scales[partner] = scales[slot].conjugate() / complex(factor)
