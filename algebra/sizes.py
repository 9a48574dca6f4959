"""Refusal of sums, products and powers that are too large to expand."""

from collections.abc import Collection, Iterable
from decimal import Decimal
from math import log
from typing import NamedTuple

import sympy as sp

from dqme._support.memory import TooLargeError, require_memory
from dqme.algebra.scalars import Coefficient, is_inexact, to_sympy

MOST_PRODUCTS = 10**8
"""The most products of two terms in one operation, which take about a quarter of an hour."""

QUICK_PRODUCTS = 10**5
"""So many products take about a second, and need no check."""

SYMBOLIC_COST = 20
"""How many products of plain numbers take as long as one of SymPy's."""

_BYTES_PER_TERM = 300
_BITS_PER_COST = 1000  # an integer so long takes as much time again as a short one
_LARGEST_LOGARITHM = 1e4  # of a count in a message; it is far beyond any limit


def require_terms(count: int, job: str, cure: str = "use fewer terms") -> None:
    """Raise `TooLargeError` unless `count` terms can be made and kept."""
    if count > QUICK_PRODUCTS:
        job = f"{job}, with {_rounded(count)} terms,"
        require_memory(count * _BYTES_PER_TERM, job, cure)
        require_products(count, job, cure)


def require_products(count: int, job: str, cure: str = "use fewer terms") -> None:
    """Raise `TooLargeError` if the `job` takes more than `MOST_PRODUCTS` products of terms."""
    if count > MOST_PRODUCTS:
        raise TooLargeError(
            f"{job} needs the work of about {_rounded(count)} products of terms, "
            f"but the limit is {_rounded(MOST_PRODUCTS)}; {cure}"
        )


def _rounded(count: int) -> str:
    # Decimal, because the count may overflow a float.
    return f"{count:,}" if count < 10**6 else f"{Decimal(count):.2g}"


class Size(NamedTuple):
    """The number of `terms` of an expression, and the mean `cost` of computing with one."""

    terms: float
    cost: float

    @classmethod
    def of(cls, coefficients: Collection[Coefficient], term_cost: float) -> "Size":
        """Return the size of an expression whose terms cost `term_cost` with plain numbers."""
        count = max(len(coefficients), 1)
        return cls(count, term_cost * max(sum(map(_cost, coefficients)) / count, 1))

    @property
    def total(self) -> float:
        """The cost of multiplying all terms with a plain one."""
        return self.terms * self.cost


def _cost(value: Coefficient) -> float:
    if is_inexact(value):
        return 1
    if type(value) is int:
        return 1 + value.bit_length() / _BITS_PER_COST
    parts = sp.Add.make_args(to_sympy(value))
    numbers: Iterable[sp.Expr] = (part.as_coeff_Mul(rational=True)[0] for part in parts)
    bits = sum(number.p.bit_length() + number.q.bit_length() for number in numbers)
    return (1 if value.is_number else SYMBOLIC_COST) * len(parts) + bits / _BITS_PER_COST


def require_power(sizes: dict[int, Size], exponent: int, most_terms: int | None) -> None:
    """Refuse a power that the growth of the lower ones shows to be too large.

    Args:
        sizes: The sizes of the first power and of some later ones, by ascending exponent.
        exponent: The power that is asked for.
        most_terms: How many terms an operator on these modes can have, if that is finite.
    """
    *_, (low, before), (high, now) = sizes.items()
    reach = (log(exponent) - log(high)) / log(high / low)
    # In logarithms, because the sizes may overflow a float.
    log_terms = log(now.terms) + reach * max(log(now.terms / before.terms), 0)
    log_cost = log(now.cost) + reach * max(log(now.cost / before.cost), 0)
    if most_terms is not None:
        log_terms = min(log_terms, log(most_terms))
    # The power is the square of one of about half its size, or else is built factor by factor.
    log_size = log_terms + log_cost
    log_work = log_size + min(log_size, log(exponent) + log(sizes[1].total)) - 2 * log(2)
    job = f"the power {_rounded(exponent)}"
    cure = "for a function of an operator use `dqme.apply`"
    require_terms(_count(log_terms), job, cure)
    require_products(_count(log_work), job, cure)


def _count(logarithm: float) -> int:
    return int(Decimal(min(logarithm, _LARGEST_LOGARITHM)).exp())
