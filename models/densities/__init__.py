"""Spectral densities and their true correlation functions."""

from dqme.models.densities.shapes import Brownian, Drude, Lorentzian, Ohmic, SpectralDensity

__all__ = ["Brownian", "Drude", "Lorentzian", "Ohmic", "SpectralDensity"]
