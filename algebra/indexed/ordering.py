"""The normal order of operators on modes that may or may not be the same.

Factors are sorted by what they are and then by their index, as in a Poincaré-Birkhoff-Witt basis.
Each exchange leaves a commutator behind, times the Kronecker delta that says the modes are one.
"""

import re
from functools import lru_cache
from math import prod
from typing import Any

import sympy as sp

from dqme.algebra.monomials import Expansion, Factor, Kind, Mode, Monomial, local_product
from dqme.algebra.printing import RHO, Word
from dqme.algebra.scalars import Coefficient, accumulate, multiply

_Family = tuple[bool, str, Kind, int, int]


@lru_cache(maxsize=4096)
def kronecker_delta(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """Return δ_ab for whole numbers, written in one way: δ(j + 1, k + 1) is δ(j, k)."""
    constant, rest = sp.expand(a - b).as_coeff_Add()
    divisor, rest = rest.primitive()
    if rest.is_number or not (divisor.is_Integer and constant.is_Integer):
        return sp.KroneckerDelta(a, b)
    if constant % divisor:
        return sp.S.Zero
    parts = (*sp.Add.make_args(rest), constant / divisor)
    positive = sp.Add(*(part for part in parts if not part.could_extract_minus_sign()))
    return sp.KroneckerDelta(positive, positive - sp.Add(*parts))


@lru_cache(maxsize=4096)
def _address(mode: Mode) -> tuple[_Family, tuple[sp.Expr, ...]]:
    """Return the family and the indices of a mode. The mode named c_3 is c[3]."""
    match = re.fullmatch(r"(.+?)((?:_(?:0|[1-9][0-9]*))*)", mode.name, re.DOTALL)
    assert match
    indices = (*map(sp.Integer, match[2].split("_")[1:]), *mode.indices)
    return (mode.is_dissipaton, match[1], mode.kind, mode.size, len(indices)), indices


def _is_ladder(factor: Factor) -> bool:
    return not factor.is_ketbra and factor.mode.kind is not Kind.SPIN


def factor_type(factor: Factor) -> tuple[Any, ...]:
    """Return what sorts `factor` before its index does. Factors of one type (anti)commute."""
    family = _address(factor.mode)[0]
    p = factor.p
    q = factor.q
    if not _is_ladder(factor):
        return False, False, family, 1, (not p, q) if family[2] is Kind.SPIN else (p, q)
    fermionic = factor.mode.is_fermionic
    return fermionic, fermionic and q > 0, family, 2 * (q > 0), ()


@lru_cache(maxsize=4096)
def sort_key(factor: Factor) -> tuple[Any, ...]:
    """Return the place of `factor` in the normal order."""
    indices = _address(factor.mode)[1]
    return factor_type(factor), tuple(map(sp.default_sort_key, indices)), factor.p, factor.q


def _split(factors: Monomial) -> Monomial:
    """Return `factors` with each a†^p a^q as two."""
    parts = (
        (f._replace(q=0), f._replace(p=0)) if f.p and f.q and _is_ladder(f) else (f,)
        for f in factors
    )
    return tuple(factor for part in parts for factor in part)


def _can_merge(first: Factor, second: Factor) -> bool:
    is_ordered = _is_ladder(first) and _is_ladder(second) and first.p and second.q
    return not is_ordered and _address(first.mode) == _address(second.mode)


def _on_one_mode(first: Factor, second: Factor, mode: Mode) -> Expansion:
    return local_product(first._replace(mode=mode), second._replace(mode=mode))


def _exchanged(first: Factor, second: Factor) -> Expansion:
    """Return first · second as ± second · first and the rest."""
    sign = -1 if first.is_odd and second.is_odd else 1
    family, ours = _address(first.mode)
    other, theirs = _address(second.mode)
    rest: dict[Monomial, Coefficient] = {}
    if family == other and (delta := prod(map(kronecker_delta, ours, theirs))) != 0:
        for pair, factor in (((first, second), delta), ((second, first), -sign * delta)):
            for monomial, weight in _on_one_mode(*pair, first.mode):
                accumulate(rest, monomial, multiply(weight, factor))
    return [((second, first), sign), *rest.items()]


def _next_step(factors: Monomial) -> tuple[int, Expansion] | None:
    """Return the place of two neighbours to rewrite, and what they equal."""
    for gap in range(1, len(factors)):
        for end in range(gap, len(factors)):
            if _can_merge(factors[end - gap], factors[end]):
                first, second = factors[end - 1 : end + 1]
                merged = gap == 1
                return end - 1, _on_one_mode(first, second, first.mode) if merged else _exchanged(
                    first, second
                )
    for place in range(len(factors) - 1):
        if sort_key(factors[place]) > sort_key(factors[place + 1]):
            return place, _exchanged(*factors[place : place + 2])
    return None


@lru_cache(maxsize=4096)
def _ordered(factors: Monomial) -> Expansion:
    pending: dict[Monomial, Coefficient] = {_split(factors): 1}
    done: dict[Monomial, Coefficient] = {}
    while pending:
        value = pending.pop(factors := next(iter(pending)))
        if (step := _next_step(factors)) is None:
            accumulate(done, factors, value)
            continue
        place, replacements = step
        for middle, weight in replacements:
            rewritten = factors[:place] + _split(middle) + factors[place + 2 :]
            accumulate(pending, rewritten, multiply(value, weight))
    return list(done.items())


def normal_ordered(word: Word) -> list[tuple[Word, Coefficient]]:
    """Return `word` as a sum of words in normal order, on each side of ρ."""
    if RHO not in word:
        return list(_ordered(word))
    middle = word.index(RHO)
    return [
        ((*left, RHO, *right), multiply(x, y))
        for left, x in _ordered(word[:middle])
        for right, y in _ordered(word[middle + 1 :])
    ]
