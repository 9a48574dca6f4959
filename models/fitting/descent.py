"""Least squares over decay rates by variable projection, for the fits in time and in frequency.

The unknowns are the independent rates. Where rates are paired, a complex one stands for its
conjugate too.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals


def independent(rates: Complexes, is_paired: bool) -> Complexes:
    """Drop the conjugate partners from paired rates."""
    return rates[rates.imag >= 0] if is_paired else rates


@dataclass(frozen=True)
class RateFit:
    """Decay rates, and the `cost` that the best amplitudes for them leave.

    Attributes:
        free: The independent rates.
        rates: All rates: the independent ones, then the conjugate partners.
        cost: The weighted squared misfit, with the penalties.
    """

    free: Complexes
    rates: Complexes
    cost: float


_Fit = TypeVar("_Fit", bound=RateFit)


class VariableProjection(ABC, Generic[_Fit]):
    """A least-squares problem in the rates alone, with the amplitudes projected out."""

    is_paired: bool
    tries: int  # of ever shorter steps, before the descent gives up
    stiffening: float  # of the damping, after a step that fails
    easing: float  # of the damping, after a step that succeeds
    least_gain: float  # in the cost, as a fraction, for which the descent goes on

    @abstractmethod
    def fit(self, free: Complexes, like: _Fit | None = None) -> _Fit:
        """Solve for the amplitudes at fixed rates, perhaps starting from a fit that is `like`."""

    @abstractmethod
    def normal_equations(self, fit: _Fit, chain: Complexes) -> tuple[Reals, Reals]:
        """Return JᵀJ and Jᵀr, for the residual r and Kaufman's Jacobian J of it.

        `chain` is the change of every rate with each unknown, in units of that rate's real part.
        """

    def descend(self, fit: _Fit, steps: int) -> _Fit:
        """Improve the rates by Levenberg-Marquardt steps.

        The unknowns are log Re γ and Im γ, so that rates keep decaying and pairs stay pairs. The
        normal equations make a step much cheaper than one of `scipy.optimize.least_squares`.
        """
        count = len(fit.free)
        damping = 1e-3
        turning = np.flatnonzero((fit.free.imag != 0) | (not self.is_paired))
        chain = np.hstack([np.eye(count), 1j * np.eye(count)[:, turning]])
        if self.is_paired:
            chain = np.vstack([chain, chain[turning].conj()])
        for _ in range(steps):
            matrix, gradient = self.normal_equations(fit, chain)
            curvatures, axes = np.linalg.eigh(matrix)
            for _ in range(self.tries):
                shift = np.abs(curvatures) + damping * fit.cost * 100 + 1e-300
                step = np.clip(-axes @ (axes.T @ gradient / shift), -1.5, 1.5)
                moved = fit.free.real * np.exp(step[:count]) + 1j * fit.free.imag
                moved[turning] += 1j * fit.free.real[turning] * step[count:]
                trial = self.fit(moved, fit)
                if trial.cost < fit.cost and len(trial.rates) == len(fit.rates):
                    break
                damping *= self.stiffening
            else:
                break
            gain = 1 - trial.cost / fit.cost
            fit = trial
            damping = damping / self.easing
            if gain < self.least_gain:
                break
        return fit
