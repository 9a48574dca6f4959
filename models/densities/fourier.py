"""Fourier integrals of functions with peaks, edges and slow tails, at any time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from dqme.models.densities.arrays import Complexes, Reals

_ORDER = 12
_MAX_PANELS = 20_000
# Nodes all but on the panel's ends see a jump wherever it falls, yet no singularity at an end.
_NODES = -np.cos(np.pi * np.arange(_ORDER) / (_ORDER - 1)) * (1 - 1e-10)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))


class FourierIntegral:
    """The integral ∫ f(x) e^(−ixy) dx as a function of y, by Filon's method.

    f is cut into panels on which it is a polynomial, and each of these is integrated exactly:
    ∫ P_n(x) e^(−ixy) dx = 2 (−i)^n j_n(y) on [−1, 1]. So neither the error nor the cost grows
    with y.

    Args:
        function: Maps n points to an array of n rows, with a column for each integrand.
        edges: The ascending ends of the first panels, which are halved as needed.
        accuracy: The error allowed, relative to ∫ |f| dx.
    """

    def __init__(self, function: Callable[[Reals], Any], edges: Reals, accuracy: float) -> None:
        low, high = edges[:-1], edges[1:]
        panels = []
        count, settled, unresolved = 0, 0.0, 0.0
        while len(low):
            centres, halves = (low + high) / 2, (high - low) / 2
            values = function((centres[:, None] + halves[:, None] * _NODES).ravel())
            series = _TO_LEGENDRE @ values.reshape(len(low), _ORDER, -1) * 2 * halves[:, None, None]
            sizes = np.abs(series).max(axis=2)
            errors, weights = sizes[:, -2:].sum(axis=1), sizes[:, :2].max(axis=1)
            rough = errors > accuracy * (settled + weights.sum())
            split = rough & (halves > 1e-14 * np.abs(centres)) & (halves > 1e-200)
            if count + len(low) + split.sum() > _MAX_PANELS:
                split[:] = False
            # The errors of many rough panels, as of a noisy table, add up with random signs.
            unresolved += (errors[rough & ~split] ** 2).sum()
            keep = ~split & (weights > 0)
            panels.append((centres[keep], halves[keep], series[keep]))
            count, settled = count + keep.sum(), settled + weights[keep].sum()
            low = np.concatenate([low[split], centres[split]])
            high = np.concatenate([centres[split], high[split]])
        #: The relative error left by panels that could not be resolved.
        self.doubt = math.sqrt(unresolved) / settled if settled else 0.0
        self.centres, self._halves, series = map(np.concatenate, zip(*panels, strict=True))
        #: The share of each panel in the integrals at y = 0.
        self.weights: Reals = np.abs(series[:, 0]).sum(axis=1)
        self._series = np.ascontiguousarray(series * (-1j) ** np.arange(_ORDER)[:, None])

    def __call__(self, y: Reals) -> Complexes:
        """Return the integrals, with a row for each y."""
        total = np.zeros((len(y), self._series.shape[2]), dtype=complex)
        chunk = max(1, 20_000 // max(len(y), 1))
        for first in range(0, len(self.centres), chunk):
            part = slice(first, first + chunk)
            bessel = _spherical_bessel(np.outer(self._halves[part], y)).transpose(1, 2, 0)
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
        for n in range(_ORDER)
    ]
)


def _spherical_bessel(x: Reals) -> Reals:
    """Return j_n(x) for all orders, stacked. SciPy's takes twenty times longer, order by order."""
    small = np.abs(x) < 2  # below this the upward recurrence is unstable
    inverse = 1 / np.where(small, 2, x)
    orders = np.empty((_ORDER, *x.shape))
    orders[0] = np.sin(x) * inverse
    orders[1] = (orders[0] - np.cos(x)) * inverse
    for n in range(2, _ORDER):
        orders[n] = (2 * n - 1) * inverse * orders[n - 1] - orders[n - 2]
    # Powers of tinier numbers would be subnormal, and slow.
    powers = np.empty((_TAYLOR.shape[1], small.sum()))
    powers[0], powers[1:] = 1, np.where(np.abs(x[small]) < 1e-12, 0, x[small])
    for k in range(2, len(powers)):
        powers[k] *= powers[k - 1]
    orders[:, small] = _TAYLOR @ powers**2 * powers[:_ORDER]
    return orders
