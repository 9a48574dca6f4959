"""What a bath does to a system to second order, which is what damped modes are fitted to.

A transition of frequency ω gathers Φ(ω, t) = ∫₀^t ds ∫₀^s dτ C(τ) e^(iωτ) by the time t. Twice
its real part is the probability of the transition, and its imaginary part is a phase. A circuit
meets the bath once in each step, so that both integrals become sums.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqme.models.densities.arrays import Complexes, Reals

Frequencies = Reals | Complexes
"""Frequencies of transitions. An imaginary part is the rate at which something else damps one."""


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

    def response(self, omega: Frequencies, times: Reals, dt: float = 0.0) -> Complexes:
        """Return Φ_uv for each pair of `omega` and `times`, in steps of `dt` unless that is 0."""
        slow = np.tensordot(kernel(self.rates, omega, times, dt), self.weights, 1)
        fast = self.white + 1j * omega.real[:, None, None] * self.slope
        return np.asarray(slow + times[:, None, None] * fast)

    def missed_slope(self, dt: float) -> Complexes:
        """Return the part of the level shift, over ω, that steps of `dt` cannot make.

        The sum over steps falls short of ∫₀^∞ C(τ) e^(iωτ) dτ by iωC(0)δt²/12 (Euler-Maclaurin),
        or by iωη/γ² for a term that is faster than a step.
        """
        share = np.tensordot(dt**2 / (12 + abs(self.rates * dt) ** 2), self.weights, 1)
        return np.asarray((share + share.conj().T) / 2)

    def spectrum(self, omega: Reals) -> Complexes:
        """Return the noise spectrum S_uv(ω), which is a positive matrix for a physical bath."""
        half = np.tensordot(1 / (self.rates - 1j * omega[:, None]), self.weights, 1) + self.white
        return np.asarray(half + half.conj().swapaxes(1, 2))


def kernel(rates: Complexes, omega: Frequencies, times: Reals, dt: float) -> Complexes:
    """Return Φ of each e^(−γt) as a column, with a row for each pair of `omega` and `times`."""
    z = np.asarray(rates - 1j * omega[:, None])
    times = times[:, None]
    if not dt:
        return np.asarray(times**2 * _remainder(z * times))
    # δt²·[N/2 + Σ (N − n) e^(−nx)] over 0 < n < N, in a form that keeps its digits for small x.
    x = z * dt
    x = x.real + 1j * ((x.imag + np.pi) % (2 * np.pi) - np.pi)
    steps = times / dt
    first = _remainder(x)
    sums = steps * (steps * _remainder(steps * x) - first)
    return np.asarray(dt**2 * (steps / 2 + np.exp(-x) * sums / (1 - x * first) ** 2))


def imaginary_part(matrix: Complexes) -> Complexes:
    """Return the Hermitian matrix (M − M†)/2i: the level shifts in a response or a drift."""
    return np.asarray((matrix - matrix.conj().T) / 2j)


def _remainder(x: NDArray[Any]) -> Complexes:
    """Return (e^(−x) − 1 + x)/x²."""
    small = abs(x) < 1e-3
    safe = np.where(small, 1, x)
    series = 1 / 2 - x / 6 + x**2 / 24
    return np.asarray(np.where(small, series, (np.expm1(-safe) + safe) / safe**2))
