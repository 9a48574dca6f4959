"""Symbols in coefficients: the time, the parameters, and giving them values."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from math import prod
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray
from sympy.core.function import AppliedUndef
from sympy.utilities.iterables import sift

from dqme._support.checks import listed
from dqme.algebra.bundles import bundled, unbundled
from dqme.algebra.drives import Drive, Signal, t as t
from dqme.algebra.scalars import (
    RTOL,
    Coefficient,
    ScalarLike,
    accumulate,
    as_coefficient,
    is_number,
    is_plain,
    is_scalar,
    multiply,
    to_plain,
    to_sympy,
)
from dqme.algebra.sizes import SYMBOLIC_COST, require_products

SymbolValues: TypeAlias = Mapping[Any, ScalarLike | ArrayLike]
"""From a symbol, an `IndexedBase` or the name of either to its value or array."""

_SERIES = (sp.Sum, sp.Product)


def parameters(coefficients: Iterable[Coefficient]) -> set[sp.Expr]:
    """Return the symbols and array elements, such as γ[0], in `coefficients`, with the time."""
    found = set().union(*(c.free_symbols for c in coefficients if not is_plain(c)))
    # SymPy also lists the label of an array as a free symbol.
    return found - {symbol.base.label for symbol in found if symbol.is_Indexed}


def undefined_functions(coefficients: Iterable[Coefficient]) -> set[sp.Expr]:
    """Return the calls, such as f(t), of functions that have neither a formula nor code."""
    calls = (f for c in coefficients if not is_plain(c) for f in c.atoms(AppliedUndef))
    return {call for call in calls if not hasattr(call, "_imp_")}


def refuse_unbound(symbols: Collection[sp.Expr], cure: str = "`.subs({symbol: value})`") -> None:
    """Raise `ValueError` if there are any `symbols`, naming them and the `cure`."""
    if symbols:
        hint = " (the time is `dqme.t`)" if any(str(s) == "t" and s != t for s in symbols) else ""
        raise ValueError(
            f"every symbol must have a value, but these are unbound: {listed(symbols)}{hint}; "
            f"use {cure}"
        )


def split_time(coefficient: Coefficient) -> dict[Any, Coefficient]:
    """Write `coefficient` as Σ c·f(t), and return {f: c}. The static part has the key 1."""
    if is_plain(coefficient) or not coefficient.has(t):
        return {1: coefficient}
    parts: dict[Any, Coefficient] = {}
    for term in sp.Add.make_args(coefficient):
        # `as_independent` does the same in five times as long.
        factors = sift(sp.Mul.make_args(term), lambda factor: factor.has(t), binary=True)
        function, constant = (sp.Mul(*part) for part in factors)
        # SymPy multiplies out 2·(1 + t) but not i·(1 + t), and both must have the same functions.
        if function.is_Add and bundled(function) is function:
            for inner, factor in split_time(function).items():
                accumulate(parts, inner, multiply(as_coefficient(constant), factor))
        else:
            accumulate(parts, 1 if function == 1 else function, as_coefficient(constant))
    return parts


def is_round_off(remainder: Coefficient, original: Coefficient) -> bool:
    """Return whether a subtraction from `original` has left only round-off.

    Each function of time is judged by itself, since their factors have different units.
    """
    sizes = {f: abs(to_plain(c)) for f, c in split_time(original).items()}
    return all(abs(to_plain(c)) <= RTOL * sizes.get(f, 0) for f, c in split_time(remainder).items())


def split_symbols(coefficient: Coefficient) -> dict[Any, Coefficient]:
    """Write `coefficient` as Σ c·f with all symbols in f, and return {f: c}."""
    parts: dict[Any, Coefficient] = {}
    for term in (coefficient,) if is_number(coefficient) else sp.Add.make_args(coefficient):
        if is_number(term):
            accumulate(parts, 1, as_coefficient(term))
        else:
            number, function = term.as_independent(*term.free_symbols, as_Add=False)
            accumulate(parts, function, as_coefficient(number))
    return parts


def rate_of_change(coefficient: Coefficient) -> Coefficient:
    """Return the derivative by the time, as it is between the jumps of a switch."""
    if is_plain(coefficient):
        return 0
    return as_coefficient(coefficient.diff(t).replace(sp.DiracDelta, lambda *_: sp.S.Zero))


def numeric_function(
    expressions: Sequence[Coefficient], symbols: Sequence[sp.Expr]
) -> Callable[..., NDArray[np.complex128]]:
    """Return a fast function from the values of `symbols` to those of `expressions`.

    Given arrays, it returns one row for each expression.
    """
    # `lambdify` cannot print a derivative, such as f′(t) leaves once f has been given.
    formulas = [
        unbundled(to_sympy(e)).replace(lambda part: part.is_Derivative, lambda part: part.doit())
        for e in expressions
    ]
    names = {s: f"signal_{n}" for n, s in enumerate(sp.Tuple(*formulas).atoms(Signal))}
    if names:
        formulas = [f.replace(Drive, lambda s, time: sp.Function(names[s])(time)) for f in formulas]
    modules = [{name: signal.values for signal, name in names.items()}, "scipy", "numpy"]
    # `dummify` keeps the users' symbol names out of the generated code.
    function = sp.lambdify(list(symbols), formulas, modules=modules, dummify=True)

    def evaluate(*values: Any) -> NDArray[np.complex128]:
        arrays = [np.asarray(value) for value in values]
        rows = np.empty((len(expressions), *np.broadcast(0, *arrays).shape), dtype=complex)
        with np.errstate(all="ignore"):  # NumPy evaluates every branch of a Piecewise
            for index, row in enumerate(function(*arrays)):
                rows[index] = row
        if not np.isfinite(rows).all():
            where = tuple(np.argwhere(~np.isfinite(rows))[0])
            point = np.broadcast_arrays(*arrays)
            at = ", ".join(f"{s} = {v[where[1:]]}" for s, v in zip(symbols, point, strict=True))
            raise ValueError(f"the coefficient {expressions[where[0]]} is not finite at {at}")
        return rows

    return evaluate


class SumIndex(sp.Dummy):  # type: ignore[misc]
    """The private copy of an index that a sum runs over. It takes no value from outside."""


class ArrayElement(sp.Function):  # type: ignore[misc]
    """An element of an array that has its values, at an index that is still a symbol."""

    is_commutative = True

    @classmethod
    def eval(cls, name: sp.Basic, values: sp.Tuple, *indices: sp.Expr) -> sp.Expr | None:
        """Look the element up once the indices are numbers."""
        known = all(index.is_number for index in indices)
        return _look_up(name.name, values, indices) if known else None

    def _sympystr(self, printer: Any) -> str:
        return str(printer.doprint(sp.Indexed(self.args[0].name, *self.args[2:])))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = printer._print(sp.Indexed(self.args[0].name, *self.args[2:]))
        return f"{{{text}}}^{{{exp}}}" if exp else str(text)


def _element(name: str, indices: Sequence[sp.Expr]) -> str:
    return f"{name}[{', '.join(str(i.p if i.is_Integer else i) for i in indices)}]"


def _look_up(name: str, values: Any, indices: Sequence[sp.Expr]) -> Any:
    for index in indices:
        if is_scalar(values):
            raise ValueError(f"{_element(name, indices)} has more indices than the array given")
        # Python would wrap a negative index around without a word.
        if not (index.is_Integer and 0 <= index.p < len(values)):
            raise ValueError(
                f"{_element(name, indices)} is outside the array given, of length {len(values)}"
            )
        values = values[index.p]
    if not is_scalar(values):
        raise ValueError(f"{_element(name, indices)} must be a number, but is {values!r}")
    return values


def _as_tuple(values: Any) -> sp.Basic:
    if is_scalar(values):
        return sp.sympify(as_coefficient(values), strict=True)
    return sp.Tuple(*map(_as_tuple, values))


def _check_assumptions(symbol: sp.Expr, value: Coefficient) -> None:
    """Refuse a value that `.dag()` or SymPy has already assumed the symbol not to take."""
    if not is_number(value):
        return
    number = to_plain(value)
    for kind, declared, holds in (
        ("real", symbol.is_real, number.imag == 0),
        ("non-negative", symbol.is_nonnegative, number.real >= 0),
        ("non-positive", symbol.is_nonpositive, number.real <= 0),
        ("an integer", symbol.is_integer, number.real % 1 == 0),
    ):
        if declared and not holds:
            raise ValueError(f"`{symbol}` must be {kind}, as it was declared, but is {value}")


def _written_out(series: sp.Expr) -> sp.Expr:
    lengths = (last - first + 1 for _, first, last in series.limits)
    count = prod(abs(int(length)) for length in lengths if length.is_Integer)
    require_products(SYMBOLIC_COST * count, f"{series}")
    return series.doit()


class Substitution:
    """Values for symbols, to apply to many coefficients, all symbols at once.

    Args:
        mapping: From a symbol, an `IndexedBase` or the name of either to its value or array.
    """

    def __init__(self, mapping: Mapping[Any, Any]) -> None:
        if not isinstance(mapping, Mapping):
            raise TypeError(f"values must come as a dict {{symbol: value}}, but are {mapping!r}")
        self._values: dict[Any, Coefficient] = {}
        self._arrays: dict[str, Any] = {}
        for key, value in mapping.items():
            if not isinstance(key, str | sp.Basic):
                raise TypeError(f"only a symbol or its name can be given a value, not {key!r}")
            if is_scalar(value):
                self._values[str(key) if isinstance(key, sp.IndexedBase) else key] = value
            elif isinstance(value, sp.MatrixBase | np.matrix):  # `[i]` gives no row of these
                self._arrays[str(key)] = value.tolist()
            elif isinstance(value, list | tuple | range | np.ndarray | sp.NDimArray):
                self._arrays[str(key)] = value
            else:
                raise TypeError(
                    f"`{key}` must be a number, a SymPy expression or an array, but is {value!r}"
                )
        self._subexpressions = {
            key: to_sympy(as_coefficient(value))
            for key, value in self._values.items()
            if not isinstance(key, str | sp.Symbol | sp.Indexed)
        }

    def __call__(self, coefficient: Coefficient) -> Coefficient:
        """Return `coefficient` with the values put in."""
        if is_plain(coefficient):
            return coefficient
        if coefficient.is_Symbol or coefficient.is_Indexed:
            return self._value(coefficient)
        if coefficient.has(*_SERIES):
            limits = set().union(
                *(sp.Tuple(*s.limits).free_symbols for s in coefficient.atoms(*_SERIES))
            )
            coefficient = coefficient.subs(self._rules(limits & coefficient.free_symbols)).replace(
                lambda e: isinstance(e, _SERIES) and (e.limits[-1][2] - e.limits[-1][1]).is_Integer,
                _written_out,
            )
        result = coefficient.xreplace(self._rules(parameters([coefficient])) | self._subexpressions)
        try:
            return as_coefficient(result)
        except ValueError:
            raise ValueError(
                f"the coefficient {coefficient} is not finite at these values"
            ) from None

    def _rules(self, symbols: Iterable[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
        return {symbol: sp.sympify(self._value(symbol), strict=True) for symbol in symbols}

    def _value(self, symbol: sp.Expr) -> Coefficient:
        if isinstance(symbol, SumIndex):
            return symbol
        name = key = symbol.base.name if symbol.is_Indexed else symbol.name
        if symbol.is_Indexed:
            if name in self._values:
                raise ValueError(f"`{name}` must be an array, but is {self._values[name]}")
            if not all(index.is_Integer for index in symbol.indices):
                symbol = symbol.base[tuple(to_sympy(self(index)) for index in symbol.indices)]
            key = _element(name, symbol.indices)
        if symbol in self._values or key in self._values:
            value = self._values[symbol if symbol in self._values else key]
        elif name not in self._arrays:
            return symbol
        elif not symbol.is_Indexed:
            raise ValueError(f"`{name}` must be one number, but is {self._arrays[name]!r}")
        elif all(index.is_number for index in symbol.indices):
            value = _look_up(name, self._arrays[name], symbol.indices)
        else:
            return ArrayElement(
                sp.core.symbol.Str(name), _as_tuple(self._arrays[name]), *symbol.indices
            )
        try:
            value = as_coefficient(value)
        except ValueError:
            raise ValueError(f"`{symbol}` must be finite, but is {value}") from None
        _check_assumptions(symbol, value)
        return value
