"""How the modes of a bath gain quanta, in terms of the system's correlation functions."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dqme.models.baths.base import Bath
from dqme.models.baths.bosonic import BosonBath
from dqme.models.baths.exchange import ExchangeBath
from dqme.models.baths.multichannel.correlated import CorrelatedBath
from dqme.models.densities.arrays import Complexes, Reals


class Exchange(NamedTuple):
    """A term (1/π) Re Σ w ∫∫ e^(−iν(t₁ − t₂)) ⟨A(t₁)B(t₂)⟩, over t₁ > t₂, of the quanta gained.

    The `weights` w and `frequencies` ν have a column for each mode, and the sum is over their rows.
    """

    later: Any
    earlier: Any
    weights: NDArray[Any]
    frequencies: Reals


def exchanges(bath: Bath[Any], omega: Reals) -> list[Exchange]:
    """Return the ways in which the modes of `bath` at the frequencies `omega` gain quanta."""
    if not isinstance(bath, ExchangeBath | BosonBath | CorrelatedBath):
        raise ValueError(
            "the energy at each frequency is found for a linear coupling to bosons, or for a lead "
            "on one operator; for this bath, integrate its `energy_current`"
        )
    reference = bath.source.reference if bath.source else None
    white = bath.white_weights
    if isinstance(bath, ExchangeBath):
        if reference:
            empty, filled = reference.correlation.spectrum(omega).T
        else:
            empty = 2 * (_half_spectrum(bath.eta_minus, bath.gamma_minus, omega) + white[0]).real
            filled = 2 * (_half_spectrum(bath.eta_plus, bath.gamma_plus, -omega) + white[1]).real
        down = bath.coupling
        up = bath.coupling.dag()
        return [
            Exchange(up, down, empty[None], omega[None]),
            Exchange(down, up, -filled[None], -omega[None]),
        ]
    if (omega < 0).any():
        raise ValueError(
            f"`frequencies` of this bath must not be negative, but one is {omega.min():g}"
        )
    q = bath.couplings
    both = np.concatenate([omega, -omega])
    signs = np.array([[1], [-1]])
    if reference:
        spectra = bath.mixing @ reference.correlation.spectrum(both).T
    else:
        eta, gamma = bath.exponents
        half = _half_spectrum(eta, gamma, both) + bath.mixing @ white[:, None]
        spectra = half + half.conj().swapaxes(0, 1)
    return [
        Exchange(q[u], q[v], signs * spectra[u, v].reshape(2, -1), signs * omega)
        for u, v in np.argwhere(spectra.any(axis=2))
    ]


def _half_spectrum(eta: NDArray[Any], gamma: NDArray[Any], omega: Reals) -> Complexes:
    """Return ∫₀^∞ C(t) e^(iωt) dt."""
    rates = gamma.astype(complex)
    if (rates.real == 0).any():
        raise ValueError("an undamped mode has no density in frequency; use its `heat_current`")
    return np.asarray(eta.astype(complex) @ (1 / np.subtract.outer(rates, 1j * omega)))
