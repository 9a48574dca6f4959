"""Compiled walks over a Fock basis, which is never stored: an ADO is its lexicographic index."""

from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array, lean_kernel, subroutine


class Counts(NamedTuple):
    """The occupations n with n_s ≤ caps[s] and Σ n_s·costs[s] ≤ B, for indexing them.

    With N_s(r) the number of ways to spend at most r on the slots after s, `totals[s, r]` is
    N_s(r) + N_s(r − costs[s]) + N_s(r − 2·costs[s]) + …, for each r from 0 to B.
    """

    totals: Array
    caps: Array
    costs: Array


@subroutine
def _index_of(counts: Counts, occupations: Array, following: Array, factors: Array) -> int:
    """Return the ADO of `occupations`.

    They are zero but in the slots of `factors`, and those that `following` names: its entry s is
    the first of them from s on.
    """
    totals = counts.totals
    ado = 0
    room = counts.totals.shape[1] - 1
    slot = 0
    i = 0
    while slot < len(occupations):
        slot = following[slot]
        if i < len(factors) and factors[i, 0] <= slot:
            slot = factors[i, 0]
            i += 1
        if slot < len(occupations):
            ado += totals[slot, room]
            room -= occupations[slot] * counts.costs[slot]
            ado -= totals[slot, room]
        slot += 1
    return ado


@subroutine
def _find_occupied(occupations: Array, following: Array) -> None:
    nearest = len(occupations)
    for slot in range(len(occupations) - 1, -1, -1):
        nearest = slot if occupations[slot] else nearest
        following[slot] = nearest


@subroutine
def _decode(counts: Counts, ado: int, occupations: Array) -> int:
    """Fill in the `occupations` of `ado`, and return what they leave of the budget."""
    totals = counts.totals
    room: int = totals.shape[1] - 1
    for slot in range(len(occupations)):
        count = 0
        cost = counts.costs[slot]
        whole = totals[slot, room]
        while cost <= room and whole - totals[slot, room - cost] <= ado:
            count += 1
            room -= cost
        ado -= whole - totals[slot, room]
        occupations[slot] = count
    return room


@lean_kernel
def weigh(counts: Counts, ados: Array, weights: Array, occupations: Array, sums: Array) -> None:
    """Add Σ_s n_s·weights[s] of each ADO to `sums`. `occupations` is room to work in."""
    for i in range(len(ados)):
        _decode(counts, ados[i], occupations)
        for slot in range(len(occupations)):
            if occupations[slot]:
                sums[i] += occupations[slot] * weights[slot]


@lean_kernel
def move(counts: Counts, other: Counts, origins: Array, work: Array, ados: Array) -> None:
    """Replace each ADO by its index in the `other` basis, or by −1 if that lacks it.

    Slot s there takes the occupation of slot `origins[s]` here, or none if that is −1.
    """
    old = work[0, : len(counts.caps)]
    new = work[1, : len(origins)]
    for i in range(len(ados)):
        _decode(counts, ados[i], old)
        room = other.totals.shape[1] - 1
        fits = True
        for slot in range(len(new)):
            new[slot] = old[origins[slot]] if origins[slot] >= 0 else 0
            room -= new[slot] * other.costs[slot]
            fits &= new[slot] <= other.caps[slot]
        _find_occupied(new, work[2])
        ados[i] = _index_of(other, new, work[2], work[:0]) if fits and room >= 0 else -1


@lean_kernel
def link(
    counts: Counts,
    ados: Array,
    string_starts: Array,
    factor_starts: Array,
    factors: Array,
    work: Array,
    starts: Array,
    terms: Array,
    targets: Array,
    weights: Array,
) -> None:
    """Apply every ladder monomial to each of `ados`, and list the results that are in the basis.

    A row of `factors` is (slot, p, q) for b†^p b^q. A fermionic slot carries a Jordan-Wigner
    string from `string_starts[slot]` on; that of a bosonic slot starts at itself, so is empty.
    """
    source = work[0]
    below = work[1]
    caps = counts.caps
    count = 0
    for number in range(len(ados)):
        unspent = _decode(counts, ados[number], source)
        tier = 0
        _find_occupied(source, work[2])
        for slot in range(len(caps)):
            below[slot] = tier
            tier += source[slot]
        for term in range(len(factor_starts) - 1):
            first = factor_starts[term]
            last = factor_starts[term + 1]
            room = unspent
            fits = True
            for i in range(first, last):
                slot = factors[i, 0]
                p = factors[i, 1]
                q = factors[i, 2]
                room -= (p - q) * counts.costs[slot]
                fits &= q <= source[slot] <= caps[slot] + q - p
            if not fits or room < 0:
                continue
            square = 1.0
            swaps = 0
            for i in range(first, last):
                slot = factors[i, 0]
                p = factors[i, 1]
                q = factors[i, 2]
                for _ in range(q):
                    square *= source[slot]
                    source[slot] -= 1
                for _ in range(p):
                    source[slot] += 1
                    square *= source[slot]
                swaps += (p + q) * (below[slot] - below[string_starts[slot]])
            terms[count] = term
            targets[count] = _index_of(counts, source, work[2], factors[first:last])
            weights[count] = np.sqrt(square) * (1 - 2 * (swaps & 1))
            count += 1
            for i in range(first, last):
                source[factors[i, 0]] += factors[i, 2] - factors[i, 1]
        starts[number + 1] = count
