"""Bands that are flat out to infinity, which need a cutoff before they can be integrated."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dqme.models.densities.shapes import Lorentzian, SpectralDensity

_WIDE = 1e12  # times its largest energy: the cutoff of a flat band, which no result can show
_FAR = np.array([-1e39, -1e30, 1e30, 1e39])  # frequencies beyond any structure, in any unit
_LEVEL = 1e-9  # of its height: how little a flat band varies among those


def with_band_edges(
    densities: Sequence[SpectralDensity], energy: float, centre: float
) -> list[SpectralDensity]:
    """Return a lead's densities, cut off far beyond their height and `energy` if they are flat."""
    far = sum(density(_FAR) for density in densities)
    if not (np.isfinite(far).all() and np.min(far) > 0 and np.ptp(far) <= _LEVEL * np.max(far)):
        return list(densities)
    envelope = Lorentzian(1, _WIDE * max(np.max(far), energy), centre)
    products = [SpectralDensity(partial(_product, density, envelope)) for density in densities]
    for product in products:
        product._flat_height = float(np.max(far))
    return products


def _product(first: SpectralDensity, second: SpectralDensity, omega: Any) -> Any:
    return first(omega) * second(omega)
