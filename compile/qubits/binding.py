"""Giving new values to the symbols of many coefficients without redoing the algebra."""

import cmath
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import scipy.sparse
import sympy as sp

from dqme._support.checks import listed
from dqme.algebra import Coefficient
from dqme.algebra.coefficients import Substitution, parameters
from dqme.algebra.scalars import is_number, is_plain, to_plain


def _power(operands: list[complex]) -> complex:
    base, exponent = operands
    base += 0j  # clears a negative zero, which would pick the other branch
    return cmath.sqrt(base) if exponent == 0.5 else base**exponent


_OPERATIONS: dict[type, Callable[[list[complex]], complex]] = {
    sp.Add: sum,
    sp.Mul: prod,
    sp.Pow: _power,
    sp.conjugate: lambda x: x[0].conjugate(),
}


def named_values(
    symbols: Iterable[sp.Expr], values: Mapping[Any, Any] | None, named: Mapping[str, Any]
) -> dict[Any, Any]:
    """Return what was passed to `bind` by name, refusing a name that is not among `symbols`.

    By name, because a symbol that differs in its assumptions alone would match nothing.
    """
    if not isinstance(values, Mapping | None):
        raise TypeError(f"`values` must be a dict from symbols or names, but is {values!r}")
    merged = {str(getattr(key, "name", key)): value for key, value in (values or {}).items()}
    merged |= named
    known = {symbol.base.name if symbol.is_Indexed else symbol.name for symbol in symbols}
    for name in merged:
        if name not in known and name.partition("[")[0] not in known:
            free = listed(known) or "none"
            raise ValueError(f"`{name}` is not a free symbol; the free symbols are: {free}")
    return merged


@lru_cache(maxsize=4096)
def _product(numbers: tuple[sp.Expr, ...]) -> complex:
    return prod(map(to_plain, numbers))


class LinearForm:
    """Coefficients as a numeric matrix times the few distinct expressions that they are made of."""

    def __init__(self, coefficients: list[Coefficient]) -> None:
        self.coefficients = coefficients
        atoms: dict[tuple[sp.Expr, ...], int] = {}
        weights = []
        columns = []
        starts = [0]
        for coefficient in coefficients:
            for term in (coefficient,) if is_plain(coefficient) else sp.Add.make_args(coefficient):
                factors = () if is_plain(term) else sp.Mul.make_args(term)
                numbers = tuple(factor for factor in factors if factor.is_number)
                atom = tuple(factor for factor in factors if factor not in numbers)
                weights.append(_product(numbers) if factors else term)
                columns.append(atoms.setdefault(atom, len(atoms)))
            starts.append(len(columns))
        self._atoms = [sp.Mul(*atom) for atom in atoms]
        self._matrix = scipy.sparse.csr_array(
            (np.array(weights, complex), columns, starts), shape=(len(starts) - 1, len(atoms))
        )
        self.symbols = parameters(self._atoms)

    def evaluate(self, substitute: Substitution) -> list[complex] | None:
        """Return the coefficients as numbers, or `None` if they are not all finite numbers."""
        known = {symbol: substitute(symbol) for symbol in self.symbols}
        if not all(map(is_number, known.values())):
            return None

        def number(node: sp.Expr) -> complex:
            if node not in known:
                if operation := _OPERATIONS.get(type(node)):
                    known[node] = operation([*map(number, node.args)])
                else:
                    known[node] = node if node.is_number else substitute(node)
            return to_plain(known[node])

        try:
            numbers: list[complex] = (
                self._matrix @ np.array([*map(number, self._atoms)], complex)
            ).tolist()
        except (ArithmeticError, TypeError):  # a pole or an unknown function: SymPy will name it
            return None
        return numbers if all(map(cmath.isfinite, numbers)) else None
