"""The true correlation function of a bath, which decompositions are fitted to and judged by."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dqme._support.checks import warn
from dqme.models.densities.arrays import Complexes, Reals, evaluate
from dqme.models.densities.fourier import FourierIntegral
from dqme.models.densities.piecewise import Piecewise
from dqme.models.densities.shapes import SpectralDensity
from dqme.models.densities.survey import survey

#: A divergent C(t) is followed from t₀ = SPIKE/ω_c, with ω_c the onset of the 1/ω tail of J.
SPIKE = 0.01


class Correlation(ABC):
    """Functions of time that are to share one set of decay rates, as columns of an array.

    Bosons have the one column C(t). Fermions have C⁻(t) and C⁺(t)*, since γ⁺ = γ⁻*.

    Attributes:
        bosonic: Whether the rates must be real or come in conjugate pairs.
        probes: Ascending times that cover every scale of C. The error counts from the first.
        divergent: Whether C(0) is infinite.
        end: The time beyond which C is unknown.
        carrier: The frequency that the spectrum is centred on.
        landmarks: Frequencies at which the spectrum has structure.
        scale: About the width of the spectrum.
    """

    bosonic: bool
    probes: Reals
    scale: float
    divergent = False
    end = np.inf
    carrier = 0.0
    landmarks: Reals = np.empty(0)

    @abstractmethod
    def __call__(self, times: Reals) -> Complexes:
        """Return the columns at these times."""

    @abstractmethod
    def spectrum(self, omega: Reals) -> Reals:
        """Return the noise spectrum S(ω) = 2 Re ∫₀^∞ C(t) e^(iωt) dt of each column."""

    @abstractmethod
    def transform(self, z: Complexes) -> Complexes:
        """Return K(z) = ∫₀^∞ C(t) e^(izt) dt of each column, for Im z > 0."""


class ThermalCorrelation(Correlation):
    """The correlation function of a spectral density in equilibrium; `mu` is None for bosons.

    Bosons in the rotating-wave approximation have two columns, as fermions do.
    """

    def __init__(
        self,
        density: SpectralDensity,
        temperature: float,
        mu: float | None,
        accuracy: float,
        is_rotating: bool = False,
    ) -> None:
        self.bosonic, self._is_bose = mu is None and not is_rotating, mu is None
        self.density = density
        self.temperature, self.mu = temperature, mu or 0.0
        sides = (1,) if self._is_bose else (1, -1)
        found = survey(density, density.landmarks, {0.0, self.mu}, sides, accuracy)
        if not len(found.edges):
            raise ValueError(
                f"`J` must have some weight{' at ω > 0' * self._is_bose}, but is zero or not "
                "finite at every frequency tried: give a very narrow band as a table"
            )
        thermal = self.mu + temperature * np.outer(sides, [3, 12, 48]).ravel()
        edges = np.union1d(found.edges, np.clip(thermal, found.edges[0], found.edges[-1]))
        # J(0) > 0 makes C infinite, but may be a mere trace, like the tail of a Gaussian peak.
        infrared = self._is_bose and self._low_power() + (temperature == 0) < 0.02
        if infrared:
            edges[0] = 1e-12 * edges[1]
        self._edges = edges
        self._fourier = FourierIntegral(self._integrands, edges, accuracy)
        if (
            infrared
            and edges[0] * self._integrands(edges[:1]).max()
            > 30 * accuracy * self._fourier.weights.sum()
        ):
            raise ValueError(
                f"`J` of a bosonic bath must vanish at ω = 0, but goes as ω^{self._low_power():.2g}"
                ", for which C(t) is infinite"
            )
        if self._fourier.unresolved > 1000 * accuracy:
            warn(
                "`J` is too rough or too singular to be integrated to better than "
                f"{self._fourier.unresolved:.1g}, which the stated error leaves out"
            )

        self.landmarks, weights = self._fourier.centres, self._fourier.weights
        if not self.bosonic:
            self.carrier = self.mu if found.tail else _median(self.landmarks, weights)
        self.divergent = found.tail > 0
        if self.divergent:
            self.scale = found.tail
            self.probes = SPIKE / found.tail * np.logspace(0, 18, 181)
        else:
            width = _median(np.abs(self.landmarks - self.carrier), weights) or np.ptp(edges)
            self.scale, self.probes = width, np.append(0, np.logspace(-12, 36, 289) / width)

    def _finite_density(self, omega: Reals) -> Reals:
        """Return J, and 0 at the points that the survey found harmless."""
        return np.asarray(np.nan_to_num(self.density(omega), posinf=0, neginf=0))

    def _low_power(self) -> float:
        """Return s, where J goes as ω^s at the lowest frequencies."""
        lower, upper = np.abs(self._finite_density(np.array([1e-40, 1e-39])))
        return round(float(np.log10(upper / lower)), 6) if lower and upper else np.inf

    def _step(self, omega: Reals) -> Reals:
        """Return tanh((ω − μ)/2T)."""
        if self.temperature == 0:
            return np.sign(omega - self.mu)
        return np.tanh((omega - self.mu) / (2 * self.temperature))

    def _integrands(self, omega: Reals) -> Reals:
        step = self._step(omega)
        if self.bosonic:
            factors = [1 / step, np.ones_like(step)]
        elif self._is_bose:
            factors = [(1 / step + 1) / 2, (1 / step - 1) / 2]
        else:
            factors = [(1 + step) / 2, (1 - step) / 2]
        return np.asarray(np.column_stack(factors) * self._finite_density(omega)[:, None] / np.pi)

    def __call__(self, times: Reals) -> Complexes:
        """Return the columns at these times."""
        values = self._fourier(times)
        if not self.bosonic:
            return values
        even, odd = np.hsplit(values, 2)
        return np.asarray(even.real + 1j * odd.imag)

    def spectrum(self, omega: Reals) -> Reals:
        """Return 2J(ω)(1 + n(ω)) with J odd, or 2J f⁻ and 2J f⁺."""
        if not self._is_bose:
            return 2 * np.pi * self._integrands(omega)
        if not self.bosonic:
            return 2 * np.pi * self._integrands(np.maximum(omega, 1e-40)) * (omega > 0)[:, None]
        even, odd = np.hsplit(self._integrands(np.maximum(np.abs(omega), 1e-40)), 2)
        return np.asarray(np.pi * (even + np.sign(omega)[:, None] * odd))

    @cached_property
    def _panels(self) -> Piecewise:
        """The spectrum, right also where it is tiny. With one column it is folded onto ω > 0."""
        knots = self.density.landmarks[:: 1 + len(self.density.landmarks) // 5000]
        edges = np.union1d(self._edges, np.clip(knots, self._edges[0], self._edges[-1]))
        return Piecewise(self._integrands, edges, 1e-9, locally=True)

    def features(self) -> tuple[Reals, Reals]:
        """Return frequencies that cover the spectrum, and the scale on which it changes at each."""
        coarse = Piecewise(self._integrands, self._edges, 1e-4, locally=True)
        order = np.argsort(coarse.centres)
        centres, halves = coarse.centres[order], np.pad(coarse.halves[order], 1)
        # A panel may be narrow only because two of the first edges happened to be close.
        scales = np.maximum.reduce([halves[:-2], 2 * halves[1:-1], halves[2:]]) / 4
        if self.bosonic:
            return np.append(centres, -centres), np.tile(scales, 2)
        return centres, scales

    def transform(self, z: Complexes) -> Complexes:
        """Return K(z) = (i/2π) ∫ S(ω)/(z − ω) dω of each column."""
        if not self.bosonic:
            return 1j * self._panels.cauchy(z)
        above, below = np.split(self._panels.cauchy(np.concatenate([z, -z])), 2)
        even, odd = np.hsplit(above - below, 2)[0], np.hsplit(above + below, 2)[1]
        return np.asarray(0.5j * (even + odd))


class GivenCorrelation(Correlation):
    """A correlation function from the user: C for bosons, or C⁻ and C⁺ for fermions.

    Args:
        functions: The functions of time.
        knots: For tables, the times at which they are known.
    """

    def __init__(
        self, functions: Sequence[Callable[[Any], Any]], knots: Reals | None = None
    ) -> None:
        self._functions, self.bosonic = functions, len(functions) == 1
        if knots is None:
            self.probes = self._march()
        else:
            self.end = knots[-1]
            # Of a huge table the start is checked in full, and the rest in strides.
            self.probes = np.union1d(knots[:5000], knots[:: -(len(knots) // 10_000 + 1)])
        values = self(self.probes)
        has_changed = np.abs(values - values[0]).max(axis=1) > 0.5 * np.abs(values).max()
        self.scale = 1 / self.probes[has_changed.argmax() or -1]

    @classmethod
    def tabulated(cls, times: Reals, values: Complexes) -> "GivenCorrelation":
        """Interpolate ascending times and their columns by cubic splines."""
        from scipy.interpolate import make_interp_spline

        if times[-1] <= 0 or times[0] > max(1.01 * (times[1] - times[0]), 1e-3 * times[-1]):
            raise ValueError(
                f"a table of C(t) must start at t = 0, but runs from {times[0]:g} to {times[-1]:g}"
            )
        if not values[times >= 0].any():
            raise ValueError("a table of C(t) must not be zero throughout, but is")
        # C(t) may have a kink at 0, across which a spline would ring.
        first = min(np.searchsorted(times, 0, side="right") - (times[0] <= 0), len(times) - 2)
        times, values = times[first:], values[first:]
        splines = [
            make_interp_spline(times, column, k=min(3, len(times) - 1)) for column in values.T
        ]
        return cls(splines, np.maximum(times, 0))

    def _raw(self, times: Reals) -> Complexes:
        values = np.column_stack([evaluate(function, times) for function in self._functions])
        values[:, 1:] = values[:, 1:].conj()
        return values

    def __call__(self, times: Reals) -> Complexes:
        """Return the columns at these times."""
        values = self._raw(np.maximum(times, 1e-40))  # a formula may be 0/0 at t = 0
        broken = np.argwhere(~np.isfinite(values))
        if len(broken):
            row, column = broken[0]
            raise ValueError(
                f"`C` must be finite, but C({times[row]:.4g}) is {values[row, column]}"
            )
        return values

    def _march(self) -> Reals:
        """Find the time at which C first changes, then go on until it has long stayed small."""
        initial = self(np.zeros(1))
        peak = np.abs(initial).max()
        if peak == 0:
            raise ValueError("`C` must not vanish at t = 0, where it is ⟨F²⟩, but does")
        for scale in np.logspace(-39, 40, 80):
            if np.abs(self(np.array([scale])) - initial).max() > 0.05 * peak:
                break
        else:
            raise ValueError("`C` must decay, but is constant")
        if scale < 1e-33:
            raise ValueError(
                "`C` must be finite and not zero at t = 0, but is not: "
                "for a bath whose C(0) diverges, give the spectral density"
            )
        probes, quiet = [np.zeros(1), scale * np.logspace(-12, -1, 110, endpoint=False)], 0
        for decade in range(-1, 14):
            times = scale * np.logspace(decade, decade + 1, 400, endpoint=False)
            sizes = np.abs(self._raw(times)).max(axis=1)
            finite = np.logical_and.accumulate(np.isfinite(sizes))
            probes.append(times[finite])
            peak = sizes[finite].max(initial=peak)
            quiet = quiet + 1 if sizes[finite].max(initial=0) < 1e-11 * peak else 0
            if quiet == 2 or not finite.all():  # a formula may overflow once it has decayed
                break
        times = np.concatenate(probes)
        late = np.abs(self(times[-20:])).max()
        if late > 0.01 * peak:
            raise ValueError(f"`C` must decay, but |C| is still {late:.3g} at t = {times[-1]:.3g}")
        return times

    @cached_property
    def _fourier(self) -> FourierIntegral:
        sizes = np.abs(self(self.probes)).max(axis=1)
        times = self.probes[: np.flatnonzero(sizes > 1e-7 * sizes.max())[-1] + 2]
        edges = np.append(times[: -1 : max(len(times) // 200, 1)], times[-1])
        return FourierIntegral(self, edges, 1e-7)

    def spectrum(self, omega: Reals) -> Reals:
        """Return the noise spectrum of each column."""
        return 2 * self._fourier(-omega).real

    @cached_property
    def _panels(self) -> Piecewise:
        sizes = np.abs(self(self.probes)).max(axis=1)
        times = self.probes[: np.flatnonzero(sizes > 1e-12 * sizes.max())[-1] + 2]
        edges = np.union1d(times[:: max(len(times) // 100, 1)], [0, times[-1]])
        return Piecewise(self, edges, 1e-9)

    def transform(self, z: Complexes) -> Complexes:
        """Return K(z) of each column, from the times at which C is known."""
        return self._panels.laplace(z)


def _median(values: Reals, weights: Reals) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(total, 0.499 * total[-1])])
