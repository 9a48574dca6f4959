"""Fitting Σ η_k e^(−γ_k t) to C(t) at given times: by least squares, then to the least maximum."""

from dataclasses import dataclass

import numpy as np

from dqme.models.densities.arrays import TINY, Complexes, Reals
from dqme.models.fitting.descent import Damping, RateFit, VariableProjection, with_partners
from dqme.models.fitting.samples import Samples, decays

# An amplitude of 1/_RIDGE times the peak costs as much as the whole misfit. Large amplitudes that
# cancel fit a little better, but make HEOM ill-conditioned.
_RIDGE = 0.02
_FASTEST = 5  # over the first time of the grid: a faster term is gone before it is seen
_SLOWEST = 0.02  # over the time in which C dies away: a slower term is a constant

_LEVELLING_ROUNDS = 30
_STEPS_IN_A_ROUND = 2  # of descent, since the weights change only a little
_LEAST_WEIGHT = 1e-4  # of its first weight, which a time keeps so that it can come back
_LEVEL = 0.99  # of the largest misfit: a weighted mean this close to it leaves nothing to gain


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

    damping = Damping(tries=8, stiffening=6, easing=4, least_gain=1e-3)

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
        mean_misfit = error / 2
        return cls(samples, np.full(count, 1 / count), _RIDGE * mean_misfit)

    def _clipped(self, free: Complexes) -> Complexes:
        """Return the rates, brought to where the times can tell what they do."""
        fastest = _FASTEST / self.samples.first
        widths = np.clip(free.real, _SLOWEST / self.samples.window, fastest)
        return np.asarray(widths + 1j * np.clip(free.imag, -fastest, fastest))

    def fit(self, free: Complexes, like: Fit | None = None) -> Fit:
        """Solve for the amplitudes at fixed rates, by a QR factorisation."""
        samples = self.samples
        roots = self._roots
        free = self._clipped(free)
        has_partner = (free.imag != 0) & self.is_paired
        waves = decays(free, samples.times)
        waves = np.hstack([waves, waves[:, has_partner].conj()])
        basis = roots * samples.merged(waves)
        span, triangle = np.linalg.qr(np.vstack([basis, self.ridge * np.eye(basis.shape[1])]))
        span = span[: len(basis)]
        amplitudes = np.linalg.solve(triangle, span.conj().T @ (roots * samples.values))
        misfit = samples.values - samples.merged(waves @ amplitudes)
        cost = np.linalg.norm(roots * misfit) ** 2 + np.linalg.norm(self.ridge * amplitudes) ** 2
        rates = with_partners(free, self.is_paired)
        return Fit(free, rates, float(cost), amplitudes, misfit, waves, span)

    def normal_equations(self, fit: Fit, directions: Complexes) -> tuple[Reals, Reals]:
        """Return JᵀJ and Jᵀr, which factorise into a part of the rates and one of the columns."""
        samples = self.samples
        roots = self._roots
        slopes = roots * samples.merged(fit.waves * np.outer(samples.times, fit.rates.real))
        # What a change of the amplitudes can take up does not count.
        across = slopes - fit.span @ (fit.span.conj().T @ slopes)
        gram = (slopes.conj().T @ across) * (fit.amplitudes.conj() @ fit.amplitudes.T)
        overlaps = slopes.conj().T @ (roots * fit.misfit)
        gradient = (overlaps * fit.amplitudes.conj()).sum(axis=1)
        return (directions.conj().T @ gram @ directions).real, (directions.conj().T @ gradient).real

    def level(self, fit: Fit) -> Fit:
        """Lower the largest misfit, and return the best fit on the way.

        This is Lawson's method: each round multiplies the weight of a time by its misfit, so that
        least squares tends to the least maximum.
        """
        best = fit
        weights = self.weights
        for _ in range(_LEVELLING_ROUNDS):
            weights = weights * (np.abs(fit.misfit).max(axis=1) + TINY)
            weights = weights / weights.sum() + _LEAST_WEIGHT * self.weights
            reweighted = Objective(self.samples, weights, self.ridge)
            fit = reweighted.descend(reweighted.fit(fit.free), _STEPS_IN_A_ROUND)
            best = min(best, fit, key=lambda candidate: candidate.worst)
            mean = np.sqrt(weights @ np.abs(fit.misfit).max(axis=1) ** 2)
            if mean > _LEVEL * best.worst:
                break
        return best
