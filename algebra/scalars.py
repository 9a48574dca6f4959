"""Arithmetic on coefficients, which are plain numbers or SymPy expressions.

Exact values stay exact. A float that meets an exact number gives a plain float, so numeric models
never pass through SymPy.
"""

import cmath
import sys
from collections import defaultdict
from collections.abc import Hashable
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import numpy as np
import sympy as sp

Coefficient: TypeAlias = Any
"""An `int`, `float`, `complex` or `sympy.Expr`."""

ScalarLike: TypeAlias = complex | Fraction | np.number[Any] | sp.Expr
"""A number, or a SymPy expression in symbols and the time."""

_Key = TypeVar("_Key", bound=Hashable)
_PLAIN = frozenset({int, float, complex})
_INEXACT = frozenset({float, complex})
ROUND_OFF = 4 * sys.float_info.epsilon
"""The relative error of one sum of two products."""
RTOL = 1e-12
"""The relative mismatch that counts as round-off in coefficients that were computed in two ways."""
_LARGEST_WHOLE = 1e6  # a larger float, such as 1e9, prints better as it is


def is_scalar(value: object) -> bool:
    """Return whether `as_coefficient` takes `value`."""
    if type(value) in _PLAIN:
        return True
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "biufc"
    if isinstance(value, sp.Expr):
        return bool(value.is_commutative) and not value.is_Matrix
    return isinstance(value, int | float | complex | Fraction | np.number | np.bool_)


def is_plain(value: Coefficient) -> bool:
    """Return whether `value` is a Python number."""
    return type(value) in _PLAIN


def is_inexact(value: Coefficient) -> bool:
    """Return whether `value` is a Python float or complex number."""
    return type(value) in _INEXACT


def is_number(value: Coefficient) -> bool:
    """Return whether `value` holds no symbol."""
    return type(value) in _PLAIN or bool(value.is_number)


def as_coefficient(value: Any) -> Coefficient:
    """Return a user's number or SymPy expression as a coefficient."""
    if type(value) is int or (type(value) in _INEXACT and cmath.isfinite(value)):
        return value
    if not is_scalar(value):
        raise TypeError(f"a coefficient must be a number or a SymPy expression, but is {value!r}")
    if isinstance(value, np.generic | np.ndarray):
        # `item` would keep a long double as it is.
        value = {"f": float, "c": complex}.get(value.dtype.kind, int)(value)
    if isinstance(value, Fraction):
        value = sp.Rational(value.numerator, value.denominator)
    if isinstance(value, int):
        return int(value)
    if isinstance(value, sp.Expr):
        # An infinite limit in a Piecewise condition is no fault.
        finite = not value.has(sp.nan, sp.zoo) and not any(
            factor.is_Number and not factor.is_finite
            for term in sp.Add.make_args(value)
            for factor in sp.Mul.make_args(term)
        )
    else:
        finite = cmath.isfinite(value)
    if not finite:
        raise ValueError(f"a coefficient must be finite, but is {value}")
    return _from_sympy(value) if isinstance(value, sp.Expr) else value


def to_sympy(value: Coefficient) -> sp.Expr:
    """Return `value` as a SymPy expression. Small whole floats become integers: 1j·x is I·x."""
    if type(value) is complex:
        return to_sympy(value.real) + sp.I * to_sympy(value.imag)
    if type(value) is float:
        whole = value.is_integer() and abs(value) < _LARGEST_WHOLE
        return sp.Integer(int(value)) if whole else sp.Float(value)
    return sp.Integer(value) if type(value) is int else value


def to_plain(value: Coefficient) -> complex:
    """Return a coefficient without symbols as a Python number."""
    return value if type(value) in _PLAIN else _evaluate(value)


@lru_cache(maxsize=4096)
def _evaluate(value: sp.Expr) -> complex:
    number = complex(value)
    return number if number.imag else number.real


def _from_sympy(value: sp.Expr) -> Coefficient:
    if value.is_Integer:
        return int(value)
    return _evaluate(value) if value.is_number and value.has(sp.Float) else value


def _as_floats(a: Coefficient, b: Coefficient) -> bool:
    return (type(a) in _INEXACT and is_number(b)) or (type(b) in _INEXACT and is_number(a))


def multiply(a: Coefficient, b: Coefficient) -> Coefficient:
    """Return a·b, distributed over sums so that like terms cancel later."""
    if type(a) in _PLAIN and type(b) in _PLAIN:
        return a * b
    if _as_floats(a, b):
        return to_plain(a) * to_plain(b)
    if type(a) is int and a == 1:
        return _from_sympy(b)
    # Not `expand`: that turns a pulse exp(-(t - 50)**2) into factors that overflow.
    firsts = sp.Add.make_args(to_sympy(a))
    seconds = sp.Add.make_args(to_sympy(b))
    return _sum([x * y for x in firsts for y in seconds])


def add(a: Coefficient, b: Coefficient) -> Coefficient:
    """Return a + b, or 0 if all that is left of two floats is their round-off."""
    if type(a) in _INEXACT and type(b) in _PLAIN:
        return 0 if abs(total := a + b) <= ROUND_OFF * abs(a) else total
    if _as_floats(a, b):
        total = to_plain(a) + to_plain(b)
        return 0 if abs(total) <= ROUND_OFF * abs(to_plain(a)) else total
    if type(a) is int and type(b) is int:
        return a + b
    return _sum([*sp.Add.make_args(to_sympy(a)), *sp.Add.make_args(to_sympy(b))])


def _sum(summands: list[sp.Expr]) -> Coefficient:
    """Return the sum, without the terms whose floats have cancelled but for their round-off."""
    total = sp.Add(*summands)
    terms = sp.Add.make_args(total)
    if len(terms) >= len(summands) or not any(term.as_coeff_Mul()[0].is_Float for term in terms):
        return _from_sympy(total)
    sizes: dict[sp.Expr, float] = defaultdict(float)
    for summand in summands:
        number, rest = summand.as_coeff_Mul()
        sizes[rest] += abs(float(number))
    kept = []
    for term in terms:
        number, rest = term.as_coeff_Mul()
        if not number.is_Float or abs(float(number)) > ROUND_OFF * sizes[rest]:
            kept.append(term)
    return _from_sympy(total if len(kept) == len(terms) else sp.Add(*kept))


def reciprocal(value: Coefficient) -> Coefficient:
    """Return 1/value, exactly for an exact value."""
    if value == 0:
        raise ZeroDivisionError("division by zero")
    return 1 / value if type(value) in _INEXACT else _from_sympy(1 / to_sympy(value))


def conjugate(value: Coefficient) -> Coefficient:
    """Return the complex conjugate."""
    return value.conjugate()


def square_root(value: Coefficient) -> Coefficient:
    """Return the principal square root, exactly for an exact value."""
    if type(value) in _INEXACT:
        # Adding 0j clears a negative zero, which would pick the other branch.
        return cmath.sqrt(value + 0j)
    return _from_sympy(sp.sqrt(value))


def vanishes(value: Coefficient) -> bool:
    """Return whether `value` is zero, simplifying it if need be."""
    if type(value) in _PLAIN:
        return bool(value == 0)
    return bool(sp.expand(value) == 0 or sp.simplify(value) == 0)


def accumulate(terms: dict[_Key, Coefficient], key: _Key, value: Coefficient) -> None:
    """Add `value` to `terms[key]`, keeping no zeros."""
    present = terms.get(key)
    total = value if present is None else add(present, value)
    if total != 0:
        terms[key] = total
    elif present is not None:
        del terms[key]
