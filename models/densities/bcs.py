"""The hybridisations of a BCS superconductor, from that of its normal state.

A state of the normal lead at the energy ξ becomes quasiparticles at ω = ±√(ξ² + Δ²). They couple to
the combinations (c↑ ± c†↓)/√2 with the densities

    J_±(ω) = J̄(ξ) Re √[(z ± Δ)/(z ∓ Δ)],    z = ω + iΓ,    ξ = Re √(z² − Δ²),

where J̄ is the even part of J, and Γ is the broadening of Dynes, Narayanamurti and Garno
(Phys. Rev. Lett. 41, 1509 (1978)). The odd part of J tells particles from holes, and so stands off
the diagonal. All this is exact for a flat band, and for any band as Γ → 0.
"""

from functools import cached_property
from typing import Any

import numpy as np

from dqme.models.densities.matrices import SpectralMatrix
from dqme.models.densities.shapes import SpectralDensity

# The matrix in the basis ±, from J_+, J_− and the density (J_+ + J_−)/2 + J_+− of c↑ alone.
_MIXING = np.dstack([[[1, -0.5], [-0.5, 0]], [[0, -0.5], [-0.5, 1]], [[0, 1], [1, 0]]])


class _Quasiparticles(SpectralDensity):
    """J_+ or J_− for a `sign` of ±1, and the density of c↑ for a `sign` of 0."""

    def __init__(self, normal: SpectralDensity, gap: float, broadening: float, sign: int) -> None:
        self._normal = normal
        self._gap = gap
        self._broadening = broadening
        self._sign = sign
        energies = np.hypot(np.append(normal.breakpoints, 0), gap)
        self._landmarks = np.union1d(energies, -energies)

    def _formula(self, omega: Any) -> Any:
        z = omega + 1j * self._broadening
        with np.errstate(all="ignore"):  # without broadening, the edges of the gap are infinite
            above = np.sqrt(z + self._gap)
            below = np.sqrt(z - self._gap)
            plus = (above / below).real
            minus = (below / above).real
            energy = (above * below).real
            particles = self._normal(energy)
            holes = self._normal(-energy)
            if self._sign:
                return (particles + holes) / 2 * (plus if self._sign > 0 else minus)
            # The root is 1 outside a sharp gap, and keeps the matrix positive inside a broad one.
            odd_part = (particles - holes) / 2 * np.sqrt(plus * minus)
            return (particles + holes) * (plus + minus) / 4 + odd_part

    @cached_property
    def _flat_height(self) -> float:
        return self._normal._flat_height and max(self._normal._flat_height, self._gap)

    @property
    def _is_data(self) -> bool:
        return self._normal._is_data

    @property
    def _noise(self) -> float:
        return self._normal._noise


def bcs_matrix(
    normal: SpectralDensity, gap: float, broadening: float, is_even: bool
) -> SpectralMatrix:
    """Return the hybridisations of (c↑ ± c†↓)/√2. They are diagonal if J(−ω) = J(ω)."""
    signs = (1, -1) if is_even else (1, -1, 0)
    densities: list[SpectralDensity] = [_Quasiparticles(normal, gap, broadening, s) for s in signs]
    diagonal = np.eye(2)[:, :, None] * np.eye(2)
    return SpectralMatrix(densities, diagonal if is_even else _MIXING)
