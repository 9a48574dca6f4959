"""A bosonic bath in the rotating-wave approximation."""

from functools import partial
from typing import Any, Self

from dqme.algebra import OperatorLike
from dqme.algebra.scalars import conjugate
from dqme.models.baths.base import Exponents
from dqme.models.baths.dissipatons import BosonicTerm, scale
from dqme.models.baths.exchange import ExchangeBath
from dqme.models.baths.exponents import pair_exponents
from dqme.models.densities.arrays import checked_energy
from dqme.models.densities.thermal import ThermalCorrelation
from dqme.models.fitting.environments import (
    DensityLike,
    Environment,
    as_density,
    require_environment,
)
from dqme.models.fitting.request import FitRequest
from dqme.models.fitting.source import Source


class RotatingWaveBath(ExchangeBath[BosonicTerm]):
    """A bosonic bath with H_SE = L†F + F†L, which keeps the number of excitations.

    C⁺(t) = ⟨F†(t)F(0)⟩ and C⁻(t) = ⟨F(t)F†(0)⟩ are Σ η^±_k e^(−γ^±_k t). In the vacuum C⁺ has no
    terms. Each γ⁺ = (γ⁻)* costs two dissipatons.

    Args:
        coupling: The operator L that lowers the system, such as `spin.minus`.
        eta_plus: The weights of C⁺.
        gamma_plus: The exponents of C⁺.
        eta_minus: The weights of C⁻.
        gamma_minus: The exponents of C⁻.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> dqme.RotatingWaveBath(s.minus, [], [], [0.1], [0.5 + 1j])
        RotatingWaveBath(2 dissipatons)
    """

    _is_odd = False

    @classmethod
    def from_spectral_density(
        cls,
        J: DensityLike,
        coupling: OperatorLike,
        temperature: float,
        *,
        terms: int | None = None,
        tol: float | None = None,
        method: str | None = None,
    ) -> Self:
        """Return the bath with C⁻(t) = (1/π) ∫₀^∞ J (n + 1) e^(−iωt) dω, and C⁺ with n e^(iωt).

        Here n(ω) is the Bose function. Only ω > 0 counts, so give H in the laboratory's frame.

        Args:
            J: A `SpectralDensity`, a function of ω, or a QuTiP environment.
            coupling: The operator L that lowers the system.
            temperature: The temperature, which may be 0.
            terms: The number of exponents in each of C⁺ and C⁻: one takes two dissipatons.
            tol: As for `BosonBath.from_spectral_density`.
            method: "esprit" or "aaa", as for `BosonBath.from_spectral_density`.

        Examples:
            >>> import dqme
            >>> s = dqme.Spin("s")
            >>> bath = dqme.RotatingWaveBath.from_spectral_density(dqme.Ohmic(0.001, 5), s.minus, 1)
            >>> steady = dqme.steady_state(dqme.embed(s.z / 2, bath), tol=1e-2)
            >>> steady.state.diagonal().real.round(2)
            array([0.27, 0.73])
        """
        density = as_density(J, temperature, None).for_bosons()
        temperature = checked_energy(temperature, "temperature", "non-negative")
        bath = cls._empty(coupling)
        request = FitRequest.checked(terms, tol, method)
        if not density.is_zero:
            thermal = partial(
                ThermalCorrelation, density, temperature, None, request.accuracy, is_rotating=True
            )
            bath.source = Source(thermal, request, 2, temperature)
        return bath

    @classmethod
    def from_environment(
        cls, environment: Environment, coupling: OperatorLike, **options: Any
    ) -> Self:
        """Return the bath with the J and the temperature of a QuTiP bosonic environment."""
        require_environment(environment, bosonic=True)
        return cls.from_spectral_density(environment, coupling, environment.T, **options)

    def _terms_of(self, exponents: Exponents) -> list[BosonicTerm]:
        couplings = (self.coupling.dag(), self.coupling)
        terms = []
        for gamma, plus, minus in pair_exponents(*exponents):
            zeta = scale(0, [plus, minus])
            terms += [
                BosonicTerm(
                    conjugate(gamma), zeta, couplings, [1, 0], [0, minus], [0, conjugate(plus)]
                ),
                BosonicTerm(gamma, zeta, couplings, [0, 1], [plus, 0], [conjugate(minus), 0]),
            ]
        return terms
