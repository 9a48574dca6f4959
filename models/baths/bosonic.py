"""The bosonic bath."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme._support.checks import real_array, real_number
from dqme.algebra import BathOperator, OperatorLike
from dqme.algebra.fields import Field
from dqme.algebra.fields.operator import COUPLING_ENERGY
from dqme.algebra.scalars import add, conjugate, multiply, reciprocal
from dqme.models.baths.base import Curves, Exponents
from dqme.models.baths.couplings import system_operator
from dqme.models.baths.decomposable import Decomposable
from dqme.models.baths.dissipatons import BosonicTerm, scale
from dqme.models.baths.exponents import checked_exponents, exponential_sum, pair_exponents
from dqme.models.densities.arrays import checked_energy
from dqme.models.fitting.environments import DensityLike, boson_source
from dqme.models.fitting.request import FitRequest


def bosonic_terms(exponents: Exponents, coupling: Any) -> list[BosonicTerm]:
    """Return the paper's term for each exponent and each missing conjugate, for H_SE = QF."""
    terms = []
    for gamma, left, partner in pair_exponents(*exponents, *exponents):
        right = conjugate(partner)
        zeta = scale(multiply(add(left, right), reciprocal(2)), [left, right])
        terms.append(BosonicTerm(gamma, zeta, (coupling,), [1], [left], [right]))
    return terms


class BosonBath(Decomposable[BosonicTerm]):
    """A bosonic bath with H_SE = QF and C(t) = ⟨F(t)F(0)⟩ = Σ η_k e^(−γ_k t).

    Args:
        coupling: The Hermitian operator Q of the system, or 0 if `field` stands in the Hamiltonian.
        eta: The weights η_k: numbers or symbols.
        gamma: The exponents γ_k. A complex one without its conjugate costs two dissipatons.

    Examples:
        >>> import dqme
        >>> dqme.BosonBath(dqme.Spin("s").z, eta=[0.2 - 0.05j, 0.1], gamma=[1, 0.5 + 2j])
        BosonBath(3 dissipatons)
    """

    def __init__(self, coupling: OperatorLike, eta: ArrayLike, gamma: ArrayLike) -> None:
        q = system_operator(coupling, "coupling", hermitian=True)
        super().__init__([q], checked_exponents(eta, gamma))

    @property
    def eta(self) -> NDArray[Any]:
        """The weights η_k."""
        return self.exponents[0]

    @property
    def gamma(self) -> NDArray[Any]:
        """The exponents γ_k."""
        return self.exponents[1]

    @property
    def terminator(self) -> float:
        """The weight Δ of the Markovian term −Δ[Q, [Q, ρ̃]] that stands for the fast part of C."""
        return float(self.white_weights[0].real)

    @terminator.setter
    def terminator(self, weight: float) -> None:
        self._terminator = np.array([real_number(weight, "terminator")], dtype=complex)
        vars(self).pop("white_terms", None)

    @property
    def fields(self) -> tuple[Field, ...]:
        """The field F."""
        return (Field(self.key, "F", "F"),)

    @property
    def field(self) -> BathOperator:
        """The bath's operator F, which may stand in an observable or in the Hamiltonian.

        In the Hamiltonian it may have any power up to 8, for a nonlinear coupling. Those terms add
        to QF, and the bath's own coupling Q may be 0.

        Examples:
            >>> import dqme
            >>> s = dqme.Spin("s")
            >>> bath = dqme.BosonBath(0, [0.25], [1])
            >>> equation = dqme.embed(s.z * bath.field**2, bath)
            >>> result = dqme.solve(equation, (1 + s.x) / 2, [1], observables={"x": s.x}, depth=8)
            >>> result.expect["x"].round(2)
            array([0.8])
        """
        return BathOperator.of(self.fields[0])

    @property
    def coupling_energy(self) -> BathOperator:
        """The observable QF. If Q is 0, it is all terms of the Hamiltonian that hold `field`."""
        if self.coupling == 0:
            return BathOperator.of(Field(self.key, COUPLING_ENERGY, COUPLING_ENERGY))
        return self._interaction

    def _terms_of(self, exponents: Exponents) -> list[BosonicTerm]:
        return bosonic_terms(exponents, self.coupling)

    def correlation(self, t: ArrayLike) -> Any:
        """Return C(t) = Σ η_k e^(−γ_k t), with C(−t) = C(t)*."""
        return exponential_sum(self.eta, self.gamma, t)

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
        terminator: bool = False,
    ) -> Self:
        """Return the bath with C(t) = (1/π) ∫₀^∞ J(ω) [coth(ω/2T) cos ωt − i sin ωt] dω.

        Without `terms`, the solvers and `encode` choose its exponentials once they know the
        system. The bath's own `eta` and `gamma` are a fit to C(t) that knows no system.

        Args:
            J: A `SpectralDensity`, a function of ω, or a QuTiP environment.
            coupling: The Hermitian operator Q of the system.
            temperature: The temperature T, which may be 0.
            terms: A fixed number of exponentials, conjugate partners included: one a dissipaton.
                A run warns if they are wrong at the frequencies of its system.
            tol: The `error` that the bath's own fit reaches with the fewest terms; 1e-3 if
                `terms` is not given either. A miss draws a warning. With `terms`, `np.inf`
                accepts the exponentials without any check.
            method: "matsubara" or "pade" for a pole expansion, "esprit" (Prony's method) or "aaa"
                for a polished fit from those guesses alone. By default the best of them.
            terminator: Whether to keep the fast terms that a pole expansion drops, as white noise
                of the weight Δ = Re ∫₀^∞ (C(t) − Σ η e^(−γt)) dt. `method` then defaults to "pade".

        Raises:
            ValueError: If J is negative, not finite, or such that C(t) does not exist, or if
                `method` does not apply to it.

        Examples:
            >>> import dqme
            >>> s = dqme.Spin("s")
            >>> bath = dqme.BosonBath.from_spectral_density(dqme.Ohmic(0.002, 50), s.x, 0.3)
            >>> steady = dqme.steady_state(dqme.embed(s.z / 2, bath), tol=1e-3)
            >>> steady.state.diagonal().real.round(3)
            array([0.036, 0.964])
        """
        bath = cls._empty(coupling)
        request = FitRequest.checked(terms, tol, method, terminator)
        bath.source = boson_source(J, temperature, request)
        return bath

    @classmethod
    def from_modes(
        cls,
        frequencies: ArrayLike,
        strengths: ArrayLike,
        coupling: OperatorLike,
        temperature: float,
    ) -> Self:
        """Return undamped oscillators with F = Σ g_k (a_k + a†_k), at two dissipatons each.

        Its correlation function is C(t) = Σ g_k² [(n_k + 1) e^(−iω_k t) + n_k e^(iω_k t)].

        Args:
            frequencies: The frequencies ω_k.
            strengths: The couplings g_k. A Huang-Rhys factor S gives g = ω√S.
            coupling: The Hermitian operator Q of the system.
            temperature: The temperature of the Bose occupations n_k, which may be 0.

        Examples:
            >>> import dqme
            >>> dqme.BosonBath.from_modes([1.3], [0.2], dqme.Spin("s").z, temperature=0)
            BosonBath(2 dissipatons)
        """
        omega = real_array(frequencies, "frequencies")
        g = real_array(strengths, "strengths")
        if len(g) != len(omega) or omega.min() <= 0:
            raise ValueError(
                f"`frequencies` must be positive, one for each of the {len(g)} `strengths`, "
                f"but are {omega}"
            )
        with np.errstate(over="ignore", divide="ignore"):
            n = 1 / np.expm1(omega / checked_energy(temperature, "temperature", "non-negative"))
        return cls(coupling, np.append(g**2 * (n + 1), g**2 * n), 1j * np.append(omega, -omega))

    def _curves(self) -> Curves:
        return {"": (self.eta, self.gamma)}
