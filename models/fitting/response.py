"""The true K(z) = ∫₀^∞ C(t) e^(izt) dt of a bath: its real part damps, and its imaginary shifts."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.densities.thermal import ThermalCorrelation
from dqme.models.fitting.decomposition import Decomposition, Reference


class Response:
    """K(z) on and above the real axis, with a column for each column of C.

    Args:
        reference: The true correlation function.
        tail: The exponentials that continue a table beyond its end, if it needs any.

    Attributes:
        is_paired: Whether the coupling is Hermitian, so that rates are real or in conjugate pairs.
        is_flat: Whether the band is flat out to infinity.
        centre: The frequency that the spectrum is centred on, or 0 if it is paired.
        scale: About the width of the spectrum. For a flat band it is the larger of J and T.
    """

    def __init__(self, reference: Reference, tail: Decomposition | None) -> None:
        self._reference = reference
        self._correlation = reference.correlation
        self._tail = tail
        self.is_paired = self._correlation.is_paired
        self.is_flat = self._correlation.is_flat
        self.centre, self.scale = self._correlation.structure

    def __call__(self, z: NDArray[Any]) -> Complexes:
        """Return K, with a row for each z."""
        values = self._correlation.transform(z)
        if self._tail:
            decay = self._tail.gamma - 1j * z[:, None]
            values += np.exp(-decay * self._correlation.end) / decay @ self._tail.amplitudes
        return values

    def cut_off(self, z: Complexes, centre: float, width: float) -> Complexes:
        """Return K of the spectrum times the Lorentzian width²/((ω − centre)² + width²).

        By partial fractions it follows from K at z and at the Lorentzian's pole p.
        """
        pole = centre + 1j * width
        values = self(np.append(z, pole))
        values, at_pole = values[:-1], values[-1]
        upper = (values - at_pole) / (z[:, None] - pole)
        lower = (values + at_pole.conj()) / (z[:, None] - pole.conjugate())
        return np.asarray(width / 2j * (upper - lower))

    def rates(self, z: NDArray[Any]) -> Reals:
        """Return Re K for emission at each z and for absorption at it, side by side."""
        if not self.is_paired:
            return np.abs(self(z).real)
        return np.abs(np.hstack(np.split(self(np.concatenate([z, -z.conj()])).real, 2)))

    @cached_property
    def features(self) -> tuple[Reals, Reals]:
        """Frequencies that cover the spectrum, and the scale on which it changes at each."""
        if isinstance(self._correlation, ThermalCorrelation):
            return self._correlation.features()
        omega = self._reference.samples.spectrum()[0]
        return omega, 2 * np.gradient(omega)
