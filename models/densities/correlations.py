"""The true correlation function of a bath, which decompositions are fitted to and judged by."""

from abc import ABC, abstractmethod

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals

#: A divergent C(t) is followed from t₀ = SPIKE/ω_c, with ω_c the onset of the 1/ω tail of J.
SPIKE = 0.01
#: Two formulas for one function agree to this, even in the far tail of a Gaussian.
SAME = 1e-11


class Correlation(ABC):
    """Functions of time that are to share one set of decay rates, as columns of an array.

    A Hermitian coupling has the column C(t). Any other has C⁻(t) and C⁺(t)*, since γ⁺ = γ⁻*.
    With several spectral densities, each of these stands for as many columns in a row.

    Attributes:
        is_paired: Whether the coupling is Hermitian, so that rates are real or in conjugate pairs.
        probes: Ascending times that cover every scale of C. The error counts from the first.
        divergent: Whether C(0) is infinite.
        end: The time beyond which C is unknown.
        carrier: The frequency that the spectrum is centred on.
        breakpoints: Frequencies at which the spectrum has structure.
        scale: About the width of the spectrum.
        is_data: Whether it comes from a table, and not from a formula.
        is_flat: Whether it is that of a band which is flat out to infinity.
    """

    is_paired: bool
    probes: Reals
    scale: float
    is_data: bool
    is_flat = False
    divergent = False
    end = np.inf
    carrier = 0.0
    breakpoints: Reals = np.empty(0)

    @property
    def structure(self) -> tuple[float, float]:
        """The centre and the width of the spectrum, leaving out the cutoff of a flat band."""
        return self.carrier, self.scale

    @abstractmethod
    def __call__(self, times: Reals) -> Complexes:
        """Return the columns at these times."""

    @abstractmethod
    def spectrum(self, omega: Reals) -> Reals:
        """Return the noise spectrum S(ω) = 2 Re ∫₀^∞ C(t) e^(iωt) dt of each column."""

    def rough_spectrum(self, omega: Reals) -> Reals:
        """Return the spectrum as the fits in time see it, which is right beside its peak only."""
        return self.spectrum(omega)

    @abstractmethod
    def transform(self, z: Complexes) -> Complexes:
        """Return K(z) = ∫₀^∞ C(t) e^(izt) dt of each column, for Im z ≥ 0."""

    @property
    @abstractmethod
    def noise(self) -> float:
        """The scatter of a table or the round-off of a formula, relative to the peak."""

    @abstractmethod
    def equals(self, other: "Correlation") -> bool:
        """Return whether both agree at every point that either of them is computed from."""
