"""Operators that hold the fields of baths, such as the coupling energy QF or a lead's current.

They know no dissipatons, so they stay valid when a bath is fitted again. An equation turns them
into superoperators on the dissipatons that it has.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, product
from numbers import Integral
from typing import Any, NamedTuple

from dqme.algebra import printing
from dqme.algebra.coefficients import SymbolValues
from dqme.algebra.expressions import (
    Expression,
    Superoperator,
    as_expression,
    merged_modes,
    rho,
    total,
)
from dqme.algebra.indexed.expression import collected, summands
from dqme.algebra.indexed.summands import Summand, around, joined, sides
from dqme.algebra.linear import SumOfTerms
from dqme.algebra.monomials import is_odd
from dqme.algebra.scalars import is_scalar

COUPLING_ENERGY = "H_SE"
"""The name of a `Field` that stands for a bath's whole coupling, which only an equation knows."""

_HIGHEST_POWER = 8  # since the terms of a power grow as that power of the number of dissipatons


class Field(NamedTuple):
    """An operator of a bath, to which the system couples.

    Attributes:
        bath: The key of the bath.
        name: Which of its fields this is.
        adjoint: The name of the adjoint field.
        is_odd: Whether it anticommutes with the fermions of the system.
        order: 1 for the field's rate of change Ḟ = i[H_bath, F], and 0 for the field itself.
    """

    bath: str
    name: str
    adjoint: str
    is_odd: bool = False
    order: int = 0

    def dag(self) -> Field:
        """Return the adjoint."""
        return self._replace(name=self.adjoint, adjoint=self.name)

    def rate(self) -> Field:
        """Return Ḟ."""
        if self.order:
            raise ValueError("the rate of change of a heat or energy current is not available")
        return self._replace(order=1)


Fields = tuple[Field, ...]


class BathOperator(SumOfTerms):
    """A sum of products O·F₁F₂… of an operator on the system and fields of baths.

    It has the arithmetic of operators, with itself and with operators on the system. In place of
    an O may stand a superoperator, which then acts after the fields.

    Attributes:
        terms: The O of each product of fields.
    """

    def __init__(self, terms: Iterable[tuple[Fields, Any]]) -> None:
        groups: dict[Fields, list[Expression[Any]]] = {}
        for fields, operator in terms:
            groups.setdefault(fields, []).append(as_expression(operator))
        if any(part.has_rho for group in groups.values() for part in group):
            groups = {fields: [*map(_on_rho, group)] for fields, group in groups.items()}
        self.terms: Mapping[Fields, Any] = {key: total(group) for key, group in groups.items()}

    @classmethod
    def of(cls, field: Field) -> BathOperator:
        """Return `field` as an operator."""
        return cls([((field,), 1)])

    def dag(self) -> BathOperator:
        """Return the adjoint."""
        if any(fields and operator.has_rho for fields, operator in self.terms.items()):
            raise ValueError("the field of a bath must stand left of rho, so this has no adjoint")
        return BathOperator(
            (tuple(field.dag() for field in reversed(fields)), passed(fields, operator.dag()))
            for fields, operator in self.terms.items()
        )

    def subs(self, mapping: SymbolValues) -> BathOperator:
        """Return the operator with values for its symbols."""
        return BathOperator((key, operator.subs(mapping)) for key, operator in self.terms.items())

    @property
    def has_rates(self) -> bool:
        """Whether the operator holds the rate of change of a field, as an energy current does."""
        return any(field.order for fields in self.terms for field in fields)

    def pruned(self) -> BathOperator:
        """Return the operator without the products of fields that have cancelled."""
        return BathOperator(item for item in self.terms.items() if item[1].terms)

    def free_rate(self) -> BathOperator:
        """Return i[H_bath, ·], the rate at which the baths' own motion changes the operator."""
        return BathOperator(
            ((*fields[:place], field.rate(), *fields[place + 1 :]), operator)
            for fields, operator in self.terms.items()
            for place, field in enumerate(fields)
        )

    def superoperator(self, action: Callable[[Field], Superoperator]) -> Superoperator:
        """Return the map that multiplies ρ̃ from the left, given that of each field on even ρ̃."""
        parts = []
        for fields, operator in self.terms.items():
            image = rho
            for field in reversed(fields):
                image = composed(action(field), image)
            parts.append(composed(_on_rho(operator), image, is_graded=False))
        return total([0 * rho, *parts])  # type: ignore[no-any-return]

    def __add__(self, other: Any) -> BathOperator:
        if (summand := lifted(other)) is None:
            return NotImplemented
        return BathOperator([*self.terms.items(), *summand.terms.items()])

    def __mul__(self, other: Any) -> BathOperator:
        if (factor := lifted(other)) is None:
            return NotImplemented
        if any(factor.terms) and any(operator.has_rho for operator in self.terms.values()):
            raise ValueError("the field of a bath must stand left of rho")
        return BathOperator(
            (first + second, a * (b if a.has_rho else passed(first, b)))
            for first, a in self.terms.items()
            for second, b in factor.terms.items()
        )

    def __rmul__(self, other: Any) -> BathOperator:
        return NotImplemented if (factor := lifted(other)) is None else factor * self

    def __pow__(self, exponent: int) -> BathOperator:
        if not isinstance(exponent, Integral) or not 0 <= exponent <= _HIGHEST_POWER:
            raise ValueError(
                f"a power must be a whole number from 0 to {_HIGHEST_POWER}, but is {exponent!r}"
            )
        return self ** (exponent - 1) * self if exponent else BathOperator([((), 1)])

    def __eq__(self, other: object) -> bool:
        if lifted(other) is None:
            return NotImplemented
        return all(operator == 0 for operator in (self - other).terms.values())

    def _printed_terms(self) -> Iterator[printing.Term]:
        for fields, operator in self.terms.items():
            names = [field.name + "'" * field.order for field in fields]
            text = " ".join([f"({operator.to_text()})", *names])
            symbols = (name.replace("†", r"^{\dagger}{}") for name in names)
            latex = " ".join([rf"\left({operator.to_latex()}\right)", *symbols])
            yield printing.Term(1, printing.Label(text, latex))


def require_even_for_leads(value: object, is_odd: bool) -> None:
    """Refuse the field of a lead on a state that is odd in fermions, where its signs differ."""
    products = value.terms if isinstance(value, BathOperator) else ()
    if is_odd and any(field.is_odd for fields in products for field in fields):
        raise ValueError("a quantity of a lead must not follow an odd number of fermion operators")


def lifted(value: Any) -> BathOperator | None:
    """Return `value` as an operator that may hold fields, or `None` if it is no operator."""
    if isinstance(value, Expression) or is_scalar(value):
        return BathOperator([((), value)])
    return value if isinstance(value, BathOperator) else None


def _on_rho(expression: Any) -> Any:
    return expression if expression.has_rho else expression * rho


def passed(fields: Fields, expression: Any) -> Any:
    """Return `expression` with the signs that it gets when `fields` move past it."""
    if not is_odd(fields):  # type: ignore[arg-type]
        return expression
    terms = (_signed(term, is_odd(sides(term.word)[0])) for term in summands(expression))
    return collected(terms, expression.modes, has_rho=expression.has_rho)


def composed(outer: Any, inner: Any, *, is_graded: bool = True) -> Any:
    """Return `outer` after `inner`. Where that makes ρ̃ odd, an odd right factor costs a sign."""
    if inner is rho:
        return outer
    terms = []
    for later, earlier in product(summands(outer), summands(inner)):
        _, right_factor = sides(later.word)
        is_negated = is_graded and is_odd(right_factor) and is_odd(chain(*sides(earlier.word)))
        terms.append(_signed(joined(later, earlier, around), is_negated))
    return collected(terms, merged_modes([outer, inner]).values(), has_rho=True)


def _signed(term: Summand, is_negated: bool) -> Summand:
    return term.changed(coefficient=-term.coefficient) if is_negated else term
