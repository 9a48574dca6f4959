"""A bosonic bath that couples through several operators at once."""

from collections.abc import Iterable, Sequence
from functools import partial
from operator import mul
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import Coefficient, OperatorLike
from dqme.algebra.coefficients import split_symbols
from dqme.algebra.expressions import total
from dqme.algebra.fields import Field
from dqme.algebra.scalars import conjugate, to_plain
from dqme.models.baths.base import Bath, Contact, Curves, Exponents
from dqme.models.baths.couplings import system_operator
from dqme.models.baths.dissipatons import BosonicTerm, scale
from dqme.models.baths.exponents import checked_exponents, exponential_sum, pair_exponents
from dqme.models.densities.arrays import checked_energy
from dqme.models.densities.matrices import independent_densities
from dqme.models.densities.thermal import StackedCorrelation
from dqme.models.fitting.environments import DensityLike, as_density
from dqme.models.fitting.request import FitRequest
from dqme.models.fitting.source import Source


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
    residual = matrix / np.where(sizes, sizes, 1)[:, None]
    picked = []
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
        """Return the bath with C_uv(t) = (1/π) ∫₀^∞ J_uv(ω) [coth(ω/2T) cos ωt − i sin ωt] dω.

        Args:
            J: The real, symmetric, positive matrix J_uv: rows of spectral densities (or zeros), or
                a function of ω that returns it. One spectral density stands for all entries.
            couplings: The Hermitian operators Q_u of the system.
            temperature: The temperature T, which may be 0.
            correlations: A matrix M, for J_uv = M_uv J with one spectral density J.
            terms: The number of exponents, as for `BosonBath.from_spectral_density`.
            tol: As for `BosonBath.from_spectral_density`.
            method: As for `BosonBath.from_spectral_density`.

        Raises:
            ValueError: If the matrix is not real, symmetric and positive, or has another size.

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
        densities, bath.mixing = independent_densities(J, size, correlations)
        if len(densities) == 1:
            bath.source = Source.of_density(densities[0], temperature, None, request)
        else:
            temperature = checked_energy(temperature, "temperature", "non-negative")
            stacked = partial(StackedCorrelation, densities, temperature, request.accuracy)
            bath.source = Source(stacked, request, len(densities), temperature)
        return bath

    def _exponents_of(self, rates: NDArray[Any], amplitudes: NDArray[Any]) -> Exponents:  # type: ignore[override]
        return self.mixing @ amplitudes.T, rates

    @property
    def contacts(self) -> list[Contact]:
        """The combinations of the couplings that each spectral density of the source acts on."""
        found = []
        for column, matrix in enumerate(self.mixing.T):
            weights, vectors = np.linalg.eigh(matrix)
            for weight, vector in zip(weights, vectors.T, strict=True):
                if abs(weight) > 1e-9 * abs(weights).max():
                    shares = (np.sqrt(abs(weight)) * vector).tolist()
                    operator = total(map(mul, shares, self.couplings))
                    found.append(Contact(operator, column, np.sign(weight)))
        return found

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
        (eta, gamma) = exponents
        terms = []
        entries = (pair_exponents(w, gamma, w, gamma) for row in eta for w in row)
        for pairs in zip(*entries, strict=True):  # the entries of one exponent's matrix
            matrix = [pairs[first : first + len(eta)] for first in range(0, len(pairs), len(eta))]
            lefts = [[pair.direct for pair in row] for row in matrix]
            rights = [[conjugate(pair.partner) for pair in row] for row in matrix]
            rows = [left + right for left, right in zip(lefts, rights, strict=True)]
            for u, shares in _independent_rows(rows).items():
                term = BosonicTerm(
                    pairs[0].gamma, scale(0, rows[u]), self.couplings, shares, lefts[u], rights[u]
                )
                terms.append((u, term))
        return [term for _, term in sorted(terms, key=lambda item: item[0])]

    def correlation(self, t: ArrayLike) -> Any:
        """Return C_uv(t), indexed [u, v] and then as `t` is, with C_uv(−t) = C_vu(t)*."""
        direct = exponential_sum(self.eta, self.gamma, t)
        return np.where(np.asarray(t) < 0, direct.swapaxes(0, 1), direct)

    def _curves(self) -> Curves:
        return {f"_{{{u},{u}}}": (row[u], self.gamma) for u, row in enumerate(self.eta)}
