"""Fourier integrals of functions with peaks, edges and slow tails, at any time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.densities.piecewise import ORDER, Piecewise


class FourierIntegral(Piecewise):
    """The integral ∫ f(x) e^(−ixy) dx as a function of y, by Filon's method.

    f is cut into panels on which it is a polynomial, and each of these is integrated exactly:
    ∫ P_n(x) e^(−ixy) dx = 2 (−i)^n j_n(y) on [−1, 1]. So neither the error nor the cost grows
    with y.
    """

    def __init__(self, function: Callable[[Reals], Any], edges: Reals, accuracy: float) -> None:
        super().__init__(function, edges, accuracy)
        self._series = np.ascontiguousarray(self.series * (-1j) ** np.arange(ORDER)[:, None])

    def __call__(self, y: Reals) -> Complexes:
        """Return the integrals, with a row for each y."""
        total = np.zeros((len(y), self._series.shape[2]), dtype=complex)
        chunk = max(1, 20_000 // max(len(y), 1))
        for first in range(0, len(self.centres), chunk):
            part = slice(first, first + chunk)
            bessel = _spherical_bessel(np.outer(self.halves[part], y)).transpose(1, 2, 0)
            integrals = (bessel @ self._series[part].view(float)).view(complex)
            phases = np.exp(-1j * np.outer(self.centres[part], y))
            total += np.einsum("py,pyc->yc", phases, integrals)
        return total


_TAYLOR = np.array(
    [
        [
            (-0.5) ** k / math.factorial(k) / math.prod(range(1, 2 * (n + k) + 2, 2))
            for k in range(13)
        ]
        for n in range(ORDER)
    ]
)


def _spherical_bessel(x: Reals) -> Reals:
    """Return j_n(x) for all orders, stacked. SciPy's takes twenty times longer, order by order."""
    small = np.abs(x) < 2  # below this the upward recurrence is unstable
    inverse = 1 / np.where(small, 2, x)
    orders = np.empty((ORDER, *x.shape))
    orders[0] = np.sin(x) * inverse
    orders[1] = (orders[0] - np.cos(x)) * inverse
    for n in range(2, ORDER):
        orders[n] = (2 * n - 1) * inverse * orders[n - 1] - orders[n - 2]
    # Powers of tinier numbers would be subnormal, and slow.
    powers = np.empty((_TAYLOR.shape[1], small.sum()))
    powers[0], powers[1:] = 1, np.where(np.abs(x[small]) < 1e-12, 0, x[small])
    for k in range(2, len(powers)):
        powers[k] *= powers[k - 1]
    orders[:, small] = _TAYLOR @ powers**2 * powers[:ORDER]
    return orders
