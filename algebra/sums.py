"""Expressions with symbolic indices, such as Σ_k γ_k b†_k b_k ρ̃.

Whether b[j] and b[k] are one mode is unknown, so products stay in the order written. They are
normal-ordered when the indices have become numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, reduce
from itertools import product
from operator import mul
from typing import Any, NamedTuple, Self

import sympy as sp

from dqme.algebra.coefficients import Substitution, SumIndex, parameters, t
from dqme.algebra.expressions import (
    Expression,
    Operator,
    as_expression,
    check_word,
    merged_modes,
    rho,
    total,
)
from dqme.algebra.monomials import Factor
from dqme.algebra.printing import RHO, Limit, Term, Word
from dqme.algebra.scalars import (
    Coefficient,
    accumulate,
    as_coefficient,
    conjugate,
    is_number,
    is_plain,
    multiply,
    to_sympy,
)

_Key = tuple[Word, tuple[Limit, ...]]


class _Summand(NamedTuple):
    coefficient: Coefficient
    word: Word
    limits: tuple[Limit, ...]


class IndexedExpression(Expression[_Key]):
    """An operator or superoperator that holds a symbolic index or an unexpanded `Sum`."""

    _generality = 2

    @staticmethod
    def _word(key: _Key) -> Word:
        return key[0]

    @classmethod
    def _lift(cls, other: Expression[Any]) -> dict[_Key, Coefficient]:
        if isinstance(other, IndexedExpression):
            return other.terms
        return {(other._word(key), ()): value for key, value in other.terms.items()}

    @classmethod
    def _multiply(cls, first: Expression[Any], second: Expression[Any]) -> Any:
        terms: dict[_Key, Coefficient] = {}
        for a, b in product(_terms(first), _terms(second)):
            b = _apart(b, {index for index, _, _ in a.limits})
            word = (*a.word, *b.word)
            check_word(word)
            accumulate(terms, (word, b.limits + a.limits), multiply(a.coefficient, b.coefficient))
        return cls._trusted(terms, merged_modes([first, second]))

    @property
    def has_rho(self) -> bool:
        """Whether the expression acts on ρ."""
        return any(RHO in word for word, _ in self.terms)

    @property
    def free_symbols(self) -> set[sp.Expr]:
        """The symbols that have no value yet, apart from the time and the indices of sums."""
        summed = self._summed()
        symbols = (super().free_symbols | self._sizes()) - summed - {t}
        return {s.base if s.is_Indexed and s.free_symbols & summed else s for s in symbols}

    def _summed(self) -> set[sp.Symbol]:
        return {index for _, limits in self.terms for index, _, _ in limits}

    def _structure(self) -> list[sp.Expr]:
        """Return the indices of the modes and the limits of the sums."""
        parts = [to_sympy(end) for _, limits in self.terms for _, *ends in limits for end in ends]
        factors = (f for word, _ in self.terms for f in word if f is not RHO)
        return parts + [index for factor in factors for index in factor.mode.indices]

    def _sizes(self) -> set[sp.Expr]:
        return parameters(self._structure()) - self._summed()

    def dag(self) -> Self:
        """Return the adjoint."""
        terms = {
            (tuple(f if f is RHO else f.dag() for f in reversed(word)), limits): conjugate(value)
            for (word, limits), value in self.terms.items()
        }
        return IndexedExpression(terms, self.modes)  # type: ignore[return-value]

    def subs(self, mapping: Mapping[Any, Any]) -> Any:
        """Put in values, and expand every sum whose limits have become numbers."""
        substitute = Substitution(mapping)
        terms = (part for term in _terms(self) for part in _expand(term, substitute))
        return _collect(terms, self)

    def _is_zero(self) -> bool:
        # Sums have no cheap normal form. A term of d indices, shifted by up to s, shows every
        # pattern of equal and unequal indices by the size d + s + 1, so compare at each size.
        if not self.terms:
            return True
        conditions = sp.Tuple(*self.terms.values()).atoms(sp.Rel, sp.KroneckerDelta)
        parts = self._structure() + [c for c in conditions if c.has(*self._summed())]
        integers = [abs(n) for part in parts for n in part.atoms(sp.Integer)]
        shift = int(max(integers, default=0))
        depth = max(len(limits) for _, limits in self.terms)
        symbols = sorted(self._sizes(), key=str)
        sizes = range(shift, 2 * shift + depth + len(symbols) + 1)
        return all(
            self.subs(dict(zip(symbols, values, strict=True))) == 0
            for values in product(sizes, repeat=len(symbols))
        )

    def _printed_terms(self) -> Iterator[Term]:
        for term in _terms(self):
            taken = {symbol.name for symbol in self.free_symbols}
            names = {}
            for index, _, _ in reversed(term.limits):
                name = index.name
                while name in taken:
                    name += "'"
                taken.add(name)
                names[index] = sp.Symbol(name, **index.assumptions0)
            yield Term(*_replace(term, names))


def _terms(expression: Expression[Any]) -> list[_Summand]:
    return [_Summand(value, *key) for key, value in IndexedExpression._lift(expression).items()]


def _map(term: _Summand, change: Callable[[Coefficient], Coefficient]) -> _Summand:
    """Apply `change` to the coefficient, the indices of the modes and the limits."""
    coefficient = change(term.coefficient)
    if coefficient == 0:  # k·b[k − 1] at k = 0 is nothing, not a bad index
        return _Summand(0, (), ())
    word = tuple(
        f
        if f is RHO or not f.mode.indices
        else f._replace(mode=f.mode.member(tuple(map(change, f.mode.indices))))
        for f in term.word
    )
    limits = tuple(
        (change(index), change(first), change(last)) for index, first, last in term.limits
    )
    return _Summand(coefficient, word, limits)


def _replace(term: _Summand, rules: Mapping[sp.Expr, sp.Expr]) -> _Summand:
    return _map(term, lambda c: c if is_plain(c) else as_coefficient(c.xreplace(rules)))


def _apart(term: _Summand, taken: set[sp.Symbol]) -> _Summand:
    """Give new indices to the sums of `term` whose indices are `taken`."""
    clashes = [index for index, _, _ in term.limits if index in taken]
    return _replace(term, {index: _bound.__wrapped__(index) for index in clashes})


@cache
def _bound(index: sp.Symbol) -> SumIndex:
    """Return the private copy of `index` that a sum runs over, safe from `subs` and products."""
    return SumIndex(index.name, **(index.assumptions0 | {"integer": True}))


def _expand(term: _Summand, substitute: Substitution) -> Iterator[_Summand]:
    if term.limits:
        index, *ends = term.limits[-1]
        first, last = map(substitute, ends)
        if is_number(first) and is_number(last):
            if first % 1 or last % 1:
                raise ValueError(
                    f"a sum's limits must be whole numbers, but are {first} and {last}"
                )
            inner = term._replace(limits=term.limits[:-1])
            for value in range(int(first), int(last) + 1):
                yield from _expand(_replace(inner, {index: sp.Integer(value)}), substitute)
            return
    yield _map(term, substitute)


def _collect(summands: Iterable[_Summand], source: Expression[Any]) -> Any:
    """Add `summands` up, as a plain operator or superoperator if no index is left."""
    terms: dict[_Key, Coefficient] = {}
    for coefficient, word, limits in summands:
        accumulate(terms, (word, limits), coefficient)
    indexed = IndexedExpression(terms, source.modes)
    if indexed._structure():
        return indexed
    zero = Operator({}, source.modes) * (rho if source.has_rho else 1)
    products = (
        reduce(mul, (rho if f is RHO else from_factor(f) for f in word), value)
        for (word, _), value in terms.items()
    )
    return total([zero, *products])


def from_factor(factor: Factor) -> Any:
    """Return `factor` as an expression."""
    if factor.mode.indices:
        return IndexedExpression({((factor,), ()): 1})
    return Operator({(factor,): 1})


def Sum(summand: Any, *limits: tuple[sp.Symbol, Any, Any]) -> Any:
    """Return Σ_{k=first}^{last} summand, for operators and superoperators.

    As in `sympy.Sum`, both limits are included and the first index is the innermost. The sum
    expands as soon as its limits are numbers. It is empty if `last` is below `first`.

    Args:
        summand: An expression in members of families, `b[k]`, and of an `IndexedBase`.
        limits: One `(k, first, last)` for each index. The limits may hold symbols.
    """
    summand = as_expression(summand, "`summand`")
    terms = _terms(summand)
    if not limits:
        raise TypeError("`Sum` needs at least one (index, first, last)")
    for limit in limits:
        if not (
            isinstance(limit, tuple | list)
            and len(limit) == 3
            and isinstance(limit[0], sp.Symbol | sp.Idx)
        ):
            raise TypeError(f"a sum's limit must be (symbol, first, last), but is {limit!r}")
        index, ends = _bound(limit[0]), map(as_coefficient, limit[1:])
        outermost = (index, *ends)
        terms = [_replace(_apart(term, {index}), {limit[0]: index}) for term in terms]
        terms = [term._replace(limits=(*term.limits, outermost)) for term in terms]
    unchanged = Substitution({})
    return _collect((part for term in terms for part in _expand(term, unchanged)), summand)
