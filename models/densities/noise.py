"""Bosonic correlation functions that are not those of one thermal spectral density."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dqme.models.densities.arrays import Reals, evaluate
from dqme.models.densities.correlations import ThermalCorrelation
from dqme.models.densities.shapes import SpectralDensity


class NoiseCorrelation(ThermalCorrelation):
    """C(t) = (1/2π) ∫ S(ω) e^(−iωt) dω over |ω| ≤ `highest`, with or without detailed balance."""

    def __init__(self, spectrum: Callable[[Any], Any], highest: float, accuracy: float) -> None:
        self._noise, self._highest = spectrum, highest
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
