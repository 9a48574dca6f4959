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
# Entry [k, n] is the kth derivative of P_n at 1.
_END_DERIVATIVES = np.array(
    [legendre.legval(1, legendre.legder(np.eye(ORDER), k)) for k in range(ORDER)]
)
_END_SIGNS = (-1.0) ** np.add.outer(np.arange(ORDER), np.arange(ORDER))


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
        low, high = edges[:-1], edges[1:]
        panels = []
        count, settled, unresolved = 0, 0.0, 0.0
        while len(low):
            centres, halves = (low + high) / 2, (high - low) / 2
            values = function((centres[:, None] + halves[:, None] * _NODES).ravel())
            series = _TO_LEGENDRE @ values.reshape(len(low), ORDER, -1) * 2 * halves[:, None, None]
            sizes = np.abs(series).max(axis=2)
            errors, weights = sizes[:, -2:].sum(axis=1), sizes[:, :2].max(axis=1)
            whole = settled + weights.sum()
            rough = errors > accuracy * (weights + 1e-12 * whole if locally else whole)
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
        self.unresolved = math.sqrt(unresolved) / settled if settled else 0.0
        self.centres, self.halves, self.series = map(np.concatenate, zip(*panels, strict=True))
        self.weights: Reals = np.abs(self.series[:, 0]).sum(axis=1)

    def cauchy(self, z: Complexes) -> Complexes:
        """Return ∫ f(x)/(z − x) dx off the real axis, with a row for each z."""

        def exactly(x: Complexes, panels: Any) -> Complexes:
            # ∫ P_n(u)/(x − u) du is 2Q_n(x), whose recurrence is stable only this close.
            orders: list[Any] = [np.log((x + 1) / (x - 1)) / 2]
            orders.append(x * orders[0] - 1)
            for n in range(1, ORDER - 1):
                orders.append(((2 * n + 1) * x * orders[n] - n * orders[n - 1]) / (n + 1))
            return np.asarray(np.array(orders) / self.halves[panels])

        def integrals(part: Complexes) -> Complexes:
            x = (part[:, None] - self.centres) / self.halves
            is_near = np.abs(x) < 1.5
            kernel = 1 / (part[:, None, None] - self._gauss_points)
            return self._summed(kernel, is_near, exactly(x[is_near], is_near.nonzero()[1]))

        return self._in_parts(integrals, z)

    def laplace(self, z: Complexes) -> Complexes:
        """Return ∫ f(x) e^(izx) dx for x ≥ 0 and Im z ≥ 0, with a row for each z."""

        def by_parts(rate: Complexes, panels: Any) -> Complexes:
            powers = -((-1 / (rate * self.halves[panels])) ** np.arange(1, ORDER + 1)[:, None])
            upper, lower = (
                np.exp(rate * (self.centres[panels] + side * self.halves[panels]))
                for side in (1, -1)
            )
            at_lower = (_END_SIGNS * _END_DERIVATIVES).T @ powers * lower
            return np.asarray((_END_DERIVATIVES.T @ powers * upper - at_lower) / 2)

        def integrals(part: Complexes) -> Complexes:
            is_fast = np.abs(part[:, None] * self.halves) > 10
            rows, panels = is_fast.nonzero()
            kernel = np.exp(1j * part[:, None, None] * self._gauss_points)
            return self._summed(kernel, is_fast, by_parts(1j * part[rows], panels))

        return self._in_parts(integrals, z)

    @property
    def _gauss_points(self) -> Reals:
        return np.asarray(self.centres[:, None] + self.halves[:, None] * _GAUSS_NODES)

    def _summed(self, kernel: Complexes, is_special: Any, moments: Complexes) -> Complexes:
        """Sum by Gauss's rule, but by the `moments` of the orders where that is not accurate."""
        kernel[is_special] = 0
        values = (_TO_GAUSS @ self.series).reshape(-1, self.series.shape[2])
        total = kernel.reshape(len(kernel), -1) @ values
        rows, panels = is_special.nonzero()
        np.add.at(total, rows, np.einsum("np,pnc->pc", moments, self.series[panels]))
        return np.asarray(total)

    def _in_parts(self, integrals: Callable[[Complexes], Complexes], z: Complexes) -> Complexes:
        parts = np.array_split(z, min(1 + len(z) * len(self.centres) // 20_000, len(z)))
        return np.concatenate([integrals(part) for part in parts])
