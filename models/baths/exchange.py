"""What leads and rotating-wave baths share."""

from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import BathOperator, OperatorLike
from dqme.algebra.fields import Field
from dqme.models.baths.base import Curves, Exponents, Term
from dqme.models.baths.couplings import system_operator
from dqme.models.baths.decomposable import Decomposable
from dqme.models.baths.exponents import checked_exponents, exponential_sum


class ExchangeBath(Decomposable[Term]):
    """A bath that trades quanta with the system, with C⁺ = ⟨F†(t)F(0)⟩ and C⁻ = ⟨F(t)F†(0)⟩."""

    mixing = np.eye(2)[:, :, None] * np.eye(2)  # C⁻ and C⁺* stand on the diagonal
    _columns = 2
    _is_odd: bool

    def __init__(
        self,
        coupling: OperatorLike,
        eta_plus: ArrayLike,
        gamma_plus: ArrayLike,
        eta_minus: ArrayLike,
        gamma_minus: ArrayLike,
    ) -> None:
        plus = checked_exponents(eta_plus, gamma_plus, "_plus")
        minus = checked_exponents(eta_minus, gamma_minus, "_minus")
        super().__init__([system_operator(coupling, "coupling", odd=self._is_odd)], plus + minus)

    @property
    def eta_plus(self) -> NDArray[Any]:
        """The weights of C⁺."""
        return self.exponents[0]

    @property
    def gamma_plus(self) -> NDArray[Any]:
        """The exponents of C⁺."""
        return self.exponents[1]

    @property
    def eta_minus(self) -> NDArray[Any]:
        """The weights of C⁻."""
        return self.exponents[2]

    @property
    def gamma_minus(self) -> NDArray[Any]:
        """The exponents of C⁻."""
        return self.exponents[3]

    @property
    def fields(self) -> tuple[Field, ...]:
        """F and F†."""
        field = Field(self.key, "F", "F†", self._is_odd)
        return field, field.dag()

    @property
    def tunnelling(self) -> BathOperator:
        """The half of H_SE that raises the system: c†F, or L†F."""
        return BathOperator([(self.fields[:1], self.coupling.dag())])

    @property
    def _interaction(self) -> BathOperator:
        return self.tunnelling + self.tunnelling.dag()

    @property
    def current(self) -> BathOperator:
        """The observable I = −i(c†F − F†c): the quanta that enter the system in unit time."""
        return (self.tunnelling - self.tunnelling.dag()) * -sp.I  # type: ignore[no-any-return]

    @staticmethod
    def _exponents_of(rates: NDArray[Any], amplitudes: NDArray[Any]) -> Exponents:
        return amplitudes[:, 1].conj(), rates.conj(), amplitudes[:, 0], rates

    def _curves(self) -> Curves:
        return {"^-": (self.eta_minus, self.gamma_minus), "^+": (self.eta_plus, self.gamma_plus)}

    def correlation(self, t: ArrayLike, sigma: int) -> Any:
        """Return C^σ(t) = Σ η^σ_k e^(−γ^σ_k t) for `sigma` = ±1, with C(−t) = C(t)*."""
        if sigma == 1:
            return exponential_sum(self.eta_plus, self.gamma_plus, t)
        if sigma == -1:
            return exponential_sum(self.eta_minus, self.gamma_minus, t)
        raise ValueError(f"`sigma` must be +1 or -1, but is {sigma!r}")
