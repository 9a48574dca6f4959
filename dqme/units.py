"""The factors of `dqme.models.units`, so that `from dqme.units import fs` works too."""

from dqme.models.units import THz, eV, fs, hartree, kelvin, meV, ps, wavenumber

__all__ = ["THz", "eV", "fs", "hartree", "kelvin", "meV", "ps", "wavenumber"]
