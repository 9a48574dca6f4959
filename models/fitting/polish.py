"""Fitting C(t) at given times: by least squares, then towards the least maximum."""

from dataclasses import dataclass

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.fitting.descent import RateFit, VariableProjection
from dqme.models.fitting.samples import Samples, decays

# An amplitude of 1/_RIDGE times the peak costs as much as the whole misfit. Large amplitudes that
# cancel fit a little better, but make the hierarchy ill-conditioned.
_RIDGE = 0.02


@dataclass(frozen=True)
class Fit(RateFit):
    """Decay rates, with the amplitudes that follow C(t) best.

    Attributes:
        amplitudes: A row for each rate.
        misfit: The residual at each fitting time.
        waves: The exponentials at the fitting times, as columns.
        span: Orthonormal columns that span them once weighted, the penalty's rows left off.
    """

    amplitudes: Complexes
    misfit: Complexes
    waves: Complexes
    span: Complexes

    @property
    def worst(self) -> float:
        """The largest misfit on the fitting grid."""
        return float(np.abs(self.misfit).max())


class Objective(VariableProjection[Fit]):
    """The least-squares problem Σ_i w_i |C(t_i) − Σ_k η_k e^(−γ_k t_i)|² + ridge² Σ_k |η_k|²."""

    tries = 8
    stiffening = 6
    easing = 4
    least_gain = 1e-3

    def __init__(self, samples: Samples, weights: Reals, ridge: float) -> None:
        self.samples = samples
        self.weights = weights
        self.ridge = ridge
        self.is_paired = samples.correlation.is_paired
        self._roots = np.sqrt(weights)[:, None]

    @classmethod
    def aiming_at(cls, samples: Samples, error: float) -> "Objective":
        """Return the evenly weighted problem for a fit that is expected to reach `error`."""
        count = len(samples.values)
        return cls(samples, np.full(count, 1 / count), _RIDGE * error / 2)

    def fit(self, free: Complexes, like: Fit | None = None) -> Fit:
        """Solve for the amplitudes at fixed rates, after bringing those into range."""
        samples = self.samples
        roots = self._roots
        fastest = 5 / self.samples.first
        free = np.clip(free.real, 0.02 / samples.window, fastest) + 1j * np.clip(
            free.imag, -fastest, fastest
        )
        paired = (free.imag != 0) & self.is_paired
        waves = decays(free, samples.times)
        waves = np.hstack([waves, waves[:, paired].conj()])
        basis = roots * samples.merged(waves)
        span, triangle = np.linalg.qr(np.vstack([basis, self.ridge * np.eye(basis.shape[1])]))
        span = span[: len(basis)]
        amplitudes = np.linalg.solve(triangle, span.conj().T @ (roots * samples.values))
        misfit = samples.values - samples.merged(waves @ amplitudes)
        cost = np.linalg.norm(roots * misfit) ** 2 + np.linalg.norm(self.ridge * amplitudes) ** 2
        rates = np.concatenate([free, free[paired].conj()])
        return Fit(free, rates, float(cost), amplitudes, misfit, waves, span)

    def normal_equations(self, fit: Fit, chain: Complexes) -> tuple[Reals, Reals]:
        """Return JᵀJ and Jᵀr, which factorise into a part of the rates and one of the columns."""
        samples = self.samples
        roots = self._roots
        slopes = roots * samples.merged(fit.waves * np.outer(samples.times, fit.rates.real))
        across = slopes - fit.span @ (fit.span.conj().T @ slopes)
        gram = (slopes.conj().T @ across) * (fit.amplitudes.conj() @ fit.amplitudes.T)
        pull = (slopes.conj().T @ (roots * fit.misfit) * fit.amplitudes.conj()).sum(axis=1)
        return (chain.conj().T @ gram @ chain).real, (chain.conj().T @ pull).real

    def level(self, fit: Fit, rounds: int) -> Fit:
        """Lower the largest misfit by Lawson's reweighting, and return the best fit on the way."""
        best = fit
        weights = self.weights
        for _ in range(rounds):
            weights = weights * (np.abs(fit.misfit).max(axis=1) + 1e-300)
            weights = weights / weights.sum() + 1e-4 * self.weights
            reweighted = Objective(self.samples, weights, self.ridge)
            fit = reweighted.descend(reweighted.fit(fit.free), 2)
            best = min(best, fit, key=lambda candidate: candidate.worst)
            mean = np.sqrt(weights @ np.abs(fit.misfit).max(axis=1) ** 2)
            if mean > 0.99 * best.worst:
                break
        return best
