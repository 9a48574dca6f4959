"""Polishing decay rates: least squares by variable projection, then towards the least maximum."""

from dataclasses import dataclass

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.fitting.samples import Samples, decays

# An amplitude of 1/_RIDGE times the peak costs as much as the whole misfit. Large amplitudes that
# cancel fit a little better, but make the hierarchy ill-conditioned.
_RIDGE = 0.02


@dataclass(frozen=True)
class Fit:
    """Decay rates, with the amplitudes that are best for them.

    Attributes:
        free: The independent rates. For bosons a complex one stands for a conjugate pair.
        rates: All rates: the independent ones, then the conjugate partners.
        amplitudes: A row for each rate.
        misfit: The residual at each fitting time.
        cost: The weighted squared misfit, plus the penalty on the amplitudes.
        waves: The exponentials at the fitting times, as columns.
        span: Orthonormal columns that span them once weighted, the penalty's rows left off.
    """

    free: Complexes
    rates: Complexes
    amplitudes: Complexes
    misfit: Complexes
    cost: float
    waves: Complexes
    span: Complexes

    @property
    def worst(self) -> float:
        """The largest misfit on the fitting grid."""
        return float(np.abs(self.misfit).max())


@dataclass(frozen=True)
class Objective:
    """The least-squares problem Σ_i w_i |C(t_i) − Σ_k η_k e^(−γ_k t_i)|² + ridge² Σ_k |η_k|²."""

    samples: Samples
    weights: Reals
    ridge: float

    @classmethod
    def aiming_at(cls, samples: Samples, error: float) -> "Objective":
        """Return the evenly weighted problem for a fit that is expected to reach `error`."""
        count = len(samples.values)
        return cls(samples, np.full(count, 1 / count), _RIDGE * error / 2)

    def fit(self, free: Complexes) -> Fit:
        """Solve for the amplitudes at fixed rates, after bringing those into range."""
        samples = self.samples
        fastest = 5 / samples.first
        free = np.clip(free.real, 0.02 / samples.window, fastest) + 1j * np.clip(
            free.imag, -fastest, fastest
        )
        paired = (free.imag != 0) & samples.correlation.bosonic
        waves = decays(free, samples.times)
        waves = np.hstack([waves, waves[:, paired].conj()])
        roots = np.sqrt(self.weights)[:, None]
        basis = roots * samples.merged(waves)
        span, triangle = np.linalg.qr(np.vstack([basis, self.ridge * np.eye(basis.shape[1])]))
        span = span[: len(basis)]
        amplitudes = np.linalg.solve(triangle, span.conj().T @ (roots * samples.values))
        misfit = samples.values - samples.merged(waves @ amplitudes)
        cost = np.linalg.norm(roots * misfit) ** 2 + np.linalg.norm(self.ridge * amplitudes) ** 2
        rates = np.concatenate([free, free[paired].conj()])
        return Fit(free, rates, amplitudes, misfit, float(cost), waves, span)

    def descend(self, free: Complexes, steps: int) -> Fit:
        """Improve the rates by Levenberg-Marquardt steps, with the amplitudes projected out.

        The unknowns are log Re γ and Im γ, so that rates keep decaying and pairs stay pairs. The
        Jacobian is Kaufman's. Its normal equations factorise, which makes a step much cheaper than
        one of `scipy.optimize.least_squares`.
        """
        fit, damping = self.fit(free), 1e-3
        samples, count, roots = self.samples, len(free), np.sqrt(self.weights)[:, None]
        turning = np.flatnonzero((free.imag != 0) | (not samples.correlation.bosonic))
        # The change of every rate with each unknown, in units of that rate's real part.
        chain = np.hstack([np.eye(count), 1j * np.eye(count)[:, turning]])
        if samples.correlation.bosonic:
            chain = np.vstack([chain, chain[turning].conj()])
        for _ in range(steps):
            slopes = roots * samples.merged(fit.waves * np.outer(samples.times, fit.rates.real))
            along = fit.span.conj().T @ slopes
            across = slopes - fit.span @ along
            gram = (slopes.conj().T @ across) * (fit.amplitudes.conj() @ fit.amplitudes.T)
            pull = slopes.conj().T @ (roots * fit.misfit)
            gradient = (chain.conj().T @ (pull * fit.amplitudes.conj()).sum(axis=1)).real
            curvature, axes = np.linalg.eigh((chain.conj().T @ gram @ chain).real)
            for _ in range(8):
                shift = np.abs(curvature) + damping * fit.cost * 100 + 1e-300
                step = np.clip(-axes @ (axes.T @ gradient / shift), -1.5, 1.5)
                moved = fit.free.real * np.exp(step[:count]) + 1j * fit.free.imag
                moved[turning] += 1j * fit.free.real[turning] * step[count:]
                trial = self.fit(moved)
                if trial.cost < fit.cost and len(trial.rates) == len(fit.rates):
                    break
                damping *= 6
            else:
                break
            gain, fit, damping = 1 - trial.cost / fit.cost, trial, damping / 4
            if gain < 1e-3:
                break
        return fit

    def level(self, fit: Fit, rounds: int) -> Fit:
        """Lower the largest misfit by Lawson's reweighting, and return the best fit on the way."""
        best, weights = fit, self.weights
        for _ in range(rounds):
            weights = weights * (np.abs(fit.misfit).max(axis=1) + 1e-300)
            weights = weights / weights.sum() + 1e-4 * self.weights
            fit = Objective(self.samples, weights, self.ridge).descend(fit.free, 2)
            best = min(best, fit, key=lambda candidate: candidate.worst)
            mean = np.sqrt(weights @ np.abs(fit.misfit).max(axis=1) ** 2)
            if mean > 0.99 * best.worst:
                break
        return best
