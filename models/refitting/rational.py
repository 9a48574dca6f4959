"""The fewest poles κ + Σ η_k/(γ_k − iz) that follow K(z) where a system listens.

The constant κ is the terminator: whatever is much faster than the system needs no pole.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dqme._support.progress import check_deadline
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.fitting.descent import RateFit, VariableProjection, independent
from dqme.models.refitting.listener import Contour

MOST_POLES = 40
_BEAM = 2
# A dissipaton that is coupled 1/_RIDGE times as strongly as the bath costs as much as the error
# allowed. Large weights that cancel fit a little better, but need a much deeper hierarchy.
_RIDGE = 0.1


class _Column(NamedTuple):
    """The least-squares solution for one column of K, as real numbers."""

    amplitudes: Complexes
    residual: Reals
    span: Reals
    is_negative: np.ndarray


@dataclass(frozen=True)
class PoleFit(RateFit):
    """Decay rates, with the weights that follow K(z) best and the largest weighted misfit."""

    columns: list[_Column]
    error: float

    @property
    def amplitudes(self) -> Complexes:
        """The η of each rate and then κ, as rows."""
        return np.column_stack([column.amplitudes for column in self.columns])


def rational(rates: Complexes, amplitudes: Complexes, z: Complexes) -> Complexes:
    """Return Σ_k amplitudes[k]/(rates[k] − iz), plus the row that follows those of the rates."""
    return np.asarray(_basis(rates, z) @ amplitudes)


def _basis(rates: Complexes, z: Complexes) -> Complexes:
    basis = np.ones((len(z), len(rates) + 1), dtype=complex)
    basis[:, :-1] = 1 / (rates - 1j * z[:, None])
    return basis


def _real_parts(matrix: Complexes) -> Reals:
    """Return the matrix that takes the real and imaginary parts of x, in turn, to Re Mx."""
    return np.ascontiguousarray(matrix.conj()).view(float)


class PoleSearch(VariableProjection[PoleFit]):
    """A weighted least-squares fit by variable projection, grown one pole at a time.

    Args:
        contour: Where the fit is judged.
        tol: The weighted error to reach.
        is_paired: Whether complex rates come in conjugate pairs.
        strength: Ascending rates, and the η that a pole of each rate may have without a penalty.
        given: Rates and amplitudes that the bath has already, which the fit adds to.
        hints: Rates that are likely to be good.
    """

    tries = 6
    stiffening = 8
    easing = 5
    least_gain = 0.01

    def __init__(
        self,
        contour: Contour,
        tol: float,
        is_paired: bool,
        strength: tuple[Reals, Reals],
        given: tuple[Complexes, Complexes],
        hints: Complexes,
    ) -> None:
        self._tol = tol
        self.is_paired = is_paired
        self._strength = strength
        order = np.argsort(contour.z.real)
        self._along = contour.z.real[order]
        self._heights = contour.z.imag[order]
        self._fastest = np.abs(contour.z).max()
        self._z = contour.z
        self._weights = contour.weights[:, None] / tol
        values = contour.values - rational(*given, self._z)
        # The shift that all points share can dwarf the rest, so it stays out of the sums.
        self._shift = 1j * values[contour.weights.argmax()].imag
        weighted = self._weights * (values - self._shift)
        self._targets = np.vstack([weighted.real, weighted.imag])
        # On the real axis, and far along it, Re K must not be negative.
        self._axis = np.append(contour.z.real, 1e6 * self._fastest) + 0j
        signs = contour.sign_weights
        self._sign_weights = np.append(signs, 30 * signs.min())[:, None] / tol
        self._floors = -self._sign_weights * rational(*given, self._axis).real
        self._candidates = self._dictionary(independent(hints, is_paired))

    def _dictionary(self, hints: Complexes) -> Complexes:
        z = self._z[:: 1 + len(self._z) // 80]
        z = z[z.real > 0] if self.is_paired else z
        widths = np.geomspace(self._heights.min(), self._fastest / 3, 30)
        centre = 0 if self.is_paired else self._z[self._weights.argmax()].real
        turning = [factor * z.imag + 1j * z.real for factor in (1.5, 6)]
        return np.concatenate([hints, widths + 1j * centre, *turning])

    def _clipped(self, free: Complexes) -> Complexes:
        """Return the rates, brought to where the points can tell what they do."""
        turn = np.clip(free.imag, -self._fastest, self._fastest)
        slowest = 0.03 * np.interp(turn, self._along, self._heights)
        return np.asarray(np.clip(free.real, slowest, self._fastest) + 1j * turn)

    def _penalties(self, rates: Complexes) -> Reals:
        sizes = np.abs(rates) if self.is_paired else rates.real
        scales, allowed = self._strength
        return _RIDGE / np.exp(np.interp(np.log(sizes), np.log(scales), np.log(allowed)))

    def fit(self, free: Complexes, like: PoleFit | None = None) -> PoleFit:
        """Solve for the weights at fixed rates. `like` tells where the spectrum touches 0."""
        free = self._clipped(free)
        rates = np.concatenate([free, free[(free.imag != 0) & self.is_paired].conj()])
        basis = self._weights * _basis(rates, self._z)
        ridge = np.diag(np.repeat(np.append(self._penalties(rates), 0), 2))
        matrix = np.vstack([_real_parts(basis), _real_parts(-1j * basis), ridge])
        on_axis = _real_parts(self._sign_weights * _basis(rates, self._axis))
        columns = []
        cost = 0.0
        error = 0.0
        for c, (target, floor) in enumerate(zip(self._targets.T, self._floors.T, strict=True)):
            target = np.append(target, np.zeros(len(ridge)))
            is_negative = like.columns[c].is_negative if like else np.zeros(len(floor), bool)
            for _ in range(5):
                was_negative = is_negative
                rows = np.vstack([matrix, on_axis[was_negative]])
                wanted = np.append(target, floor[was_negative])
                packed, reflectors, *_ = lapack.dgeqrf(rows)
                span = lapack.dorgqr(packed, reflectors)[0]
                x = lapack.dtrtrs(packed[: len(ridge)], wanted @ span)[0]
                lack = floor - on_axis @ x
                is_negative = lack > 0
                if np.abs(lack[is_negative ^ was_negative]).max(initial=0) < 0.2:
                    break
            residual = wanted - rows @ x
            count = len(self._z)
            cost += np.sum(residual[: len(matrix)] ** 2) + np.sum(lack[is_negative] ** 2)
            misfit = np.hypot(residual[:count], residual[count : 2 * count])
            error = max(error, misfit.max(), lack.max())
            amplitudes = x.view(complex)
            amplitudes[-1] += self._shift[c]
            columns.append(_Column(amplitudes, residual, span, was_negative))
        cost = cost if np.isfinite(cost) else np.inf
        return PoleFit(free, rates, cost, columns, error * self._tol)

    def normal_equations(self, fit: PoleFit, chain: Complexes) -> tuple[Reals, Reals]:
        """Return JᵀJ and Jᵀr, summed over the columns."""
        matrix = np.zeros((chain.shape[1],) * 2)
        gradient = np.zeros(chain.shape[1])
        slopes = self._weights / (fit.rates - 1j * self._z[:, None]) ** 2
        for column in fit.columns:
            moves = chain * (fit.rates.real * column.amplitudes[:-1])[:, None]
            axis = self._axis[column.is_negative, None]
            signs = self._sign_weights[column.is_negative] / (fit.rates - 1j * axis) ** 2
            change = slopes @ moves
            ridge = np.zeros((2 * len(column.amplitudes), chain.shape[1]))
            jacobian = np.vstack([change.real, change.imag, ridge, (signs @ moves).real])
            jacobian -= column.span @ (column.span.T @ jacobian)
            matrix += jacobian.T @ jacobian
            gradient += column.residual @ jacobian
        return matrix, gradient

    def _extensions(self, poles: PoleFit, size: int, count: int) -> Iterator[Complexes]:
        """Yield up to `count` unlike extensions by `size` terms that best explain the misfit."""
        is_pair = (self._candidates.imag != 0) & self.is_paired
        rates = self._candidates[1 + is_pair == size]
        span = np.linalg.qr(self._weights * _basis(poles.rates, self._z))[0]
        rows = len(self._z)
        scores = np.zeros(len(rates))
        misfit = np.array(
            [c.residual[:rows] + 1j * c.residual[rows : 2 * rows] for c in poles.columns]
        )
        for partners in (rates, rates.conj())[:size]:
            novel = self._weights / (partners - 1j * self._z[:, None])
            novel -= span @ (span.conj().T @ novel)
            norms = np.sum(np.abs(novel) ** 2, axis=0) + self._penalties(partners) ** 2
            scores += np.sum(np.abs(misfit.conj() @ novel) ** 2, axis=0) / norms
        for _ in range(count):
            if scores.max(initial=0) > 0:
                rate = rates[scores.argmax()]
                scores[np.abs(rates - rate) < 0.8 * (rates.real + rate.real)] = 0
                yield np.append(poles.free, rate)

    def _best_of(self, starts: list[PoleFit]) -> list[PoleFit]:
        """Polish all starts a little and the best of them well, and return the best unlike fits."""
        fits = sorted((self.descend(start, 4) for start in starts), key=lambda fit: fit.cost)
        fits = sorted((self.descend(fit, 30) for fit in fits[:_BEAM]), key=lambda fit: fit.cost)
        return [fit for fit in fits if fit is fits[0] or fit.cost > 1.05 * fits[0].cost]

    def best(self) -> PoleFit:
        """Return the first fit that meets `tol`, or else the best."""
        found = [self.fit(np.zeros(0, complex))]
        beams = {0: found[:]}
        for terms in range(1, MOST_POLES + 1):
            errors = [fit.error for fit in found]
            is_stuck = len(errors) > 6 and min(errors[-5:]) > 0.7 * min(errors[:-5])
            if errors[-1] <= self._tol or is_stuck:  # as at the noise of a table
                break
            check_deadline()
            starts = [
                self.fit(free, parent)
                for size in range(1, 2 + self.is_paired)
                for rank, parent in enumerate(beams.get(terms - size, []))
                for free in self._extensions(parent, size, 1 if rank else 2)
            ]
            if self.is_paired:  # no descent can turn a real rate into a pair
                free = beams[terms - 1][0].free
                splits = [
                    np.append(np.delete(free, k), rate * (1 + 0.5j))
                    for k, rate in enumerate(free)
                    if not rate.imag
                ]
                starts += sorted(map(self.fit, splits), key=lambda fit: fit.cost)[:1]
            if not starts:
                break
            beams[terms] = self._best_of(starts)
            found.append(min(beams[terms], key=lambda fit: fit.error))
        least = min(fit.error for fit in found)
        return next(fit for fit in found if fit.error <= max(self._tol, 1.5 * least))
