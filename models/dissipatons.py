"""The terms that one dissipaton adds to the equation (arXiv:2401.17255, sections II and III)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import sympy as sp

from dqme.algebra import BosonDissipaton, Coefficient, FermionDissipaton, commutator, rho
from dqme.algebra.expressions import total
from dqme.algebra.scalars import (
    conjugate,
    is_inexact,
    is_number,
    multiply,
    reciprocal,
    square_root,
    to_plain,
)

_SMALLEST_SCALE = 1e-3


def scale(preferred_square: Coefficient, weights: list[Coefficient]) -> Coefficient:
    """Return ζ = √`preferred_square`, or √max|η| where that would vanish or nearly so.

    Any non-zero ζ gives the same physics. It is 0 only if every η is, and nothing couples.
    """
    if not all(map(is_number, weights)):
        if preferred_square != 0:
            return square_root(preferred_square)
        return square_root(next(abs(weight) for weight in weights if weight != 0))
    largest = max(weights, key=lambda weight: abs(to_plain(weight)))
    if abs(to_plain(preferred_square)) > _SMALLEST_SCALE * abs(to_plain(largest)):
        return square_root(preferred_square)
    return square_root(abs(largest))


def _minus_i(value: Coefficient) -> Coefficient:
    return -1j * value if is_inexact(value) else multiply(-sp.I, value)


@dataclass(frozen=True)
class BosonicTerm:
    """−γ b†b ρ̃ − iζ b [Q, ρ̃] − (i/ζ) b† (Lρ̃ − ρ̃R).

    For the paper's bath L = η_k Q and R = η*_k̄ Q. Unlike the paper's ξ, this holds for any ζ.
    """

    mode_type: ClassVar[Any] = BosonDissipaton
    gamma: Coefficient
    zeta: Coefficient
    coupling: Any
    left: Any
    right: Any

    def superoperator(self, b: BosonDissipaton) -> Any:
        """Return the terms, with `b` as the dissipaton."""
        parts = [-self.gamma * b.n * rho, _minus_i(self.zeta) * b * commutator(self.coupling, rho)]
        if self.zeta != 0:
            source = self.left * rho - rho * self.right
            parts.append(_minus_i(reciprocal(self.zeta)) * b.dag() * source)
        return total(parts)

    def coupling_energy(self, b: BosonDissipaton) -> Any:
        """Return this dissipaton's share of ⟨QF⟩."""
        return self.zeta * self.coupling * b * rho


@dataclass(frozen=True)
class FermionicTerm:
    """One k of the paper's fermionic equation, with ζ = ζ⁺ = (ζ⁻)* and γ = γ⁺ = (γ⁻)*."""

    mode_type: ClassVar[Any] = FermionDissipaton
    gamma: Coefficient
    zeta: Coefficient
    coupling: Any
    eta_plus: Coefficient
    eta_minus: Coefficient

    def superoperator(self, b: FermionDissipaton) -> Any:
        """Return the terms, with `b` as the dissipaton. Half are the adjoints of the others."""
        c, zeta_minus = self.coupling, conjugate(self.zeta)
        half = [
            -conjugate(self.gamma) * b.n * rho,
            _minus_i(zeta_minus) * commutator(c.dag(), b * rho),
        ]
        if self.zeta != 0:
            xi_plus = multiply(self.eta_plus, reciprocal(self.zeta))
            xi_minus = multiply(self.eta_minus, reciprocal(zeta_minus))
            half += [_minus_i(xi_plus) * c.dag() * rho * b, _minus_i(-xi_minus) * c * b.dag() * rho]
        terms = total(half)
        return terms + terms.dag()

    def tunnelling(self, b: FermionDissipaton) -> Any:
        """Return this dissipaton's share of ⟨c†F⟩."""
        return conjugate(self.zeta) * self.coupling.dag() * b * rho

    def coupling_energy(self, b: FermionDissipaton) -> Any:
        """Return this dissipaton's share of ⟨c†F + F†c⟩."""
        return self.tunnelling(b) + self.tunnelling(b).dag()
