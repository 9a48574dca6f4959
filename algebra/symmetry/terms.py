"""A superoperator as a table of numbers, in which conservation laws are linear conditions."""

import random
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from functools import cache, cached_property
from typing import Any, NamedTuple

import sympy as sp

from dqme.algebra.coefficients import parameters, split_time, t
from dqme.algebra.expressions import Sandwich, Superoperator
from dqme.algebra.monomials import (
    Monomial,
    adjoint,
    independent_form,
    is_odd,
    product,
    split_dissipatons,
)
from dqme.algebra.scalars import RTOL, is_plain, to_plain

_GENERIC = (0.5, 1.5)  # the range of the symbols' values: near 1, so that no power is negligible


class TermGroup(NamedTuple):
    """The terms with the same dissipatons and function of time. They rescale together."""

    dissipatons: Sandwich
    function: Any


class StandIn(NamedTuple):
    """A number in place of a function of time, and by how much it may be off."""

    value: complex
    round_off: float


TermKey = tuple[TermGroup, Sandwich]
"""A term, as its group and the system's factors."""


def split_term(sandwich: Sandwich) -> tuple[Sandwich, Sandwich]:
    """Return the system's factors and the dissipatons'."""
    (left, outer_left), (right, outer_right) = map(split_dissipatons, sandwich)
    return (left, right), (outer_left, outer_right)


def under_trace(system: Sandwich, dissipatons: Sandwich) -> Iterator[tuple[Monomial, complex]]:
    """Write the system's part of tr_S ⟨0|Aρ̃B|0⟩ in independent terms, with B cycled to the left."""
    left, right = system
    sign = -1 if right and is_odd(dissipatons[1]) and is_odd(right) else 1
    for cycled, factor in product(right, left):
        for monomial, weight in independent_form(cycled):
            yield monomial, sign * to_plain(factor) * weight


class TermTable:
    """A superoperator with numbers for coefficients, its symbols at arbitrary fixed values.

    A symbol counts as real unless it is declared otherwise or its conjugate appears.

    Args:
        superoperator: The terms.
        stand_ins: Numbers for the functions of time. Without them each function has its own groups.

    Attributes:
        groups: The coefficients of independent factors of the system, in each group.
        round_off: What counts as 0 in each group.
        conjugated: The expressions whose conjugates appear, and which so count as complex.
    """

    def __init__(
        self, superoperator: Superoperator, stand_ins: Mapping[Any, StandIn] | None = None
    ) -> None:
        self.superoperator = superoperator
        symbolic = [value for value in superoperator.terms.values() if not is_plain(value)]
        conjugated = {
            part.args[0] for value in symbolic for part in value.atoms(sp.conjugate, sp.re, sp.im)
        }
        point = _generic_point(parameters(symbolic) - {t}, parameters(conjugated))
        self.conjugated = frozenset(part.xreplace(point) for part in conjugated)
        self.groups: dict[TermGroup, dict[Sandwich, complex]] = {}
        self.round_off: dict[TermGroup, float] = {}
        self._origins: dict[TermGroup, list[tuple[Sandwich, Sandwich]]] = defaultdict(list)
        self._independent = cache(independent_form)
        for sandwich, value in superoperator.terms.items():
            value = value if is_plain(value) else value.xreplace(point)
            for function, constant in split_time(value).items():
                factor = StandIn(1, RTOL)
                if stand_ins and function != 1:
                    factor = stand_ins[function]
                self._add(sandwich, 1 if stand_ins else function, to_plain(constant), factor)

    def _add(self, sandwich: Sandwich, function: Any, constant: complex, factor: StandIn) -> None:
        (left, right), dissipatons = split_term(sandwich)
        group = TermGroup(dissipatons, function)
        values = self.groups.setdefault(group, defaultdict(complex))
        round_off = self.round_off.get(group, 0.0)
        for new_left, left_weight in self._independent(left):
            for new_right, right_weight in self._independent(right):
                weight = left_weight * right_weight * constant
                values[new_left, new_right] += weight * factor.value
                round_off = max(round_off, abs(weight) * factor.round_off)
                self._origins[group].append((sandwich, (new_left, new_right)))
        self.round_off[group] = round_off

    @property
    def functions(self) -> list[sp.Expr]:
        """The functions of time that have groups of their own."""
        return list(dict.fromkeys(group.function for group in self.groups if group.function != 1))

    @cached_property
    def adjoints(self) -> dict[TermGroup, list[tuple[Sandwich, Sandwich, complex]]]:
        """The system's factors in each group, with those of the adjoint and its coefficient."""

        @cache
        def image(monomial: Monomial, passes_odd: bool) -> tuple[Monomial, int]:
            reverse, sign = adjoint(monomial)
            return reverse, -sign if passes_odd and is_odd(monomial) else sign

        adjoints = defaultdict(list)
        for group, values in self.groups.items():
            odd_left, odd_right = map(is_odd, group.dissipatons)
            for system, value in values.items():
                left, left_sign = image(system[1], odd_right)
                right, right_sign = image(system[0], odd_left)
                conjugate = left_sign * right_sign * value.conjugate()
                adjoints[group].append((system, (left, right), conjugate))
        return adjoints

    def blame(self, keys: Collection[TermKey]) -> list[Sandwich]:
        """Return the user's terms behind `keys`."""
        faults = set(keys)
        terms = (
            term
            for group in dict.fromkeys(group for group, _ in keys)
            for term, system in self._origins[group]
            if (group, system) in faults
        )
        return list(dict.fromkeys(terms))


def _generic_point(symbols: set[sp.Expr], conjugated: set[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """Return values of about 1 for `symbols`, among which no relation holds by chance."""
    draw = random.Random(0).uniform
    point = {}
    for symbol in sorted(symbols, key=str):
        value = sp.Float(draw(*_GENERIC)) * (-1 if symbol.is_nonpositive else 1)
        if symbol.is_real is False or (symbol in conjugated and not symbol.is_real):
            value = sp.I * draw(*_GENERIC) + (0 if symbol.is_imaginary else value)
        point[symbol] = value
    return point


KEPT_TABLES = 4
"""How many tables are kept. A search goes back and forth between three fits."""

_latest: list[TermTable] = []


def term_table(superoperator: Superoperator) -> TermTable:
    """Return the table. The last few are kept, since a search asks about the same terms."""
    for table in _latest[:]:
        if table.superoperator is superoperator:
            return table
    table = TermTable(superoperator)
    _latest[:] = [table, *_latest[: KEPT_TABLES - 1]]
    return table
