"""One term with symbolic indices: changing its symbols, and writing out its sums."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import NamedTuple

import sympy as sp

from dqme.algebra.coefficients import Substitution, SumIndex
from dqme.algebra.monomials import Monomial
from dqme.algebra.printing import RHO, Limit, Word
from dqme.algebra.scalars import (
    Coefficient,
    as_coefficient,
    is_number,
    is_plain,
    multiply,
    to_sympy,
)
from dqme.algebra.sizes import SYMBOLIC_COST, require_products, require_terms

Rules = Mapping[sp.Expr, sp.Expr]


class Summand(NamedTuple):
    """Σ_limits [conditions] coefficient · word.

    Attributes:
        limits: The sums, innermost first. Each runs over a `summed_index`.
        conditions: The term is 0 unless each of these expressions is at least 0.
        names: What the user called the `summed_index` of each number.
    """

    coefficient: Coefficient
    word: Word
    limits: tuple[Limit, ...] = ()
    conditions: frozenset[sp.Expr] = frozenset()
    names: tuple[str, ...] = ()

    @property
    def summed(self) -> list[sp.Symbol]:
        """The indices of the sums, innermost first."""
        return [index for index, _, _ in self.limits]

    @property
    def mode_indices(self) -> list[sp.Expr]:
        """The symbolic indices of the modes."""
        return [index for f in self.word if f is not RHO for index in f.mode.indices]

    @property
    def structure(self) -> list[sp.Expr]:
        """All that must become numbers before the term is a plain one."""
        ends = [to_sympy(end) for _, *both in self.limits for end in both]
        return [*ends, *self.conditions, *self.mode_indices]

    def changed(self, **fields: object) -> "Summand":
        """Return a copy with other `fields`."""
        return self._replace(**fields)  # type: ignore[arg-type]


ZERO = Summand(0, ())


@cache
def summed_index(number: int) -> SumIndex:
    """Return the private index of a term's sum, which is safe from `subs` and products."""
    return SumIndex(f"i{number}", dummy_index=number, integer=True)


def _mapped(term: Summand, change: Callable[[Coefficient], Coefficient]) -> Summand:
    """Apply `change` to all symbols. What a factor of 0 hides need not exist, like b[−1]."""
    conditions = [change(condition) for condition in term.conditions]
    if any(is_number(condition) and condition < 0 for condition in conditions):
        return ZERO
    if (coefficient := change(term.coefficient)) == 0:
        return ZERO
    word = tuple(
        f
        if f is RHO or not f.mode.indices
        else f._replace(mode=f.mode.member(tuple(map(change, f.mode.indices))))
        for f in term.word
    )
    limits = tuple((change(i), change(first), change(last)) for i, first, last in term.limits)
    open_conditions = frozenset(c for c in conditions if not is_number(c))
    return Summand(coefficient, word, limits, open_conditions, term.names)


def _put(value: Coefficient, rules: Rules) -> Coefficient:
    if is_plain(value) or not rules:
        return value
    if value.has(sp.Sum, sp.Product):  # these bind indices of their own
        bound = {i for series in value.atoms(sp.Sum, sp.Product) for i in series.variables}
        value = value.as_dummy() if sp.Tuple(*rules, *rules.values()).has(*bound) else value
    return as_coefficient(value.xreplace(rules))


def replaced(term: Summand, rules: Rules) -> Summand:
    """Return `term` with symbols replaced, all at once."""
    return _mapped(term, lambda value: _put(value, rules))


def sides(word: Word) -> tuple[Monomial, Monomial]:
    """Return the factors on the left of ρ, which are all if there is none, and on its right."""
    middle = word.index(RHO) if RHO in word else len(word)
    return word[:middle], word[middle + 1 :]  # type: ignore[return-value]


def around(outer: Word, inner: Word) -> Word:
    """Return `outer` with `inner` in the place of its ρ."""
    left, right = sides(outer)
    return (*left, *inner, *right)


def joined(first: Summand, second: Summand, join: Callable[[Word, Word], Word]) -> Summand:
    """Return the product of two terms, whose words `join` puts together."""
    if shift := len(first.names):
        second = replaced(second, {i: summed_index(i.dummy_index + shift) for i in second.summed})
    return Summand(
        multiply(first.coefficient, second.coefficient),
        join(first.word, second.word),
        second.limits + first.limits,
        first.conditions | second.conditions,
        first.names + second.names,
    )


def written_out(term: Summand, substitute: Substitution | None = None) -> Iterator[Summand]:
    """Put in values, and yield the terms of every sum whose limits are numbers."""
    change: Callable[..., Coefficient] = substitute or (lambda value: value)
    term = term._replace(limits=tuple((i, change(a), change(b)) for i, a, b in term.limits))
    if _numeric_sum(term.limits, {}):
        used = sp.Tuple(to_sympy(term.coefficient), *term.structure).free_symbols
        for index, first, last in term.limits:
            if index not in used and (values := _values(first, last)) is not None:
                term = term._replace(
                    coefficient=multiply(term.coefficient, max(values.stop - values.start, 0)),
                    limits=tuple(limit for limit in term.limits if limit[0] != index),
                )
        count = _count(term.limits, {})
        require_terms(count, "the sum", "keep its limit a symbol, or use fewer terms")
        require_products(SYMBOLIC_COST * count, f"the sum of {count:,} terms")
    for limits, rules in _points(term.limits, {}):
        # The limits have their values already, and must not get them twice.
        bare = _mapped(term._replace(limits=()), lambda v, r=rules: change(_put(v, r)))  # type: ignore[misc]
        if bare.coefficient != 0:
            yield bare._replace(
                limits=tuple((i, _put(a, rules), _put(b, rules)) for i, a, b in limits)
            )


def _values(first: Coefficient, last: Coefficient) -> range | None:
    if not (is_number(first) and is_number(last)):
        return None
    if first % 1 or last % 1:
        raise ValueError(f"a sum's limits must be whole numbers, but are {first} and {last}")
    return range(int(first), int(last) + 1)


def _numeric_sum(
    limits: tuple[Limit, ...], rules: Rules
) -> tuple[sp.Symbol, range, tuple[Limit, ...]] | None:
    """Return the index and the values of the outermost sum with numeric limits, and the rest."""
    for position, (index, first, last) in reversed(list(enumerate(limits))):
        if (values := _values(_put(first, rules), _put(last, rules))) is not None:
            return index, values, limits[:position] + limits[position + 1 :]
    return None


def _points(limits: tuple[Limit, ...], rules: Rules) -> Iterator[tuple[tuple[Limit, ...], Rules]]:
    """Yield the sums that stay symbolic, with each choice of values for the other indices."""
    if not (found := _numeric_sum(limits, rules)):
        yield limits, rules
        return
    index, values, rest = found
    for value in values:
        yield from _points(rest, {**rules, index: sp.Integer(value)})


def _count(limits: tuple[Limit, ...], rules: Rules) -> int:
    """Estimate how many `_points` there are, by Simpson's rule for each sum."""
    if not (found := _numeric_sum(limits, rules)):
        return 1
    index, values, rest = found
    if not values:
        return 1
    first = values[0]
    last = values[-1]
    if not sp.Tuple(*(to_sympy(end) for _, *ends in rest for end in ends)).has(index):
        return (last - first + 1) * _count(rest, rules)
    low, middle, high = (
        _count(rest, {**rules, index: sp.Integer(v)}) for v in (first, (first + last) // 2, last)
    )
    return (last - first + 1) * (low + 4 * middle + high) // 6
