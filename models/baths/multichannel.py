"""Bosonic baths that couple through more than one operator."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme.algebra.fields import Field
from dqme.algebra.scalars import conjugate
from dqme.models.baths.base import (
    Bath,
    Curves,
    ExchangeBath,
    Exponents,
    merged_weight,
    system_operator,
)
from dqme.models.dissipatons import BosonicTerm, scale
from dqme.models.exponents import checked_exponents, exponential_sum, pair_exponents


class CorrelatedBath(Bath[BosonicTerm]):
    """A bosonic bath with H_SE = Σ_u Q_u F_u and C_uv(t) = ⟨F_u(t)F_v(0)⟩ = Σ η_uvk e^(−γ_k t).

    Args:
        couplings: The Hermitian operators Q_u of the system.
        eta: The weights, indexed [u, v, k].
        gamma: The exponents γ_k, which all pairs share. Each costs a dissipaton for each u.
    """

    def __init__(self, couplings: Sequence[Any], eta: Any, gamma: Any) -> None:
        if not isinstance(couplings, Iterable):
            raise TypeError(f"`couplings` must be a list of operators, but is {couplings!r}")
        couplings = [system_operator(q, "couplings", hermitian=True) for q in couplings]
        eta, gamma = checked_exponents(eta, gamma, ndim=3)
        if eta.shape[:2] != (len(couplings),) * 2:
            raise ValueError(
                f"`eta` must have a row and a column for each of the {len(couplings)} "
                f"couplings, but has the shape {eta.shape}"
            )
        super().__init__(couplings, (eta, gamma))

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
        (eta, gamma), terms = exponents, []
        pairs = pair_exponents(gamma.tolist(), gamma.tolist())
        for u, row in enumerate(eta):
            for pair in pairs:
                left = [merged_weight(weights, pair.direct) for weights in row]
                right = [conjugate(merged_weight(weights, pair.conjugate)) for weights in row]
                zeta = scale(0, left + right)
                terms.append(BosonicTerm(pair.gamma, zeta, self.couplings, u, left, right))
        return terms

    def correlation(self, t: ArrayLike) -> Any:
        """Return C_uv(t), indexed [u, v] and then as `t` is, with C_uv(−t) = C_vu(t)*."""
        direct = exponential_sum(self.eta, self.gamma, t)
        return np.where(np.asarray(t) < 0, direct.swapaxes(0, 1), direct)

    def _curves(self) -> Curves:
        return {f"_{{{u},{u}}}": (row[u], self.gamma) for u, row in enumerate(self.eta)}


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
    """

    _is_odd = False

    def _terms_of(self, exponents: Exponents) -> list[BosonicTerm]:
        couplings, terms = (self.coupling.dag(), self.coupling), []
        for gamma, plus, minus in self._pairs(exponents):
            zeta = scale(0, [plus, minus])
            terms += [
                BosonicTerm(conjugate(gamma), zeta, couplings, 0, [0, minus], [0, conjugate(plus)]),
                BosonicTerm(gamma, zeta, couplings, 1, [plus, 0], [conjugate(minus), 0]),
            ]
        return terms
