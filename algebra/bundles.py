"""Long sums of functions of the time, such as trains of pulses, kept as one factor.

SymPy rebuilds and sorts a sum whenever it is multiplied by a number, and each check of an
equation would look at every summand. For a hundred pulses that takes ten times as long as the run.
"""

from functools import cached_property
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from dqme.algebra.drives import Signal, t
from dqme.algebra.scalars import Coefficient, is_plain

_FEWEST_SUMMANDS = 16


class _Sealed(sp.Atom):  # type: ignore[misc]
    """A formula that SymPy does not look into."""

    def __new__(cls, formula: sp.Expr) -> Any:
        sealed = super().__new__(cls)
        sealed.formula = formula
        return sealed

    def _hashable_content(self) -> tuple[sp.Expr]:
        return (self.formula,)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _Sealed, (self.formula,)

    @cached_property
    def has_real_values(self) -> bool:
        factors = (f for summand in self.formula.args for f in sp.Mul.make_args(summand))
        return all(f.is_Number or isinstance(f, sp.Heaviside) or f.is_real for f in factors)


class Bundle(sp.Function):  # type: ignore[misc]
    """A sealed formula at the time t. It is that formula again at any other time."""

    is_commutative = True

    @classmethod
    def eval(cls, sealed: _Sealed, time: sp.Expr) -> sp.Expr | None:
        """Open the bundle once something else stands for the time."""
        return None if time == t else sealed.formula.xreplace({t: time})

    @property
    def formula(self) -> sp.Expr:
        """The sum that it stands for."""
        return self.args[0].formula

    def _eval_is_real(self) -> bool | None:
        return self.args[0].has_real_values or None

    def _eval_conjugate(self) -> sp.Expr:
        return self if self.is_real else Bundle(_Sealed(self.formula.conjugate()), t)

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.formula.diff(symbol)

    def _eval_expand_basic(self, **hints: object) -> sp.Expr:
        return self.formula

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"({printer.doprint(self.formula)})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return rf"\left({printer.doprint(self.formula)}\right)" + (f"^{{{exp}}}" if exp else "")


def bundled(coefficient: Coefficient) -> Coefficient:
    """Return `coefficient` as a `Bundle`, if it is a long sum of formulas in the time alone."""
    if is_plain(coefficient) or not coefficient.is_Add or len(coefficient.args) < _FEWEST_SUMMANDS:
        return coefficient
    parts = [coefficient]
    for part in parts:
        if isinstance(part, Signal | AppliedUndef) or (part.is_symbol and part != t):
            return coefficient
        parts += part.args
    return Bundle(_Sealed(coefficient), t) if t in parts else coefficient


def unbundled(coefficient: Coefficient) -> Coefficient:
    """Return `coefficient` with the sum in place of each `Bundle`."""
    if isinstance(coefficient, Bundle):
        return coefficient.formula
    if is_plain(coefficient) or not (bundles := coefficient.atoms(Bundle)):
        return coefficient
    opened = coefficient.xreplace({bundle: bundle.formula for bundle in bundles})
    return sp.Add(*(sp.expand_mul(summand, deep=False) for summand in sp.Add.make_args(opened)))
