"""The bosonic bath."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import commutator, rho
from dqme.algebra.scalars import add, conjugate, multiply, reciprocal
from dqme.models.baths.base import Bath, Curves, merged_weight, system_operator
from dqme.models.baths.decomposable import Decomposable
from dqme.models.dissipatons import BosonicTerm, scale
from dqme.models.exponents import checked_exponents, exponential_sum, pair_exponents
from dqme.models.fitting.decompose import decompose_density
from dqme.models.fitting.environments import as_density
from dqme.models.fitting.request import Request


class BosonBath(Bath[BosonicTerm], Decomposable):
    """A bosonic bath with H_SE = QF and C(t) = ⟨F(t)F(0)⟩ = Σ η_k e^(−γ_k t).

    Args:
        coupling: The Hermitian operator Q of the system.
        eta: The weights η_k: numbers or symbols.
        gamma: The exponents γ_k. A complex one without its conjugate costs two dissipatons.

    Attributes:
        terminator: The weight Δ of the Markovian term −Δ[Q, [Q, ρ̃]], if one was asked for.
    """

    _bosonic = True
    terminator = 0.0

    def __init__(self, coupling: Any, eta: Any, gamma: Any) -> None:
        self.coupling = q = system_operator(coupling, "coupling", hermitian=True)
        self.eta, self.gamma = checked_exponents(eta, gamma)
        terms = []
        for pair in pair_exponents(self.gamma.tolist(), self.gamma.tolist()):
            left, right = (
                merged_weight(self.eta, pair.direct),
                conjugate(merged_weight(self.eta, pair.conjugate)),
            )
            zeta = scale(multiply(add(left, right), reciprocal(2)), [left, right])
            terms.append(BosonicTerm(pair.gamma, zeta, q, left * q, right * q))
        super().__init__([q], terms)

    def correlation(self, t: ArrayLike) -> Any:
        """Return C(t) = Σ η_k e^(−γ_k t), with C(−t) = C(t)*."""
        return exponential_sum(self.eta, self.gamma, t)

    @classmethod
    def from_spectral_density(
        cls,
        J: Any,
        coupling: Any,
        temperature: float,
        *,
        terms: int | None = None,
        tol: float | None = None,
        method: str | None = None,
        terminator: bool = False,
    ) -> Self:
        """Decompose C(t) = (1/π) ∫₀^∞ J(ω) [coth(ω/2T) cos ωt − i sin ωt] dω into exponentials.

        Args:
            J: A `SpectralDensity`, a function of ω, or a QuTiP environment.
            coupling: The Hermitian operator Q of the system.
            temperature: The temperature T, which may be 0.
            terms: The number of exponentials, conjugate partners included: one a dissipaton.
            tol: The `error` to reach with the fewest terms; 1e-3 if `terms` is not given either.
                A miss draws a warning, as does an error above 0.1 with only `terms` given.
            method: "matsubara" or "pade" for a pole expansion, "esprit" (Prony's method) or "aaa"
                for a polished fit from those guesses alone. By default the best of them.
            terminator: Whether to keep the fast terms that a pole expansion drops, as white noise
                of the weight Δ = Re ∫₀^∞ (C(t) − Σ η e^(−γt)) dt. `method` then defaults to "pade".

        Raises:
            ValueError: If J is negative, not finite, or such that C(t) does not exist, or if
                `method` does not apply to it.
        """
        cls._check_coupling(coupling)
        density, request = (
            as_density(J, temperature, None),
            Request.checked(terms, tol, method, terminator),
        )
        bath = cls._decomposed(coupling, decompose_density(density, temperature, None, request))
        if terminator:
            # Re ∫ C dt is T J′(0).
            whole = temperature * density(1e-40) / 1e-40
            dropped = float(whole - np.sum(bath.eta / bath.gamma).real)
            bath.terminator = dropped if abs(dropped) > 1e-12 * whole else 0.0
        return bath

    def superoperator(self, dissipatons: Sequence[Any]) -> Any:
        """Return all that the bath adds to the equation, written with `dissipatons`."""
        terms, q = super().superoperator(dissipatons), self.coupling
        return (
            terms - self.terminator * commutator(q, commutator(q, rho))
            if self.terminator
            else terms
        )

    def _curves(self) -> Curves:
        return {"": (self.eta, self.gamma)}

    def _exponents(self) -> list[NDArray[Any]]:
        return [self.eta, self.gamma]
