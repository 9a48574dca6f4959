"""The terms that one dissipaton adds to the equation (arXiv:2401.17255, sections II and III)."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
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

Row = Sequence[Coefficient]

_SMALLEST_SCALE = 1e-3  # of the largest |η|, below which ζ² would make η/ζ needlessly large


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


def _combined(weights: Iterable[Coefficient], operators: Sequence[Any]) -> Any:
    """Return Σ_v weights[v]·operators[v]."""
    return total(weight * operator for weight, operator in zip(weights, operators, strict=True))


class _LeadTerm(ABC):
    """The terms of one fermionic dissipaton b, for the coupling H_SE = Σ_v c†_v F_v + F†_v c_v.

    With the paper's ζ = ζ⁺ = (ζ⁻)* and γ = γ⁺ = (γ⁻)*, they are

        −γ* b†b ρ̃ − iζ* [Σ s_v c†_v, bρ̃] − (i/ζ) Σ η⁺_v c†_v ρ̃b + (i/ζ*) Σ η⁻_v c_v b†ρ̃,

    and the adjoint of that. So b adds s_u η⁻_v e^(−γ*t) to ⟨F_u(t)F†_v(0)⟩, and s*_u η⁺_v e^(−γt)
    to ⟨F†_u(t)F_v(0)⟩. Channel 2v is the field F_v, and channel 2v + 1 is F†_v.
    """

    mode_type: ClassVar[Any] = FermionDissipaton
    gamma: Coefficient
    zeta: Coefficient

    @abstractmethod
    def _rows(self) -> tuple[Sequence[Any], Row, Row, Row]:
        """Return the c_v, the s_v, the η⁺_v and the η⁻_v."""

    def _xi(self) -> tuple[Row, Row]:
        """Return ξ⁺ = η⁺/ζ and ξ⁻ = η⁻/ζ*."""
        _, _, plus, minus = self._rows()
        if self.zeta == 0:
            return [0] * len(plus), [0] * len(minus)
        inverse = reciprocal(self.zeta)
        conjugate_inverse = reciprocal(conjugate(self.zeta))
        return [multiply(x, inverse) for x in plus], [multiply(x, conjugate_inverse) for x in minus]

    def superoperator(self, b: FermionDissipaton) -> Any:
        """Return the terms, with `b` as the dissipaton."""
        couplings, shares, _, _ = self._rows()
        creators = [c.dag() for c in couplings]
        xi_plus, xi_minus = self._xi()
        half = [
            -conjugate(self.gamma) * b.n * rho,
            _minus_i(conjugate(self.zeta)) * commutator(_combined(shares, creators), b * rho),
            _combined(map(_minus_i, xi_plus), creators) * rho * b,
            _combined((_minus_i(-xi) for xi in xi_minus), couplings) * b.dag() * rho,
        ]
        terms = total(half)
        return terms + terms.dag()

    def _ladders(self, channel: int, b: FermionDissipaton) -> tuple[Any, Any]:
        """Return the parts of a field's action that lower this dissipaton and that raise it."""
        v, is_adjoint = divmod(channel, 2)
        share = self._rows()[1][v]
        xi_plus, xi_minus = self._xi()
        if is_adjoint:
            lowering = -multiply(conjugate(share), self.zeta) * rho * b.dag()
            return lowering, xi_minus[v] * b.dag() * rho
        return multiply(share, conjugate(self.zeta)) * b * rho, xi_plus[v] * rho * b

    def field(self, channel: int, b: FermionDissipaton) -> Any:
        """Return this dissipaton's share of Fρ̃ or of F†ρ̃, for a ρ̃ of even parity."""
        lowering, raising = self._ladders(channel, b)
        return lowering + raising

    def field_rate(self, channel: int, b: FermionDissipaton) -> Any:
        """Return this dissipaton's share of Ḟρ̃ or of Ḟ†ρ̃, for a ρ̃ of even parity.

        The terms without `b` cancel among the dissipatons unless C(t) jumps at t = 0.
        """
        lowering, raising = self._ladders(channel, b)
        couplings = self._rows()[0]
        is_adjoint = channel % 2
        # Between this field and each adjoint one: C(0) from above, less its limit from below.
        jumps = [
            add(self.weight(other, channel), -conjugate(self.weight(channel ^ 1, other ^ 1)))
            for other in range(1 - is_adjoint, 2 * len(couplings), 2)
        ]
        if is_adjoint:
            jump = rho * _combined(map(_minus_i, jumps), [c.dag() for c in couplings])
            return conjugate(self.gamma) * raising - self.gamma * lowering - jump
        jump = rho * _combined(map(_minus_i, jumps), couplings)
        return self.gamma * raising - conjugate(self.gamma) * lowering + jump

    def weight(self, later: int, earlier: int) -> Coefficient:
        """Return this dissipaton's η in ⟨F_later(t) F_earlier(0)⟩."""
        _, shares, plus, minus = self._rows()
        if later % 2 == earlier % 2:
            return 0
        if later % 2:
            return multiply(conjugate(shares[later // 2]), plus[earlier // 2])
        return multiply(shares[later // 2], minus[earlier // 2])

    def white_field(self, channel: int) -> Any:
        """Return the share of Fρ̃ or F†ρ̃ if the dissipaton decays at once, with η/γ as weights."""
        couplings, shares, plus, minus = self._rows()
        v, is_adjoint = divmod(channel, 2)
        if is_adjoint:
            gain = _combined(plus, [c.dag() for c in couplings]) * rho
            return 1j * conjugate(shares[v]) * (gain - rho * _combined(minus, couplings).dag())
        loss = _combined(minus, couplings) * rho
        return -1j * shares[v] * (loss - rho * _combined(map(conjugate, plus), couplings))

    def white_superoperator(self) -> Any:
        """Return the terms in that limit."""
        half = 1j * total(
            c * self.white_field(2 * v + 1) - c.dag() * self.white_field(2 * v)
            for v, c in enumerate(self._rows()[0])
        )
        return half + half.dag()


@dataclass(frozen=True)
class FermionicTerm(_LeadTerm):
    """One k of the paper's fermionic equation, for a lead on one operator c."""

    gamma: Coefficient
    zeta: Coefficient
    coupling: Any
    eta_plus: Coefficient
    eta_minus: Coefficient

    def _rows(self) -> tuple[Sequence[Any], Row, Row, Row]:
        return [self.coupling], [1], [self.eta_plus], [self.eta_minus]


@dataclass(frozen=True)
class MatrixLeadTerm(_LeadTerm):
    """One dissipaton of a lead on several operators c_v, with its share s_v in each field F_v."""

    gamma: Coefficient
    zeta: Coefficient
    couplings: Sequence[Any]
    shares: Row
    eta_plus: Row
    eta_minus: Row

    def _rows(self) -> tuple[Sequence[Any], Row, Row, Row]:
        return self.couplings, self.shares, self.eta_plus, self.eta_minus
