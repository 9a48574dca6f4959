"""The fermionic bath."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from dqme.algebra import BathOperator, OperatorLike
from dqme.algebra.scalars import conjugate, multiply, square_root
from dqme.models.baths.base import Exponents
from dqme.models.baths.dissipatons import FermionicTerm, scale
from dqme.models.baths.exchange import ExchangeBath
from dqme.models.baths.exponents import pair_exponents
from dqme.models.baths.multichannel.matrix_lead import MatrixLead
from dqme.models.densities.arrays import checked_energy
from dqme.models.densities.matrices import lead_matrix
from dqme.models.fitting.environments import DensityLike, as_density
from dqme.models.fitting.request import FitRequest
from dqme.models.fitting.source import Source


class FermionBath(ExchangeBath[FermionicTerm]):
    """A fermionic bath with H_SE = c†F + F†c.

    C⁺(t) = ⟨F†(t)F(0)⟩ and C⁻(t) = ⟨F(t)F†(0)⟩ are Σ η^±_k e^(−γ^±_k t). Exponents with
    γ⁻ = (γ⁺)* share a dissipaton.

    Args:
        coupling: The annihilator c of the system, or a combination of annihilators.
        eta_plus: The weights of C⁺: numbers or symbols.
        gamma_plus: The exponents of C⁺.
        eta_minus: The weights of C⁻.
        gamma_minus: The exponents of C⁻.
        mu: The chemical potential that these exponents belong to. Only `heat_current` needs it.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> lead = dqme.FermionBath(c, [0.1], [1], [0.1], [1])
        >>> state = dqme.steady_state(dqme.embed(0.3 * c.n, lead), observables={"n": c.n})
        >>> round(state.expect["n"], 3)
        0.5
    """

    _is_odd = True
    _mu: float | None = None

    def __init__(
        self,
        coupling: OperatorLike,
        eta_plus: ArrayLike,
        gamma_plus: ArrayLike,
        eta_minus: ArrayLike,
        gamma_minus: ArrayLike,
        *,
        mu: float | None = None,
    ) -> None:
        super().__init__(coupling, eta_plus, gamma_plus, eta_minus, gamma_minus)
        if mu is not None:
            self._mu = checked_energy(mu, "mu")

    def _terms_of(self, exponents: Exponents) -> list[FermionicTerm]:
        terms = []
        for gamma, plus, minus in pair_exponents(*exponents):
            zeta = scale(square_root(multiply(plus, conjugate(minus))), [plus, minus])
            terms.append(FermionicTerm(gamma, zeta, self.coupling, plus, minus))
        return terms

    @classmethod
    def from_spectral_density(
        cls,
        J: DensityLike,
        coupling: OperatorLike | Sequence[OperatorLike],
        temperature: float,
        *,
        mu: float = 0,
        terms: int | None = None,
        tol: float | None = None,
        method: str | None = None,
    ) -> Any:
        """Decompose C^σ(t) = (1/π) ∫ J(ω) f^σ(ω) e^(σiωt) dω into exponentials with γ⁻ = γ⁺*.

        f⁺ is the Fermi function and f⁻ = 1 − f⁺.

        Several orbitals may share the lead. For the tunnelling Σ V_ik c†_i d_k + h.c., J is then
        the Hermitian matrix J_ij(ω) = π Σ_k V_ik V*_jk δ(ω − ε_k). That lead has the same currents,
        and weights that are indexed [i, j, k].

        Args:
            J: A `SpectralDensity`, a function of ω, a QuTiP environment, or the height of a flat
                band. A matrix is a function of ω that returns it, rows of functions or of heights,
                or a table from `SpectralDensity.from_table`.
            coupling: The annihilator c of the system, or a list of them for a matrix.
            temperature: The temperature, which may be 0.
            mu: The chemical potential. The band does not move with it.
            terms: The number of exponentials in each of C⁺ and C⁻: one a dissipaton.
            tol: As for `BosonBath.from_spectral_density`.
            method: As for `BosonBath.from_spectral_density`.

        Raises:
            ValueError: If J is negative, not finite, or does not fall off, or if `method` does not
                apply to it.

        Examples:
            >>> import dqme
            >>> c = dqme.Fermion("c")
            >>> J = [[0.1, 0.05j], [-0.05j, 0.1]]
            >>> lead = dqme.FermionBath.from_spectral_density(J, [c[0], c[1]], 1, terms=2)
            >>> lead.eta_minus.shape
            (2, 2, 2)
        """
        mu = checked_energy(mu, "mu")
        request = FitRequest.checked(terms, tol, method)
        if isinstance(coupling, list | tuple):
            matrix = lead_matrix(J, len(coupling), mu)
            return MatrixLead(coupling, matrix, temperature, mu, request)
        bath = cls._empty(coupling)
        bath.source = Source.of_density(as_density(J, temperature, mu), temperature, mu, request)
        return bath

    @property
    def mu(self) -> float | None:
        """The chemical potential, if it is known."""
        return self.source.mu if self.source and self._mu is None else self._mu

    @property
    def heat_current(self) -> BathOperator:
        """The observable `energy_current − mu * current`, the heat that leaves the lead.

        Raises:
            ValueError: If the chemical potential is not known.
        """
        if self.mu is None:
            raise ValueError(
                "a lead's heat current needs its chemical potential, which a correlation function "
                "does not tell: pass `mu` to `FermionBath`, or use `energy_current - mu * current`"
            )
        return self.energy_current - self.mu * self.current
