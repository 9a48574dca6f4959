"""The terms that one dissipaton adds to the equation (arXiv:2401.17255, sections II and III)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import sympy as sp

from dqme.algebra import BosonDissipaton, Coefficient, FermionDissipaton, commutator, rho
from dqme.algebra.expressions import total
from dqme.algebra.scalars import (
    add,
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
    """−γ b†b ρ̃ − iζ b [Σ_v s_v Q_v, ρ̃] − (i/ζ) b† Σ_v (l_v Q_v ρ̃ − r_v ρ̃Q_v).

    The coupling is H_SE = Σ Q_v F_v. For the paper's bath s = 1, l = η_k and r = η*_k̄. Unlike
    the paper's ξ, this holds for any ζ.

    Attributes:
        couplings: All the Q_v.
        shares: The weight s_v of this dissipaton in each field F_v.
    """

    mode_type: ClassVar[Any] = BosonDissipaton
    gamma: Coefficient
    zeta: Coefficient
    couplings: Sequence[Any]
    shares: Sequence[Coefficient]
    left: Sequence[Coefficient]
    right: Sequence[Coefficient]

    @property
    def coupling(self) -> Any:
        """The operator Σ s_v Q_v that the dissipaton couples to."""
        return total(s * q for s, q in zip(self.shares, self.couplings, strict=True) if s != 0)

    def _source(self) -> Any:
        weighted = zip(self.left, self.right, self.couplings, strict=True)
        return total(x * q * rho - rho * (y * q) for x, y, q in weighted)

    def superoperator(self, b: BosonDissipaton) -> Any:
        """Return the terms, with `b` as the dissipaton."""
        q = self.coupling
        parts = [-self.gamma * b.n * rho, _minus_i(self.zeta) * b * commutator(q, rho)]
        if self.zeta != 0:
            parts.append(_minus_i(reciprocal(self.zeta)) * b.dag() * self._source())
        return total(parts)

    def field(self, channel: int, b: BosonDissipaton) -> Any:
        """Return this dissipaton's share of F_v ρ̃, with v the `channel`."""
        lowering, raising = self._ladders(channel, b)
        return lowering + raising

    def field_rate(self, channel: int, b: BosonDissipaton) -> Any:
        """Return this dissipaton's share of Ḟ_v ρ̃.

        The terms without `b` cancel among the dissipatons unless C(t) jumps at t = 0.
        """
        lowering, raising = self._ladders(channel, b)
        right = total(y * q for y, q in zip(self.right, self.couplings, strict=True))
        jump = self.shares[channel] * right - self.left[channel] * self.coupling
        return self.gamma * (raising - lowering) + sp.I * rho * jump

    def _ladders(self, channel: int, b: BosonDissipaton) -> tuple[Any, Any]:
        weight = 0 if self.zeta == 0 else multiply(self.left[channel], reciprocal(self.zeta))
        return multiply(self.zeta, self.shares[channel]) * b * rho, weight * b.dag() * rho

    def weight(self, later: int, earlier: int) -> Coefficient:
        """Return this dissipaton's η in ⟨F_later(t) F_earlier(0)⟩."""
        return multiply(self.shares[later], self.left[earlier])

    def white_field(self, channel: int) -> Any:
        """Return the share of F_v ρ̃ if the dissipaton decays at once, with η/γ as its weights."""
        return -1j * self.shares[channel] * self._source()

    def white_superoperator(self) -> Any:
        """Return the terms in that limit."""
        return -commutator(self.coupling, self._source())


@dataclass(frozen=True)
class FermionicTerm:
    """One k of the paper's fermionic equation, with ζ = ζ⁺ = (ζ⁻)* and γ = γ⁺ = (γ⁻)*.

    Channel 0 is the field F, and channel 1 is F†.
    """

    mode_type: ClassVar[Any] = FermionDissipaton
    gamma: Coefficient
    zeta: Coefficient
    coupling: Any
    eta_plus: Coefficient
    eta_minus: Coefficient

    def _xi(self) -> tuple[Coefficient, Coefficient]:
        """Return ξ⁺ and ξ⁻."""
        if self.zeta == 0:
            return 0, 0
        plus = multiply(self.eta_plus, reciprocal(self.zeta))
        return plus, multiply(self.eta_minus, reciprocal(conjugate(self.zeta)))

    def superoperator(self, b: FermionDissipaton) -> Any:
        """Return the terms, with `b` as the dissipaton. Half are the adjoints of the others."""
        c = self.coupling
        (xi_plus, xi_minus) = self._xi()
        half = [
            -conjugate(self.gamma) * b.n * rho,
            _minus_i(conjugate(self.zeta)) * commutator(c.dag(), b * rho),
            _minus_i(xi_plus) * c.dag() * rho * b,
            _minus_i(-xi_minus) * c * b.dag() * rho,
        ]
        terms = total(half)
        return terms + terms.dag()

    def field(self, channel: int, b: FermionDissipaton) -> Any:
        """Return this dissipaton's share of Fρ̃ or of F†ρ̃, for a ρ̃ of even parity."""
        xi_plus, xi_minus = self._xi()
        if channel:
            return xi_minus * b.dag() * rho - self.zeta * rho * b.dag()
        return conjugate(self.zeta) * b * rho + xi_plus * rho * b

    def field_rate(self, channel: int, b: FermionDissipaton) -> Any:
        """Return this dissipaton's share of Ḟρ̃ or of Ḟ†ρ̃, for a ρ̃ of even parity.

        The terms without `b` cancel among the dissipatons unless C(t) jumps at t = 0.
        """
        (xi_plus, xi_minus) = self._xi()
        c = self.coupling
        eta = self.weight(1 - channel, channel)
        jump = _minus_i(add(eta, -conjugate(eta)))
        if channel:
            raising = multiply(conjugate(self.gamma), xi_minus) * b.dag() * rho
            return raising + multiply(self.gamma, self.zeta) * rho * b.dag() - jump * rho * c.dag()
        lowering = conjugate(multiply(self.gamma, self.zeta)) * b * rho
        return multiply(self.gamma, xi_plus) * rho * b - lowering + jump * rho * c

    def weight(self, later: int, earlier: int) -> Coefficient:
        """Return this dissipaton's η in ⟨F_later(t) F_earlier(0)⟩."""
        return 0 if later == earlier else self.eta_plus if later else self.eta_minus

    def white_field(self, channel: int) -> Any:
        """Return the share of Fρ̃ or F†ρ̃ if the dissipaton decays at once, with η/γ as weights."""
        c = self.coupling
        plus = self.eta_plus
        minus = self.eta_minus
        if channel:
            return 1j * (plus * c.dag() * rho - conjugate(minus) * rho * c.dag())
        return -1j * (minus * c * rho - conjugate(plus) * rho * c)

    def white_superoperator(self) -> Any:
        """Return the terms in that limit."""
        c = self.coupling
        half = 1j * (c * self.white_field(1) - c.dag() * self.white_field(0))
        return half + half.dag()
