"""Least squares over decay rates by variable projection, for the fits in time and in frequency.

A sum of exponentials is linear in its amplitudes, so at fixed rates the best amplitudes follow from
a linear solve. What is left is a small nonlinear problem in the rates alone (Golub and Pereyra,
SIAM J. Numer. Anal. 10, 413 (1973)), which Levenberg-Marquardt steps descend.

The unknowns are the independent rates. Where rates are paired, as for a Hermitian coupling, a
complex one stands for its conjugate too.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dqme.models.densities.arrays import TINY, Complexes, Reals

_FIRST_DAMPING = 1e-3
_DAMPING_UNIT = 100  # times the cost, so that the damping fades as the fit gets better
_LONGEST_STEP = 1.5  # in log Re γ, beyond which the linear model means nothing


def independent(rates: Complexes, is_paired: bool) -> Complexes:
    """Drop the conjugate partners from paired rates."""
    return rates[rates.imag >= 0] if is_paired else rates


def with_partners(free: Complexes, is_paired: bool) -> Complexes:
    """Return the independent rates, followed by their conjugate partners if they are paired."""
    return np.concatenate([free, free[free.imag != 0].conj()]) if is_paired else free


def real_directions(free: Complexes, is_paired: bool) -> tuple[Complexes, np.ndarray]:
    """Return how all rates move with each real unknown, and which of `free` may turn.

    The unknowns are the real parts of `free`, and then the imaginary parts of those that may turn.
    Among paired rates a real one stays real.
    """
    identity = np.eye(len(free))
    turning = np.flatnonzero((free.imag != 0) | (not is_paired))
    directions = np.hstack([identity, 1j * identity[:, turning]])
    if is_paired:
        directions = np.vstack([directions, directions[turning].conj()])
    return directions, turning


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


AnyFit = TypeVar("AnyFit", bound=RateFit)


class Damping(NamedTuple):
    """How a descent adapts its steps.

    Attributes:
        tries: How many ever shorter steps it tries before it gives up.
        stiffening: The factor by which the damping grows after a step that fails.
        easing: The factor by which it shrinks after one that succeeds.
        least_gain: The fraction of the cost that a step must gain for the descent to go on.
    """

    tries: int
    stiffening: float
    easing: float
    least_gain: float


class VariableProjection(ABC, Generic[AnyFit]):
    """A least-squares problem in the rates alone, with the amplitudes projected out."""

    is_paired: bool
    damping: Damping

    @abstractmethod
    def fit(self, free: Complexes, like: AnyFit | None = None) -> AnyFit:
        """Solve for the amplitudes at fixed rates, perhaps starting from a fit that is `like`."""

    @abstractmethod
    def normal_equations(self, fit: AnyFit, directions: Complexes) -> tuple[Reals, Reals]:
        """Return JᵀJ and Jᵀr, for the residual r and Kaufman's Jacobian J of it.

        `directions` holds the change of every rate with each unknown, in units of its real part.
        """

    def descend(self, fit: AnyFit, steps: int) -> AnyFit:
        """Improve the rates by at most so many Levenberg-Marquardt steps.

        The unknowns are log Re γ and Im γ, so that rates keep decaying and pairs stay pairs. The
        normal equations make a step much cheaper than one of `scipy.optimize.least_squares`.
        """
        damping = _FIRST_DAMPING
        directions, turning = real_directions(fit.free, self.is_paired)
        for _ in range(steps):
            matrix, gradient = self.normal_equations(fit, directions)
            curvatures, axes = np.linalg.eigh(matrix)
            for _ in range(self.damping.tries):
                damped = np.abs(curvatures) + damping * fit.cost * _DAMPING_UNIT + TINY
                step = -axes @ (axes.T @ gradient / damped)
                trial = self.fit(_moved(fit.free, turning, step), fit)
                if trial.cost < fit.cost and len(trial.rates) == len(fit.rates):
                    break
                damping *= self.damping.stiffening
            else:
                break
            gain = 1 - trial.cost / fit.cost
            fit = trial
            damping /= self.damping.easing
            if gain < self.damping.least_gain:
                break
        return fit


def _moved(free: Complexes, turning: np.ndarray, step: Reals) -> Complexes:
    step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    moved = free.real * np.exp(step[: len(free)]) + 1j * free.imag
    moved[turning] += 1j * free.real[turning] * step[len(free) :]
    return np.asarray(moved)
