"""A Hermitian matrix of spectral densities as Σ_m M_m J_m(ω), with as few J_m as there can be.

Each J_m is x†J(ω)x for a probe x among e_u, e_u + e_v and e_u + i·e_v. It is the density of one
combination of the fields, so it is never negative, and can be fitted like any other. The probes
that span all the rest are picked by a pivoted QR factorisation of their values.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from dqme.models.densities.arrays import TINY, Complexes, Reals, evaluate
from dqme.models.densities.flat import with_band_edges
from dqme.models.densities.shapes import MatrixTable, SpectralDensity
from dqme.models.densities.survey import detailed_survey, survey

_ROUND_OFF = 1e-10  # of the trace: a smaller part of the matrix is no density of its own
_NEGATIVE = 1e-6  # of the trace: an eigenvalue this far below zero is no round-off
_TABLE_SLACK = 1e-2  # of its largest entry, by which a computed or measured table may miss that
_ACCURACY = 1e-7  # of the survey for the frequencies at which the matrix is looked at
_INSIDE = (0.1, 0.3, 0.6)  # of each of its panels, unevenly so as not to keep step with J
_FAINT = 1e-12  # of the largest trace, below which a formula may hold round-off only
_CHECKS = 5  # frequencies at which a call on an array must agree with a call on a number


class SpectralMatrix(NamedTuple):
    """J_uv(ω) = Σ_m mixing[u, v, m]·densities[m](ω).

    Attributes:
        absorbing: For bosons with a complex matrix, the densities that make J_vu in the same way.
    """

    densities: list[SpectralDensity]
    mixing: NDArray[Any]
    absorbing: tuple[SpectralDensity, ...] = ()


class _MatrixFunction:
    """The user's matrix, as a function from n frequencies to an array indexed [u, v, ω]."""

    def __init__(self, J: Any, size: int) -> None:
        _require_shape(_shape(J), size, "J")
        self._J = J
        self._size = size
        self._latest: tuple[bytes, Complexes] | None = None
        entries = [] if callable(J) else [entry for row in J for entry in row]
        self.parts = [entry for entry in entries if isinstance(entry, SpectralDensity)]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def __call__(self, omega: Reals) -> Complexes:
        # All densities of a bath ask for the same frequencies in turn.
        if self._latest is None or self._latest[0] != omega.tobytes():
            with np.errstate(all="ignore"):
                values = self._from_function(omega) if callable(self._J) else self._from_rows(omega)
            self._latest = omega.tobytes(), values
        return self._latest[1]

    def _from_rows(self, omega: Reals) -> Complexes:
        return np.array(
            [
                [evaluate(J, omega) if callable(J) else np.full(len(omega), J) for J in row]
                for row in self._J
            ],
            dtype=complex,
        )

    def _from_function(self, omega: Reals) -> Complexes:
        """Call J on all frequencies at once, if that gives what one call for each does."""
        if len(omega) > _CHECKS + self._size:
            for points, axis in (omega, -1), (omega[:, None, None], 0):
                try:
                    values = np.moveaxis(
                        np.asarray(self._J(points.copy()), dtype=complex), axis, -1
                    )
                except Exception:  # a function of numbers can fail on an array in any way
                    continue
                if values.shape == (self._size, self._size, len(omega)):
                    largest = np.argsort(-np.nan_to_num(np.abs(values)).max(axis=(0, 1)))
                    checks = largest[np.linspace(0, len(omega) // 2, _CHECKS, dtype=int)]
                    single = self._one_by_one(omega[checks])
                    if np.allclose(values[..., checks], single, _ROUND_OFF, 0, equal_nan=True):
                        return values
        return self._one_by_one(omega)

    def _one_by_one(self, omega: Reals) -> Complexes:
        values = np.full((len(omega), self._size, self._size), np.nan, complex)
        for row, point in enumerate(omega.tolist()):
            try:
                values[row] = self._J(point)
            except (ArithmeticError, ValueError):  # how `math` reports what NumPy gives as NaN
                continue
        return np.moveaxis(values, 0, -1)


class _Projection(SpectralDensity):
    """The density tr[P J(ω)], for a positive matrix P."""

    def __init__(self, matrix: _MatrixFunction, projector: NDArray[Any]) -> None:
        self._matrix = matrix
        self._projector = projector
        self._landmarks = np.concatenate([[], *(part.breakpoints for part in matrix.parts)])

    def _formula(self, omega: Any) -> Any:
        values = np.einsum("vu,uvw->w", self._projector, self._matrix(np.ravel(omega)))
        return values.real.reshape(np.shape(omega))

    @property
    def _is_data(self) -> bool:
        return any(part._is_data for part in self._matrix.parts)

    @property
    def _noise(self) -> float:
        return max((part._noise for part in self._matrix.parts), default=0.0)


def _projection(matrix: _MatrixFunction, probe: NDArray[Any]) -> SpectralDensity:
    return _Projection(matrix, np.outer(probe, probe.conj()))


def lead_matrix(J: Any, size: int, mu: float) -> SpectralMatrix:
    """Return the hybridisations of a lead with `size` couplings, on the whole axis.

    Raises:
        ValueError: If the matrix has another size, or is not Hermitian and positive.
    """
    if isinstance(J, MatrixTable):
        probes, mixing = _spanning_probes(_table_values(J, size))
        return SpectralMatrix([J.projected(probe) for probe in probes], mixing)
    if size == 1 and _shape(J) == ():
        J = [[J]]
    matrix = _MatrixFunction(J, size)
    omega = _telling_frequencies(matrix, size, {0.0, mu}, (1, -1))
    probes, mixing = _spanning_probes(_normalised(matrix(omega)))
    return SpectralMatrix([_projection(matrix, probe) for probe in probes], mixing)


def bosonic_matrix(J: Any, size: int, correlations: Any = None) -> SpectralMatrix:
    """Return the spectral densities of a bosonic bath with `size` couplings.

    Args:
        J: Rows of functions, a function that returns a matrix, a table of matrices, or one density
            for all entries.
        size: The number of couplings.
        correlations: The matrix that one density is multiplied by.

    Raises:
        ValueError: If the matrix has another size, or is not Hermitian and positive.
    """
    if not isinstance(J, MatrixTable) and _shape(J) == ():
        return _scaled(_as_density(J), size, correlations)
    if correlations is not None:
        raise ValueError("`correlations` must come with one spectral density, but `J` is a matrix")
    if isinstance(J, MatrixTable):
        values = _table_values(J, size)[..., J.breakpoints >= 0]
        return _on_both_sides(values, lambda probe: J.projected(probe).for_bosons())
    matrix = _MatrixFunction(J, size)
    values = _normalised(matrix(_telling_frequencies(matrix, size, {0.0}, (1,))))
    if np.abs(values.imag).max() > 0:
        return _on_both_sides(values, partial(_projection, matrix))
    return _from_real_entries(J, size)


def _scaled(density: SpectralDensity, size: int, correlations: Any) -> SpectralMatrix:
    """Return the matrix M·J(ω). A complex M is M_uv for emission, and M_vu for absorption."""
    matrix = np.ones((size, size)) if correlations is None else np.asarray(correlations)
    _require_shape(matrix.shape, size, "correlations")
    _require_positive(matrix[..., None], "correlations")
    if not matrix.imag.any() or density.is_zero:
        return SpectralMatrix([density], matrix[..., None].real.astype(float))
    zero = 0 * density
    return SpectralMatrix([density, zero], np.dstack([matrix, matrix.conj()]), (zero, density))


def _on_both_sides(
    values: Complexes, density_of: Callable[[NDArray[Any]], SpectralDensity]
) -> SpectralMatrix:
    """Return densities that make J_uv for emission, and J_vu = J*_uv for absorption."""
    probes, mixing = _spanning_probes(np.concatenate([values, values.conj()], axis=2))
    absorbing = [density_of(probe.conj()) for probe in probes] if values.imag.any() else []
    return SpectralMatrix([density_of(probe) for probe in probes], mixing, tuple(absorbing))


def _from_real_entries(J: Any, size: int) -> SpectralMatrix:
    """Return densities that are sums of the entries, which keeps their poles and their tables."""
    places = range(size)
    entries = [
        [_as_density(partial(_entry, J, u, v) if callable(J) else J[u][v]) for v in places]
        for u in places
    ]
    diagonal = [entries[u][u] for u in places]
    surveys = [survey(J_uu, J_uu.breakpoints, {0.0}, (1,), _ACCURACY) for J_uu in diagonal]
    omega = _inside(np.unique(np.concatenate([found.edges for found in surveys])))
    values = np.nan_to_num([[entry(omega) for entry in row] for row in entries])
    probes, mixing = _spanning_probes(values / (np.einsum("uuw->w", values) + TINY))
    groups = [np.flatnonzero(probe) for probe in probes]
    summands = [[entries[u][v] for u in group for v in group] for group in groups]
    return SpectralMatrix([sum(parts[1:], parts[0]) for parts in summands], mixing)


def _spanning_probes(values: NDArray[Any]) -> tuple[list[NDArray[Any]], NDArray[Any]]:
    """Return probes whose densities span matrices [u, v, ω], and the mixing that makes these."""
    size = len(values)
    identity = np.eye(size)
    phases = [1, 1j] if values.imag.any() else [1]
    values = values if values.imag.any() else values.real
    pairs = list(combinations(identity, 2))
    probes = [*identity, *(first + phase * second for phase in phases for first, second in pairs)]
    weights = np.array([np.outer(probe.conj(), probe) for probe in probes])
    densities = (weights[..., None] * values).sum(axis=(1, 2)).real
    triangle, order = scipy.linalg.qr(densities.T, mode="r", pivoting=True)
    chosen = order[: np.sum(np.abs(triangle.diagonal()) > _ROUND_OFF * abs(triangle[0, 0]))]
    mixing = np.linalg.lstsq(densities[chosen].T, values.reshape(size * size, -1).T)[0].T
    for part in (mixing.real, mixing.imag) if np.iscomplexobj(mixing) else (mixing,):
        part[np.abs(part) < _ROUND_OFF] = 0
    return [probes[m] for m in chosen], mixing.reshape(size, size, -1)


def _telling_frequencies(
    matrix: _MatrixFunction, size: int, origins: set[float], sides: tuple[int, ...]
) -> Reals:
    """Return frequencies that miss no feature of any entry."""
    generic = np.exp(1j * np.arange(size) ** 2)  # a probe that no entry is hidden from
    projector = np.eye(size) + np.outer(generic, generic.conj()) / (2 * size)
    density: SpectralDensity = _Projection(matrix, projector)
    breakpoints = density.breakpoints
    if -1 in sides:
        (density,) = with_band_edges([density], max(map(abs, origins)), 0.0)
    bulk = survey(density, breakpoints, origins, sides, _ACCURACY)
    if not len(bulk.edges):
        raise ValueError(f"`J` must have some weight{' at ω > 0' * (-1 not in sides)}, but is zero")
    return _inside(detailed_survey(density, bulk, origins, sides).edges)


def _inside(edges: Reals) -> Reals:
    return np.append(edges[1:], edges[:-1, None] + np.outer(np.diff(edges), _INSIDE))


def _normalised(values: Complexes) -> Complexes:
    """Return the matrices that are not faint, each over its size, once they have been checked."""
    values = values[..., np.isfinite(values).all(axis=(0, 1))]
    sizes = np.abs(values).max(axis=(0, 1))
    matters = sizes > _FAINT * sizes.max()
    values = values[..., matters] / sizes[matters]
    _require_positive(values, "J")
    return np.asarray(values)


def _table_values(table: MatrixTable, size: int) -> Complexes:
    """Return the Hermitian part of a table's matrices, over their largest entry."""
    _require_shape(table.matrices.shape[1:], size, "J")
    if not table.matrices.any():
        raise ValueError("`J` must have some weight, but is zero")
    values = np.moveaxis(table.matrices, 0, -1) / np.abs(table.matrices).max()
    _require_positive(values, "J", _TABLE_SLACK, _TABLE_SLACK)
    return np.asarray((values + values.conj().swapaxes(0, 1)) / 2)


def _shape(J: Any) -> tuple[int, ...]:
    if isinstance(J, SpectralDensity):
        return ()
    return np.shape(J(1.0)) if callable(J) else np.array(J, dtype=object).shape


def _require_shape(shape: tuple[int, ...], size: int, name: str) -> None:
    if shape != (size, size):
        found = f"has the shape {shape}" if shape else "is a single spectral density"
        raise ValueError(
            f"`{name}` must have a row and a column for each of the {size} couplings, but {found}"
        )


def _require_positive(
    matrices: Any, name: str, asymmetry: float = _ROUND_OFF, negative: float = _NEGATIVE
) -> None:
    """Refuse matrices, stacked along the last axis, that no covariance could be."""
    size = np.abs(matrices).max()
    if not np.abs(matrices - matrices.conj().swapaxes(0, 1)).max() <= asymmetry * size:
        raise ValueError(f"`{name}` must be a Hermitian matrix, or symmetric if real, but is not")
    if np.linalg.eigvalsh(matrices.T).min() < -negative * size:
        raise ValueError(f"`{name}` must be a positive matrix, but has a negative eigenvalue")


def _entry(J: Any, u: int, v: int, omega: float) -> Any:
    return np.asarray(J(float(omega)))[u, v]


def _as_density(entry: Any) -> SpectralDensity:
    if isinstance(entry, Number) and not entry:
        return SpectralDensity(np.zeros_like)
    return (entry if isinstance(entry, SpectralDensity) else SpectralDensity(entry)).for_bosons()
