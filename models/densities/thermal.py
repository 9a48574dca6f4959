"""Correlation functions that are the Fourier integrals of a spectrum."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from dqme._support.checks import warn
from dqme.models.densities.arrays import Complexes, Reals, evaluate
from dqme.models.densities.correlations import SPIKE, Correlation
from dqme.models.densities.piecewise import Piecewise
from dqme.models.densities.shapes import SpectralDensity
from dqme.models.densities.survey import survey


class ThermalCorrelation(Correlation):
    """The correlation function of a spectral density in equilibrium; `mu` is None for bosons.

    Bosons in the rotating-wave approximation have two columns, as fermions do.
    """

    def __init__(
        self,
        density: SpectralDensity,
        temperature: float,
        mu: float | None,
        accuracy: float,
        is_rotating: bool = False,
    ) -> None:
        self.is_paired = mu is None and not is_rotating
        self._is_bose = mu is None
        self.density = density
        self.temperature = temperature
        self.mu = mu or 0.0
        sides = (1,) if self._is_bose else (1, -1)
        found = survey(density, density.landmarks, {0.0, self.mu}, sides, accuracy)
        if not len(found.edges):
            raise ValueError(
                f"`J` must have some weight{' at ω > 0' * self._is_bose}, but is zero or not "
                "finite at every frequency tried: give a very narrow band as a table"
            )
        thermal = self.mu + temperature * np.outer(sides, [3, 12, 48]).ravel()
        edges = np.union1d(found.edges, np.clip(thermal, found.edges[0], found.edges[-1]))
        # J(0) > 0 makes C infinite, but may be a mere trace, like the tail of a Gaussian peak.
        infrared = self._is_bose and self._low_power() + (temperature == 0) < 0.02
        if infrared:
            edges[0] = 1e-12 * edges[1]
        self._edges = edges
        self._panels = Piecewise(self._integrands, edges, accuracy)
        self.landmarks = self._panels.centres
        weights = self._panels.weights
        if infrared and edges[0] * self._integrands(edges[:1]).max() > 30 * accuracy * sum(weights):
            raise ValueError(
                f"`J` of a bosonic bath must vanish at ω = 0, but goes as ω^{self._low_power():.2g}"
                ", for which C(t) is infinite"
            )
        if self._panels.unresolved > 1000 * accuracy:
            warn(
                "`J` is too rough or too singular to be integrated to better than "
                f"{self._panels.unresolved:.1g}, which the stated error leaves out"
            )

        median = partial(np.quantile, q=0.499, weights=weights, method="inverted_cdf")
        if not self.is_paired:
            self.carrier = self.mu if found.tail else float(median(self.landmarks))
        self.divergent = found.tail > 0
        if self.divergent:
            self.scale = found.tail
            self.probes = SPIKE / found.tail * np.logspace(0, 18, 181)
        else:
            width = float(median(np.abs(self.landmarks - self.carrier))) or np.ptp(edges)
            self.scale = width
            self.probes = np.append(0, np.logspace(-12, 36, 289) / width)

    def _finite_density(self, omega: Reals) -> Reals:
        """Return J, and 0 at the points that the survey found harmless."""
        return np.asarray(np.nan_to_num(self.density(omega), posinf=0, neginf=0))

    def _low_power(self) -> float:
        """Return s, where J goes as ω^s at the lowest frequencies."""
        lower, upper = np.abs(self._finite_density(np.array([1e-40, 1e-39])))
        return round(float(np.log10(upper / lower)), 6) if lower and upper else np.inf

    def _step(self, omega: Reals) -> Reals:
        """Return tanh((ω − μ)/2T)."""
        if self.temperature == 0:
            return np.sign(omega - self.mu)
        return np.tanh((omega - self.mu) / (2 * self.temperature))

    def _integrands(self, omega: Reals) -> Reals:
        step = self._step(omega)
        if self.is_paired:
            factors = [1 / step, np.ones_like(step)]
        elif self._is_bose:
            factors = [(1 / step + 1) / 2, (1 / step - 1) / 2]
        else:
            factors = [(1 + step) / 2, (1 - step) / 2]
        return np.asarray(np.column_stack(factors) * self._finite_density(omega)[:, None] / np.pi)

    def __call__(self, times: Reals) -> Complexes:
        """Return the columns at these times."""
        values = self._panels.fourier(times)
        if not self.is_paired:
            return values
        even, odd = np.hsplit(values, 2)
        return np.asarray(even.real + 1j * odd.imag)

    def spectrum(self, omega: Reals) -> Reals:
        """Return 2J(ω)(1 + n(ω)) with J odd, or 2J f⁻ and 2J f⁺."""
        if not self._is_bose:
            return 2 * np.pi * self._integrands(omega)
        if not self.is_paired:
            return 2 * np.pi * self._integrands(np.maximum(omega, 1e-40)) * (omega > 0)[:, None]
        even, odd = np.hsplit(self._integrands(np.maximum(np.abs(omega), 1e-40)), 2)
        return np.asarray(np.pi * (even + np.sign(omega)[:, None] * odd))

    @cached_property
    def _fine_panels(self) -> Piecewise:
        """The spectrum, right also where it is tiny. With one column it is folded onto ω > 0."""
        knots = self.density.landmarks[:: 1 + len(self.density.landmarks) // 5000]
        edges = np.union1d(self._edges, np.clip(knots, self._edges[0], self._edges[-1]))
        return Piecewise(self._integrands, edges, 1e-9, locally=True)

    def features(self) -> tuple[Reals, Reals]:
        """Return frequencies that cover the spectrum, and the scale on which it changes at each."""
        coarse = Piecewise(self._integrands, self._edges, 1e-4, locally=True)
        order = np.argsort(coarse.centres)
        centres = coarse.centres[order]
        halves = np.pad(coarse.halves[order], 1)
        # A panel may be narrow only because two of the first edges happened to be close.
        scales = np.maximum.reduce([halves[:-2], 2 * halves[1:-1], halves[2:]]) / 4
        if self.is_paired:
            return np.append(centres, -centres), np.tile(scales, 2)
        return centres, scales

    def transform(self, z: Complexes) -> Complexes:
        """Return K(z) = (i/2π) ∫ S(ω)/(z − ω) dω of each column."""
        if not self.is_paired:
            return 1j * self._fine_panels.cauchy(z)
        above, below = np.split(self._fine_panels.cauchy(np.concatenate([z, -z])), 2)
        even = np.hsplit(above - below, 2)[0]
        odd = np.hsplit(above + below, 2)[1]
        return np.asarray(0.5j * (even + odd))


class NoiseCorrelation(ThermalCorrelation):
    """C(t) = (1/2π) ∫ S(ω) e^(−iωt) dω over |ω| ≤ `highest`, with or without detailed balance."""

    def __init__(self, spectrum: Callable[[Any], Any], highest: float, accuracy: float) -> None:
        self._noise = spectrum
        self._highest = highest
        super().__init__(SpectralDensity(self._even), 0.0, None, accuracy)

    def _sides(self, omega: Reals) -> Reals:
        inside = np.minimum(omega, self._highest)
        values = np.array([evaluate(self._noise, side * inside).real for side in (1, -1)])
        return np.asarray(np.nan_to_num(values, posinf=0) * (omega <= self._highest))

    def _even(self, omega: Reals) -> Any:
        return self._sides(omega).sum(axis=0)

    def _integrands(self, omega: Reals) -> Reals:
        return np.asarray(self._sides(omega).T @ [[1, 1], [1, -1]] / (2 * np.pi))


class StackedCorrelation(ThermalCorrelation):
    """The correlation functions of several spectral densities at one temperature, as columns."""

    def __init__(
        self, densities: Sequence[SpectralDensity], temperature: float, accuracy: float
    ) -> None:
        self._densities = densities
        super().__init__(sum(densities[1:], densities[0]), temperature, None, accuracy)

    def _integrands(self, omega: Reals) -> Reals:
        values = np.nan_to_num([J(omega) for J in self._densities], posinf=0, neginf=0).T / np.pi
        return np.hstack([values / self._step(omega)[:, None], values])
