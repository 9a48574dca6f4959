"""Correlation functions that are the Fourier integrals of a spectrum.

C(t) and K(z) have a quadrature each. That of C(t) must be right beside its peak. That of K(z) must
be right also where the spectrum is tiny, since a rate may depend on nothing else.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import expit

from dqme._support.checks import warn
from dqme.models.densities.arrays import Complexes, Reals, evaluate
from dqme.models.densities.cauchy import CauchyIntegral
from dqme.models.densities.correlations import SAME, SPIKE, Correlation
from dqme.models.densities.piecewise import Piecewise
from dqme.models.densities.shapes import NEAR_ZERO, SpectralDensity
from dqme.models.densities.survey import Survey, detailed_survey, survey

_THERMAL_EDGES = (3, 12, 48)  # of T from μ: at the last, the occupation is below round-off
_LEAST_POWER = 0.02  # of ω in J·coth(ω/2T)·ω, below which its integral counts as divergent
_INFRARED_CUT = 1e-12  # of the first panel, from where such an integral is taken
_INFRARED_DECADES = 30  # accuracies that each factor e below that cut may add, for a mere trace
_ROUGH = 1000  # accuracies by which the quadrature may miss without a warning
_MEDIAN = 0.499  # just off a half, where round-off would choose between two equal peaks
_MOST_BREAKPOINTS = 5000  # that end a panel each: a longer table is finer than its features
_FEATURE_ACCURACY = 1e-4  # at which a panel holds about one peak or one step
# Times over the inverse width: from before any change to beyond the slowest algebraic tail.
_PROBES = np.logspace(-12, 36, 289)
_DIVERGENT_PROBES = np.logspace(0, 18, 181)  # in units of the spike's duration


def bose_factors(omega: Reals, temperature: float) -> tuple[Reals, Reals]:
    """Return 1 + n and n at ω > 0, each right beside its own size."""
    with np.errstate(divide="ignore", over="ignore"):
        exponents = -omega / temperature
    emission = -1 / np.expm1(exponents)
    return emission, emission * np.exp(exponents)


def fermi_factors(omega: Reals, temperature: float) -> tuple[Reals, Reals]:
    """Return 1 − f and f at the energies ω from μ, each right beside its own size."""
    if temperature == 0:
        return np.heaviside(omega, 0.5), np.heaviside(-omega, 0.5)
    with np.errstate(over="ignore"):
        return expit(omega / temperature), expit(-omega / temperature)


def _finite(values: Any) -> Reals:
    """Return 0 at the points that the survey found harmless."""
    return np.where(np.isfinite(values), values, 0.0)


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
        self.is_paired = mu is None and not is_rotating
        self.is_data = density._is_data
        self.is_flat = density._flat_height > 0
        self.density = density
        self.temperature = temperature
        self.mu = mu or 0.0
        self._is_bose = mu is None
        self._sides = (1,) if self._is_bose else (1, -1)
        self._bulk = survey(density, density.breakpoints, {0.0, self.mu}, self._sides, accuracy)
        if not len(self._bulk.edges):
            raise ValueError(
                f"`J` must have some weight{' at ω > 0' * self._is_bose}, but is zero or not "
                "finite at every frequency tried: give a very narrow band as a table"
            )
        self._edges = self._with_thermal_edges(self._bulk.edges)
        self._integrate(accuracy)
        self._find_scales()

    def _with_thermal_edges(self, edges: Reals) -> Reals:
        thermal = self.mu + self.temperature * np.outer(self._sides, _THERMAL_EDGES).ravel()
        return np.union1d(edges, np.clip(thermal, edges[0], edges[-1]))

    def _integrate(self, accuracy: float) -> None:
        """Resolve the integrands of C(t), or refuse a J for which it does not exist."""
        edges = self._edges
        # J(0) > 0 makes C infinite, but may be a mere trace, like the tail of a Gaussian peak.
        is_infrared = self._is_bose and self._low_power() + (self.temperature == 0) < _LEAST_POWER
        if is_infrared:
            edges[0] = _INFRARED_CUT * edges[1]
        self._infrared_cut = edges[0] if is_infrared else 0.0
        self._panels = Piecewise(self._integrands, edges, accuracy)
        trace = _INFRARED_DECADES * accuracy * self._panels.weights.sum()
        if is_infrared and edges[0] * self._integrands(edges[:1]).max() > trace:
            raise ValueError(
                f"`J` of a bosonic bath must vanish at ω = 0, but goes as ω^{self._low_power():.2g}"
                ", for which C(t) is infinite"
            )
        if self._panels.unresolved > _ROUGH * accuracy:
            warn(
                "`J` is too rough or too singular to be integrated to better than "
                f"{self._panels.unresolved:.1g}, which the stated error leaves out"
            )

    def _find_scales(self) -> None:
        """Take the centre and the width of the spectrum from the medians of its weight."""
        self.breakpoints = self._panels.centres
        tail = self._bulk.tail
        weights = self._panels.weights
        median = partial(np.quantile, q=_MEDIAN, weights=weights, method="inverted_cdf")
        if not self.is_paired:
            self.carrier = self.mu if tail else float(median(self.breakpoints))
        self.divergent = tail > 0
        if self.divergent:
            self.scale = tail
            self.probes = SPIKE / tail * _DIVERGENT_PROBES
        else:
            distances = np.abs(self.breakpoints - self.carrier)
            self.scale = float(median(distances)) or np.ptp(self._edges)
            self.probes = np.append(0, _PROBES / self.scale)

    @property
    def structure(self) -> tuple[float, float]:
        """The centre and the width of the spectrum, leaving out the cutoff of a flat band."""
        if height := self.density._flat_height:
            return self.mu, max(height, self.temperature)
        return super().structure

    def _low_power(self) -> float:
        """Return s, where J goes as ω^s at the lowest frequencies."""
        lower, upper = np.abs(_finite(self.density(NEAR_ZERO * np.array([1, 10]))))
        return round(float(np.log10(upper / lower)), 6) if lower and upper else np.inf

    def _densities(self, omega: Reals) -> Reals:
        """Return J as a column. For bosons a negative ω stands for absorption at |ω|."""
        return _finite(self.density(np.abs(omega) if self._is_bose else omega))[:, None]

    def _step(self, omega: Reals) -> Reals:
        """Return tanh((ω − μ)/2T)."""
        if self.temperature == 0:
            return np.sign(omega - self.mu)
        with np.errstate(over="ignore"):
            return np.tanh((omega - self.mu) / (2 * self.temperature))

    def _integrands(self, omega: Reals) -> Reals:
        """Return the factors of e^(−iωt) in C, or if paired those of cos ωt and of −i sin ωt."""
        step = self._step(omega)
        if self.is_paired:
            factors = [1 / step, np.ones_like(step)]
        elif self._is_bose:
            factors = [(1 / step + 1) / 2, (1 / step - 1) / 2]
        else:
            factors = [(1 + step) / 2, (1 - step) / 2]
        densities = self._densities(omega)
        return np.hstack([factor[:, None] * densities for factor in factors]) / np.pi

    def __call__(self, times: Reals) -> Complexes:
        """Return the columns at these times."""
        values = self._panels.fourier(times)
        if not self.is_paired:
            return values
        even, odd = np.hsplit(values, 2)
        return np.asarray(even.real + 1j * odd.imag)

    def rough_spectrum(self, omega: Reals) -> Reals:
        """Return the spectrum from the integrands of C(t), in whose tails digits cancel."""
        if not self._is_bose:
            return 2 * np.pi * self._integrands(omega)
        integrands = self._integrands(np.maximum(np.abs(omega), NEAR_ZERO))
        if not self.is_paired:
            return 2 * np.pi * integrands * (omega > 0)[:, None]
        even, odd = np.hsplit(integrands, 2)
        return np.asarray(np.pi * (even + np.sign(omega)[:, None] * odd))

    def spectrum(self, omega: Reals) -> Reals:
        """Return 2J(1 + n) and 2Jn, which if paired lie at ω and −ω, or 2J(1 − f) and 2Jf."""
        if not self._is_bose:
            factors = fermi_factors(omega - self.mu, self.temperature)
        else:
            omega = np.where(omega == 0, NEAR_ZERO, omega)
            emission, absorption = bose_factors(np.abs(omega), self.temperature)
            factors = emission * (omega > 0), absorption * (omega > 0)
            if self.is_paired:
                factor = np.where(omega > 0, emission, absorption)
                return np.asarray(2 * factor[:, None] * self._densities(omega))
        densities = self._densities(omega)
        return 2 * np.hstack([factor[:, None] * densities for factor in factors])

    @cached_property
    def _details(self) -> Survey:
        return detailed_survey(self.density, self._bulk, {0.0, self.mu}, self._sides)

    @cached_property
    def _cauchy(self) -> CauchyIntegral:
        edges = self._details.edges
        breakpoints = self.density.breakpoints
        breakpoints = breakpoints[:: 1 + len(breakpoints) // _MOST_BREAKPOINTS]
        edges = np.union1d(edges, np.clip(breakpoints, edges[0], edges[-1]))
        edges = np.union1d(self._with_thermal_edges(edges), [self._infrared_cut])
        if self.is_paired:
            edges = np.union1d(edges, -edges)

        def spectrum(omega: Reals) -> Reals:
            return self.spectrum(omega) * (np.abs(omega) >= self._infrared_cut)[:, None]

        return CauchyIntegral(spectrum, edges, self.scale)

    def transform(self, z: Complexes) -> Complexes:
        """Return K(z) = (i/2π) ∫ S(ω)/(z − ω) dω of each column, whose real part tends to S/2."""
        values = 0.5j / np.pi * self._cauchy(z)
        if (is_real := z.imag == 0).any():
            values.real[is_real] = self.spectrum(z.real[is_real]) / 2
        return values

    def features(self) -> tuple[Reals, Reals]:
        """Return frequencies that cover the spectrum, and the scale on which it changes at each."""
        edges = np.union1d(self._edges, self._details.peaks)
        coarse = Piecewise(self._integrands, edges, _FEATURE_ACCURACY, locally=True)
        order = np.argsort(coarse.centres)
        centres = coarse.centres[order]
        halves = np.pad(coarse.halves[order], 1)
        # A panel may be narrow only because two of the first edges happened to be close.
        scales = np.maximum.reduce([halves[:-2], 2 * halves[1:-1], halves[2:]]) / 4
        if self.is_paired:
            return np.append(centres, -centres), np.tile(scales, 2)
        return centres, scales

    @property
    def noise(self) -> float:
        """The scatter of a table or the round-off of a formula, relative to the peak."""
        return max(self.density._noise, self._cauchy.noise)

    def equals(self, other: Correlation) -> bool:
        """Return whether both spectra agree at the nodes of both quadratures."""
        if not isinstance(other, ThermalCorrelation) or self.is_paired != other.is_paired:
            return False
        omega = np.append(self._cauchy.nodes, other._cauchy.nodes)
        ours = self.spectrum(omega)
        theirs = other.spectrum(omega)
        tiny = float(np.finfo(float).tiny)
        return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=SAME, atol=tiny)


def _folded(spectrum: Callable[[Reals], Reals], omega: Reals) -> Reals:
    """Return the integrands of cos ωt and of −i sin ωt in C(t), from a spectrum on both sides."""
    emission = spectrum(omega)
    absorption = spectrum(-omega)
    return np.hstack([emission + absorption, emission - absorption]) / (2 * np.pi)


class NoiseCorrelation(ThermalCorrelation):
    """C(t) = (1/2π) ∫ S(ω) e^(−iωt) dω over |ω| ≤ `highest`, with or without detailed balance."""

    def __init__(self, spectrum: Callable[[Any], Any], highest: float, accuracy: float) -> None:
        self._given = spectrum
        self._highest = highest
        super().__init__(SpectralDensity(self._both_sides), 0.0, None, accuracy)

    def spectrum(self, omega: Reals) -> Reals:
        """Return S as a column."""
        values = evaluate(self._given, np.clip(omega, -self._highest, self._highest)).real
        return np.asarray(_finite(values) * (np.abs(omega) <= self._highest))[..., None]

    def _both_sides(self, omega: Any) -> Any:
        omega = np.asarray(omega)
        return (self.spectrum(omega) + self.spectrum(-omega))[..., 0]

    def _integrands(self, omega: Reals) -> Reals:
        return _folded(self.spectrum, omega)


class StackedCorrelation(ThermalCorrelation):
    """The correlation functions of several spectral densities in one equilibrium, as columns.

    Args:
        densities: The spectral densities.
        temperature: The temperature.
        accuracy: The relative error allowed to the quadrature of C(t).
        mu: The chemical potential, or None for bosons.
        absorbing: For bosons, the densities that multiply n, if they differ from those that
            multiply 1 + n, as they do for a complex matrix J.
    """

    def __init__(
        self,
        densities: Sequence[SpectralDensity],
        temperature: float,
        accuracy: float,
        mu: float | None = None,
        absorbing: Sequence[SpectralDensity] = (),
    ) -> None:
        self._emitting = densities
        self._absorbing = absorbing
        total = sum([*densities[1:], *absorbing], densities[0])
        super().__init__(total, temperature, mu, accuracy)

    def _densities(self, omega: Reals) -> Reals:
        points = np.abs(omega) if self._is_bose else omega
        values = np.column_stack([J(points) for J in self._emitting])
        if self._absorbing and (is_negative := omega < 0).any():
            values[is_negative] = np.column_stack([J(-omega[is_negative]) for J in self._absorbing])
        return _finite(values)

    def _integrands(self, omega: Reals) -> Reals:
        if self._absorbing:
            return _folded(self.spectrum, omega)
        if not self.is_paired:
            return super()._integrands(omega)
        values = self._densities(omega) / np.pi
        return np.hstack([values / self._step(omega)[:, None], values])
