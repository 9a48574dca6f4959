"""Truncations that keep the nodes of a hierarchy by their importance.

A dissipaton of strength g and exponent γ relaxes the system at about the rate r = g²/(|γ| + g).
Each of its quanta makes a node less important by a factor w, which is r over the rate at which
the nodes decay. Keeping the nodes with Π w^n above a threshold gives each dissipaton a depth in
proportion to 1/|log w|. A bath that acts where the system hardly is, such as on a far site, brings
a further factor. That comes once for the bath, and is spread over two quanta.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation
from dqme.compile.fock.basis import FockBasis
from dqme.compile.fock.depths import NamedDepth, named_depths
from dqme.compile.fock.tables import ROUND_OFF, FockTables
from dqme.compile.local.space import SystemSpace

_LEAST_GAIN = 2.0  # the factor that a level gains even at strong coupling
_DEAREST = 4.0  # no dissipaton lags further behind, so that a poor estimate shows on a later rung
_LEAST_GROWTH = 1.5
DEEPEST = 200
_MOST_RANKS = 2**20


class Rung(NamedTuple):
    """A value for the argument `depth`, its number of `nodes`, and whether it cuts nothing off."""

    depth: NamedDepth
    nodes: int
    is_complete: bool


def ladder(
    equation: Equation, least: int = 1, duration: float = np.inf, states: Array | None = None
) -> Iterator[Rung]:
    """Yield ever finer truncations, each of which gains about as much as the one before.

    The most important dissipaton gains a level or more on each rung. The first rung is the
    uniform depth `least`, and the ladder ends when nothing is cut off, or at depth 200.

    Args:
        equation: The equation, with values for all symbols but the time.
        least: The depth that every dissipaton has on the first rung.
        duration: The length of the run, within which a slow, weak dissipaton may not act.
        states: The reduced states of a coarse run, if the error is judged on the whole state.

    Raises:
        TooLargeError: In place of the first rung that no cluster could hold.
    """
    costs = _quantum_costs(equation, duration, states)
    deepest = least
    nodes = 0
    while deepest <= DEEPEST:
        depths = {name: max(least, np.ceil(100 * deepest / c) / 100) for name, c in costs.items()}
        depth = named_depths(equation, depths)
        basis = FockBasis(equation.dissipatons, None, depth, _MOST_RANKS)
        # While some dissipatons wait at `least`, a rung may add too little to show an error.
        if basis.size >= _LEAST_GROWTH * nodes or min(depths.values()) > least:
            nodes = basis.size
            yield Rung(depth, nodes, basis.is_complete)
        if basis.is_complete:
            return
        deepest = next_depth(deepest)


def next_depth(depth: int) -> int:
    """Return the greatest depth on the next rung. A level gains less in a deep hierarchy."""
    return depth + 1 + depth // 8


def _quantum_costs(equation: Equation, duration: float, states: Array | None) -> dict[str, float]:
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
        rates = strengths[is_known] ** 2 / decays[is_known]
        decays = decays[is_known]
        # Many weak dissipatons add up, so each answers for all that are no stronger.
        tails = np.array([rates[rates <= 1.1 * rate].sum() for rate in rates])
        rates, leading = tails / tails.max() * rates.max(), decays[rates.argmax()]
        logarithms = np.log(_LEAST_GAIN * np.maximum(np.minimum(decays, leading) / rates, 1))
        parts = [logarithms]
        if states is not None and np.isfinite(states).all():
            activities = _activities(tables, states)[is_known]
            parts.append(np.log(activities.max() / activities) / 2)
        # Coarse steps keep similar dissipatons together, whose weights may nearly cancel.
        steps = np.floor(2 * np.array(parts) / logarithms.min() + 1e-9).sum(axis=0)
        costs[is_known] = np.minimum(steps / 2, _DEAREST)
    # The cheaper of two mirror images counts for both, or the state would not stay Hermitian.
    partners = {mode: image for mode, (image, _) in (equation.mirror() or {}).items()}
    named: dict[str, float] = {}
    for (mode, _), cost in zip(basis.slots, costs, strict=True):
        for name in (mode.name, partners.get(mode, mode).name):
            named[name] = min(float(cost), named.get(name, np.inf))
    return named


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
