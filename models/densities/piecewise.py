"""Functions with peaks, edges and slow tails as piecewise polynomials, and their transforms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from dqme.models.densities.arrays import Complexes, Reals

ORDER = 12
_MAX_PANELS = 20_000
# Nodes all but on the panel's ends see a jump wherever it falls, yet no singularity at an end.
_NODES = -np.cos(np.pi * np.arange(ORDER) / (ORDER - 1)) * (1 - 1e-10)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(20)
_TO_GAUSS = legendre.legvander(_GAUSS_NODES, ORDER - 1) * _GAUSS_WEIGHTS[:, None] / 2
# Entry [n, k] is the coefficient of x^(n + 2k) in the spherical Bessel function j_n(x).
_TAYLOR = np.array(
    [
        [
            (-0.5) ** k / math.factorial(k) / math.prod(range(1, 2 * (n + k) + 2, 2))
            for k in range(13)
        ]
        for n in range(ORDER)
    ]
)


class Piecewise:
    """A function f(x), cut into panels on which it is a Legendre series.

    Args:
        function: Maps n points to an array of n rows, with a column for each integrand.
        edges: The ascending ends of the first panels, which are halved as needed.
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
        low = edges[:-1]
        high = edges[1:]
        panels = []
        count = 0
        settled = 0.0
        unresolved = 0.0
        while len(low):
            centres = (low + high) / 2
            halves = (high - low) / 2
            values = function((centres[:, None] + halves[:, None] * _NODES).ravel())
            series = _TO_LEGENDRE @ values.reshape(len(low), ORDER, -1) * 2 * halves[:, None, None]
            sizes = np.abs(series).max(axis=2)
            errors = sizes[:, -2:].sum(axis=1)
            weights = sizes[:, :2].max(axis=1)
            whole = settled + weights.sum()
            rough = errors > accuracy * (weights + 1e-12 * whole if locally else whole)
            split = rough & (halves > 1e-14 * np.abs(centres)) & (halves > 1e-200)
            if count + len(low) + split.sum() > _MAX_PANELS:
                split[:] = False
            # The errors of many rough panels, as of a noisy table, add up with random signs.
            unresolved += (errors[rough & ~split] ** 2).sum()
            keep = ~split & (weights > 0)
            panels.append((centres[keep], halves[keep], series[keep]))
            count = count + keep.sum()
            settled = settled + weights[keep].sum()
            low = np.concatenate([low[split], centres[split]])
            high = np.concatenate([centres[split], high[split]])
        self.unresolved = math.sqrt(unresolved) / settled if settled else 0.0
        self.centres, self.halves, self.series = map(np.concatenate, zip(*panels, strict=True))
        self.weights: Reals = np.abs(self.series[:, 0]).sum(axis=1)

    def fourier(self, y: Reals | Complexes) -> Complexes:
        """Return ∫ f(x) e^(−ixy) dx, with a row for each y. If x ≥ 0, Im y may be negative.

        This is Filon's method: ∫ P_n(x) e^(−ixy) dx = 2 (−i)^n j_n(y) on [−1, 1], so neither the
        error nor the cost grows with y.
        """
        series = np.ascontiguousarray(self.series * (-1j) ** np.arange(ORDER)[:, None])
        total = np.zeros((len(y), series.shape[2]), dtype=complex)
        chunk = max(1, 20_000 // max(len(y), 1))
        for first in range(0, len(self.centres), chunk):
            part = slice(first, first + chunk)
            bessel, growth = _spherical_bessel(np.outer(self.halves[part], y))
            sums = bessel.transpose(1, 2, 0) @ series[part].view(float)
            phases = np.exp(growth - 1j * np.outer(self.centres[part], y))
            total += np.einsum("py,pyc->yc", phases, sums[..., ::2] + 1j * sums[..., 1::2])
        return total

    def cauchy(self, z: Complexes) -> Complexes:
        """Return ∫ f(x)/(z − x) dx off the real axis, with a row for each z."""
        parts = np.array_split(z, min(1 + len(z) * len(self.centres) // 20_000, len(z)))
        return np.concatenate([self._cauchy(part) for part in parts])

    def _cauchy(self, z: Complexes) -> Complexes:
        """Sum by Gauss's rule, but exactly on the panels near each z."""
        x = (z[:, None] - self.centres) / self.halves
        rows, panels = is_near = np.nonzero(np.abs(x) < 1.5)
        nodes = self.centres[:, None] + self.halves[:, None] * _GAUSS_NODES
        kernel = 1 / (z[:, None, None] - nodes)
        kernel[is_near] = 0
        total = kernel.reshape(len(z), -1) @ (_TO_GAUSS @ self.series).reshape(nodes.size, -1)
        moments = _legendre_q(x[is_near]) / self.halves[panels]
        np.add.at(total, rows, np.einsum("np,pnc->pc", moments, self.series[panels]))
        return np.asarray(total)


def _legendre_q(x: Complexes) -> Complexes:
    """Return Q_n(x) = ½ ∫ P_n(u)/(x − u) du for all orders. It is stable only near [−1, 1]."""
    orders: list[Any] = [np.log((x + 1) / (x - 1)) / 2]
    orders.append(x * orders[0] - 1)
    for n in range(1, ORDER - 1):
        orders.append(((2 * n + 1) * x * orders[n] - n * orders[n - 1]) / (n + 1))
    return np.array(orders)


def _spherical_bessel(x: Any) -> tuple[Any, Reals]:
    """Return j_n(x)·e^(−g) for all orders, and the g that keeps it finite below the real axis.

    SciPy's function has no such scaling, and takes twenty times longer, order by order.
    """
    growth = np.maximum(-x.imag - 30, 0)
    lifted = x + 1j * growth if growth.any() else x
    small = np.abs(x) < 2  # below this the upward recurrence is unstable
    inverse = 1 / np.where(small, 2, x)
    orders = np.empty((ORDER, *x.shape), x.dtype)
    orders[0] = np.sin(lifted) * inverse
    orders[1] = (orders[0] - np.cos(lifted)) * inverse
    for n in range(2, ORDER):
        orders[n] = (2 * n - 1) * inverse * orders[n - 1] - orders[n - 2]
    # Powers of tinier numbers would be subnormal, and slow.
    powers = np.empty((_TAYLOR.shape[1], small.sum()), x.dtype)
    powers[0] = 1
    powers[1:] = np.where(np.abs(x[small]) < 1e-12, 0, x[small])
    for k in range(2, len(powers)):
        powers[k] *= powers[k - 1]
    orders[:, small] = _TAYLOR @ powers**2 * powers[:ORDER]
    return orders, growth
