"""Spectral densities J(ω): the standard forms, any function, any table, and their sums."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme.models.spectra.checks import Reals, evaluate, real_number


class SpectralDensity:
    """A spectral density J(ω), from any function of the frequency.

    Args:
        function: J(ω).
    """

    #: The poles below the real axis, repeated by their order, if J is a known rational function.
    _poles: tuple[complex, ...] | None = None
    #: Frequencies that a search for the features of J must not step over.
    _landmarks: Reals = np.empty(0)

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def _formula(self, omega: Any) -> Any:
        return evaluate(self._function, omega)

    def __call__(self, omega: ArrayLike) -> Any:
        """Return J(ω)."""
        return np.real(self._formula(np.asarray(omega, dtype=float)))[()]


class Drude(SpectralDensity):
    """J(ω) = 2λγω / (ω² + γ²)."""

    def __init__(self, lam: float, gamma: float) -> None:
        self.lam = real_number("lam", lam, "non-negative")
        self.gamma = real_number("gamma", gamma, "positive")
        self._poles = (-1j * self.gamma,)

    def _formula(self, omega: Any) -> Any:
        x = omega / self.gamma
        return 2 * self.lam * x / (x**2 + 1)


class Brownian(SpectralDensity):
    """J(ω) = 2λω₀²ζω / ((ω² − ω₀²)² + ζ²ω²)."""

    def __init__(self, lam: float, omega0: float, zeta: float) -> None:
        self.lam = real_number("lam", lam, "non-negative")
        self.omega0 = real_number("omega0", omega0, "positive")
        self.zeta = real_number("zeta", zeta, "positive")
        half = self.zeta / (2 * self.omega0)
        fast = half + np.sqrt(complex(half**2 - 1))
        slow = fast.conjugate() if half < 1 else 1 / fast
        self._poles = (-1j * self.omega0 * fast, -1j * self.omega0 * slow)

    def _formula(self, omega: Any) -> Any:
        x, damping = omega / self.omega0, self.zeta / self.omega0
        return 2 * self.lam * damping * x / ((x**2 - 1) ** 2 + (damping * x) ** 2)


class Lorentzian(SpectralDensity):
    """J(ω) = ΓW² / ((ω − center)² + W²)."""

    def __init__(self, gamma: float, width: float, center: float = 0) -> None:
        self.gamma = real_number("gamma", gamma, "non-negative")
        self.width = real_number("width", width, "positive")
        self.center = real_number("center", center)
        self._poles = (self.center - 1j * self.width,)

    def _formula(self, omega: Any) -> Any:
        return self.gamma / (((omega - self.center) / self.width) ** 2 + 1)
