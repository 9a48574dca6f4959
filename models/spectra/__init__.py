"""Spectral densities, and the decomposition of their correlation functions into exponentials."""

from dqme.models.spectra.densities import Brownian, Drude, Lorentzian, Ohmic, SpectralDensity

__all__ = ["Brownian", "Drude", "Lorentzian", "Ohmic", "SpectralDensity"]
