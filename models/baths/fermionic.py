"""The fermionic bath."""

from functools import partial
from typing import Any, Self

import sympy as sp

from dqme._support.checks import real_number
from dqme.algebra import BathOperator
from dqme.algebra.scalars import conjugate, multiply, square_root
from dqme.models.baths.base import ExchangeBath, Exponents
from dqme.models.baths.decomposable import Decomposable
from dqme.models.dissipatons import FermionicTerm, scale
from dqme.models.fitting.environments import as_density
from dqme.models.fitting.request import Request
from dqme.models.fitting.source import Source


class FermionBath(ExchangeBath[FermionicTerm], Decomposable[FermionicTerm]):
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

    _bosonic, _is_odd = False, True

    def _terms_of(self, exponents: Exponents) -> list[FermionicTerm]:
        terms = []
        for gamma, plus, minus in self._pairs(exponents):
            zeta = scale(square_root(multiply(plus, conjugate(minus))), [plus, minus])
            terms.append(FermionicTerm(gamma, zeta, self.coupling, plus, minus))
        return terms

    @classmethod
    def from_spectral_density(
        cls,
        J: Any,
        coupling: Any,
        temperature: float,
        *,
        mu: float = 0,
        terms: int | None = None,
        tol: float | None = None,
        method: str | None = None,
    ) -> Self:
        """Decompose C^σ(t) = (1/π) ∫ J(ω) f^σ(ω) e^(σiωt) dω into exponentials with γ⁻ = γ⁺*.

        f⁺ is the Fermi function and f⁻ = 1 − f⁺.

        Args:
            J: A `SpectralDensity`, a function of ω, or a QuTiP environment.
            coupling: The annihilator c of the system.
            temperature: The temperature, which may be 0.
            mu: The chemical potential. The band does not move with it.
            terms: The number of exponentials in each of C⁺ and C⁻: one a dissipaton.
            tol: As for `BosonBath.from_spectral_density`.
            method: As for `BosonBath.from_spectral_density`.

        Raises:
            ValueError: If J is negative, not finite, or does not fall off, or if `method` does not
                apply to it.
        """
        mu, request = real_number(mu, "mu"), Request.checked(terms, tol, method)
        density = as_density(J, temperature, mu)
        return cls._of(coupling, partial(Source.of_density, density, temperature, mu, request))

    @property
    def current(self) -> BathOperator:
        """The observable I = −i(c†F − F†c): the particles that enter the system in unit time."""
        return -sp.I * (self.tunnelling - self.tunnelling.dag())
