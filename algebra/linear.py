"""The arithmetic that operators, quantities of baths and Pauli sums have in common."""

from collections.abc import Mapping
from typing import Any, Protocol, Self

from dqme.algebra.printing import Printable
from dqme.algebra.scalars import ScalarLike, as_coefficient, is_scalar, multiply, reciprocal


class SumOfTerms(Printable):
    """A sum of `terms`. Subclasses define `+` and `*`, and signs and division follow from these."""

    __array_ufunc__ = None  # makes a NumPy number on the left defer to our arithmetic
    terms: Mapping[Any, Any]

    def __add__(self, other: Any) -> Self:
        raise NotImplementedError

    def __rmul__(self, other: Any) -> Self:
        raise NotImplementedError

    def __radd__(self, other: Any) -> Self:
        return self.__add__(other)

    def __pos__(self) -> Self:
        return self

    def __neg__(self) -> Self:
        return self.__rmul__(-1)

    def __sub__(self, other: Any) -> Self:
        if is_scalar(other):  # as a coefficient, since NumPy's unsigned integers wrap around
            return self.__add__(multiply(as_coefficient(other), -1))
        return self.__add__(-other if isinstance(other, SumOfTerms) else other)

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __truediv__(self, other: ScalarLike) -> Self:
        if not is_scalar(other):
            raise TypeError(f"an expression can only be divided by a number, not by {other!r}")
        return self.__rmul__(reciprocal(as_coefficient(other)))

    def _num_terms(self) -> int:
        return len(self.terms)


class Operand(Protocol):
    """Anything that can be multiplied: an expression, a quantity of a bath, or a number."""

    def __mul__(self, other: Any, /) -> Any: ...


def commutator(a: Operand, b: Operand) -> Any:
    """Return [a, b] = ab − ba.

    Args:
        a: An operator of the system or of a bath, or a superoperator such as `rho`.
        b: Another. At most one of the two may hold `rho`.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> dqme.commutator(s.x, s.y), dqme.commutator(s.z, dqme.rho)
        (2*I s.z, s.z ρ - ρ s.z)
    """
    return a * b - b * a


def anticommutator(a: Operand, b: Operand) -> Any:
    """Return {a, b} = ab + ba.

    Args:
        a: An operator of the system or of a bath, or a superoperator such as `rho`.
        b: Another. At most one of the two may hold `rho`.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> dqme.anticommutator(c, c.dag())
        1
    """
    return a * b + b * a
