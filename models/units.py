"""Laboratory units, with ħ = k_B = 1.

Each name is a factor: multiply by it on the way in, and divide by it on the way out. Energies and
temperatures become angular frequencies in rad/ps, and times become picoseconds.

Examples:
    >>> from dqme import units
    >>> round(77 * units.kelvin / units.wavenumber, 1)  # k_B T in cm⁻¹
    53.5
"""

from scipy import constants

_JOULE: float = 2 * constants.pi / (constants.h * constants.tera)

ps: float = 1.0
"""One picosecond."""
fs: float = 1e-3
"""One femtosecond."""
THz: float = 2 * constants.pi
"""The energy h · 1 THz, which is the angular frequency 2π rad/ps."""
wavenumber: float = 2 * constants.pi * (constants.c * 100) * constants.pico
"""The energy hc · 1 cm⁻¹."""
eV: float = constants.eV * _JOULE
"""One electronvolt."""
meV: float = 1e-3 * eV
"""One millielectronvolt."""
hartree: float = constants.value("Hartree energy") * _JOULE
"""The atomic unit of energy."""
kelvin: float = constants.k * _JOULE
"""The energy k_B · 1 K."""

__all__ = ["THz", "eV", "fs", "hartree", "kelvin", "meV", "ps", "wavenumber"]
