"""A bosonic bath that couples through several operators at once."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import OperatorLike
from dqme.algebra.fields import Field
from dqme.models.baths.base import Bath, Contact, Curves, Exponents
from dqme.models.baths.couplings import system_operator
from dqme.models.baths.dissipatons import BosonicTerm, scale
from dqme.models.baths.exponents import checked_exponents, exponential_sum
from dqme.models.baths.multichannel.weights import combination, eigenvectors, weight_rows
from dqme.models.densities.matrices import bosonic_matrix
from dqme.models.fitting.environments import DensityLike, as_density
from dqme.models.fitting.request import FitRequest
from dqme.models.fitting.source import Source


def _checked(couplings: Sequence[OperatorLike]) -> list[Any]:
    if not isinstance(couplings, Iterable):
        raise TypeError(f"`couplings` must be a list of operators, but is {couplings!r}")
    return [system_operator(q, "couplings", hermitian=True) for q in couplings]


class CorrelatedBath(Bath[BosonicTerm]):
    """A bosonic bath with H_SE = Σ_u Q_u F_u and C_uv(t) = ⟨F_u(t)F_v(0)⟩ = Σ η_uvk e^(−γ_k t).

    Args:
        couplings: The Hermitian operators Q_u of the system.
        eta: The weights, indexed [u, v, k].
        gamma: The exponents γ_k, which all pairs share. Each costs as many dissipatons as its
            matrix η_uv has independent rows.

    Examples:
        >>> import dqme, numpy as np
        >>> s = dqme.Spin("s")
        >>> dqme.CorrelatedBath([s[0].z, s[1].z, s[2].z], np.full((3, 3, 1), 0.1 - 0.02j), [1])
        CorrelatedBath(1 dissipatons)
    """

    def __init__(self, couplings: Sequence[OperatorLike], eta: ArrayLike, gamma: ArrayLike) -> None:
        couplings = _checked(couplings)
        eta, gamma = checked_exponents(eta, gamma, ndim=3)
        if eta.shape[:2] != (len(couplings),) * 2:
            raise ValueError(
                f"`eta` must have a row and a column for each of the {len(couplings)} "
                f"couplings, but has the shape {eta.shape}"
            )
        super().__init__(couplings, (eta, gamma))
        self.mixing = np.ones((*eta.shape[:2], 1))

    @classmethod
    def from_spectral_density(
        cls,
        J: DensityLike | Sequence[Sequence[DensityLike]],
        couplings: Sequence[OperatorLike],
        temperature: float,
        *,
        correlations: ArrayLike | None = None,
        terms: int | None = None,
        tol: float | None = None,
        method: str | None = None,
    ) -> Self:
        """Return the bath with C_uv(t) = (1/π) ∫₀^∞ [J_uv (n + 1) e^(−iωt) + J_vu n e^(iωt)] dω.

        Here n(ω) is the Bose function, and J_uv(ω) = π Σ_k g_uk g*_vk δ(ω − ω_k) for the fields
        F_u = Σ_k g_uk a_k + g*_uk a†_k.

        Args:
            J: The Hermitian, positive matrix J_uv: a function of ω that returns it, rows of
                functions or zeros, or a table from `SpectralDensity.from_table`. One spectral
                density stands for all entries.
            couplings: The Hermitian operators Q_u of the system.
            temperature: The temperature T, which may be 0.
            correlations: A matrix M, for J_uv = M_uv J with one spectral density J.
            terms: The number of exponents, as for `BosonBath.from_spectral_density`.
            tol: As for `BosonBath.from_spectral_density`.
            method: As for `BosonBath.from_spectral_density`.

        Raises:
            ValueError: If the matrix is not Hermitian and positive, or has another size.

        Examples:
            >>> import dqme
            >>> s, J = dqme.Spin("s"), dqme.Drude(0.1, 1)
            >>> dqme.CorrelatedBath.from_spectral_density(
            ...     J, [s[0].z, s[1].z], 1, correlations=[[1, -0.5], [-0.5, 1]], terms=2
            ... ).num_dissipatons
            4
        """
        couplings = _checked(couplings)
        size = len(couplings)
        request = FitRequest.checked(terms, tol, method)
        bath = cls(couplings, np.zeros((size, size, 0)), [])
        if not isinstance(J, Sequence | np.ndarray) and not callable(J):
            J = as_density(J, temperature, None)
        matrix = bosonic_matrix(J, size, correlations)
        bath.mixing = matrix.mixing
        bath.source = Source.of_matrix(matrix, temperature, None, request)
        return bath

    def _exponents_of(self, rates: NDArray[Any], amplitudes: NDArray[Any]) -> Exponents:  # type: ignore[override]
        return self.mixing @ amplitudes.T, rates

    @property
    def contacts(self) -> list[Contact]:
        """The combinations of the couplings that each spectral density of the source acts on."""
        return [
            Contact(combination(part, self.couplings), column, sign)
            for column in range(self.mixing.shape[2])
            for sign, vector in eigenvectors(self.mixing[..., column])
            for part in (vector.real, vector.imag)
            if part.any()
        ]

    @property
    def eta(self) -> NDArray[Any]:
        """The weights, indexed [u, v, k]."""
        return self.exponents[0]

    @property
    def gamma(self) -> NDArray[Any]:
        """The exponents γ_k."""
        return self.exponents[1]

    @property
    def fields(self) -> tuple[Field, ...]:
        """The fields F_u."""
        return tuple(Field(self.key, f"F_{u}", f"F_{u}") for u in range(len(self.couplings)))

    def _terms_of(self, exponents: Exponents) -> list[BosonicTerm]:
        return [
            BosonicTerm(gamma, scale(0, left + right), self.couplings, shares, left, right)
            for _, gamma, shares, left, right in weight_rows(*exponents, *exponents)
        ]

    def correlation(self, t: ArrayLike) -> Any:
        """Return C_uv(t), indexed [u, v] and then as `t` is, with C_uv(−t) = C_vu(t)*."""
        direct = exponential_sum(self.eta, self.gamma, t)
        return np.where(np.asarray(t) < 0, direct.swapaxes(0, 1), direct)

    def _curves(self) -> Curves:
        return {f"_{{{u},{u}}}": (row[u], self.gamma) for u, row in enumerate(self.eta)}
