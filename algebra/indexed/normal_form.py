"""The form in which equal terms with symbolic indices are written alike, so that they cancel."""

from collections.abc import Iterator
from itertools import chain, groupby, islice, permutations, product
from typing import Any

import sympy as sp

from dqme.algebra.indexed.contraction import contracted, tightened
from dqme.algebra.indexed.ordering import factor_type, normal_ordered, sort_key
from dqme.algebra.indexed.summands import ZERO, Summand, replaced, summed_index, written_out
from dqme.algebra.printing import RHO
from dqme.algebra.scalars import add, as_coefficient, is_plain, multiply, to_sympy

_MOST_LABELLINGS = 24  # beyond these, equal terms may stay apart, which is never wrong


def normal_form(term: Summand) -> Iterator[Summand]:
    """Yield `term` in normal order, with its deltas used up and its summed indices renamed."""
    pending = [term]
    while pending:
        term = tightened(pending.pop())
        if term.coefficient == 0:
            continue
        if not is_plain(term.coefficient) and term.coefficient.is_Add:
            parts = reversed(term.coefficient.args)
            pending += [term.changed(coefficient=as_coefficient(part)) for part in parts]
        elif shorter := contracted(term):
            pending += written_out(tightened(shorter))
        elif (ordered := normal_ordered(term.word)) != [(term.word, 1)]:
            pending += [
                term.changed(word=word, coefficient=multiply(term.coefficient, weight))
                for word, weight in reversed(ordered)
            ]
        else:
            yield _relabelled(_shifted(term)) if term.limits else term.changed(names=())


def _shifted(term: Summand) -> Summand:
    """Let each sum run over its lowest site: Σ_i c[i − 1]† c[i] becomes Σ_i c[i]† c[i + 1]."""
    for index in term.summed:
        offsets = [site - index for site in term.mode_indices if site.has(index)]
        if offsets and all(offset.is_Integer for offset in offsets) and (shift := min(offsets)):
            own = next(limit for limit in term.limits if limit[0] == index)
            place = term.limits.index(own)
            others = term.changed(limits=term.limits[:place] + term.limits[place + 1 :])
            term = replaced(others, {index: index - shift})
            moved = (index, add(own[1], int(shift)), add(own[2], int(shift)))
            term = term.changed(limits=(*term.limits[:place], moved, *term.limits[place:]))
    return term


def _roles(term: Summand) -> dict[sp.Symbol, tuple[Any, ...]]:
    """Describe each summed index without its name. One in another's limits comes before it."""
    arrays = to_sympy(term.coefficient).atoms(sp.Indexed)
    middle = term.word.index(RHO) if RHO in term.word else len(term.word)
    roles: dict[sp.Symbol, tuple[Any, ...]] = {}
    for index, first, last in reversed(term.limits):
        ends = sp.Tuple(to_sympy(first), to_sympy(last))
        depth = max((role[0] + 1 for outer, role in roles.items() if ends.has(outer)), default=0)
        factors = [
            (place > middle, factor_type(f), axis)
            for place, f in enumerate(term.word)
            if f is not RHO
            for axis, site in enumerate(f.mode.indices)
            if site.has(index)
        ]
        axes = [(a.name, axis) for a in arrays for axis, i in enumerate(a.indices) if i.has(index)]
        roles[index] = (depth, not factors, sorted(factors), sorted(axes))
    return roles


def _relabelled(term: Summand) -> Summand:
    """Number the summed indices by their roles, and settle ties by which spelling sorts first."""
    roles = _roles(term)
    ties = [list(group) for _, group in groupby(sorted(roles, key=roles.__getitem__), roles.get)]
    orders = product(*(islice(permutations(group), _MOST_LABELLINGS) for group in ties))
    best, *others = (
        _numbered(term, [*chain(*order)]) for order in islice(orders, _MOST_LABELLINGS)
    )
    if any(
        other[1:4] == best[1:4] and add(other.coefficient, best.coefficient) == 0
        for other in others
    ):
        return ZERO  # as for Σ_jk c[j] c[k]
    return min(best, *others, key=_spelling) if others else best


def _numbered(term: Summand, order: list[sp.Symbol]) -> Summand:
    """Give the summed indices the numbers of their places in `order`, the first being outermost."""
    limits = tuple(sorted(term.limits, key=lambda limit: -order.index(limit[0])))
    term = term.changed(limits=limits, names=tuple(term.names[i.dummy_index] for i in order))
    term = replaced(term, {index: summed_index(number) for number, index in enumerate(order)})
    ((word, sign),) = normal_ordered(term.word)
    return term.changed(word=word, coefficient=multiply(term.coefficient, sign))


def _spelling(term: Summand) -> tuple[Any, ...]:
    factors = [f for f in sp.Mul.make_args(to_sympy(term.coefficient)) if not f.is_number]
    ends = [to_sympy(end) for _, *both in term.limits for end in both]
    return (
        [sort_key(f) for f in term.word if f is not RHO],
        [sp.default_sort_key(end) for end in ends],
        sorted(map(sp.default_sort_key, term.conditions)),
        sorted(map(sp.default_sort_key, factors)),
    )
