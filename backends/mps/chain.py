"""The sites of the tensor train of an equation."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dqme.algebra import Equation, Factor, Kind, Mode
from dqme.backends.mps.ordering import ordered_modes
from dqme.backends.mps.sites import LocalProduct, Site, Slot
from dqme.compile.local.factors import Cutoff, mode_sizes
from dqme.compile.local.products import Product, driven_products

MOST_QUANTA = 100
"""Where a bosonic dissipaton without an `n_max` stops growing."""

_DISCOUNT = 1.5  # each quantum weighs this much less in the norm, since results are in the vacuum


class PlacedProduct(NamedTuple):
    """A number times a product on each of some sites, by ascending position."""

    coefficient: complex
    factors: list[tuple[int, LocalProduct]]


@dataclass(frozen=True)
class Chain:
    """The sites of a train. The fermions of each side share a Jordan-Wigner string along it.

    Attributes:
        sites: The sites, in order.
        scales: The train holds ρ̃ divided by this for each quantum in the slot of a dissipaton.
    """

    sites: tuple[Site, ...]
    scales: Mapping[Slot, complex]

    @cached_property
    def positions(self) -> dict[Mode, int]:
        """The site of each mode."""
        return {mode: i for i, site in enumerate(self.sites) for mode, _ in site.slots}

    @property
    def is_self_adjoint(self) -> bool:
        """Whether the basis is one in which a Hermitian ρ̃ is real."""
        return self.sites[0].phases is not None

    def place(self, product: Product) -> PlacedProduct:
        """Return `product` site by site, with its strings written out."""
        coefficient = complex(product.coefficient)
        factors: dict[Slot, Factor] = {}
        strings: set[Slot] = set()
        for monomial, is_bra in (product.ket, False), (product.bra, True):
            for factor in monomial:
                factors[factor.mode, is_bra] = factor
                coefficient *= self.scales.get((factor.mode, is_bra), 1) ** (factor.q - factor.p)
            odd = [self.positions[factor.mode] for factor in monomial if factor.is_odd]
            coefficient *= (-1) ** sum(a > b for i, a in enumerate(odd) for b in odd[i + 1 :])
            edges = [0] * (len(odd) % 2) + sorted(odd)
            for start, end in zip(edges[::2], edges[1::2], strict=True):
                strings |= {(s.mode, is_bra) for s in self.sites[start:end] if s.mode.is_fermionic}
        touched = sorted({self.positions[mode] for mode, _ in (*factors, *strings)}) or [0]
        return PlacedProduct(
            coefficient,
            [
                (i, tuple((factors.get(slot), slot in strings) for slot in self.sites[i].slots))
                for i in touched
            ],
        )


def chain_for(equation: Equation, n_max: Cutoff) -> Chain:
    """Return the chain that suits `equation`, with its bosonic dissipatons capped at `n_max`."""
    sizes = mode_sizes(equation.modes, MOST_QUANTA if n_max is None else n_max)
    mirror = equation.mirror()
    if mirror and any(sizes[mode] != sizes[partner] for mode, (partner, _) in mirror.items()):
        mirror = None
    scales, rates = _balance(equation)
    if mirror is not None:
        rates = {mode: value for mode, value in rates.items() if mode <= mirror[mode][0]}
    sites = []
    for mode in ordered_modes(equation.rhs, rates):
        partner, ratio = (mirror or {}).get(mode, (mode, 1))
        slots: tuple[Slot, ...] = ((mode, False), (mode, True))
        if mode.kind is Kind.BOSON_DISSIPATON:
            slots = tuple((each, False) for each in dict.fromkeys([mode, partner]))
        if mirror and mode.is_dissipaton and len(slots) == 2:
            scales[slots[1]] = scales[slots[0]] / abs(ratio)  # or the basis would not be unitary
        phases = None if mirror is None else (abs(ratio) / ratio,) * len(slots)
        sites.append(Site(slots, tuple(sizes[each] - 1 for each, _ in slots), phases))
    return Chain(tuple(sites), scales)


def _balance(equation: Equation) -> tuple[dict[Slot, complex], dict[Mode, float]]:
    """Return the scales that make raising and lowering about equally strong, and each |γ|.

    Truncation judges by the norm, which a careless scale would put all on one level.
    """
    raising: dict[Slot, float] = defaultdict(float)
    lowering: dict[Slot, float] = defaultdict(float)
    rates: dict[Mode, complex] = defaultdict(complex)
    for _, (value, ket, bra) in driven_products(equation.rhs):
        for monomial, is_bra in (ket, False), (bra, True):
            for f in monomial:
                if f.mode.is_dissipaton and f.p != f.q:
                    (raising if f.p > f.q else lowering)[f.mode, is_bra] += abs(value) ** 2
        if len(ket) == 1 and not bra and ket[0][1:] == (1, 1, False):
            rates[ket[0].mode] -= complex(value)
    scales: dict[Slot, complex] = {}
    for slot in ((mode, is_bra) for mode in equation.dissipatons for is_bra in (False, True)):
        if not slot[1] or slot[0].is_fermionic:
            up, down = raising[slot], lowering[slot]
            scales[slot] = _DISCOUNT * (up / down) ** 0.25 if up and down else 1.0
    return scales, {mode: abs(rates[mode]) for mode in equation.dissipatons}
