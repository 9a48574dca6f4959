"""Truncations of HEOM that keep the auxiliary density operators (ADOs) by their importance.

A dissipaton of strength g and exponent γ relaxes the system at about the rate r = g²/(|γ| + g).
Each of its quanta makes an ADO less important by a factor w, which is r over the rate at which
the ADOs decay. Keeping the ADOs with Π w^n above a threshold gives each dissipaton a depth in
proportion to 1/|log w|. A bath that acts where the system hardly is, such as on a far site, brings
a further factor. That comes once for the bath, and is spread over two quanta.

This only orders the ADOs. What a truncation leaves out is always measured.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation
from dqme.compile.fock.basis import FockBasis
from dqme.compile.fock.depths import NamedDepth, named_depths
from dqme.compile.fock.tables import ROUND_OFF, FockTables
from dqme.compile.local.space import SystemSpace

_LEAST_GAIN = 2.0  # the factor that a tier gains even at strong coupling
_DEAREST = 4.0  # no dissipaton lags further behind, so that a poor estimate shows at a later level
_ALIKE = 1.1  # rates within this factor count as equal, so that round-off does not order them
_SLOW_TIERS = 8  # a tier gains less in a deep hierarchy, so each eight add one more to a step
_MOST_RANKS = 2**20  # of any cluster, whose memory a basis may be counted for
LEAST_GROWTH = 1.5
"""The least ratio of the ADOs of two levels. A smaller step may be too small to show an error."""
DEEPEST = 200
"""The greatest depth that is tried."""


class TruncationLevel(NamedTuple):
    """A value for the argument `depth`, its number of ADOs, and whether it cuts nothing off."""

    depth: NamedDepth
    nodes: int
    is_complete: bool

    @classmethod
    def of(cls, equation: Equation, depths: Mapping[str, float]) -> "TruncationLevel":
        """Return the level with these `depths` for the dissipatons, by name.

        Raises:
            TooLargeError: If no cluster could hold it.
        """
        depth = named_depths(equation, depths)
        basis = FockBasis(equation.dissipatons, None, depth, _MOST_RANKS)
        return cls(depth, basis.size, basis.is_complete)


def ladder(
    equation: Equation, least: int = 1, duration: float = np.inf, states: Array | None = None
) -> Iterator[TruncationLevel]:
    """Yield ever finer truncations, each of which gains about as much as the one before.

    The most important dissipaton gains a tier or more at each level. The first level is the
    uniform depth `least`, and the levels end when nothing is cut off, or at depth 200.

    Args:
        equation: The equation, with values for all symbols but the time.
        least: The depth that every dissipaton has at the first level.
        duration: The length of the run, within which a slow, weak dissipaton may not act.
        states: The reduced states of a coarse run, if the error is judged on the whole state.

    Raises:
        TooLargeError: In place of the first level that no cluster could hold.
    """
    costs = quantum_costs(equation, duration, states)
    deepest = least
    size = 0
    while deepest <= DEEPEST:
        depths = depths_by_cost(costs, deepest, least)
        level = TruncationLevel.of(equation, depths)
        if level.nodes >= LEAST_GROWTH * size or min(depths.values()) > least:
            size = level.nodes
            yield level
        if level.is_complete:
            return
        deepest = next_depth(deepest)


def next_depth(depth: int) -> int:
    """Return the greatest depth of the next level."""
    return depth + 1 + depth // _SLOW_TIERS


def depths_by_cost(costs: Mapping[str, float], deepest: int, least: int) -> dict[str, float]:
    """Return each dissipaton's depth, to two decimals, if one of cost 1 has the `deepest`."""
    return {name: max(least, np.ceil(100 * deepest / cost) / 100) for name, cost in costs.items()}


def quantum_costs(equation: Equation, duration: float, states: Array | None) -> dict[str, float]:
    """Return how many quanta of the most important dissipaton one quantum of each is worth."""
    if not equation.dissipatons:
        return {}
    basis = FockBasis(equation.dissipatons, None, 0)
    tables = FockTables(equation.rhs, SystemSpace(equation.system_modes), basis)
    strengths, bandwidth = coupling_strengths(tables)
    # A dissipaton that oscillates within the system's band may be in resonance with it.
    detunings = np.maximum(abs(tables.rates.imag) - bandwidth, 0)
    decays = np.hypot(tables.rates.real, detunings) + strengths + 1 / duration
    costs = np.ones(len(decays))
    if (is_known := strengths > 0).any():
        logarithms = _lost_importance(strengths[is_known], decays[is_known])
        parts = [logarithms]
        if states is not None and np.isfinite(states).all():
            activities = _activities(tables, states)[is_known]
            parts.append(np.log(activities.max() / activities) / 2)
        # Steps of a half keep similar dissipatons together, whose weights may nearly cancel.
        halves = np.floor(np.round(2 * np.array(parts) / logarithms.min(), 9)).sum(axis=0)
        costs[is_known] = np.minimum(halves / 2, _DEAREST)
    # The cheaper of two mirror images counts for both, or the state would not stay Hermitian.
    partners = {mode: image for mode, (image, _) in (equation.mirror() or {}).items()}
    named: dict[str, float] = {}
    for (mode, _), cost in zip(basis.slots, costs, strict=True):
        for name in (mode.name, partners.get(mode, mode).name):
            named[name] = min(float(cost), named.get(name, np.inf))
    return named


def _lost_importance(strengths: Array, decays: Array) -> Array:
    """Return |log w| for a quantum of each dissipaton."""
    rates = strengths**2 / decays
    leading_decay = decays[rates.argmax()]
    # Many weak dissipatons add up, so each answers for all that are no stronger.
    tails = np.array([rates[rates <= _ALIKE * rate].sum() for rate in rates])
    pooled_rates = tails / tails.max() * rates.max()
    gains = np.maximum(np.minimum(decays, leading_decay) / pooled_rates, 1)
    return np.asarray(np.log(_LEAST_GAIN * gains))


def _activities(tables: FockTables, states: Array) -> Array:
    """Return the norm of the part of `states` on which the terms of each slot act."""
    entries = tables.entries
    reached = abs(states).reshape(-1, tables.elements).max(axis=0)
    squares = abs(entries.values * reached[entries.columns]) ** 2
    norms = np.sqrt(np.bincount(entries.terms, squares, len(tables.ladders)))
    activities = np.full(len(tables.rates), ROUND_OFF)
    for monomial, norm, peak in zip(tables.ladders, norms, tables.peaks, strict=True):
        for slot, _, _ in monomial if norm else ():
            activities[slot] = max(activities[slot], norm / abs(peak))
    return activities


def coupling_strengths(tables: FockTables) -> tuple[Array, float]:
    """Return the strength g of each slot, and the width of the system's own spectrum.

    g is the geometric mean of the terms that create and absorb a quantum, whatever its scale. It
    is 0, for unknown, if the dissipaton also acts in terms of another form.
    """
    entries = tables.entries
    columns, inverse = np.unique(
        entries.terms * tables.elements + entries.columns, return_inverse=True
    )
    norms = np.zeros(len(tables.ladders))
    lengths = np.sqrt(np.bincount(inverse, abs(entries.values) ** 2))
    np.maximum.at(norms, columns // tables.elements, lengths)
    couplings = np.zeros((len(tables.rates), 2))
    bandwidth = 0.0
    is_linear = np.ones(len(tables.rates), dtype=bool)
    for monomial, norm in zip(tables.ladders, norms, strict=True):
        if not monomial:
            bandwidth += norm
        elif sum(p + q for _, p, q in monomial) == 1:
            couplings[monomial[0][:2]] += norm
        else:
            is_linear[[slot for slot, _, _ in monomial]] = False
    return np.sqrt(couplings.prod(axis=1)) * is_linear, bandwidth
