"""What baths with several couplings share: how few dissipatons a matrix of weights needs."""

from collections.abc import Iterator, Sequence
from operator import mul
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dqme.algebra import Coefficient
from dqme.algebra.coefficients import split_symbols
from dqme.algebra.expressions import total
from dqme.algebra.scalars import conjugate, to_plain
from dqme.models.baths.exponents import pair_exponents

_DEPENDENT = 1e-12  # of its norm: a row whose new part is smaller is a combination of others
_ROUND_OFF = 1e-13
_TIE_DIGITS = 6  # to which two rows count as equally large, so that round-off picks neither
_NEGLIGIBLE = 1e-9  # of the largest eigenvalue of a matrix


class WeightRow(NamedTuple):
    """One dissipaton of an exponent's two matrices of weights.

    Row u of each matrix is the sum over the dissipatons of `shares[u]` times their own rows.

    Attributes:
        channel: The row that this dissipaton stands for.
        gamma: The exponent γ.
        shares: Its share in each row.
        direct: Its row of the weights of γ in the first sum of exponentials.
        partner: Its row of the conjugate weights of γ* in the second.
    """

    channel: int
    gamma: Coefficient
    shares: list[Coefficient]
    direct: list[Coefficient]
    partner: list[Coefficient]


def weight_rows(
    eta: NDArray[Any], gamma: NDArray[Any], other_eta: NDArray[Any], other_gamma: NDArray[Any]
) -> list[WeightRow]:
    """Return the fewest dissipatons for two sums of exponentials, with weights [u, v, k]."""
    size = len(eta)
    entries = (
        pair_exponents(eta[u, v], gamma, other_eta[u, v], other_gamma)
        for u, v in np.ndindex(size, size)
    )
    found = []
    for pairs in zip(*entries, strict=True):  # the entries of one exponent's matrix
        matrix = [pairs[first : first + size] for first in range(0, len(pairs), size)]
        direct = [[pair.direct for pair in row] for row in matrix]
        partner = [[conjugate(pair.partner) for pair in row] for row in matrix]
        rows = [first + second for first, second in zip(direct, partner, strict=True)]
        for u, shares in _independent_rows(rows).items():
            found.append(WeightRow(u, pairs[0].gamma, shares, direct[u], partner[u]))
    return sorted(found, key=lambda row: row.channel)


def _independent_rows(rows: list[list[Coefficient]]) -> dict[int, list[Coefficient]]:
    """Pick rows that span all others, and return the share of each in every row.

    Conjugate matrices get conjugate shares, which keeps the equation's Hermiticity plain to see.
    """
    matrix = _as_numbers(rows)
    if not matrix.size:
        return {}
    matrix /= abs(matrix).max(axis=0)  # each coupling may have a unit of its own
    sizes = np.linalg.norm(matrix, axis=1)
    residual = matrix / np.where(sizes, sizes, 1)[:, None]
    picked = []
    while (norms := np.linalg.norm(residual, axis=1)).max() > _DEPENDENT:
        picked.append(int((norms / norms.max()).round(_TIE_DIGITS).argmax()))
        direction = residual[picked[-1]] / norms[picked[-1]]
        residual = residual - np.outer(residual @ direction.conj(), direction)
    picked.sort()
    shares = np.linalg.lstsq((matrix[picked] / sizes[picked, None]).T, matrix.T)[0]
    shares[abs(shares) < _ROUND_OFF * sizes] = 0
    shares /= sizes[picked, None]
    shares[:, picked] = np.eye(len(picked))
    return {u: list(map(_tidy, row)) for u, row in zip(picked, shares.tolist(), strict=True)}


def _as_numbers(rows: list[list[Coefficient]]) -> NDArray[np.complex128]:
    """Return the rows with a column for each entry and each product of symbols in it."""
    entries = [
        {
            (v, symbols): to_plain(number)
            for v, value in enumerate(row)
            for symbols, number in split_symbols(value).items()
        }
        for row in rows
    ]
    columns = list(dict.fromkeys(key for row in entries for key in row))
    return np.array([[row.get(key, 0) for key in columns] for row in entries], dtype=complex)


def _tidy(value: complex) -> Coefficient:
    """Return a whole or a real number where `value` is one but for round-off."""
    simpler = (round(value.real), value.real, value)
    return next(x for x in simpler if abs(x - value) <= _ROUND_OFF * abs(value))


def eigenvectors(matrix: NDArray[Any]) -> Iterator[tuple[float, NDArray[Any]]]:
    """Yield the signs and the vectors x of a Hermitian matrix Σ ± x x†."""
    values, vectors = np.linalg.eigh(matrix)
    for value, vector in zip(values, vectors.T, strict=True):
        if abs(value) > _NEGLIGIBLE * abs(values).max():
            yield float(np.sign(value)), np.sqrt(abs(value)) * vector


def combination(vector: NDArray[Any], operators: Sequence[Any]) -> Any:
    """Return Σ_u vector[u]·operators[u]."""
    return total(map(mul, vector.tolist(), operators))
