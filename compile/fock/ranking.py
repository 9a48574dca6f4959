"""Compiled walks over a Fock basis, which is never stored: a node is its lexicographic rank.

`totals[s, r]` is Σ_{q ≤ r} (the number of ways to put at most q quanta in the slots after s).
"""

import numpy as np

from dqme._support.jit import Array, kernel, subroutine


@subroutine
def _rank(totals: Array, occupations: Array) -> int:
    node, room = 0, totals.shape[1] - 1
    for slot in range(len(occupations)):
        node += totals[slot, room] - totals[slot, room - occupations[slot]]
        room -= occupations[slot]
    return node


@subroutine
def _unrank(totals: Array, node: int, occupations: Array) -> None:
    room = totals.shape[1] - 1
    for slot in range(len(occupations)):
        count = 0
        while count < room and totals[slot, room] - totals[slot, room - count - 1] <= node:
            count += 1
        node -= totals[slot, room] - totals[slot, room - count]
        occupations[slot] = count
        room -= count


@kernel
def weigh(totals: Array, nodes: Array, weights: Array, occupations: Array, sums: Array) -> None:
    """Add Σ_s n_s·weights[s] of each node to `sums`. `occupations` is room to work in."""
    for i in range(len(nodes)):
        _unrank(totals, nodes[i], occupations)
        for slot in range(len(occupations)):
            if occupations[slot]:
                sums[i] += occupations[slot] * weights[slot]


@kernel
def move(
    totals: Array, new_totals: Array, new_caps: Array, origins: Array, work: Array, nodes: Array
) -> None:
    """Replace each node by its rank in a new basis, whose slot s is the old `origins[s]`, or −1."""
    old, new = work[0], work[1]
    for i in range(len(nodes)):
        _unrank(totals, nodes[i], old)
        room, fits = new_totals.shape[1] - 1, True
        for slot in range(len(new)):
            new[slot] = old[origins[slot]]
            room -= new[slot]
            fits &= new[slot] <= new_caps[slot]
        nodes[i] = _rank(new_totals, new) if fits and room >= 0 else -1


@kernel
def link(
    totals: Array,
    caps: Array,
    string_starts: Array,
    factor_starts: Array,
    factors: Array,
    work: Array,
    starts: Array,
    terms: Array,
    targets: Array,
    weights: Array,
) -> None:
    """Apply every ladder monomial to every node, and list the results that are in the basis.

    A row of `factors` is (slot, p, q) for b†^p b^q. A fermionic slot carries a Jordan-Wigner
    string from `string_starts[slot]` on; that of a bosonic slot starts at itself, so is empty.
    """
    source, below = work[0], work[1]
    count = 0
    for node in range(len(starts) - 1):
        _unrank(totals, node, source)
        level = 0
        for slot in range(len(caps)):
            below[slot] = level
            level += source[slot]
        for term in range(len(factor_starts) - 1):
            first, last = factor_starts[term], factor_starts[term + 1]
            room, fits = totals.shape[1] - 1 - level, True
            for i in range(first, last):
                slot, p, q = factors[i, 0], factors[i, 1], factors[i, 2]
                room -= p - q
                fits &= q <= source[slot] <= caps[slot] + q - p
            if not fits or room < 0:
                continue
            square, swaps = 1.0, 0
            for i in range(first, last):
                slot, p, q = factors[i, 0], factors[i, 1], factors[i, 2]
                for _ in range(q):
                    square *= source[slot]
                    source[slot] -= 1
                for _ in range(p):
                    source[slot] += 1
                    square *= source[slot]
                swaps += (p + q) * (below[slot] - below[string_starts[slot]])
            terms[count], targets[count] = term, _rank(totals, source)
            weights[count] = np.sqrt(square) * (1 - 2 * (swaps & 1))
            count += 1
            for i in range(first, last):
                source[factors[i, 0]] += factors[i, 2] - factors[i, 1]
        starts[node + 1] = count
