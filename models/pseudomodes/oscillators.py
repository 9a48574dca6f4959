"""A form of correlation function that is physical whatever its parameters are.

Sources of white noise drive oscillators x_k with the complex rates λ_k, each source its own set.
The fields F_u = Σ c_ku x_k then have

    C_uv(t) = Σ_kl c_ku P_kl c*_lv e^(−λ_k t),    P_kl = ⟨x_k x_l†⟩ ∝ 1/(λ_k + λ_l*).

Their spectrum is the square of a rational function, and every positive rational spectrum is of
this kind. The noise is scaled so that P_kk = 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.pseudomodes.response import Exponentials

_CLOSE_RATES = 1.2  # of their mean decay; a pair that is further apart is not near a double pole


@dataclass(frozen=True, eq=False)
class Oscillators:
    """The parameters of the form.

    Attributes:
        rates: The rates λ_k.
        amplitudes: The amplitudes c, indexed [k, u].
        sources: The source of noise that drives each oscillator.
        shift: A Hermitian matrix of level shifts, which stands for far parts of the spectrum.
        dt: The step at whose multiples the fields are meant, or 0 for continuous time.
        first_kick: The strength of the coupling in the first step, beside that in the others.
    """

    rates: Complexes
    amplitudes: Complexes
    sources: NDArray[np.int64]
    shift: Complexes
    dt: float = 0.0
    first_kick: float = 1.0

    @property
    def exponentials(self) -> Exponentials:
        """The correlation functions."""
        weights = exponential_weights(self.rates, self.amplitudes, self.sources, self.dt)
        return Exponentials(self.rates, weights, 1j * self.shift)

    def across_double_poles(self) -> Iterator["Oscillators"]:
        """Yield nearly the same spectrum, with two close rates turned by 90° about their mean.

        Amplitudes diverge where two rates meet, so a descent cannot pass from a real pair to a
        complex one, although the spectrum changes smoothly on the way.
        """
        residues = self.amplitudes * noise_strength(self.rates, self.dt)[:, None]
        for pair in map(list, combinations(range(len(self.rates)), 2)):
            old = self.rates[pair]
            is_close = 0 < abs(old[0] - old[1]) < _CLOSE_RATES * old.mean().real
            if not is_close or self.sources[pair[0]] != self.sources[pair[1]]:
                continue
            new = old.mean() + 1j * (old - old.mean())
            rates = self.rates.copy()
            rates[pair] = new
            # The pair keeps the numerator, `constant` + `slope`·s, of r₁/(λ₁ + s) + r₂/(λ₂ + s).
            slope = residues[pair].sum(axis=0)
            constant = old[::-1] @ residues[pair]
            turned = residues.copy()
            turned[pair] = (constant - np.outer(new, slope)) / (new[::-1] - new)[:, None]
            amplitudes = turned / noise_strength(rates, self.dt)[:, None]
            yield replace(self, rates=rates, amplitudes=amplitudes)


def overlaps(rates: Complexes, dt: float) -> Complexes:
    """Return ∫₀^∞ e^(−(λ_k + λ_l*)t) dt, or the sum over steps of `dt` that stands for it."""
    sums = rates[..., :, None] + rates[..., None, :].conj()
    return np.asarray(-dt / np.expm1(-sums * dt) if dt else 1 / sums)


def noise_strength(rates: Complexes, dt: float) -> Reals:
    """Return the amplitudes of the white noise that give each oscillator the variance 1."""
    variances = np.diagonal(overlaps(rates, dt), axis1=-2, axis2=-1).real
    return np.asarray(1 / np.sqrt(variances))


def exponential_weights(
    rates: Complexes, amplitudes: Complexes, sources: NDArray[np.int64], dt: float
) -> Complexes:
    """Return the weight Σ_l c_ku P_kl c*_lv of each e^(−λ_k t), indexed [..., k, u, v]."""
    driven = amplitudes * noise_strength(rates, dt)[..., None]
    share_a_source = sources[:, None] == sources
    partners = (overlaps(rates, dt) * share_a_source) @ driven.conj()
    return np.asarray(driven[..., :, None] * partners[..., None, :])
