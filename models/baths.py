"""Gaussian baths, each given by the exponentials of its correlation function."""

import uuid
from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import Any, Generic, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import Coefficient, Operator, Superoperator, rho
from dqme.algebra.equation import STAND_IN
from dqme.algebra.expressions import as_expression, total
from dqme.algebra.monomials import is_odd
from dqme.algebra.scalars import add, conjugate, multiply, reciprocal, square_root
from dqme.algebra.symmetry import require_hermitian
from dqme.models.dissipatons import BosonicTerm, FermionicTerm, scale
from dqme.models.exponents import checked_exponents, exponential_sum, pair_exponents

_Term = TypeVar("_Term", BosonicTerm, FermionicTerm)


def system_operator(value: Any, name: str, *, odd: bool = False, hermitian: bool = False) -> Any:
    """Return `value`, checked to be an operator on the system with the given fermion parity."""
    operator = as_expression(value, f"`{name}`")
    if operator.has_rho:
        raise TypeError(f"`{name}` must be an operator, but holds rho")
    if dissipatons := [mode for mode in operator.modes if mode.is_dissipaton]:
        raise ValueError(f"`{name}` must act on the system alone, but holds {dissipatons[0]!r}")
    if isinstance(operator, Operator):
        wrong = {key: c for key, c in operator.terms.items() if is_odd(key) != odd}
        if wrong:
            rule = "be odd in fermions, like c" if odd else "keep the fermion parity"
            raise ValueError(f"`{name}` must {rule}, but holds {Operator(wrong)}")
    if hermitian:
        require_hermitian(operator, name)
    return operator


def _merged(eta: NDArray[Any], indices: list[int]) -> Coefficient:
    return reduce(add, eta[indices].tolist(), 0)


class Bath(Generic[_Term]):
    """What all baths share: a term of the equation for each dissipaton."""

    def __init__(self, couplings: Sequence[Any], terms: Sequence[_Term]) -> None:
        self.couplings = tuple(couplings)
        self._terms: tuple[_Term, ...] = tuple(terms)
        self._name = STAND_IN + uuid.uuid4().hex[:12]

    @property
    def num_dissipatons(self) -> int:
        """How many dissipatons the bath needs, with equal exponents merged and partners added."""
        return len(self._terms)

    def dissipatons(self, name: str | None = None, first: int = 0) -> list[Any]:
        """Return the dissipatons name[first], name[first + 1], …, or else the bath's stand-ins."""
        return [term.mode_type(name or self._name)[k] for k, term in enumerate(self._terms, first)]

    def superoperator(self, dissipatons: Sequence[Any]) -> Any:
        """Return all that the bath adds to the equation, written with `dissipatons`."""
        parts = [term.superoperator(b) for term, b in zip(self._terms, dissipatons, strict=True)]
        # The zeros keep the couplings' modes in the equation, even if the bath has no weight.
        return total([*parts, *(0 * q * rho for q in self.couplings)])

    @property
    def coupling_energy(self) -> Superoperator:
        """The observable ⟨H_SE⟩, the energy of the coupling between the system and this bath."""
        shares = zip(self._terms, self.dissipatons(), strict=True)
        return total(term.coupling_energy(b) for term, b in shares)  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.num_dissipatons} dissipatons)"


class BosonBath(Bath[BosonicTerm]):
    """A bosonic bath with H_SE = QF and C(t) = ⟨F(t)F(0)⟩ = Σ η_k e^(−γ_k t).

    Args:
        coupling: The Hermitian operator Q of the system.
        eta: The weights η_k: numbers or symbols.
        gamma: The exponents γ_k. A complex one without its conjugate costs two dissipatons.
    """

    def __init__(self, coupling: Any, eta: Any, gamma: Any) -> None:
        self.coupling = q = system_operator(coupling, "coupling", hermitian=True)
        self.eta, self.gamma = checked_exponents(eta, gamma)
        terms = []
        for pair in pair_exponents(self.gamma.tolist(), self.gamma.tolist()):
            left, right = (
                _merged(self.eta, pair.direct),
                conjugate(_merged(self.eta, pair.conjugate)),
            )
            zeta = scale(multiply(add(left, right), reciprocal(2)), [left, right])
            terms.append(BosonicTerm(pair.gamma, zeta, q, left * q, right * q))
        super().__init__([q], terms)

    def correlation(self, t: ArrayLike) -> Any:
        """Return C(t) = Σ η_k e^(−γ_k t), with C(−t) = C(t)*."""
        return exponential_sum(self.eta, self.gamma, t)


class CorrelatedBath(Bath[BosonicTerm]):
    """A bosonic bath with H_SE = Σ_u Q_u F_u and C_uv(t) = ⟨F_u(t)F_v(0)⟩ = Σ η_uvk e^(−γ_k t).

    Args:
        couplings: The Hermitian operators Q_u of the system.
        eta: The weights, indexed [u, v, k].
        gamma: The exponents γ_k, which all pairs share. Each costs a dissipaton for each u.
    """

    def __init__(self, couplings: Sequence[Any], eta: Any, gamma: Any) -> None:
        couplings = [system_operator(q, "couplings", hermitian=True) for q in couplings]
        self.eta, self.gamma = checked_exponents(eta, gamma, ndim=3)
        if self.eta.shape[:2] != (len(couplings),) * 2:
            raise ValueError(
                f"`eta` must have a row and a column for each of the {len(couplings)} "
                f"couplings, but has the shape {self.eta.shape}"
            )
        pairs, terms = pair_exponents(self.gamma.tolist(), self.gamma.tolist()), []
        for q, row in zip(couplings, self.eta, strict=True):
            for pair in pairs:
                left = [_merged(weights, pair.direct) for weights in row]
                right = [conjugate(_merged(weights, pair.conjugate)) for weights in row]
                sources = (total(map(mul, side, couplings)) for side in (left, right))
                terms.append(BosonicTerm(pair.gamma, scale(0, left + right), q, *sources))
        super().__init__(couplings, terms)

    def correlation(self, t: ArrayLike) -> Any:
        """Return C_uv(t), indexed [u, v] and then as `t` is, with C_uv(−t) = C_vu(t)*."""
        direct = exponential_sum(self.eta, self.gamma, t)
        return np.where(np.asarray(t) < 0, direct.swapaxes(0, 1), direct)


class _ExchangeBath(Bath[_Term]):
    """A bath that trades quanta with the system, with C⁺ = ⟨F†(t)F(0)⟩ and C⁻ = ⟨F(t)F†(0)⟩."""

    def _pairs(
        self, eta_plus: Any, gamma_plus: Any, eta_minus: Any, gamma_minus: Any
    ) -> list[tuple[Coefficient, Coefficient, Coefficient]]:
        """Keep the exponents, and return each distinct γ⁺ = (γ⁻)* with its η⁺ and η⁻."""
        self.eta_plus, self.gamma_plus = checked_exponents(eta_plus, gamma_plus, "_plus")
        self.eta_minus, self.gamma_minus = checked_exponents(eta_minus, gamma_minus, "_minus")
        return [
            (
                pair.gamma,
                _merged(self.eta_plus, pair.direct),
                _merged(self.eta_minus, pair.conjugate),
            )
            for pair in pair_exponents(self.gamma_plus.tolist(), self.gamma_minus.tolist())
        ]

    def correlation(self, t: ArrayLike, sigma: int) -> Any:
        """Return C^σ(t) = Σ η^σ_k e^(−γ^σ_k t) for `sigma` = ±1, with C(−t) = C(t)*."""
        if sigma == 1:
            return exponential_sum(self.eta_plus, self.gamma_plus, t)
        if sigma == -1:
            return exponential_sum(self.eta_minus, self.gamma_minus, t)
        raise ValueError(f"`sigma` must be +1 or -1, but is {sigma!r}")


class RotatingWaveBath(_ExchangeBath[BosonicTerm]):
    """A bosonic bath with H_SE = L†F + F†L, which keeps the number of excitations.

    C⁺(t) = ⟨F†(t)F(0)⟩ and C⁻(t) = ⟨F(t)F†(0)⟩ are Σ η^±_k e^(−γ^±_k t). In the vacuum C⁺ has no
    terms. Each γ⁺ = (γ⁻)* costs two dissipatons.

    Args:
        coupling: The operator L that lowers the system, such as `spin.minus`.
        eta_plus: The weights of C⁺.
        gamma_plus: The exponents of C⁺.
        eta_minus: The weights of C⁻.
        gamma_minus: The exponents of C⁻.
    """

    def __init__(
        self, coupling: Any, eta_plus: Any, gamma_plus: Any, eta_minus: Any, gamma_minus: Any
    ) -> None:
        self.coupling = down = system_operator(coupling, "coupling")
        up, terms = down.dag(), []
        for gamma, plus, minus in self._pairs(eta_plus, gamma_plus, eta_minus, gamma_minus):
            zeta = scale(0, [plus, minus])
            terms += [
                BosonicTerm(conjugate(gamma), zeta, up, minus * down, conjugate(plus) * down),
                BosonicTerm(gamma, zeta, down, plus * up, conjugate(minus) * up),
            ]
        super().__init__([down], terms)


class FermionBath(_ExchangeBath[FermionicTerm]):
    """A fermionic bath with H_SE = c†F + F†c.

    C⁺(t) = ⟨F†(t)F(0)⟩ and C⁻(t) = ⟨F(t)F†(0)⟩ are Σ η^±_k e^(−γ^±_k t). Exponents with
    γ⁻ = (γ⁺)* share a dissipaton.

    Args:
        coupling: The annihilator c of the system, or a combination of annihilators.
        eta_plus: The weights of C⁺: numbers or symbols.
        gamma_plus: The exponents of C⁺.
        eta_minus: The weights of C⁻.
        gamma_minus: The exponents of C⁻.
    """

    def __init__(
        self, coupling: Any, eta_plus: Any, gamma_plus: Any, eta_minus: Any, gamma_minus: Any
    ) -> None:
        self.coupling = system_operator(coupling, "coupling", odd=True)
        terms = []
        for gamma, plus, minus in self._pairs(eta_plus, gamma_plus, eta_minus, gamma_minus):
            zeta = scale(square_root(multiply(plus, conjugate(minus))), [plus, minus])
            terms.append(FermionicTerm(gamma, zeta, self.coupling, plus, minus))
        super().__init__([self.coupling], terms)

    @property
    def current(self) -> Superoperator:
        """The observable I = −i⟨c†F − F†c⟩: the particles that enter the system in unit time."""
        shares = zip(self._terms, self.dissipatons(), strict=True)
        half = -sp.I * total(term.tunnelling(b) for term, b in shares)
        return half + half.dag()  # type: ignore[no-any-return]
