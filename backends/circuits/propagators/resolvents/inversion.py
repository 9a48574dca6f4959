"""The odd polynomial that stands for 1/x, and its phase factors."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct

from dqme._support.progress import check_deadline
from dqme.backends.circuits.propagators.exact import Vector

_PEAK = 0.9  # the search for phase factors slows down as a polynomial comes near ±1
_PEAK_SAMPLES = 200

_Real = NDArray[np.float64]


class Inversion:
    """A polynomial P within ±1, which is `scale`/x to a `relative_error` for `gap` ≤ |x| ≤ 1.

    With y = (1 + gap² − 2x²)/(1 − gap²) it is `scale`·(1 − Tₙ(y(x))/Tₙ(y(0)))/x, the polynomial of
    the Chebyshev iteration (Gribling, Kerenidis and Szilágyi, arXiv:2109.04248). Its `degree`
    2n − 1 is about ln(2/`relative_error`)/`gap`, the lowest for that error.
    """

    def __init__(self, gap: float, relative_error: float) -> None:
        self._gap = gap
        self._rate = 2 * math.atanh(gap)  # Tₙ(y(0)) = cosh(n·rate)
        self._order = math.ceil(math.acosh(1 / relative_error) / self._rate)
        self.degree = 2 * self._order - 1
        # The peak lies within the gap, unless the polynomial is too short to turn there.
        points = np.geomspace(gap / _PEAK_SAMPLES, 1, _PEAK_SAMPLES)
        self.scale = _PEAK / float(self._unscaled(points).max())

    def _unscaled(self, x: _Real) -> _Real:
        # Tₙ(y) = cos(n·arccos y), in a form that keeps its digits where y is near 1.
        squared_sine = (x**2 - self._gap**2) / (1 - self._gap**2)
        half_angle = np.arcsin(np.sqrt(squared_sine + 0j))
        residual = np.cos(2 * self._order * half_angle).real / math.cosh(self._order * self._rate)
        return np.asarray((1 - residual) / x)

    @cached_property
    def coefficients(self) -> _Real:
        """Those of P in the Chebyshev polynomials T₀ to T_degree."""
        count = self.degree + 1
        points = np.cos(math.pi * (np.arange(count) + 0.5) / count)
        coefficients = self.scale * dct(self._unscaled(points)) / count
        coefficients[::2] = 0
        return np.asarray(coefficients)

    @cached_property
    def phases(self) -> _Real:
        """The φ for which P is the real part of the corner of e^(iφ₀Z)·R·e^(iφ₁Z)⋯R·e^(iφ_dZ).

        R is the reflection [[x, √(1 − x²)], [√(1 − x²), −x]].
        """
        from nlft_qsp import ChebyshevTExpansion, QSVTPhaseFactors

        factors = QSVTPhaseFactors.solve(ChebyshevTExpansion(self.coefficients.tolist()))
        return np.asarray(np.remainder(factors.phi, 2 * math.pi))

    def applied(
        self,
        matrix: Callable[[Vector], Vector],
        adjoint: Callable[[Vector], Vector],
        vectors: Vector,
    ) -> Vector:
        """Return V·P(Σ)·W† times `vectors`, for the `matrix` WΣV†, by Chebyshev's recurrence."""
        even = vectors
        odd = adjoint(vectors)
        total = self.coefficients[1] * odd
        for coefficient in self.coefficients[3::2]:
            check_deadline()
            even = 2 * matrix(odd) - even
            odd = 2 * adjoint(even) - odd
            total += coefficient * odd
        return np.asarray(total)
