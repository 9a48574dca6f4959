"""Spectra and Green's functions, from the resolvent of the equation."""

from dqme.solving.spectra.greens import greens_function, self_energy
from dqme.solving.spectra.power import spectral_function, spectrum

__all__ = ["greens_function", "self_energy", "spectral_function", "spectrum"]
