"""The Cauchy integral ∫ f(x)/(z − x) dx, close to round-off, on and above the real axis.

The range is cut into panels on which f is a polynomial p. Gauss's rule sums a panel that is far
from z. On one that is near, the pole is taken out first:

    ∫ p(x)/(z − x) dx = p(z) log[(z − a)/(z − b)] + ∫ [p(x) − p(z)]/(z − x) dx,

and Gauss's rule is exact for the last integrand, which is a polynomial.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.densities.piecewise import interpolation_rule

_ACCURACY = 1e-13  # of a panel, beside its own weight: a few hundred times round-off
_ROUND_OFF = 1e-16
_NOISE = 1e-6  # what halving does not lower is noise up to this size, and structure beyond it
_STALLED = 4  # halving gains less than this on noise, and a thousandfold on a smooth function
_HIGH_ORDER = 32  # resolves a power law between x and 4x
_LOW_ORDER = 12  # is enough between the rows of a table
_MANY_PANELS = 200  # from which on the first panels are taken for such rows
_MOST_NODES = 100_000  # that halving may add, which bounds the work on a rough function
_NARROWEST = 1e-100  # of `scale`: squares of distances must not underflow
_BLOCK = 30_000  # entries of the kernel at a time, so that they stay in the cache


class _Panels(NamedTuple):
    """The ends of each panel, and its Legendre series, indexed [panel, order, column]."""

    low: Reals
    high: Reals
    series: Reals


@cache
def _gauss_rule(order: int) -> tuple[Reals, Reals, Reals]:
    """Return the nodes and weights on [−1, 1], and the weights of barycentric interpolation."""
    nodes, weights = legendre.leggauss(order)
    return nodes, weights, (-1.0) ** np.arange(order) * np.sqrt((1 - nodes**2) * weights)


class CauchyIntegral:
    """The function ∫ f(x)/(z − x) dx of z, with a column for each column of f.

    Args:
        function: Maps n points to an array of n rows.
        edges: The ascending ends of the first panels. Every narrow peak of f must lie at one.
        scale: About the width of the region that holds the weight of f.

    Attributes:
        nodes: The points at which f is known, with a row for each panel.
        noise: The error that noise or roughness in f leaves, relative to ∫ |f| dx.
    """

    def __init__(self, function: Callable[[Reals], Reals], edges: Reals, scale: float) -> None:
        order = _HIGH_ORDER if len(edges) < _MANY_PANELS else _LOW_ORDER
        panels, self.noise = _resolved(function, edges, scale, order)
        self._low = panels.low
        self._high = panels.high
        self._lowest = _NARROWEST * scale
        self._rule = _gauss_rule(order)
        nodes, weights, _ = self._rule
        halves = (panels.high - panels.low)[:, None] / 2
        self.nodes = panels.low[:, None] + halves * (1 + nodes)
        self._values = legendre.legvander(nodes, order - 1) @ panels.series
        self._masses = (self._values * (halves * weights)[..., None]).reshape(self.nodes.size, -1)
        # Outside the ellipse about a panel whose axes add up to ρ half widths, Gauss's rule errs
        # by ρ^(−2·order). This ρ makes that 2^(−64).
        rho = 2 ** (32 / order)
        self._major_axes = (rho + 1 / rho) * halves[:, 0]

    def __call__(self, z: Complexes) -> Complexes:
        """Return the integrals with a row for each z. A real z is approached from above."""
        z = z.real + 1j * np.maximum(z.imag, self._lowest)
        to_ends = np.abs(z[:, None] - self._low) + np.abs(z[:, None] - self._high)
        is_near = to_ends < self._major_axes
        total = np.empty((len(z), self._masses.shape[1]), complex)
        count = max(_BLOCK // self.nodes.size, 1)
        for first in range(0, len(z), count):
            block = slice(first, first + count)
            total[block] = self._far_panels(z[block], is_near[block])
        rows, panels = np.nonzero(is_near)
        np.add.at(total, rows, self._near_panels(z[rows], panels))
        return total

    def _far_panels(self, z: Complexes, is_near: np.ndarray) -> Complexes:
        """Sum 1/(z − x) = (z − x)*/|z − x|² by Gauss's rule, in faster real arithmetic."""
        along = z.real[:, None] - self.nodes.ravel()
        kernel = along * along
        kernel += z.imag[:, None] ** 2
        np.reciprocal(kernel, out=kernel)
        kernel.reshape(len(z), *self.nodes.shape)[is_near] = 0
        along *= kernel
        return np.asarray(along @ self._masses - 1j * z.imag[:, None] * (kernel @ self._masses))

    def _near_panels(self, z: Complexes, panels: np.ndarray) -> Complexes:
        """Return the integral over each of `panels` at its own z."""
        nodes, weights, barycentric = self._rule
        # Distances from the ends keep their digits, however wide the panel is.
        from_low = z - self._low[panels]
        from_high = z - self._high[panels]
        x = (from_low + from_high) / (self._high - self._low)[panels]
        kernel = 1 / (x[:, None] - nodes)
        values = self._values[panels]
        gauss_sum, numerator = np.moveaxis(
            (kernel[:, None] * np.array([weights, barycentric])) @ values, 1, 0
        )
        continued = numerator / (kernel @ barycentric)[:, None]
        missed = np.log(from_low / from_high) - kernel @ weights
        return np.asarray(gauss_sum + continued * missed[:, None])


def _resolved(
    function: Callable[[Reals], Reals], edges: Reals, scale: float, order: int
) -> tuple[_Panels, float]:
    """Cut panels in two until each is a polynomial. Return them, and the noise that is left.

    Each column of each panel is resolved beside its own weight, so that it is right also where it
    is small. That cannot go on for ever at a singularity or in a tail: it ends at the round-off of
    the first panel that held the singularity, or at that of the height of the peak.
    """
    nodes, to_series = interpolation_rule(order)
    low = edges[:-1]
    high = edges[1:]
    finished: list[_Panels] = []
    finished_weight = 0.0
    squared_noise = 0.0
    spare_panels = _MOST_NODES // order
    first_weights = parents_excess = np.empty(0)
    while len(low):
        widths = (high - low)[:, None]
        points = low[:, None] + widths * (1 + nodes) / 2
        series = to_series @ function(points.ravel()).reshape(len(low), order, -1)
        weights = np.abs(series[:, :2]).max(axis=1) * widths
        errors = np.abs(series[:, -2:]).sum(axis=1) * widths
        whole = finished_weight + weights.sum(axis=0)
        if not finished:
            first_weights = weights
        floor = _ROUND_OFF * np.maximum(first_weights, whole * np.minimum(widths / scale, 1))
        allowed = _ACCURACY * weights + floor + np.finfo(float).tiny
        excess = (errors / allowed).max(axis=1)

        is_cut = excess > 1
        if finished:  # noise shows in both halves of a panel, and a singularity in one only
            has_stalled = (np.minimum(*np.split(excess, 2)) * _STALLED) > parents_excess
            is_faint = (errors <= _NOISE * weights + allowed).all(axis=1)
            is_cut &= ~(np.tile(has_stalled, 2) & is_faint)
        is_cut &= widths[:, 0] > np.maximum(_ACCURACY * np.abs(low), _NARROWEST * scale)
        spare_panels -= int(is_cut.sum())
        is_cut &= spare_panels >= 0

        is_kept = ~is_cut & weights.any(axis=1)
        finished.append(_Panels(low[is_kept], high[is_kept], series[is_kept]))
        finished_weight += weights[is_kept].sum(axis=0)
        squared_noise += np.sum(errors[is_kept & (excess > 1)] ** 2)  # they have random signs

        low = low[is_cut]
        high = high[is_cut]
        # Power laws start at 0, and are approached faster.
        cuts = (low + high) / np.where((low == 0) | (high == 0), 4, 2)
        low = np.concatenate([low, cuts])
        high = np.concatenate([cuts, high])
        first_weights = np.tile(first_weights[is_cut], (2, 1))
        parents_excess = excess[is_cut]
    panels = _Panels(*map(np.concatenate, zip(*finished, strict=True)))
    return panels, float(np.sqrt(squared_noise) / np.max(finished_weight))
