"""Fitting correlation functions with a form that is physical whatever its parameters are.

White noise enters through a port and drives oscillators x_k with the complex rates λ_k. The fields
F_u = Σ c_ku x_k then have C_uv(t) = Σ_kl c_ku P_kl c*_lv e^(−λ_k t), with P_kl = ⟨x_k x_l†⟩. Their
spectrum is the square of a rational function, and every positive rational spectrum is of this kind.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.pseudomodes.response import Exponentials, Frequencies, imaginary_part, kernel

_DIFFERENCE = 1e-6
_RIDGE = 3e-4  # of the tolerance: keeps poles apart, and those that do not matter finite
_TRIAL_EVALUATIONS = 25
_FINAL_EVALUATIONS = 250
_FASTEST_IN_A_STEP = 2.5


@dataclass(frozen=True, eq=False)
class Oscillators:
    """The parameters of a fit.

    Attributes:
        rates: The rates λ_k.
        amplitudes: The amplitudes c, indexed [k, u].
        ports: The port that drives each oscillator.
        shift: A Hermitian matrix of level shifts, which stands for far parts of the spectrum.
        dt: The step at whose multiples the fields are meant, or 0 for continuous time.
    """

    rates: Complexes
    amplitudes: Complexes
    ports: NDArray[np.int64]
    shift: Complexes
    dt: float = 0.0

    @property
    def exponentials(self) -> Exponentials:
        """The correlation functions."""
        weights = _weights(self.rates, self.amplitudes, self.ports, self.dt)
        return Exponentials(self.rates, weights, 1j * self.shift)


def decay_sum(rates: Complexes, dt: float) -> Complexes:
    """Return ∫₀^∞ e^(−(λ_k + λ_l*)t) dt, or the sum over steps that stands for it."""
    both = rates[..., :, None] + rates[..., None, :].conj()
    return np.asarray(-dt / np.expm1(-both * dt) if dt else 1 / both)


def noise_strength(rates: Complexes, dt: float) -> Reals:
    """Return the amplitudes of the white noise that give each oscillator the variance 1."""
    return np.asarray(np.diagonal(decay_sum(rates, dt), axis1=-2, axis2=-1).real ** -0.5)


def _weights(
    rates: Complexes, amplitudes: Complexes, ports: NDArray[np.int64], dt: float
) -> Complexes:
    driven = amplitudes * noise_strength(rates, dt)[..., None]
    partners = (decay_sum(rates, dt) * (ports[:, None] == ports)) @ driven.conj()
    return np.asarray(driven[..., :, None] * partners[..., None, :])


@dataclass(frozen=True, eq=False)
class FitProblem:
    """Correlation functions to match, and how much each transition and time matters.

    Attributes:
        target: The correlation functions.
        omega, times: The pairs at which their response is compared.
        importance: The error in the system that a unit error of the response makes, indexed
            [pair, u, v]. Functions that play no part have 0.
        reach: Which fields each port may feed, indexed [port, u].
        tol: The error that is aimed for.
        dt: The step of the fitted form, or 0.
    """

    target: Exponentials
    omega: Frequencies
    times: Reals
    importance: Reals
    reach: NDArray[np.bool_]
    tol: float
    dt: float = 0.0

    def error(self, poles: Oscillators) -> float:
        """Return the largest error that `poles` makes in any transition at any time."""
        return float(abs(self._misfit(poles)).max())

    def fits(self) -> Iterator[Oscillators]:
        """Yield the best fit with one oscillator, with two, and so on."""
        empty = np.zeros((0, self.reach.shape[1]), complex)
        shift = imaginary_part(self.target.white)
        best = Oscillators(empty[:, 0], empty, np.zeros(0, int), shift, self.dt)
        rng = np.random.default_rng(0)
        while True:
            trials = [self._refined(start, _TRIAL_EVALUATIONS) for start in self._grown(best, rng)]
            leaders = sorted(trials, key=self._cost)[:2]
            best = min((self._refined(x, _FINAL_EVALUATIONS) for x in leaders), key=self._cost)
            others = [self._refined(x, _FINAL_EVALUATIONS) for x in _across_double_poles(best)]
            best = min([best, *others], key=self._cost)
            yield best

    def in_steps(self, poles: Oscillators, dt: float) -> Oscillators:
        """Return as many oscillators that, met once in each step `dt`, respond as `poles` do."""
        resolved = abs(self.omega) * dt <= max(np.pi, abs(self.omega).min() * dt)
        problem = replace(
            self,
            target=replace(poles.exponentials, slope=-poles.exponentials.missed_slope(dt)),
            omega=self.omega[resolved],
            times=dt * np.maximum(np.rint(self.times[resolved] / dt), 1),
            importance=self.importance[resolved],
            dt=dt,
        )
        # A faster oscillator would be aliased. A slower one with the same area takes its place.
        slowing = (1 + abs(poles.rates * dt / _FASTEST_IN_A_STEP) ** 4) ** -0.25
        amplitudes = poles.amplitudes * np.sqrt(slowing)[:, None]
        start = Oscillators(poles.rates * slowing, amplitudes, poles.ports, poles.shift, dt)
        found = [problem._refined(start, _FINAL_EVALUATIONS)]
        if slowing.min() < 0.9 and problem.error(found[0]) > self.tol / 4:
            found.append(next(x for x in problem.fits() if len(x.rates) == len(poles.rates)))
            found = [x for x in found if sorted(x.ports) == sorted(poles.ports)]
        return min(found, key=problem._cost)

    @cached_property
    def _wanted(self) -> Complexes:
        return self.target.response(self.omega, self.times)

    @cached_property
    def _columns(self) -> NDArray[np.bool_]:
        return np.asarray(self.importance.any(axis=0))

    @cached_property
    def _unit(self) -> float:
        """A frequency of the system, in which the parameters are of order 1."""
        return float(np.sqrt(np.mean(abs(self.omega) ** 2)) + 1 / self.times.max())

    @cached_property
    def _size(self) -> float:
        """An amplitude with which one oscillator responds about as strongly as the target."""
        response = abs(self._wanted).max(axis=(1, 2)) * (self._unit + 1 / self.times) / self.times
        return float(np.sqrt(response.max()))

    def _misfit(self, poles: Oscillators) -> Complexes:
        response = poles.exponentials.response(self.omega, self.times, self.dt)
        return np.asarray(((response - self._wanted) * self.importance)[:, self._columns])

    def _cost(self, poles: Oscillators) -> float:
        return float(np.linalg.norm(self._misfit(poles)))

    def _grown(self, poles: Oscillators, rng: np.random.Generator) -> Iterator[Oscillators]:
        """Yield guesses with one more oscillator: at the worst transition, broad, and fast."""
        worst = abs(self._misfit(poles)).max(axis=1).argmax()
        narrow = 1 / self.times[worst] + 1j * self.omega[worst].conjugate()
        unit = self._unit
        guesses = [narrow, narrow.conjugate(), unit * (1 + 1j), unit * (1 - 1j), 5 * unit + 0j]
        if len(self.target.rates):
            weight = abs(self.target.weights).max(axis=(1, 2)) / (abs(self.target.rates) + unit)
            rank = np.argsort(-weight)
            pole = self.target.rates[rank[len(poles.rates) % len(rank)]]
            guesses.append(pole + 0.01 / self.times.max())
        # Ports with the same reach are alike until they are used.
        fresh = {self.reach[p].tobytes(): p for p in range(len(self.reach)) if p not in poles.ports}
        for port in [*np.unique(poles.ports), *fresh.values()]:
            for rate in guesses:
                phases = np.exp(2j * np.pi * rng.random(self.reach.shape[1]))
                amplitude = 0.3 * self._size * np.sqrt(abs(rate) / unit) * phases * self.reach[port]
                yield replace(
                    poles,
                    rates=np.append(poles.rates, rate * (1 + 0.1 * rng.random())),
                    amplitudes=np.vstack([poles.amplitudes, amplitude]),
                    ports=np.append(poles.ports, port),
                )

    def _refined(self, start: Oscillators, evaluations: int) -> Oscillators:
        """Return the nearest minimum of the squared errors, by Levenberg and Marquardt."""
        count = len(start.rates)
        ports = start.ports
        columns = self._columns
        unit = self._unit
        free = self.reach[ports]
        importance = self.importance[:, columns]
        shift_unit = self._size**2 / unit

        def unpacked(x: Reals) -> tuple[Complexes, Complexes, Complexes]:
            decay, frequency, real, imaginary, levels = np.split(
                x, np.cumsum([count, count, free.sum(), free.sum()]), axis=-1
            )
            amplitudes = np.zeros(x.shape[:-1] + free.shape, complex)
            amplitudes[..., free] = self._size * (real + 1j * imaginary)
            # A real square matrix holds a Hermitian one, in its even and its odd part.
            square = np.zeros(x.shape[:-1] + columns.shape, complex)
            square[..., columns] = shift_unit * levels
            shift = ((1 + 1j) * square + (1 - 1j) * square.swapaxes(-1, -2)) / 2
            return unit * (np.exp(decay.clip(-25, 20)) + 1j * frequency), amplitudes, shift

        def poles_at(x: Reals) -> Oscillators:
            rates, amplitudes, shift = unpacked(x)
            return Oscillators(rates, amplitudes, ports, shift, self.dt)

        scaled = start.amplitudes[free] / self._size
        decay = np.log(start.rates.real / unit)
        frequency = start.rates.imag / unit
        levels = (start.shift.real + start.shift.imag)[columns] / shift_unit
        first = np.concatenate([decay, frequency, scaled.real, scaled.imag, levels])
        ridge = _RIDGE * self.tol * np.sqrt(len(self.omega)) * np.eye(len(first))

        def residuals(x: Reals) -> Reals:
            misfit = self._misfit(poles_at(x)).ravel()
            return np.concatenate([misfit.real, misfit.imag, ridge @ x]) / self.tol

        def jacobian(x: Reals) -> Reals:
            # Two evaluations of the kernel serve all parameters, where SciPy's would take one each.
            steps = _DIFFERENCE * np.eye(len(x))
            rates, amplitudes, shifts = unpacked(np.vstack([x + steps, x - steps, x]))
            weights = _weights(rates, amplitudes, ports, self.dt)[:, columns[None].repeat(count, 0)]
            weights = weights.reshape(len(rates), count, -1)
            d_rates, d_weights, d_shifts = (
                (values[: len(x)] - values[len(x) : -1]) / (2 * _DIFFERENCE)
                for values in (rates, weights, shifts[:, columns])
            )
            nudge = _DIFFERENCE * (rates[-1].real + 1 / self.times.max())
            here, above = (
                kernel(rates[-1] + change, self.omega, self.times, self.dt) for change in (0, nudge)
            )
            slopes = np.concatenate(
                [d_weights, d_rates[:, :, None] * weights[-1], 1j * d_shifts[:, None]], axis=1
            )
            basis = np.column_stack([here, (above - here) / nudge, self.times])
            rows = np.tensordot(basis, slopes.transpose(1, 2, 0), 1) * importance[:, :, None]
            rows = rows.reshape(-1, len(x))
            return np.asarray(np.vstack([rows.real, rows.imag, ridge]) / self.tol)

        found = least_squares(
            residuals, first, jacobian, method="lm", x_scale=1.0, ftol=1e-7, max_nfev=evaluations
        )
        return poles_at(found.x)


def _across_double_poles(poles: Oscillators) -> Iterator[Oscillators]:
    """Yield nearly the same spectrum, with two close rates turned by 90° about their mean.

    Amplitudes diverge where two rates meet, so a descent cannot pass from a real pair to a
    complex one, although the spectrum changes smoothly on the way.
    """
    residues = poles.amplitudes * noise_strength(poles.rates, poles.dt)[:, None]
    for pair in map(list, combinations(range(len(poles.rates)), 2)):
        old = poles.rates[pair]
        if np.ptp(poles.ports[pair]) or not 0 < abs(old[0] - old[1]) < 1.2 * old.mean().real:
            continue
        rates = poles.rates.copy()
        turned = residues.copy()
        rates[pair] = new = old.mean() + 1j * (old - old.mean())
        # The pair keeps the numerator of r₁/(λ₁ + s) + r₂/(λ₂ + s).
        slope = residues[pair].sum(axis=0)
        constant = old[::-1] @ residues[pair]
        turned[pair] = (constant - np.outer(new, slope)) / (new[::-1] - new)[:, None]
        amplitudes = turned / noise_strength(rates, poles.dt)[:, None]
        yield replace(poles, rates=rates, amplitudes=amplitudes)
