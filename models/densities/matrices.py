"""A matrix of spectral densities as Σ_m M_m J_m(ω), with as few J_m as there can be."""

from functools import partial
from itertools import combinations_with_replacement
from numbers import Number
from typing import Any

import numpy as np
import scipy.linalg

from dqme.models.densities.arrays import Reals
from dqme.models.densities.shapes import SpectralDensity
from dqme.models.densities.survey import survey

_ROUND_OFF = 1e-10


def independent_densities(
    J: Any, size: int, correlations: Any = None
) -> tuple[list[SpectralDensity], Reals]:
    """Return spectral densities J_m, and the array M[u, v, m] that makes J_uv of them.

    Args:
        J: Rows of functions, or a function that returns a matrix, or one density for all entries.
        size: The number of couplings.
        correlations: The matrix that one density is multiplied by.

    Raises:
        ValueError: If the matrix has another size, or is not real, symmetric and positive.
    """
    if isinstance(J, SpectralDensity) or (callable(J) and np.ndim(J(1.0)) == 0):
        matrix = np.ones((size, size)) if correlations is None else np.asarray(correlations)
        _require_shape(matrix.shape, size, "correlations")
        _require_positive(matrix[..., None], "correlations")
        return [_as_density(J)], matrix[..., None].real.astype(float)
    if correlations is not None:
        raise ValueError("`correlations` must come with one spectral density, but `J` is a matrix")
    _require_shape(np.shape(J(1.0)) if callable(J) else np.array(J, dtype=object).shape, size, "J")
    places = range(size)
    entries = [
        [_as_density(partial(_entry, J, u, v) if callable(J) else J[u][v]) for v in places]
        for u in places
    ]
    omega = _frequencies([entries[u][u] for u in places])
    values = np.nan_to_num([[entry(omega) for entry in row] for row in entries])
    values /= np.einsum("uuw->w", values) + 1e-300
    _require_positive(values, "J")

    # J_uu + J_uv + J_vu + J_vv is the density of F_u + F_v, so it is never negative.
    pairs = sorted(combinations_with_replacement(places, 2), key=lambda pair: pair[0] != pair[1])
    sums = np.array([values[np.ix_(*[sorted(set(p))] * 2)].sum(axis=(0, 1)) for p in pairs])
    triangle, order = scipy.linalg.qr(sums.T, mode="r", pivoting=True)
    chosen = order[: np.sum(np.abs(triangle.diagonal()) > _ROUND_OFF * abs(triangle[0, 0]))]
    mixing = np.linalg.lstsq(sums[chosen].T, values.reshape(size * size, -1).T)[0].T
    mixing[np.abs(mixing) < _ROUND_OFF] = 0
    members = (sorted(set(pairs[m])) for m in chosen)
    densities = [[entries[u][v] for u in group for v in group] for group in members]
    return [sum(d[1:], d[0]) for d in densities], mixing.reshape(size, size, -1)


def _require_shape(shape: tuple[int, ...], size: int, name: str) -> None:
    if shape != (size, size):
        raise ValueError(
            f"`{name}` must have a row and a column for each of the {size} couplings, "
            f"but has the shape {shape}"
        )


def _require_positive(matrices: Any, name: str) -> None:
    """Refuse matrices, stacked along the last axis, that no covariance could be."""
    size = np.abs(matrices).max()
    if not np.abs(matrices - matrices.real.swapaxes(0, 1)).max() <= _ROUND_OFF * size:
        raise ValueError(f"`{name}` must be a real, symmetric matrix, but is not")
    if np.linalg.eigvalsh(matrices.T).min() < -1e-6 * size:
        raise ValueError(f"`{name}` must be a positive matrix, but has a negative eigenvalue")


def _entry(J: Any, u: int, v: int, omega: float) -> Any:
    return np.asarray(J(float(omega)))[u, v]


def _as_density(entry: Any) -> SpectralDensity:
    if isinstance(entry, Number) and not entry:
        return SpectralDensity(np.zeros_like)
    return (entry if isinstance(entry, SpectralDensity) else SpectralDensity(entry)).for_bosons()


def _frequencies(diagonal: list[SpectralDensity]) -> Reals:
    """Return frequencies that miss no feature of these densities."""
    edges = np.unique(
        np.concatenate([survey(J, J.breakpoints, {0.0}, (1,), 1e-7).edges for J in diagonal])
    )
    if not len(edges):
        raise ValueError("`J` must have some weight at ω > 0, but is zero")
    return np.append(edges[1:], edges[:-1, None] + np.outer(np.diff(edges), [0.1, 0.3, 0.6]))
