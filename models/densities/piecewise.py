"""Fourier integrals of functions with peaks, edges and slow tails, by piecewise polynomials."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from dqme.models.densities.arrays import Complexes, Reals

_ORDER = 12
_MOST_PANELS = 20_000  # which bounds the work on a rough function
_INSET = 1e-10  # of the outer nodes, which see a jump wherever it falls, yet no singular end
_DIGITS = 1e-14  # of its centre: the half width at which a panel's nodes are about to coincide
_NARROWEST = 1e-200  # half width, well above underflow
_FAINT = 1e-12  # of the whole integral: the weight below which a panel is not resolved locally
_BLOCK = 20_000  # Bessel functions at a time, so that they stay in the cache

_TAYLOR_RADIUS = 2  # within which the upward recurrence of the Bessel functions is unstable
_TAYLOR_TERMS = 13  # reach round-off at that radius
_TINY_ARGUMENT = 1e-12  # whose powers would be subnormal, and slow
_LARGEST_EXPONENT = 30  # beyond which sin and cos are pure exponentials, to round-off
# Entry [n, k] is the coefficient of x^(n + 2k) in the spherical Bessel function j_n(x).
_TAYLOR = np.array(
    [
        [
            (-0.5) ** k / math.factorial(k) / math.prod(range(1, 2 * (n + k) + 2, 2))
            for k in range(_TAYLOR_TERMS)
        ]
        for n in range(_ORDER)
    ]
)


@cache
def interpolation_rule(order: int) -> tuple[Reals, Reals]:
    """Return Chebyshev nodes in (−1, 1), and the matrix from values there to a Legendre series."""
    nodes = -np.cos(np.pi * np.arange(order) / (order - 1)) * (1 - _INSET)
    return nodes, np.linalg.inv(legendre.legvander(nodes, order - 1)).astype(float)


class Piecewise:
    """A function f(x), cut into panels on which it is a Legendre series.

    A panel is halved until the last two coefficients of its series, which estimate its error, are
    small enough.

    Args:
        function: Maps n points to an array of n rows, with a column for each integrand.
        edges: The ascending ends of the first panels.
        accuracy: The error allowed, relative to ∫ |f| dx.
        locally: Whether the error must be that small beside each panel's own share too, so that
            f is right also where it is tiny.

    Attributes:
        centres, halves: The middle and the half width of each panel.
        series: The coefficients times the width, indexed [panel, order, column].
        weights: The share of each panel in the integrals.
        unresolved: The relative error left by panels that could not be resolved.
    """

    def __init__(
        self, function: Callable[[Reals], Any], edges: Reals, accuracy: float, locally: bool = False
    ) -> None:
        nodes, to_series = interpolation_rule(_ORDER)
        low = edges[:-1]
        high = edges[1:]
        finished = []
        finished_count = 0
        finished_weight = 0.0
        squared_error = 0.0
        while len(low):
            centres = (low + high) / 2
            halves = (high - low) / 2
            values = function((centres[:, None] + halves[:, None] * nodes).ravel())
            series = to_series @ values.reshape(len(low), _ORDER, -1) * 2 * halves[:, None, None]
            sizes = np.abs(series).max(axis=2)
            errors = sizes[:, -2:].sum(axis=1)
            weights = sizes[:, :2].max(axis=1)
            whole = finished_weight + weights.sum()
            is_rough = errors > accuracy * (weights + _FAINT * whole if locally else whole)
            is_split = is_rough & (halves > _DIGITS * np.abs(centres)) & (halves > _NARROWEST)
            if finished_count + len(low) + is_split.sum() > _MOST_PANELS:
                is_split[:] = False
            # The errors of many rough panels, as of a noisy table, add up with random signs.
            squared_error += (errors[is_rough & ~is_split] ** 2).sum()
            is_kept = ~is_split & (weights > 0)
            finished.append((centres[is_kept], halves[is_kept], series[is_kept]))
            finished_count += is_kept.sum()
            finished_weight += weights[is_kept].sum()
            low = np.concatenate([low[is_split], centres[is_split]])
            high = np.concatenate([centres[is_split], high[is_split]])
        self.unresolved = math.sqrt(squared_error) / finished_weight if finished_weight else 0.0
        self.centres, self.halves, self.series = map(np.concatenate, zip(*finished, strict=True))
        self.weights: Reals = np.abs(self.series[:, 0]).sum(axis=1)

    def fourier(self, y: Reals | Complexes) -> Complexes:
        """Return ∫ f(x) e^(−ixy) dx, with a row for each y. If x ≥ 0, Im y may be negative.

        This is Filon's method: ∫ P_n(x) e^(−ixy) dx = 2 (−i)^n j_n(y) on [−1, 1], so neither the
        error nor the cost grows with y.
        """
        series = np.ascontiguousarray(self.series * (-1j) ** np.arange(_ORDER)[:, None])
        total = np.zeros((len(y), series.shape[2]), dtype=complex)
        count = max(1, _BLOCK // max(len(y), 1))
        for first in range(0, len(self.centres), count):
            block = slice(first, first + count)
            bessel, growth = _spherical_bessel(np.outer(self.halves[block], y))
            sums = bessel.transpose(1, 2, 0) @ series[block].view(float)
            phases = np.exp(growth - 1j * np.outer(self.centres[block], y))
            total += np.einsum("py,pyc->yc", phases, sums[..., ::2] + 1j * sums[..., 1::2])
        return total


def _spherical_bessel(x: Any) -> tuple[Any, Reals]:
    """Return j_n(x)·e^(−g) for all orders, and the g that keeps it finite below the real axis.

    SciPy's function has no such scaling, and takes twenty times longer, order by order.
    """
    growth = np.maximum(-x.imag - _LARGEST_EXPONENT, 0)
    lifted = x + 1j * growth if growth.any() else x
    is_small = np.abs(x) < _TAYLOR_RADIUS
    inverse = 1 / np.where(is_small, _TAYLOR_RADIUS, x)
    orders = np.empty((_ORDER, *x.shape), x.dtype)
    orders[0] = np.sin(lifted) * inverse
    orders[1] = (orders[0] - np.cos(lifted)) * inverse
    for n in range(2, _ORDER):
        orders[n] = (2 * n - 1) * inverse * orders[n - 1] - orders[n - 2]

    powers = np.empty((_TAYLOR_TERMS, is_small.sum()), x.dtype)
    powers[0] = 1
    powers[1:] = np.where(np.abs(x[is_small]) < _TINY_ARGUMENT, 0, x[is_small])
    for k in range(2, _TAYLOR_TERMS):
        powers[k] *= powers[k - 1]
    orders[:, is_small] = _TAYLOR @ powers**2 * powers[:_ORDER]
    return orders, growth
