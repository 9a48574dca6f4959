"""The sites of the MPS of an equation."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import hypot, prod, sqrt
from typing import NamedTuple

from dqme.algebra import Equation, Kind, Mode, Superoperator
from dqme.backends.common.inputs import dimension
from dqme.backends.mps.ordering import ordered_modes
from dqme.backends.mps.sites import LocalProduct, Site, Slot
from dqme.compile.local.factors import Cutoff, mode_sizes
from dqme.compile.local.products import Product, driven_products

MOST_QUANTA = 100
"""Where a bosonic dissipaton without an `n_max` stops growing."""

LARGEST_MATRIX = 128
"""The most levels of a system whose whole reduced state is of interest."""

# Truncation goes by the norm, in which the countless long products of operators would outweigh the
# few short ones that are measured. So each operator in a product divides its weight by a discount.
_QUANTUM_DISCOUNT = 1.5
_SITE_DISCOUNT = 2.5
_FREE_DISCOUNT = 100.0  # without interactions, long products never act back on short ones
_MODERATE_COUPLING = 8.0  # about η/γ², above which the high levels of a dissipaton act back


class PlacedProduct(NamedTuple):
    """A number times a product on each of some sites, by ascending position."""

    coefficient: complex
    factors: list[tuple[int, LocalProduct]]


@dataclass(frozen=True)
class Chain:
    """The sites of an MPS. The fermions of both sides share one Jordan-Wigner string along it.

    A product of k fermion operators in ρ̃ then differs from the identity on k sites at most.

    Attributes:
        sites: The sites, in order.
        scales: The MPS holds ρ̃ divided by this for each quantum in the slot of a dissipaton.
        discount: By what each σ or c of the system divides the weight of a term of ρ̃.
    """

    sites: tuple[Site, ...]
    scales: Mapping[Slot, complex]
    discount: float

    @cached_property
    def positions(self) -> dict[Mode, int]:
        """The site of each mode."""
        return {mode: i for i, site in enumerate(self.sites) for mode, _ in site.slots}

    @property
    def is_self_adjoint(self) -> bool:
        """Whether the basis is one in which a Hermitian ρ̃ is real."""
        return self.sites[0].phases is not None

    @cached_property
    def _fermions(self) -> dict[Slot, int]:
        slots = (slot for site in self.sites if site.mode.is_fermionic for slot in site.slots)
        return {slot: i for i, slot in enumerate(slots)}

    def dilution(self, superoperator: Superoperator) -> float:
        """Return the most by which the discount shrinks a part of ρ̃ that `superoperator` reads."""
        counts = (
            sum(
                1 if f.mode.kind is Kind.SPIN else f.p + f.q
                for f in left + right
                if f.mode.kind in (Kind.SPIN, Kind.FERMION)
            )
            for left, right in superoperator.terms
        )
        return float(self.discount ** min(max(counts, default=0), 100))

    def place(self, product: Product, parity: int | None = None) -> PlacedProduct:
        """Return `product` site by site, with its strings written out.

        An odd operator on the bra has a string over the whole chain, unless the `parity` of the
        state that it will act on is given.
        """
        factors = {(f.mode, False): f for f in product.ket}
        factors |= {(f.mode, True): f for f in product.bra}
        scales = (self.scales.get(slot, 1) ** (f.q - f.p) for slot, f in factors.items())
        odd = [self._fermions[slot] for slot, factor in factors.items() if factor.is_odd]
        on_bra = [factor for factor in product.bra if factor.is_odd]
        swaps = sum(a > b for a, b in combinations(odd, 2))
        # On the bra, c† is that of the one string times the parity, and c is minus that.
        swaps += sum(factor.q for factor in on_bra) + len(on_bra) // 2
        coefficient = complex(product.coefficient) * prod(scales) * (-1) ** swaps
        edges = sorted(odd)
        fermions = list(self._fermions)
        if len(on_bra) % 2 and parity is None:
            edges.append(len(fermions))
        elif len(on_bra) % 2:
            coefficient *= parity or 1
        edges = [0] * (len(edges) % 2) + edges
        spans = zip(edges[::2], edges[1::2], strict=True)
        strings = {slot for start, end in spans for slot in fermions[start:end]}
        touched = sorted({self.positions[mode] for mode, _ in (*factors, *strings)}) or [0]
        return PlacedProduct(
            coefficient,
            [
                (i, tuple((factors.get(slot), slot in strings) for slot in self.sites[i].slots))
                for i in touched
            ],
        )


def chain_for(equation: Equation, n_max: Cutoff, is_stationary: bool = False) -> Chain:
    """Return the chain that suits `equation`, with its bosonic dissipatons capped at `n_max`.

    One that `is_stationary` suits linear solves, which a discount on slow fermionic dissipatons
    would make unstable.
    """
    sizes = mode_sizes(equation.modes, MOST_QUANTA if n_max is None else n_max)
    mirror = equation.mirror()
    if mirror and any(sizes[mode] != sizes[partner] for mode, (partner, _) in mirror.items()):
        mirror = None
    discount = _system_discount(equation)
    raising, lowering, rates = _strengths(equation)
    if mirror is not None:
        rates = {mode: value for mode, value in rates.items() if mode <= mirror[mode][0]}
    sites = []
    scales = {}
    for mode in ordered_modes(equation.rhs, rates):
        partner, ratio = (mirror or {}).get(mode, (mode, 1))
        slots: tuple[Slot, ...] = ((mode, False), (mode, True))
        if mode.kind is Kind.BOSON_DISSIPATON:
            slots = tuple((each, False) for each in dict.fromkeys([mode, partner]))
        own = discount
        if mode.is_dissipaton:
            own = discount if discount == _FREE_DISCOUNT else _QUANTUM_DISCOUNT
            if is_stationary and mode.is_fermionic and discount != _FREE_DISCOUNT:
                own = 1.0
            if not mode.is_fermionic and (coupling := raising[slots[0]] * lowering[slots[0]]):
                own **= min(1, _MODERATE_COUPLING * rates[mode] ** 2 / coupling)
            # Raising and lowering are made about equally strong, since truncation judges by the
            # norm, which a careless scale would put all on one level.
            for slot in slots:
                up = raising[slot]
                down = lowering[slot]
                scales[slot] = own * sqrt(up / down) if up and down else 1.0
            if mirror and len(slots) == 2:  # or the basis would not be unitary
                scales[slots[1]] = scales[slots[0]] / abs(ratio)
        phases = None if mirror is None else (abs(ratio) / ratio,) * len(slots)
        sites.append(Site(slots, tuple(sizes[each] - 1 for each, _ in slots), phases, own))
    return Chain(tuple(sites), scales, discount)


def _system_discount(equation: Equation) -> float:
    has_qubits = any(mode.kind in (Kind.SPIN, Kind.FERMION) for mode in equation.system_modes)
    if not has_qubits or dimension(equation) <= LARGEST_MATRIX:
        return 1.0
    is_free = all(mode.is_fermionic for mode in equation.modes) and all(
        sum(factor.p + factor.q for factor in left + right) <= 2
        for left, right in equation.rhs.terms
    )
    return _FREE_DISCOUNT if is_free else _SITE_DISCOUNT


def _strengths(
    equation: Equation,
) -> tuple[dict[Slot, float], dict[Slot, float], dict[Mode, float]]:
    """Return how strongly each slot of a dissipaton is raised and lowered, and each |γ|."""
    raising: dict[Slot, float] = defaultdict(float)
    lowering: dict[Slot, float] = defaultdict(float)
    rates: dict[Mode, complex] = defaultdict(complex)
    for _, (value, ket, bra) in driven_products(equation.rhs):
        for monomial, is_bra in (ket, False), (bra, True):
            for f in monomial:
                if f.mode.is_dissipaton and f.p != f.q:
                    sizes = raising if f.p > f.q else lowering
                    sizes[f.mode, is_bra] = hypot(sizes[f.mode, is_bra], abs(value))
        if len(ket) == 1 and not bra and ket[0][1:] == (1, 1, False):
            rates[ket[0].mode] -= complex(value)
    return raising, lowering, {mode: abs(rates[mode]) for mode in equation.dissipatons}
