"""Kronecker deltas that collapse sums, and the conditions that the sums' limits leave behind."""

from collections.abc import Iterable
from contextlib import suppress

import sympy as sp

from dqme.algebra.indexed.ordering import kronecker_delta
from dqme.algebra.indexed.summands import ZERO, Summand, replaced
from dqme.algebra.printing import Limit
from dqme.algebra.scalars import as_coefficient, is_plain, multiply, to_sympy


def solved_for(unknown: sp.Expr, zero: sp.Expr) -> sp.Expr | None:
    """Return the value of `unknown` at which `zero` is 0, if that is ±`unknown` plus a rest."""
    slope = zero.coeff(unknown)
    if slope not in (1, -1):
        return None
    value = unknown - slope * zero
    return None if value.has(unknown) else value


def contracted(term: Summand) -> Summand | None:
    """Use one delta among the factors of the coefficient, or return `None` if none is of use."""
    if is_plain(term.coefficient):
        return None
    factors = sp.Mul.make_args(term.coefficient)
    for delta in (factor for factor in factors if isinstance(factor, sp.KroneckerDelta)):
        rest = term.changed(coefficient=as_coefficient(sp.Mul(*(f for f in factors if f != delta))))
        if (standard := kronecker_delta(*delta.args)) != delta:
            return rest.changed(coefficient=multiply(rest.coefficient, standard))
        zero = sp.expand(delta.args[0] - delta.args[1])
        # A delta may pick a site that does not exist, such as c[−1]. Then it stays as it is.
        with suppress(ValueError):
            if zero.has(*term.summed):
                if collapsed := _collapsed(rest, zero) or _collapsed_on_a_ring(rest, zero):
                    return collapsed
            elif (unified := _unified(rest, zero)) != rest:
                return unified.changed(coefficient=multiply(unified.coefficient, delta))
    return None


def _can_take(term: Summand, index: sp.Symbol, value: sp.Expr) -> bool:
    """Return whether the limits of the other sums allow `index` to be replaced by `value`."""
    inner = term.summed[: term.summed.index(index)]
    ends = sp.Tuple(*(to_sympy(end) for _, *both in term.limits for end in both))
    return not (value.has(*inner) and ends.has(index))


def _without_sum(term: Summand, index: sp.Symbol, conditions: Iterable[sp.Expr]) -> Summand:
    limits = tuple(limit for limit in term.limits if limit[0] != index)
    return term.changed(limits=limits, conditions=term.conditions | set(conditions))


def _collapsed(term: Summand, zero: sp.Expr) -> Summand | None:
    for index, first, last in term.limits:
        if (value := solved_for(index, zero)) is not None and _can_take(term, index, value):
            return replaced(
                _without_sum(term, index, (index - first, last - index)), {index: value}
            )
    return None


def _collapsed_on_a_ring(term: Summand, zero: sp.Expr) -> Summand | None:
    """Solve (i + a) mod N = k for an index i that goes once around the ring."""
    for index, first, last in term.limits:
        for remainder in zero.atoms(sp.Mod):
            dividend, length = remainder.args
            site = solved_for(remainder, zero)
            if site is None or site.has(index) or sp.expand(last - first + 1 - length) != 0:
                continue
            value = solved_for(index, dividend - site)
            if value is not None and _can_take(term, index, value):
                rules = {remainder: site, index: first + sp.Mod(value - first, length)}
                return replaced(_without_sum(term, index, (site, length - 1 - site)), rules)
    return None


def _unified(term: Summand, zero: sp.Expr) -> Summand:
    """Write what multiplies δ_jk with j alone, so that like terms meet."""
    symbols = (s for s in zero.free_symbols if not s.is_Indexed)
    symbol = max(symbols, key=sp.default_sort_key, default=None)
    if symbol is None or (value := solved_for(symbol, zero)) is None:
        return term
    return replaced(term, {symbol: value})


def _extreme(condition: sp.Expr, limits: Iterable[Limit], sign: int) -> sp.Expr:
    """Return the highest value that `condition` may take within the sums, or the lowest."""
    remainders = [(part, 0, part.args[1] - 1) for part in condition.atoms(sp.Mod)]
    for unknown, first, last in (*remainders, *limits):
        slope = condition.coeff(unknown)
        if slope.is_number and not (rest := condition - slope * unknown).has(unknown):
            condition = rest + slope * (last if slope * sign > 0 else first)
    return condition


def strongest(conditions: Iterable[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """Return the lowest constant c among the conditions x + c ≥ 0, for each x."""
    constants: dict[sp.Expr, sp.Expr] = {}
    for constant, form in (condition.as_coeff_Add() for condition in conditions):
        constants[form] = min(constant, constants.get(form, constant))
    return constants


def tightened(term: Summand) -> Summand:
    """Move conditions into the limits of the sums, and drop those that are settled."""
    if not term.conditions:
        return term
    constants = strongest(term.conditions)
    limits = list(term.limits)
    kept = set()
    for form, constant in constants.items():
        condition = form + constant
        lowest, highest = (_extreme(condition, limits, sign) for sign in (-1, 1))
        if constant + constants.get(-form, sp.oo) < 0 or (highest.is_number and highest < 0):
            return ZERO
        if not (lowest.is_number and lowest >= 0) and not _absorbed(condition, limits):
            kept.add(condition)
    return term.changed(limits=tuple(limits), conditions=frozenset(kept))


def _absorbed(condition: sp.Expr, limits: list[Limit]) -> bool:
    """Narrow one of `limits` to meet `condition`, if it is clear which of the two is narrower."""
    for place, (index, first, last) in enumerate(limits):
        if (end := solved_for(index, condition)) is not None:
            is_lower = condition.coeff(index) == 1
            excess = end - first if is_lower else last - end
            if excess.is_Integer and excess > 0:
                end = as_coefficient(end)
                limits[place] = (index, end, last) if is_lower else (index, first, end)
            if excess.is_Integer:
                return True
    return False
