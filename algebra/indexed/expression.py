"""Operators and superoperators that hold symbolic indices, and `Sum`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from operator import add, mul
from typing import Any, NoReturn, Self

import sympy as sp

from dqme._support.checks import listed
from dqme.algebra.coefficients import Substitution, SumIndex, SymbolValues, parameters, t
from dqme.algebra.expressions import (
    Expression,
    Operator,
    OperatorLike,
    as_expression,
    check_word,
    merged_modes,
    rho,
    total,
)
from dqme.algebra.indexed.contraction import solved_for, strongest
from dqme.algebra.indexed.normal_form import normal_form
from dqme.algebra.indexed.summands import Summand, joined, replaced, summed_index, written_out
from dqme.algebra.monomials import Factor, Mode
from dqme.algebra.printing import RHO, Bound, Limit, Term, Word
from dqme.algebra.scalars import (
    Coefficient,
    ScalarLike,
    accumulate,
    as_coefficient,
    conjugate,
    to_sympy,
    vanishes,
)
from dqme.algebra.sizes import SYMBOLIC_COST, require_products


@dataclass(frozen=True)
class _Key:
    """A `Summand` without its coefficient. What its indices are called makes no difference."""

    word: Word
    limits: tuple[Limit, ...] = ()
    conditions: frozenset[sp.Expr] = frozenset()
    names: tuple[str, ...] = field(default=(), compare=False)


class IndexedExpression(Expression[_Key]):
    """An operator or superoperator that holds a symbolic index or an unexpanded `Sum`.

    Its terms are in normal order, with Kronecker deltas where indices may be equal. A sum that a
    delta has collapsed leaves the condition that the index lies within its limits.
    """

    _generality = 2
    _pair_cost = 25 * SYMBOLIC_COST

    @staticmethod
    def _word(key: _Key) -> Word:
        return key.word

    @classmethod
    def _trusted(cls, terms: dict[_Key, Coefficient], modes: dict[str, Mode]) -> Any:
        expression = super()._trusted(terms, modes)
        if any(term.structure or _deltas(term) for term in summands(expression)):
            return expression
        return _plain(summands(expression), modes.values())

    @classmethod
    def _lift(cls, other: Expression[Any]) -> dict[_Key, Coefficient]:
        return other.terms if isinstance(other, IndexedExpression) else _normal(summands(other))

    @classmethod
    def _multiply(cls, first: Expression[Any], second: Expression[Any]) -> Any:
        terms = [joined(a, b, add) for a, b in product(summands(first), summands(second))]
        for term in terms:
            check_word(term.word)
        return cls._trusted(_normal(terms), merged_modes([first, second]))

    @property
    def has_rho(self) -> bool:
        """Whether the expression acts on ρ."""
        return any(RHO in key.word for key in self.terms)

    @property
    def free_symbols(self) -> set[sp.Expr]:
        """The symbols that have no value yet, apart from the time and the indices of sums."""
        structure = (part for term in summands(self) for part in term.structure)
        symbols = parameters([*self.terms.values(), *structure]) - {t}
        free = (s for s in symbols if not isinstance(s, SumIndex))
        return {s.base if s.is_Indexed and s.has(SumIndex) else s for s in free}

    def dag(self) -> Self:
        """Return the adjoint."""
        terms = [
            term.changed(
                coefficient=conjugate(term.coefficient),
                word=tuple(f if f is RHO else f.dag() for f in reversed(term.word)),
            )
            for term in summands(self)
        ]
        for term in terms:
            check_word(term.word)
        return collected(terms, self.modes)  # type: ignore[no-any-return]

    def subs(self, mapping: SymbolValues) -> Any:
        """Put in values, and expand every sum whose limits have become numbers."""
        substitute = Substitution(mapping)
        terms = (part for term in summands(self) for part in written_out(term, substitute))
        return collected(terms, self.modes, has_rho=self.has_rho)

    def to_matrix(self, modes: object = None) -> NoReturn:
        """Refuse, since the modes are not known yet."""
        raise ValueError(
            f"a matrix needs numbers for indices: give values for {listed(self.free_symbols)} "
            "with `.subs({symbol: value})`"
        )

    def _equals(self, other: Expression[Any], difference: Expression[Any]) -> bool:
        # "g[k] c[k] for 0 ≤ k < N" equals g[k] c[k], which states no range of its own.
        ranges = [common for side in (self, other) if (common := _common_conditions(side))]
        assumed = ranges[0] if len(ranges) == 1 else frozenset()
        terms = (
            term.changed(conditions=term.conditions - assumed) for term in summands(difference)
        )
        return _vanishes(collected(terms, difference.modes), assumed)

    def _is_zero(self) -> bool:
        return _vanishes(self, frozenset())

    def _printed_terms(self) -> Iterator[Term]:
        common = _common_conditions(self)
        free = {symbol.name for symbol in self.free_symbols}
        for term in summands(self):
            taken = set(free)
            symbols = {}
            for number, name in enumerate(term.names):
                while name in taken:
                    name += "'"
                taken.add(name)
                symbols[summed_index(number)] = sp.Symbol(name, integer=True)
            term = replaced(term.changed(conditions=term.conditions - common), symbols)
            yield Term(*term[:3], _bounds(term.conditions, term.mode_indices))

    def _printed_range(self) -> tuple[Bound, ...]:
        indices = [index for term in summands(self) for index in term.mode_indices]
        return _bounds(_common_conditions(self), indices)


def summands(expression: Expression[Any]) -> Iterator[Summand]:
    """Yield the terms of any kind of expression."""
    for key, value in expression.terms.items():
        if isinstance(key, _Key):
            yield Summand(value, key.word, key.limits, key.conditions, key.names)
        else:
            yield Summand(value, expression._word(key))


def collected(terms: Iterable[Summand], modes: Iterable[Mode], *, has_rho: bool = False) -> Any:
    """Add `terms` up, as a plain operator or superoperator if no index is left."""
    terms = list(terms)
    if any(term.structure for term in terms):
        known = merged_modes([Operator({}, modes), Operator({}, _plain_modes(terms))])
        result = IndexedExpression._trusted(_normal(terms), known)
    else:
        result = _plain(terms, modes)
    return result * rho if has_rho and not result.terms and not result.has_rho else result


def _plain_modes(terms: Iterable[Summand]) -> set[Mode]:
    return {f.mode for term in terms for f in term.word if f is not RHO and not f.mode.indices}


def _plain(terms: Iterable[Summand], modes: Iterable[Mode]) -> Any:
    products = (
        reduce(mul, (rho if f is RHO else from_factor(f) for f in term.word), term.coefficient)
        for term in terms
    )
    return total([Operator({}, modes), *products])


def _normal(terms: Iterable[Summand]) -> dict[_Key, Coefficient]:
    result: dict[_Key, Coefficient] = {}
    for term in terms:
        for part in normal_form(term):
            accumulate(result, _Key(*part[1:]), part.coefficient)
    return result


def _deltas(term: Summand) -> set[sp.Expr]:
    return set(to_sympy(term.coefficient).atoms(sp.KroneckerDelta))


def _common_conditions(expression: Expression[Any]) -> frozenset[sp.Expr]:
    """Return the conditions on the free indices outside of which every term is 0."""
    first, *others = [strongest(term.conditions) for term in summands(expression)] or [{}]
    forms = (f for f in first if not f.has(SumIndex) and all(f in other for other in others))
    return frozenset(form + max(each[form] for each in (first, *others)) for form in forms)


def _bounds(conditions: Iterable[sp.Expr], indices: Sequence[sp.Expr]) -> tuple[Bound, ...]:
    """Write `conditions` as low ≤ k < high, with k one of the modes' `indices` if possible."""
    sites = sp.Tuple(*indices).free_symbols
    bounds = []
    for condition in sorted(conditions, key=sp.default_sort_key):
        symbols = (s for s in condition.free_symbols if solved_for(s, condition) is not None)
        index = max(symbols, key=lambda s: (s in sites, s.name), default=None)
        if index is None:
            bounds.append(Bound(0, condition, None))
        elif condition.coeff(index) == 1:
            bounds.append(Bound(index - condition, index, None))
        else:
            bounds.append(Bound(None, index, index + condition + 1))
    for upper in [bound for bound in bounds if bound.low is None]:
        for lower in [b for b in bounds if b.high is None and b.index == upper.index][:1]:
            bounds.remove(upper)
            bounds[bounds.index(lower)] = Bound(lower.low, lower.index, upper.high)
    return tuple(bounds)


def _vanishes(expression: Any, assumed: frozenset[sp.Expr]) -> bool:
    """Return whether `expression` is 0 wherever the `assumed` conditions hold.

    The normal form settles most cases. Otherwise, a term of d indices, shifted by up to s, shows
    every pattern of equal and unequal indices by the size d + s + 1, so each size is tried.
    """
    if not isinstance(expression, IndexedExpression):
        return bool(expression == 0)
    if all(map(vanishes, expression.terms.values())):
        return True
    terms = list(summands(expression))
    tests = sp.Tuple(*expression.terms.values()).atoms(sp.Rel, sp.KroneckerDelta)
    parts = [*assumed, *(part for term in terms for part in term.structure)]
    parts += [test for test in tests if test.has(SumIndex, sp.KroneckerDelta, *parameters(parts))]
    symbols = sorted((s for s in parameters(parts) - {t} if not s.has(SumIndex)), key=str)
    shift = int(max((abs(n) for part in parts for n in part.atoms(sp.Integer)), default=0))
    depth = max(len(term.limits) for term in terms)
    sizes = parameters(end for term in terms for _, *ends in term.limits for end in ends)
    top = 2 * shift + depth + len(symbols) + 1
    require_products(top ** (len(symbols) + depth), "the comparison", "give the indices values")
    compared = False
    for values in product(*(range(shift if s in sizes else 0, top) for s in symbols)):
        point = dict(zip(symbols, map(sp.Integer, values), strict=True))
        try:
            if any(condition.xreplace(point) < 0 for condition in assumed):
                continue
            value = expression.subs(point)
        except (ValueError, ZeroDivisionError):  # no such site, as for c[k − 1] at k = 0
            continue
        if value != 0:
            return False
        compared = True
    return compared


def from_factor(factor: Factor) -> Any:
    """Return `factor` as an expression."""
    if factor.mode.indices:
        return collected([Summand(1, (factor,))], ())
    return Operator({(factor,): 1})


def Sum(summand: OperatorLike, *limits: tuple[sp.Symbol, ScalarLike, ScalarLike]) -> Any:
    """Return Σ_{k=first}^{last} summand, for operators and superoperators.

    As in `sympy.Sum`, both limits are included and the first index is the innermost. The sum
    expands as soon as its limits are numbers. It is empty if `last` is below `first`. A Kronecker
    delta, such as a commutator leaves, collapses it.

    Args:
        summand: An expression in members of families, `b[k]`, and of an `IndexedBase`.
        *limits: One `(k, first, last)` for each index. The limits may hold symbols.

    Raises:
        ValueError: If the limits are numbers, and the sum is too long to write out.

    Examples:
        >>> import dqme, sympy
        >>> i, k, N = sympy.symbols("i k N", integer=True)
        >>> c, g = dqme.Fermion("c"), sympy.IndexedBase("g")
        >>> energy = dqme.Sum(g[i] * c[i].n, (i, 0, N - 1))
        >>> dqme.commutator(c[k], energy)
        g[k] c[k] for 0 ≤ k < N
        >>> energy.subs({N: 2, g: [3, 5]})
        3 c_0† c_0 + 5 c_1† c_1
    """
    expression = as_expression(summand, "`summand`")
    terms = list(summands(expression))
    if not limits:
        raise TypeError("`Sum` needs at least one (index, first, last)")
    for limit in limits:
        if not (
            isinstance(limit, tuple | list)
            and len(limit) == 3
            and isinstance(limit[0], sp.Symbol | sp.Idx)
        ):
            raise TypeError(f"a sum's limit must be (symbol, first, last), but is {limit!r}")
        terms = [_summed(term, limit[0], *map(as_coefficient, limit[1:])) for term in terms]
    parts = (part for term in terms for part in written_out(term))
    return collected(parts, expression.modes, has_rho=expression.has_rho)


def _summed(term: Summand, symbol: sp.Symbol, first: Coefficient, last: Coefficient) -> Summand:
    index = summed_index(len(term.names))
    term = replaced(term, {symbol: index})
    return term.changed(
        limits=(*term.limits, (index, first, last)), names=(*term.names, symbol.name)
    )
