"""Bosonic baths that couple through more than one operator."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import Coefficient, OperatorLike
from dqme.algebra.coefficients import split_symbols
from dqme.algebra.fields import Field
from dqme.algebra.scalars import conjugate, to_plain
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


def _independent_rows(rows: list[list[Coefficient]]) -> dict[int, list[Coefficient]]:
    """Pick rows that span all others, and return the share of each in every row.

    Conjugate matrices get conjugate shares, which keeps the equation's Hermiticity plain to see.
    """
    entries = [
        {
            (v, f): to_plain(c)
            for v, value in enumerate(row)
            for f, c in split_symbols(value).items()
        }
        for row in rows
    ]
    columns = list(dict.fromkeys(key for row in entries for key in row))
    matrix = np.array([[row.get(key, 0) for key in columns] for row in entries], dtype=complex)
    if not columns:
        return {}
    # Each coupling may have a unit of its own.
    matrix /= abs(matrix).max(axis=0)
    sizes = np.linalg.norm(matrix, axis=1)
    residual, picked = matrix / np.where(sizes, sizes, 1)[:, None], []
    while (norms := np.linalg.norm(residual, axis=1)).max() > 1e-12:
        picked.append(int((norms / norms.max()).round(6).argmax()))
        direction = residual[picked[-1]] / norms[picked[-1]]
        residual = residual - np.outer(residual @ direction.conj(), direction)
    picked.sort()
    shares = np.linalg.lstsq((matrix[picked] / sizes[picked, None]).T, matrix.T)[0]
    shares[abs(shares) < 1e-13 * sizes] = 0
    shares /= sizes[picked, None]
    shares[:, picked] = np.eye(len(picked))
    return {u: list(map(_tidy, row)) for u, row in zip(picked, shares.tolist(), strict=True)}


def _tidy(value: complex) -> Coefficient:
    """Return a whole or a real number where `value` is one but for round-off."""
    simpler = (round(value.real), value.real, value)
    return next(x for x in simpler if abs(x - value) <= 1e-13 * abs(value))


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
        for pair in pair_exponents(gamma.tolist(), gamma.tolist()):
            lefts = [[merged_weight(weights, pair.direct) for weights in row] for row in eta]
            rights = [[conjugate(merged_weight(w, pair.conjugate)) for w in row] for row in eta]
            rows = [left + right for left, right in zip(lefts, rights, strict=True)]
            for u, shares in _independent_rows(rows).items():
                term = BosonicTerm(
                    pair.gamma, scale(0, rows[u]), self.couplings, shares, lefts[u], rights[u]
                )
                terms.append((u, term))
        return [term for _, term in sorted(terms, key=lambda item: item[0])]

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

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> dqme.RotatingWaveBath(s.minus, [], [], [0.1], [0.5 + 1j])
        RotatingWaveBath(2 dissipatons)
    """

    _is_odd = False

    def _terms_of(self, exponents: Exponents) -> list[BosonicTerm]:
        couplings, terms = (self.coupling.dag(), self.coupling), []
        for gamma, plus, minus in self._pairs(exponents):
            zeta = scale(0, [plus, minus])
            terms += [
                BosonicTerm(
                    conjugate(gamma), zeta, couplings, [1, 0], [0, minus], [0, conjugate(plus)]
                ),
                BosonicTerm(gamma, zeta, couplings, [0, 1], [plus, 0], [conjugate(minus), 0]),
            ]
        return terms
