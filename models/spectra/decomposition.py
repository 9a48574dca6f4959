"""A correlation function as a sum of exponentials, with its error."""

from dataclasses import dataclass, field

import numpy as np

from dqme.models.spectra.checks import Complexes
from dqme.models.spectra.samples import Samples


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The exponentials of a bath, and the true correlation function that they stand for.

    Attributes:
        gamma: The decay rates: γ for bosons, γ⁻ for fermions.
        amplitudes: A row for each rate: η for bosons, η⁻ and η⁺* for fermions.
        method: How the exponentials were found.
        error: max |C(t) − Σ η e^(−γt)| / max |C(t)|, on times that no fit used.
        samples: The true correlation function on those times.
    """

    gamma: Complexes
    amplitudes: Complexes
    method: str
    error: float
    samples: Samples = field(repr=False)

    @property
    def eta(self) -> Complexes:
        """The amplitudes η that go with `gamma`."""
        return self.amplitudes[:, 0]

    @property
    def eta_minus(self) -> Complexes:
        """The fermionic η⁻."""
        return self.amplitudes[:, 0]

    @property
    def gamma_minus(self) -> Complexes:
        """The fermionic γ⁻."""
        return self.gamma

    @property
    def eta_plus(self) -> Complexes:
        """The fermionic η⁺."""
        return self.amplitudes[:, 1].conj()

    @property
    def gamma_plus(self) -> Complexes:
        """The fermionic γ⁺ = γ⁻*."""
        return self.gamma.conj()

    def remainder(self) -> complex:
        """Return Δ = ∫₀^∞ (C(t) − Σ η e^(−γt)) dt, the weight of the dropped bosonic terms."""
        return self.samples.correlation.integral() - complex(np.sum(self.eta / self.gamma))
