"""Weighted least squares for K(z) ≈ κ + Σ η_k/(γ_k − iz), at points above the real axis.

K(z) = ∫₀^∞ C(t) e^(izt) dt, so each pole is a term η e^(−γt) of the bath's correlation function.
The constant κ is the terminator: whatever is much faster than the system needs no pole. The cost is

    Σ_i |w_i ΔK(z_i)|²  +  Σ_k |p_k η_k|²  +  Σ_i |s_i min(Re K(Re z_i), 0)|²,

with the weights in units of the tolerance. The second sum holds back large amplitudes that cancel:
they fit a little better, but need many more tiers of HEOM. The third keeps the noise spectrum from
going negative, which would make the equation unstable. It acts on real parts alone, so each
column of K is solved for in real numbers.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from dqme.models.densities.arrays import TINY, Complexes, Reals
from dqme.models.fitting.descent import (
    Damping,
    RateFit,
    VariableProjection,
    independent,
    real_directions,
    with_partners,
)

_RIDGE = 0.1  # an amplitude of 1/_RIDGE times its natural size costs as much as the error allowed
_RELIEF = 3  # by which a limit is loosened at a time
_BEYOND = 100  # times the farthest point: a faster pole is a constant and a slope there
_SLOWEST = 0.03  # of the height of the points: they cannot tell a slower rate from this one
_FAR = 1e6  # times the farthest point: where the spectrum is that of the terminator alone
_FAR_WEIGHT = (
    30  # times the least sign weight, since that one point stands for the rest of the axis
)
# A negative spectrum below this share of K at the heavy points destabilises nothing. To forbid it
# would double the poles of a fine fit, since an error grows from the points down to the axis.
_HARMLESS = 1e-3
_SIGN_ROUNDS = 5  # of finding where the spectrum touches zero, which mostly takes one or two
_SIGN_SLACK = 0.2  # of the error allowed: a change in those places that needs no further round
_ROUND_OFF = 1e-13  # of the largest singular value


class Points(Protocol):
    """Where a fit of K is judged."""

    @property
    def z(self) -> Complexes:
        """The points."""

    @property
    def values(self) -> Complexes:
        """The true K, with a row for each point."""

    @property
    def weights(self) -> Reals:
        """What an error of K costs at each point."""

    @property
    def sign_weights(self) -> Reals:
        """What a negative spectrum costs on the axis below each point."""


class _Column(NamedTuple):
    """The least-squares solution for one column of K.

    Attributes:
        amplitudes: The η of each rate, and then κ.
        residual: What is left in each row of the real problem.
        factors: LAPACK's packed QR factorisation of its matrix.
        is_negative: At which points of the axis the spectrum is held up.
        cost: The column's share of the cost.
        error: Its largest weighted misfit, in units of the tolerance.
    """

    amplitudes: Complexes
    residual: Reals
    factors: tuple[Reals, Reals]
    is_negative: np.ndarray
    cost: float
    error: float


@dataclass(frozen=True)
class PoleFit(RateFit):
    """Decay rates, with the amplitudes that follow K(z) best and the largest weighted misfit."""

    columns: list[_Column]
    error: float

    @property
    def amplitudes(self) -> Complexes:
        """The η of each rate and then κ, as rows."""
        return np.column_stack([column.amplitudes for column in self.columns])


def pole_basis(rates: Complexes, z: Complexes) -> Complexes:
    """Return the matrix with the columns 1/(γ_k − iz), and then a column of ones."""
    basis = np.ones((len(z), len(rates) + 1), dtype=complex)
    basis[:, :-1] = 1 / (rates - 1j * z[:, None])
    return basis


def _real_parts(matrix: Complexes) -> Reals:
    """Return the matrix that takes the real and imaginary parts of x, in turn, to Re Mx."""
    return np.ascontiguousarray(matrix.conj()).view(float)


class PoleProblem(VariableProjection[PoleFit]):
    """The least-squares problem for the poles that must be added to a `given` rational function.

    Args:
        points: Where the fit is judged.
        tol: The weighted error to reach.
        is_paired: Whether complex rates come in conjugate pairs.
        natural: Ascending rates, and the natural size of η at each.
        given: The rates, and the amplitudes with κ as their last row, that the bath has already.

    Attributes:
        fastest: The largest rate allowed, since a faster one only makes the equation stiff.
    """

    damping = Damping(tries=4, stiffening=8, easing=5, least_gain=0.01)

    def __init__(
        self,
        points: Points,
        tol: float,
        is_paired: bool,
        natural: tuple[Reals, Reals],
        given: tuple[Complexes, Complexes],
    ) -> None:
        self.z = z = points.z
        self.tol = tol
        self.is_paired = is_paired
        self._ridge = _RIDGE
        self.fastest = np.abs(z).max()
        self._log_natural = np.log(natural)
        self._curve = np.sort(z)
        self._weights = points.weights[:, None] / tol

        given_rates, given_amplitudes = given
        missing = points.values - pole_basis(given_rates, z) @ given_amplitudes
        # The shift that all points share can dwarf the rest, so it stays out of the sums.
        self._shift = 1j * missing[points.weights.argmax()].imag
        self._weighted_values = self._weights * (missing - self._shift)
        self._targets = np.vstack([self._weighted_values.real, self._weighted_values.imag]).T

        self._axis = np.append(z.real, _FAR * self.fastest) + 0j
        sign_weights = np.append(points.sign_weights, _FAR_WEIGHT * points.sign_weights.min())
        varying = points.values - 1j * points.values[points.weights.argmax()].imag
        typical = np.abs(self._weights * varying).max() / self._weights.max()
        heaviest = 1 / (_HARMLESS * typical + TINY)
        self._sign_weights = np.minimum(sign_weights / tol, heaviest)[:, None]
        given_spectrum = (pole_basis(given_rates, self._axis) @ given_amplitudes).real
        self._floors = -(self._sign_weights * given_spectrum).T

    def _clipped(self, free: Complexes) -> Complexes:
        """Return the rates, brought to where the points can tell what they do."""
        frequencies = np.minimum(np.maximum(free.imag, -self.fastest), self.fastest)
        slowest = _SLOWEST * np.interp(frequencies, self._curve.real, self._curve.imag)
        widths = np.minimum(np.maximum(free.real, slowest), self.fastest)
        return np.asarray(widths + 1j * frequencies)

    def penalties(self, rates: Complexes) -> Reals:
        """Return the weight p of the penalty on the amplitude of each rate."""
        sizes = np.abs(rates) if self.is_paired else rates.real
        return np.asarray(self._ridge * np.exp(-np.interp(np.log(sizes), *self._log_natural)))

    def fit(self, free: Complexes, like: PoleFit | None = None) -> PoleFit:
        """Solve for the amplitudes at fixed rates. `like` tells where the spectrum touches 0."""
        free = self._clipped(free)
        rates = with_partners(free, self.is_paired)
        basis = self._weights * pole_basis(rates, self.z)
        ridge = np.diag(np.repeat(np.append(self.penalties(rates), 0), 2))
        matrix = np.vstack([_real_parts(basis), _real_parts(-1j * basis), ridge])
        on_axis = _real_parts(self._sign_weights * pole_basis(rates, self._axis))
        nowhere = list(np.zeros(self._floors.shape, bool))
        guesses = [column.is_negative for column in like.columns] if like else nowhere
        columns = [
            self._column(index, matrix, on_axis, guess) for index, guess in enumerate(guesses)
        ]
        cost = sum(column.cost for column in columns)
        if not np.isfinite(cost):
            return PoleFit(free, rates, np.inf, columns, np.inf)
        return PoleFit(free, rates, cost, columns, self.tol * max(c.error for c in columns))

    def _column(
        self, index: int, matrix: Reals, on_axis: Reals, is_negative: np.ndarray
    ) -> _Column:
        """Solve one column, adding a row for each point at which its spectrum goes negative."""
        unknowns = matrix.shape[1]
        floor = self._floors[index]
        for _ in range(_SIGN_ROUNDS):
            was_negative = is_negative
            rows = np.concatenate([matrix, on_axis[was_negative]])
            wanted = np.concatenate([self._targets[index], np.zeros(unknowns), floor[was_negative]])
            # With the right side as one more column, the factorisation also gives Qᵀb.
            packed, reflectors, *_ = lapack.dgeqrf(np.column_stack([rows, wanted]))
            solution = lapack.dtrtrs(packed[:unknowns, :unknowns], packed[:unknowns, -1])[0]
            lack = floor - on_axis @ solution
            is_negative = lack > 0
            if np.abs(lack[is_negative ^ was_negative]).max(initial=0) < _SIGN_SLACK:
                break
        residual = wanted - rows @ solution
        regular = residual[: len(matrix)]
        cost = regular @ regular + lack[is_negative] @ lack[is_negative]
        error = max(np.abs(self._misfit(residual)).max(), lack.max())
        amplitudes = solution.view(complex)
        amplitudes[-1] += self._shift[index]
        factors = packed[:, :unknowns], reflectors[:unknowns]
        return _Column(amplitudes, residual, factors, was_negative, cost, error)

    def _misfit(self, residual: Reals) -> Complexes:
        count = len(self.z)
        return residual[:count] + 1j * residual[count : 2 * count]

    def loosen_limit(self, fit: PoleFit) -> bool:
        """Loosen the limit on amplitudes or on rates if it holds `fit` back, and say if it did.

        A sharp feature of K may need more than the natural amplitudes, and a fit that must be right
        at the outermost points needs poles beyond them.
        """
        penalty = np.linalg.norm(self.penalties(fit.rates)[:, None] * fit.amplitudes[:-1]) ** 2
        if penalty > fit.cost / 2:
            self._ridge /= _RELIEF
            return True
        worst = self.z[np.abs(self.misfits(fit)).max(axis=0).argmax()]
        farthest = np.abs(self.z).max()
        is_pressed = fit.rates.real.max(initial=0) > self.fastest / _RELIEF
        if is_pressed and abs(worst) > farthest / _RELIEF and self.fastest < _BEYOND * farthest:
            self.fastest *= _RELIEF
            return True
        return False

    def normal_equations(self, fit: PoleFit, directions: Complexes) -> tuple[Reals, Reals]:
        """Return JᵀJ and Jᵀr, summed over the columns."""
        size = directions.shape[1]
        matrix = np.zeros((size, size))
        gradient = np.zeros(size)
        slopes = self._weights / (fit.rates - 1j * self.z[:, None]) ** 2
        for column in fit.columns:
            moves = directions * (fit.rates.real * column.amplitudes[:-1])[:, None]
            axis = self._axis[column.is_negative, None]
            sign_slopes = self._sign_weights[column.is_negative] / (fit.rates - 1j * axis) ** 2
            change = slopes @ moves
            ridge = np.zeros((2 * len(column.amplitudes), size))
            jacobian = np.vstack([change.real, change.imag, ridge, (sign_slopes @ moves).real])
            # The first rows of QᵀJ hold what a change of the amplitudes takes up.
            turned = lapack.dormqr("L", "T", *column.factors, jacobian, size)[0]
            across = turned[len(ridge) :]
            matrix += across.T @ across
            gradient += column.residual @ jacobian
        return matrix, gradient

    def weighted_poles(self, rates: Complexes) -> Complexes:
        """Return the weighted columns 1/(γ − iz)."""
        return np.asarray(self._weights / (rates - 1j * self.z[:, None]))

    def span(self, rates: Complexes) -> Complexes:
        """Return orthonormal columns that span all that a fit with these rates can reach."""
        packed, reflectors, *_ = lapack.zgeqrf(self._weights * pole_basis(rates, self.z))
        return np.asarray(lapack.zungqr(packed[:, : len(reflectors)], reflectors)[0])

    def misfits(self, fit: PoleFit) -> Complexes:
        """Return the weighted misfit at each point, with a row for each column of K."""
        return np.array([self._misfit(column.residual) for column in fit.columns])

    def relocated(self, free: Complexes) -> Complexes:
        """Return better rates by one step of vector fitting, which moves them far at once.

        With σ = 1 + Σ d_k/(γ_k − iz), the best fit of σK by the present poles is linear in d. The
        zeros of σ are the new poles (Gustavsen and Semlyen, IEEE Trans. Power Deliv. 14, 1052
        (1999)). This knows nothing of the penalties.
        """
        rates = with_partners(free, self.is_paired)
        span = self.span(rates)
        basis = pole_basis(rates, self.z)
        directions = real_directions(free, self.is_paired)[0]
        blocks = []
        for values in self._weighted_values.T:
            block = values[:, None] * np.column_stack([basis[:, :-1] @ directions, basis[:, -1]])
            block -= span @ (span.conj().T @ block)
            blocks += [block.real, block.imag]
        matrix = np.vstack(blocks)
        norms = np.linalg.norm(matrix[:, :-1], axis=0) + TINY
        unknowns = np.linalg.lstsq(matrix[:, :-1] / norms, -matrix[:, -1], _ROUND_OFF)[0] / norms
        companion = np.diag(rates) + (directions @ unknowns)[:, None]
        if self.is_paired:  # a real matrix has its eigenvalues in exact pairs
            companion = np.linalg.solve(directions, companion @ directions).real
        zeros = independent(np.linalg.eigvals(companion) + 0j, self.is_paired)
        return self._clipped(np.abs(zeros.real) + 1j * zeros.imag)
