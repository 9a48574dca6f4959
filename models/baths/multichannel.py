"""Bosonic baths that couple through more than one operator."""

from collections.abc import Iterable, Sequence
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme.algebra.expressions import total
from dqme.algebra.scalars import conjugate
from dqme.models.baths.base import Bath, Curves, ExchangeBath, merged_weight, system_operator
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
        self.eta, self.gamma = checked_exponents(eta, gamma, ndim=3)
        if self.eta.shape[:2] != (len(couplings),) * 2:
            raise ValueError(
                f"`eta` must have a row and a column for each of the {len(couplings)} "
                f"couplings, but has the shape {self.eta.shape}"
            )
        pairs, terms = pair_exponents(self.gamma.tolist(), self.gamma.tolist()), []
        for q, row in zip(couplings, self.eta, strict=True):
            for pair in pairs:
                left = [merged_weight(weights, pair.direct) for weights in row]
                right = [conjugate(merged_weight(weights, pair.conjugate)) for weights in row]
                sources = (total(map(mul, side, couplings)) for side in (left, right))
                terms.append(BosonicTerm(pair.gamma, scale(0, left + right), q, *sources))
        super().__init__(couplings, terms)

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
