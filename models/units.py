"""Laboratory units, with ħ = k_B = 1.

Each name is a factor: multiply by it on the way in, and divide by it on the way out. Energies and
temperatures become angular frequencies in rad/ps, and times become picoseconds.

    >>> from dqme import units
    >>> round(77 * units.kelvin / units.wavenumber, 1)  # k_B T in cm⁻¹
    53.5
"""

import math

# The SI's defining constants, with the picosecond for the second.
_PLANCK = 6.62607015e-34 * 1e12
_JOULE = 2 * math.pi / _PLANCK

#: One picosecond.
ps = 1.0
#: One femtosecond.
fs = 1e-3
#: The energy hc · 1 cm⁻¹.
wavenumber = 2 * math.pi * 299_792_458e2 * 1e-12
#: One electronvolt.
eV = 1.602176634e-19 * _JOULE
#: One millielectronvolt.
meV = 1e-3 * eV
#: The energy k_B · 1 K.
kelvin = 1.380649e-23 * _JOULE

__all__ = ["eV", "fs", "kelvin", "meV", "ps", "wavenumber"]
