"""Matsubara and Padé decompositions: the residues of a rational J(ω) times an occupation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.densities.shapes import SpectralDensity

MAX_POLES = 500
_CIRCLE_POINTS = 128  # of the trapezoidal rule, whose error falls as (radius/clearance)^points
_CIRCLE = np.exp(2j * np.pi * (np.arange(_CIRCLE_POINTS) + 0.5) / _CIRCLE_POINTS)
_GAP_MARGIN = 3  # on the distance of two poles, which leaves a ninth of the tolerance to it
_WIDEST_GAP = 0.02  # of a pole's distance from the axis


@dataclass(frozen=True)
class PoleExpansion:
    """The exponentials of a rational spectral density at a positive temperature.

    With y = (ω − μ)/2T, the bosonic 1 + n is (1 + coth y)/2 and the fermionic f^∓ is
    (1 ± tanh y)/2. "matsubara" keeps the first poles of these functions. "pade" replaces them
    by their [N−1/N] approximants everywhere, at the poles of J too, as arXiv:2401.17255 does.
    That leaves nothing for a terminator, so with one it takes the [N/N] approximant, whose extra
    linear term is white noise.
    """

    density: SpectralDensity
    poles: Complexes
    temperature: float
    mu: float | None  # None for bosons
    terminator: bool

    def exponentials(self, method: str, terms: int, tol: float) -> tuple[Complexes, Complexes]:
        """Return the rates, and the amplitudes of C (bosons) or of C⁻ and C⁺* (fermions)."""
        mu = self.mu or 0.0
        count = terms - len(self.poles)
        heights, step = self._pade(count) if method == "pade" else self._matsubara(count)
        poles = np.concatenate([self.poles, mu - 2j * self.temperature * heights])
        signs = np.array([1] if self.mu is None else [1, -1])

        def integrand(omega: Complexes) -> Any:
            steps = np.multiply.outer(step((omega - mu) / (2 * self.temperature)), signs)
            return self.density.continued(omega)[:, None] * (1 + steps) / 2

        # Two poles a distance d apart have residues of order 1/d, and stand for a double pole
        # with an error of order d². Keep them as far apart as the tolerance allows.
        gaps = -poles.imag
        gaps[len(self.poles) :] = np.pi * self.temperature
        gaps *= min(np.sqrt(tol) / _GAP_MARGIN, _WIDEST_GAP)
        kept, residues = _residues(integrand, poles, gaps, terms)
        return 1j * kept, -2j * residues

    def _matsubara(self, count: int) -> tuple[Reals, Callable[[Complexes], Any]]:
        """Return |y| of the kept poles and then of dropped ones nearby, and the exact function."""
        offset = 0.0 if self.mu is None else 0.5
        nearest = np.round(-self.poles.imag / (2 * np.pi * self.temperature))
        indices = np.union1d(np.arange(1, count + 2), np.add.outer(nearest, [-1, 0, 1, 2]))
        heights = np.pi * (indices[indices > 0] - offset)
        return heights, (lambda y: 1 / np.tanh(y)) if self.mu is None else np.tanh

    def _pade(self, count: int) -> tuple[Reals, Callable[[Complexes], Any]]:
        """Return |y| of the poles of the approximant, and the approximant.

        tanh y and coth y − 1/y are continued fractions y/(b₀ + y²/(b₁ + ...)) over the odd numbers
        from 1 and from 3, and a cut-off fraction is the resolvent of a tridiagonal matrix.
        """
        first = 3 if self.mu is None else 1
        odd = first + 2.0 * np.arange(2 * count + self.terminator)
        matrix = np.diag(1 / np.sqrt(odd[:-1] * odd[1:]), -1)
        values, vectors = np.linalg.eigh(matrix)
        values = values[: len(odd)]
        weights = vectors[0, : len(odd)] ** 2 / first

        def step(y: Complexes) -> Any:
            fraction = y * (weights / (1 + np.outer(y, values) ** 2)).sum(axis=1)
            return fraction + 1 / y if self.mu is None else fraction

        return -1 / values[:count], step


def _residues(
    function: Callable[[Complexes], Any], poles: Complexes, gaps: Reals, kept: int
) -> tuple[Complexes, Complexes]:
    """Return the first `kept` poles and their residues, by contour integrals.

    Poles closer than their `gaps` are enclosed together and spread out to that distance, with
    residues that keep the group's leading moments. So multiple poles need no formula of their own.
    """
    groups = np.arange(len(poles))
    close = np.abs(poles[:, None] - poles) < np.minimum.outer(gaps, gaps)
    for i, j in np.argwhere(np.triu(close, 1)):
        groups[groups == groups[j]] = groups[i]
    moved = poles[:kept].copy()
    residues: dict[int, Complexes] = {}
    for group in np.unique(groups[:kept]):
        inside = groups == group
        members = np.flatnonzero(inside[:kept])
        centre = poles[inside].mean()
        gap = gaps[inside].min()
        distances = np.abs(poles - centre)
        outer = distances[~inside].min(initial=-centre.imag)
        # The circle keeps clear of the poles inside it and of those outside.
        radius = max(outer / 2, np.sqrt(outer * distances[inside].max()))
        powers = np.arange(len(members))
        moments = _CIRCLE ** (powers[:, None] + 1) @ function(centre + radius * _CIRCLE)
        offsets = -1j * gap * (powers - powers.mean())
        moved[members] = centre + offsets
        shares = np.linalg.solve((offsets / radius) ** powers[:, None], moments)
        residues.update(zip(members, shares * radius / _CIRCLE_POINTS, strict=True))
    return moved, np.array([residues[k] for k in range(kept)])
