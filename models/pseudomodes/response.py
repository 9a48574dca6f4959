"""What a bath does to a system to second order, which is what pseudomodes are fitted to.

A transition of the Bohr frequency ω gathers the response

    Φ(ω, t) = ∫₀^t ds ∫₀^s dτ C(τ) e^(iωτ)

by the time t. Twice its real part is the probability of the transition, and its imaginary part is
a phase. A circuit meets the bath once in each step, so that both integrals become sums.

A real bath takes its memory time to begin to act, so Φ lags behind rate × time. Kicks that are
further apart than that time have no such lag, and a weaker first kick restores it.
"""

from dataclasses import dataclass

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals

Frequencies = Reals | Complexes
"""Bohr frequencies. An imaginary part is the rate at which something else damps the transition."""

_SERIES_RADIUS = 1e-3  # below it, three terms of a series keep more digits than the closed form


@dataclass(frozen=True, eq=False)
class Exponentials:
    """Correlation functions C_uv(t) = Σ_k η_kuv e^(−γ_k t) + 2 w_uv δ(t).

    Attributes:
        rates: The exponents γ_k.
        weights: The weights η, indexed [k, u, v].
        white: The weights w of what is too fast to resolve: a rate, plus i times a level shift.
        slope: How that shift grows with the frequency.
    """

    rates: Complexes
    weights: Complexes
    white: Complexes
    slope: Complexes | float = 0.0

    def response(
        self, omega: Frequencies, times: Reals, dt: float = 0.0, first_kick: float = 1.0
    ) -> Complexes:
        """Return Φ_uv for each pair of `omega` and `times`. `kernel` explains the steps."""
        slow = np.tensordot(kernel(self.rates, omega, times, dt, first_kick), self.weights, 1)
        fast = self.white + 1j * omega.real[:, None, None] * self.slope
        return np.asarray(slow + times[:, None, None] * fast)

    def missed_slope(self, dt: float) -> Complexes:
        """Return the part of the level shift, over ω, that steps of `dt` cannot make.

        The sum over steps falls short of ∫₀^∞ C(τ) e^(iωτ) dτ by iωη·δt²/12 for a slow term
        (Euler-Maclaurin), and by iωη/γ² for one that is faster than a step. `slowness`
        joins the two limits.
        """
        shortfall = dt**2 / 12 * slowness(self.rates, dt)
        slope = np.tensordot(shortfall, self.weights, 1)
        return np.asarray((slope + slope.conj().T) / 2)

    def spectrum(self, omega: Reals) -> Complexes:
        """Return the noise spectrum S_uv(ω), which is a positive matrix for a physical bath."""
        lorentzians = 1 / (self.rates - 1j * omega[:, None])
        one_sided = np.tensordot(lorentzians, self.weights, 1) + self.white
        return np.asarray(one_sided + one_sided.conj().swapaxes(1, 2))


def slowness(rates: Complexes, dt: float) -> Reals:
    """Return 1 for a rate that a step resolves, and 12/|γδt|² for one that is far too fast.

    It is the simplest function that turns the slow limit δt²/12 into the fast one, 1/|γ|².
    """
    return np.asarray(12 / (12 + abs(rates * dt) ** 2))


def kernel(
    rates: Complexes, omega: Frequencies, times: Reals, dt: float, first_kick: float = 1.0
) -> Complexes:
    """Return Φ of each e^(−γt) as a column, with a row for each pair of `omega` and `times`.

    Unless `dt` is 0, the bath acts as one kick in each step of that length. The first of those
    kicks is `first_kick` times as strong as the others.
    """
    if first_kick != 1:
        even = kernel(rates, omega, times, dt)
        with_itself = dt**2 / 2
        with_later = even - kernel(rates, omega, times - dt, dt) - with_itself
        change = (first_kick**2 - 1) * with_itself + (first_kick - 1) * with_later
        return np.asarray(even + change)
    detuned = np.asarray(rates - 1j * omega[:, None])
    times = times[:, None]
    if not dt:
        return np.asarray(times**2 * _remainder(detuned * times))
    # With x = (γ − iω)δt and N steps, Φ is δt²·[N/2 + Σ (N − n) e^(−nx)] over 0 < n < N. It is
    # written with `_remainder`, so that it keeps its digits where x is near a multiple of 2πi.
    x = detuned * dt
    x = x.real + 1j * ((x.imag + np.pi) % (2 * np.pi) - np.pi)
    steps = times / dt
    one_step = _remainder(x)
    numerator = steps * (steps * _remainder(steps * x) - one_step)
    denominator = (1 - x * one_step) ** 2
    return np.asarray(dt**2 * (steps / 2 + np.exp(-x) * numerator / denominator))


def imaginary_part(matrix: Complexes) -> Complexes:
    """Return the Hermitian matrix (M − M†)/2i: the level shifts in a response or a drift."""
    return np.asarray((matrix - matrix.conj().T) / 2j)


def _remainder(x: Complexes) -> Complexes:
    """Return (e^(−x) − 1 + x)/x²."""
    is_small = abs(x) < _SERIES_RADIUS
    large = np.where(is_small, 1, x)
    closed_form = (np.expm1(-large) + large) / large**2
    series = 1 / 2 - x / 6 + x**2 / 24
    return np.asarray(np.where(is_small, series, closed_form))
