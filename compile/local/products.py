"""The compiled form: a superoperator as a sum of products of small matrices, with its drives."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from dqme.algebra import Coefficient, Factor, Kind, Monomial, Superoperator
from dqme.algebra.coefficients import split_time
from dqme.algebra.monomials import adjoint
from dqme.algebra.scalars import multiply, to_plain

Drive = Any
"""A SymPy function of the time, or 1 for what is static."""

_LARGEST = 1e150  # the square of a coefficient, as in a norm, must still be a float


class Product(NamedTuple):
    """The term `coefficient` · `ket` ⊗ `bra`, which acts on ρ̃ as a vector: AρB is A ⊗ Bᵀ.

    Every factor is the small matrix that `local_entries` gives. An odd fermionic factor also
    carries a Jordan-Wigner string over the fermions before it on its own side.
    """

    coefficient: Coefficient
    ket: Monomial
    bra: Monomial


def products(superoperator: Superoperator) -> Iterator[Product]:
    """Yield the terms of `superoperator`. Their coefficients may hold symbols and the time."""
    transposed = cache(_transposed)
    for (left, right), coefficient in superoperator.terms.items():
        bra, sign = transposed(right)
        yield Product(coefficient if sign == 1 else multiply(coefficient, -1), left, bra)


def driven_products(superoperator: Superoperator) -> Iterator[tuple[Drive, Product]]:
    """Write `superoperator` as Σ f(t) · product, and yield each pair. Coefficients are numbers.

    Raises:
        ValueError: If one is too large to compute with.
    """
    for coefficient, ket, bra in products(superoperator):
        for drive, constant in split_time(coefficient).items():
            if abs(value := to_plain(constant)) > _LARGEST:
                raise ValueError(
                    f"the energies and rates in `equation` must be at most {_LARGEST:g}, but one "
                    f"is about {abs(value):.1g}: choose a larger unit of energy"
                )
            yield drive, Product(value, ket, bra)


def _transposed(monomial: Monomial) -> tuple[Monomial, int]:
    """Return the transpose and its sign. It is the adjoint, but for σy, the one complex factor."""
    image, sign = adjoint(monomial)
    return image, sign * (-1) ** sum(map(_is_pauli_y, monomial))


def _is_pauli_y(factor: Factor) -> bool:
    return factor.mode.kind is Kind.SPIN and factor.p == factor.q
