"""Fitting `Oscillators` to the response of a bath, with one oscillator more at a time.

The oscillators x_k are driven by white noise, and the bath's fields are F_u = Σ_k c_ku x_k. The
error is the misfit of the response Φ(ω, t) = ∫₀^t ds ∫₀^s dτ C(τ) e^(iωτ), of which 2 Re Φ is the
second-order probability of a transition at ω. It is taken at a list of frequencies and times, each
weighted by what it does to the system. Each new oscillator is tried at a few places, and all
parameters are then refined by least squares.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.pseudomodes.oscillators import Oscillators, exponential_weights
from dqme.models.pseudomodes.response import Exponentials, Frequencies, imaginary_part, kernel

_TRIAL_EVALUATIONS = 25  # enough to rank the guesses
_FINALISTS = 2
_FINAL_EVALUATIONS = 250
_LEAST_GAIN = 1e-7  # a descent ends when its squared error falls by a smaller share
_DIFFERENCE = 1e-6  # the step of numerical derivatives, in parameters of the order 1
_RIDGE = 3e-4  # of the tolerance: keeps rates apart, and those that do not matter finite
_LOG_DECAY_RANGE = (-25, 20)  # keeps a trial step of the descent from overflowing

_BROAD_GUESSES = (1 + 1j, 1 - 1j, 5)  # rates, in the system's frequency: at ±ω, and a fast one
_GUESS_AMPLITUDE = 0.3  # of the target's: a new oscillator starts as a correction
_GUESS_SCATTER = 0.1  # keeps a guess from falling exactly on a rate that is taken
_GUESS_DAMPING = 0.01  # over the run: an undamped exponent of the target needs some

_FASTEST_IN_A_STEP = 2.5  # |λ|δt, a little below the π at which a rate is aliased
_MUCH_SLOWED = 0.9  # a rate that was slowed to less than this share is a poor first guess
_MOST_REFITTED = 5  # oscillators; fitting more of them afresh for each step would take minutes
# A guess at the first step's coupling, beside that of later ones. Exactly 1 would not be fitted.
_FIRST_KICK = 0.99
_STEP_SHARE = 0.25  # of the tolerance, which fitting again for a step may add


@dataclass(frozen=True, eq=False)
class FitProblem:
    """Correlation functions to match, and how much each transition and time matters.

    Attributes:
        target: The correlation functions.
        omega, times: The pairs at which their response is compared.
        importance: The error in the system that a unit error of the response makes, indexed
            [pair, u, v]. Functions that play no part have 0.
        feeds: Whether the oscillators of each source of noise may enter F_u, indexed [source, u].
        tol: The error that is aimed for.
        dt: The step of the fitted form, or 0 for continuous time.
    """

    target: Exponentials
    omega: Frequencies
    times: Reals
    importance: Reals
    feeds: NDArray[np.bool_]
    tol: float
    dt: float = 0.0

    def error(self, oscillators: Oscillators) -> float:
        """Return the largest error that `oscillators` make in any transition at any time."""
        return float(abs(self._misfit(oscillators)).max())

    def extended(self, fit: Oscillators | None) -> Oscillators:
        """Return the best fit with one oscillator more than `fit`, or with one if that is None."""
        fit = fit or Oscillators(
            rates=np.zeros(0, complex),
            amplitudes=np.zeros((0, self.feeds.shape[1]), complex),
            sources=np.zeros(0, int),
            shift=imaginary_part(self.target.white),
            dt=self.dt,
        )
        trials = [self._refined(guess, _TRIAL_EVALUATIONS) for guess in self._guesses(fit)]
        finalists = sorted(trials, key=self._cost)[:_FINALISTS]
        best = min(map(self._refined, finalists), key=self._cost)
        return min([best, *map(self._refined, best.across_double_poles())], key=self._cost)

    def in_steps(self, oscillators: Oscillators, dt: float) -> Oscillators:
        """Return as many oscillators that respond in the same way, if met once in each step."""
        functions = oscillators.exponentials
        is_resolved = abs(self.omega) <= max(np.pi / dt, abs(self.omega).min())
        problem = replace(
            self,
            target=replace(functions, slope=-functions.missed_slope(dt)),
            omega=self.omega[is_resolved],
            times=dt * np.maximum(np.rint(self.times[is_resolved] / dt), 1),
            importance=self.importance[is_resolved],
            dt=dt,
        )
        # A faster oscillator would be aliased. A slower one with the same area takes its place.
        slowing = (1 + abs(oscillators.rates * dt / _FASTEST_IN_A_STEP) ** 4) ** -0.25
        guess = replace(
            oscillators,
            rates=oscillators.rates * slowing,
            amplitudes=oscillators.amplitudes * np.sqrt(slowing)[:, None],
            dt=dt,
        )
        found = problem._refined(guess)
        is_poor = slowing.min() < _MUCH_SLOWED and problem.error(found) > _STEP_SHARE * self.tol
        if is_poor and len(found.rates) <= _MOST_REFITTED:
            fresh = problem.extended(None)
            while len(fresh.rates) < len(found.rates):
                fresh = problem.extended(fresh)
            if sorted(fresh.sources) == sorted(found.sources):
                found = min(found, fresh, key=problem._cost)
        if oscillators.rates.real.max() * dt <= 1:
            return found
        # A bath takes its memory time to begin to act. If that is less than a step, only a weaker
        # first kick can make up for the delay.
        return problem._refined(replace(found, first_kick=_FIRST_KICK))

    @cached_property
    def _wanted(self) -> Complexes:
        return self.target.response(self.omega, self.times)

    @cached_property
    def _is_used(self) -> NDArray[np.bool_]:
        """Which of the functions C_uv play a part."""
        return np.asarray(self.importance.any(axis=0))

    @cached_property
    def _frequency(self) -> float:
        """A frequency of the system, which is the unit of the rates."""
        return float(np.sqrt(np.mean(abs(self.omega) ** 2)) + 1 / self.times.max())

    @cached_property
    def _amplitude(self) -> float:
        """An amplitude with which one oscillator responds about as strongly as the target."""
        rates = abs(self._wanted).max(axis=(1, 2)) / self.times
        return float(np.sqrt((rates * (self._frequency + 1 / self.times)).max()))

    def _misfit(self, oscillators: Oscillators) -> Complexes:
        functions = oscillators.exponentials
        response = functions.response(self.omega, self.times, self.dt, oscillators.first_kick)
        return np.asarray(((response - self._wanted) * self.importance)[:, self._is_used])

    def _cost(self, oscillators: Oscillators) -> float:
        return float(np.linalg.norm(self._misfit(oscillators)))

    def _guesses(self, oscillators: Oscillators) -> Iterator[Oscillators]:
        """Yield guesses with one more oscillator, on each source of noise that could drive it."""
        rng = np.random.default_rng(len(oscillators.rates))
        used = np.unique(oscillators.sources).tolist()
        # Sources that feed the same fields are alike until they are used.
        unused = {row.tobytes(): k for k, row in enumerate(self.feeds) if k not in used}
        rates = self._guessed_rates(oscillators)
        for source in [*used, *unused.values()]:
            for rate in rates:
                phases = np.exp(2j * np.pi * rng.random(self.feeds.shape[1]))
                size = _GUESS_AMPLITUDE * self._amplitude * np.sqrt(abs(rate) / self._frequency)
                amplitudes = size * phases * self.feeds[source]
                yield replace(
                    oscillators,
                    rates=np.append(oscillators.rates, rate * (1 + _GUESS_SCATTER * rng.random())),
                    amplitudes=np.vstack([oscillators.amplitudes, amplitudes]),
                    sources=np.append(oscillators.sources, source),
                )

    def _guessed_rates(self, oscillators: Oscillators) -> list[complex]:
        """Return rates at the worst transition, broad ones, and the next of the target's own."""
        worst = abs(self._misfit(oscillators)).max(axis=1).argmax()
        narrow = 1 / self.times[worst] + 1j * self.omega[worst].conjugate()
        guesses = [narrow, narrow.conjugate()]
        guesses += [self._frequency * complex(rate) for rate in _BROAD_GUESSES]
        if len(rates := self.target.rates):
            areas = abs(self.target.weights).max(axis=(1, 2)) / (abs(rates) + self._frequency)
            largest_first = rates[np.argsort(-areas)]
            following = largest_first[len(oscillators.rates) % len(rates)]
            guesses.append(following + _GUESS_DAMPING / self.times.max())
        return guesses

    def _refined(self, start: Oscillators, evaluations: int = _FINAL_EVALUATIONS) -> Oscillators:
        """Return the nearest minimum of the squared errors, by Levenberg and Marquardt."""
        descent = _Descent(self, start)
        found = least_squares(
            descent.residuals,
            descent.packed(start),
            descent.jacobian,
            method="lm",
            x_scale=1.0,
            ftol=_LEAST_GAIN,
            max_nfev=evaluations,
        )
        return descent.oscillators(found.x)


class _Descent:
    """A problem as least squares in real parameters of the order 1.

    The parameters are the logarithms of the decay rates, the frequencies, the real and the
    imaginary parts of the amplitudes, the level shifts, and what the first kick has more than 1.
    """

    def __init__(self, problem: FitProblem, start: Oscillators) -> None:
        self._problem = problem
        self._sources = start.sources
        self._is_free = problem.feeds[start.sources]
        self._fits_first_kick = start.first_kick != 1
        self._shift_unit = problem._amplitude**2 / problem._frequency
        self._ridge = _RIDGE * np.sqrt(len(problem.omega))

    def packed(self, oscillators: Oscillators) -> Reals:
        """Return the parameters of `oscillators`."""
        rates = oscillators.rates / self._problem._frequency
        amplitudes = oscillators.amplitudes[self._is_free] / self._problem._amplitude
        # A real square matrix holds a Hermitian one, in its symmetric and antisymmetric parts.
        square = (oscillators.shift.real + oscillators.shift.imag) / self._shift_unit
        shifts = square[self._problem._is_used]
        parts = [np.log(rates.real), rates.imag, amplitudes.real, amplitudes.imag, shifts]
        return np.concatenate([*parts, [oscillators.first_kick - 1]])

    def oscillators(self, parameters: Reals) -> Oscillators:
        """Return the oscillators with these `parameters`."""
        rates, amplitudes, shift = self._unpacked(parameters)
        first_kick = 1 + float(parameters[-1]) * self._fits_first_kick
        return Oscillators(rates, amplitudes, self._sources, shift, self._problem.dt, first_kick)

    def residuals(self, parameters: Reals) -> Reals:
        """Return the misfit in units of the tolerance, and a weak pull of all parameters to 0."""
        misfit = self._problem._misfit(self.oscillators(parameters)).ravel() / self._problem.tol
        return np.concatenate([misfit.real, misfit.imag, self._ridge * parameters])

    def jacobian(self, parameters: Reals) -> Reals:
        """Return the derivatives of `residuals`.

        The response is Σ_k η_k·kernel(λ_k) + it·shift. Only the kernel is costly, and by the chain
        rule two evaluations of it serve all parameters.
        """
        problem = self._problem
        count = len(parameters)
        nudges = _DIFFERENCE * np.eye(count)
        trials = np.vstack([parameters + nudges, parameters - nudges, parameters])
        rates, amplitudes, shifts = self._unpacked(trials)
        weights = exponential_weights(rates, amplitudes, self._sources, problem.dt)
        weights = weights[:, :, problem._is_used]

        def slopes(values: Complexes) -> Complexes:
            return np.asarray((values[:count] - values[count:-1]) / (2 * _DIFFERENCE))

        rate_nudges = _DIFFERENCE * (rates[-1].real + 1 / problem.times.max())
        grid = (problem.omega, problem.times, problem.dt)
        first_kick = self.oscillators(parameters).first_kick
        kernels = kernel(rates[-1], *grid, first_kick)
        nudged = kernel(rates[-1] + rate_nudges, *grid, first_kick)
        functions = np.column_stack([kernels, (nudged - kernels) / rate_nudges, problem.times])
        factors = [
            slopes(weights),
            slopes(rates)[:, :, None] * weights[-1],
            1j * slopes(shifts[:, problem._is_used])[:, None],
        ]
        rows = np.tensordot(functions, np.concatenate(factors, axis=1).transpose(1, 2, 0), 1)
        if self._fits_first_kick:
            stronger = kernel(rates[-1], *grid, first_kick + _DIFFERENCE)
            rows[..., -1] = (stronger - kernels) @ weights[-1] / _DIFFERENCE
        rows *= problem.importance[:, problem._is_used, None] / problem.tol
        rows = rows.reshape(-1, count)
        return np.vstack([rows.real, rows.imag, self._ridge * np.eye(count)])

    def _unpacked(self, parameters: Reals) -> tuple[Complexes, Complexes, Complexes]:
        """Return the rates, amplitudes and shifts of one row of parameters, or of many."""
        problem = self._problem
        batch = parameters.shape[:-1]
        count = len(self._sources)
        free = self._is_free.sum()
        ends = np.cumsum([count, count, free, free])
        log_decays, frequencies, real, imaginary, shifts = np.split(
            parameters[..., :-1], ends, axis=-1
        )
        decays = np.exp(log_decays.clip(*_LOG_DECAY_RANGE))
        rates = problem._frequency * (decays + 1j * frequencies)
        amplitudes = np.zeros(batch + self._is_free.shape, complex)
        amplitudes[..., self._is_free] = problem._amplitude * (real + 1j * imaginary)
        square = np.zeros(batch + problem._is_used.shape)
        square[..., problem._is_used] = self._shift_unit * shifts
        transposed = square.swapaxes(-1, -2)
        return rates, amplitudes, (square + transposed) / 2 + 0.5j * (square - transposed)
