"""A lead that couples through several operators at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import BathOperator, OperatorLike
from dqme.algebra.fields import Field
from dqme.algebra.scalars import conjugate
from dqme.models.baths.base import Bath, Contact, Curves, Exponents
from dqme.models.baths.couplings import system_operator
from dqme.models.baths.dissipatons import MatrixLeadTerm, scale
from dqme.models.baths.exponents import exponential_sum
from dqme.models.baths.multichannel.weights import combination, eigenvectors, weight_rows
from dqme.models.densities.matrices import SpectralMatrix
from dqme.models.fitting.request import FitRequest
from dqme.models.fitting.source import Source


class MatrixLead(Bath[MatrixLeadTerm]):
    """A fermionic bath with H_SE = Σ_u c†_u F_u + F†_u c_u, from a matrix of hybridisations.

    Its correlation functions are C⁻_uv(t) = ⟨F_u(t)F†_v(0)⟩ = (1/π) ∫ J_uv (1 − f) e^(−iωt) dω and
    C⁺_uv(t) = ⟨F†_u(t)F_v(0)⟩ = (1/π) ∫ J_vu f e^(iωt) dω. All entries share their exponents, and
    each exponent costs as many dissipatons as its weights have independent rows.

    Attributes:
        mu: The chemical potential.
    """

    def __init__(
        self,
        couplings: Sequence[OperatorLike],
        J: SpectralMatrix,
        temperature: float,
        mu: float,
        request: FitRequest,
    ) -> None:
        super().__init__([system_operator(c, "coupling", odd=True) for c in couplings], ())
        self.mu = mu
        self._matrices = J.mixing
        size, _, count = J.mixing.shape
        # As for a lead on one operator, C⁻ and C⁺* stand on the diagonal.
        self.mixing = np.zeros((2 * size, 2 * size, 2 * count), J.mixing.dtype)
        self.mixing[:size, :size, :count] = J.mixing
        self.mixing[size:, size:, count:] = J.mixing
        self.source = Source.of_matrix(J, temperature, mu, request)

    def _exponents_of(self, rates: NDArray[Any], amplitudes: NDArray[Any]) -> Exponents:  # type: ignore[override]
        minus, plus = (self._matrices @ part.T for part in np.hsplit(amplitudes, 2))
        return plus.conj(), rates.conj(), minus, rates

    def _terms_of(self, exponents: Exponents) -> list[MatrixLeadTerm]:
        eta_plus, gamma_plus, eta_minus, gamma_minus = exponents
        terms = []
        for row in weight_rows(eta_minus, gamma_minus, eta_plus, gamma_plus):
            plus = [conjugate(weight) for weight in row.partner]
            zeta = scale(0, row.direct + plus)
            terms.append(
                MatrixLeadTerm(
                    conjugate(row.gamma), zeta, self.couplings, row.shares, plus, row.direct
                )
            )
        return terms

    @property
    def eta_plus(self) -> NDArray[Any]:
        """The weights of C⁺, indexed [u, v, k]."""
        return self.exponents[0]

    @property
    def gamma_plus(self) -> NDArray[Any]:
        """The exponents of C⁺."""
        return self.exponents[1]

    @property
    def eta_minus(self) -> NDArray[Any]:
        """The weights of C⁻, indexed [u, v, k]."""
        return self.exponents[2]

    @property
    def gamma_minus(self) -> NDArray[Any]:
        """The exponents of C⁻."""
        return self.exponents[3]

    @property
    def fields(self) -> tuple[Field, ...]:
        """F_0, F†_0, F_1, F†_1, …"""
        fields = [Field(self.key, f"F_{u}", f"F_{u}†", True) for u in range(len(self.couplings))]
        return tuple(member for field in fields for member in (field, field.dag()))

    @property
    def contacts(self) -> list[Contact]:
        """The combinations of the couplings that each spectral density of the source acts on."""
        return [
            Contact(combination(vector.conj(), self.couplings), column, sign)
            for column in range(self._matrices.shape[2])
            for sign, vector in eigenvectors(self._matrices[..., column])
        ]

    def _tunnelling(self, couplings: Sequence[Any]) -> BathOperator:
        """Return Σ_u c†_u F_u, with these operators as the c_u."""
        pairs = zip(self.fields[::2], couplings, strict=True)
        return BathOperator(((field,), c.dag()) for field, c in pairs)

    @property
    def tunnelling(self) -> BathOperator:
        """The half Σ_u c†_u F_u of H_SE."""
        return self._tunnelling(self.couplings)

    @property
    def _interaction(self) -> BathOperator:
        return self.tunnelling + self.tunnelling.dag()

    def _charged_couplings(self) -> Sequence[Any]:
        """Return [c_u, N] for the system's number of particles N."""
        return self.couplings

    @property
    def current(self) -> BathOperator:
        """The observable of the particles that leave this lead for the system in unit time."""
        entering = self._tunnelling(self._charged_couplings())
        return (entering - entering.dag()) * -sp.I  # type: ignore[no-any-return]

    @property
    def heat_current(self) -> BathOperator:
        """The observable `energy_current − mu * current`, the heat that leaves the lead."""
        return self.energy_current - self.mu * self.current

    def correlation(self, t: ArrayLike, sigma: int) -> Any:
        """Return C^σ_uv(t) for `sigma` = ±1, indexed [u, v] and then as `t` is."""
        if sigma not in (1, -1):
            raise ValueError(f"`sigma` must be +1 or -1, but is {sigma!r}")
        eta, gamma = self.exponents[:2] if sigma == 1 else self.exponents[2:]
        direct = exponential_sum(eta, gamma, t)
        return np.where(np.asarray(t) < 0, direct.swapaxes(0, 1), direct)

    def _curves(self) -> Curves:
        functions = {"-": self.exponents[2:], "+": self.exponents[:2]}
        return {
            f"^{sign}_{{{u},{u}}}": (eta[u, u], gamma)
            for sign, (eta, gamma) in functions.items()
            for u in range(len(self.couplings))
        }
