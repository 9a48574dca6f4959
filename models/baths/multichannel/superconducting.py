"""A lead that is a BCS superconductor."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import sympy as sp

from dqme._support.checks import real_number
from dqme.algebra import OperatorLike
from dqme.algebra.scalars import ScalarLike, as_coefficient, is_number
from dqme.models.baths.base import Contact
from dqme.models.baths.couplings import system_operator
from dqme.models.baths.multichannel.matrix_lead import MatrixLead
from dqme.models.densities.arrays import checked_energy
from dqme.models.densities.bcs import bcs_matrix
from dqme.models.densities.flat import with_band_edges
from dqme.models.fitting.environments import DensityLike, as_density
from dqme.models.fitting.request import FitRequest

# Of the gap. It shifts results by about as much, and is what lets states inside the gap relax.
_DEFAULT_BROADENING = 1e-3
# Of the gap: up to where Andreev levels are expected. Nearer its edge they weigh little, and relax.
_ANDREEV_RANGE = 0.8


class SuperconductingLead(MatrixLead):
    """A BCS lead with the pairing −Δ e^(iφ) d†↑d†↓ + h.c., to which both spins tunnel.

    Energies count from its chemical potential. Its `current` is that of the particles of both
    spins that leave it, and in a junction they flow towards the larger phase.

    Args:
        J: The hybridisation of each spin in the normal state: the height of a flat band, a
            `SpectralDensity` or a function of ω.
        gap: The gap Δ.
        coupling: The annihilators (c↑, c↓) of the system.
        temperature: The temperature, which may be 0.
        phase: The phase φ. It may hold symbols and the time: a lead at the chemical potential μ has
            the phase φ − 2μt.
        broadening: The Γ of Dynes, which rounds the edges of the gap by ω → ω + iΓ. It is a
            thousandth of the gap by default. With 0, a state inside the gap never relaxes.
        terms: The number of exponents, which take two dissipatons each. By default the solvers
            choose them.
        tol: As for `BosonBath.from_spectral_density`.

    Raises:
        ValueError: If `coupling` is no pair of fermionic operators, or J is no spectral density.

    Examples:
        >>> import dqme
        >>> up, down = dqme.Fermion("up"), dqme.Fermion("down")
        >>> lead = dqme.SuperconductingLead(0.5, 1, (up, down), temperature=0.1, broadening=0.1)
        >>> pair = {"pair": down * up}
        >>> steady = dqme.steady_state(dqme.embed(0, lead), observables=pair, tol=0.03)
        >>> print(round(abs(steady.expect["pair"]), 1))
        0.3
    """

    def __init__(
        self,
        J: DensityLike,
        gap: float,
        coupling: Sequence[OperatorLike],
        temperature: float,
        *,
        phase: ScalarLike = 0,
        broadening: float | None = None,
        terms: int | None = None,
        tol: float | None = None,
    ) -> None:
        if not isinstance(coupling, list | tuple) or len(coupling) != 2:
            raise ValueError(f"`coupling` must be the pair (c↑, c↓), but is {coupling!r}")
        self.gap = checked_energy(gap, "gap", "non-negative")
        if broadening is None:
            broadening = _DEFAULT_BROADENING * self.gap
        self.broadening = checked_energy(broadening, "broadening", "non-negative")

        # The phase is gauged from the lead onto the tunnelling, so all phases share one fit.
        gauge = _half_phase(phase)
        up, down = (gauge * system_operator(c, "coupling", odd=True) for c in coupling)
        couplings = [(up + sign * down.dag()) / math.sqrt(2) for sign in (1, -1)]
        temperature = checked_energy(temperature, "temperature", "non-negative")
        normal = as_density(J, temperature, 0.0)
        (normal,) = with_band_edges([normal], max(self.gap, temperature), 0.0)
        matrix = bcs_matrix(normal, self.gap, self.broadening, is_even=isinstance(J, Real))
        super().__init__(couplings, matrix, temperature, 0.0, FitRequest.checked(terms, tol, None))

    @property
    def contacts(self) -> list[Contact]:
        """The operators through which the system feels the source, and binds Andreev levels."""
        reach = _ANDREEV_RANGE * self.gap
        return [contact._replace(bound_states=reach) for contact in super().contacts]

    def _charged_couplings(self) -> Sequence[Any]:
        """Return [c_u, N]. Since c†↓ has the opposite charge to c↑, that swaps the two."""
        return self.couplings[::-1]


def _half_phase(phase: ScalarLike) -> Any:
    """Return e^(−iφ/2)."""
    value = as_coefficient(phase)
    if is_number(value):
        angle = real_number(phase, "phase") / 2
        return complex(math.cos(angle), -math.sin(angle))
    return sp.exp(-sp.I * value / 2)
