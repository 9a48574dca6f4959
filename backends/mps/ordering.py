"""The order of the modes along an MPS: coupled modes close together, each bath by its site."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dqme.algebra import Mode, Monomial, Superoperator
from dqme.algebra.monomials import split_dissipatons


def ordered_modes(rhs: Superoperator, rates: Mapping[Mode, float]) -> list[Mode]:
    """Return the modes of `rhs` in the order of the MPS.

    Args:
        rhs: The right side of the equation.
        rates: The |γ| of the dissipatons to place. The fastest go nearest to the system: on a
            sub-Ohmic bath the opposite order needs nearly twice the bond dimension.
    """
    system = _system_order(rhs)
    position = {mode: i for i, mode in enumerate(system)}
    gaps: list[tuple[list[Mode], list[Mode]]] = [([], []) for _ in system]
    for couplings, bath in _baths(rhs, list(rates)):
        places = sorted({position[f.mode] for monomial in couplings for f in monomial}) or [0]
        home = places[len(places) // 2]
        before, after = gaps[home]
        bath.sort(key=lambda mode: -rates[mode])
        if len(system) > 1 and home in (0, len(system) - 1):
            (after if home else before).extend(bath)  # outwards, where it parts no neighbours
        else:
            (before if len(before) < len(after) else after).extend(bath)
    return [
        mode
        for site, (before, after) in zip(system, gaps, strict=True)
        for mode in (*reversed(before), site, *after)
    ]


def _system_order(rhs: Superoperator) -> list[Mode]:
    """Return the system's modes by name, unless another order makes the couplings shorter."""
    modes = [mode for mode in rhs.modes if not mode.is_dissipaton]
    number = {mode: i for i, mode in enumerate(modes)}
    terms = ({number[f.mode] for f in a + b if f.mode in number} for a, b in rhs.terms)
    links = {pair for term in terms for pair in combinations(sorted(term), 2)}
    if not links:
        return modes
    first, second = np.array(sorted(links)).T
    graph = scipy.sparse.csr_array((np.ones(len(links)), (first, second)), (len(modes),) * 2)
    order = reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
    place = np.argsort(order)
    is_shorter = ((place[first] - place[second]) ** 2).sum() < ((first - second) ** 2).sum()
    return [modes[i] for i in order] if is_shorter else modes


def _baths(
    rhs: Superoperator, dissipatons: Sequence[Mode]
) -> list[tuple[frozenset[Monomial], list[Mode]]]:
    """Group the dissipatons by the operators of the system that they couple to."""
    couplings: dict[Mode, set[Monomial]] = defaultdict(set)
    for sandwich in rhs.terms:
        (left, left_bath), (right, right_bath) = map(split_dissipatons, sandwich)
        for factor in left_bath + right_bath:
            couplings[factor.mode] |= {left, right} - {()}
    baths = defaultdict(list)
    for mode in dissipatons:
        baths[frozenset(couplings[mode])].append(mode)
    return list(baths.items())
