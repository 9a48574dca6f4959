"""From a spectral density to exponentials."""

from dataclasses import dataclass

import numpy as np

from dqme.models.spectra.checks import Complexes
from dqme.models.spectra.densities import SpectralDensity
from dqme.models.spectra.poles import PoleExpansion


@dataclass(frozen=True)
class BosonicDecomposition:
    """C(t) = Σ η_k e^(−γ_k t)."""

    eta: Complexes
    gamma: Complexes


@dataclass(frozen=True)
class FermionicDecomposition:
    """C^σ(t) = Σ η^σ_k e^(−γ^σ_k t)."""

    eta_plus: Complexes
    gamma_plus: Complexes
    eta_minus: Complexes
    gamma_minus: Complexes


def decompose_bosonic(
    J: SpectralDensity,
    temperature: float,
    *,
    terms: int | None = None,
    tol: float | None = None,
    method: str | None = None,
) -> BosonicDecomposition:
    """Decompose the correlation function of a bosonic bath."""
    expansion = PoleExpansion(J, np.array(J._poles), temperature, None, method or "pade")
    rates, amplitudes = expansion.exponentials(terms or 8, tol or 1e-3)
    return BosonicDecomposition(amplitudes[:, 0], rates)


def decompose_fermionic(
    J: SpectralDensity,
    temperature: float,
    *,
    mu: float = 0,
    terms: int | None = None,
    tol: float | None = None,
    method: str | None = None,
) -> FermionicDecomposition:
    """Decompose the correlation functions of a fermionic bath."""
    expansion = PoleExpansion(J, np.array(J._poles), temperature, mu, method or "pade")
    rates, amplitudes = expansion.exponentials(terms or 8, tol or 1e-3)
    return FermionicDecomposition(amplitudes[:, 1].conj(), rates.conj(), amplitudes[:, 0], rates)
