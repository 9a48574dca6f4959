"""Guesses of decay rates for a fit in time: by ESPRIT from C(t), by AAA from its spectrum."""

import warnings
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dqme.models.densities.arrays import TINY, Complexes, Reals
from dqme.models.fitting.descent import independent
from dqme.models.fitting.in_time.objective import Fit
from dqme.models.fitting.samples import Samples, decays

_ESPRIT_SAMPLES = 300
_ESPRIT_WINDOW = 100  # a third of the samples, at which the method is least sensitive to noise
_LEAST_FACTOR = 1e-9  # by which a term may fall in one step, so that its rate is finite

_AAA_MARGIN = 10  # by which the rational fit is finer than the floor
_AAA_TERMS = 50
_NEARLY_REAL = 0.1  # of its real part: a smaller imaginary part is not worth a pair

_SLOWEST = 0.3  # over the time in which C dies away
_RATES_PER_DECADE = 3.1  # about a factor 2 apart, which one descent bridges
_SPARE_RATES = 4  # on top of those, for a grid of few decades
_TURNS = (0.7, 2.5)  # Im γ/Re γ of a term that barely oscillates, and of one that clearly does
_SHARP = 2  # Im γ/Re γ from which a rate is a peak of the spectrum
_OTHER_WIDTHS = (0.3, 3)  # times its own, that such a peak is tried with
_LEAST_NOVELTY = 1e-9  # of a candidate's squared norm, below which its new part is round-off


def esprit_modes(values: Complexes, length: int, is_paired: bool) -> tuple[Reals, Any]:
    """Return the singular values and vectors of all the windows of `length` even samples."""
    # Real and imaginary part as two real signals give rates that are real or in pairs.
    signals = values.view(float) if is_paired else values
    hankel = np.vstack([sliding_window_view(signal, length) for signal in signals.T])
    _, sizes, modes = np.linalg.svd(hankel, full_matrices=False)
    return sizes, modes.T


def esprit_factors(modes: Any) -> Any:
    """Return the factors e^(−γ·step) of the exponentials that span `modes`.

    A shift by one sample maps that span onto itself, and those are its eigenvalues.
    """
    shift = np.linalg.lstsq(modes[:-1], modes[1:])[0]
    return np.linalg.eigvals(shift)


class Esprit:
    """The rates that ESPRIT finds on an even grid over `window`.

    It is a stable form of Prony's method (Roy and Kailath, IEEE Trans. ASSP 37, 984 (1989)).
    """

    def __init__(self, samples: Samples, window: float) -> None:
        self._is_paired = samples.correlation.is_paired
        delays, self._step = np.linspace(0, window, _ESPRIT_SAMPLES, endpoint=False, retstep=True)
        times = np.minimum(samples.correlation.probes[0] + delays, samples.times[-1])
        self._modes = esprit_modes(samples.baseband(times), _ESPRIT_WINDOW, self._is_paired)[1]

    def rates(self, terms: int) -> Complexes:
        """Return the independent rates of `terms` exponentials. One that grows is made to decay."""
        factors = esprit_factors(self._modes[:, :terms])
        # Among paired rates a negative factor has no partner, so it loses its phase.
        phases = np.angle(factors) * ((factors.imag != 0) | (not self._is_paired))
        decrements = np.abs(np.log(np.abs(factors) + _LEAST_FACTOR))
        return independent((decrements - 1j * phases) / self._step, self._is_paired)


def aaa_rates(samples: Samples) -> Complexes:
    """Return the rates of the poles of a rational fit to the noise spectrum.

    The fit is by the AAA method (Nakatsukasa, Sète and Trefethen, arXiv:1612.00337).
    """
    from scipy.interpolate import AAA

    omega, spectra = samples.spectrum()
    time_unit = np.sqrt(samples.first * samples.window)
    x = (omega - samples.correlation.carrier) * time_unit
    found = []
    for spectrum in spectra.T[spectra.any(axis=0)]:
        heights = spectrum / np.abs(spectrum).max()
        with warnings.catch_warnings():
            # SciPy warns if it stops at `max_terms` or removes a spurious pole: fine for a guess.
            warnings.simplefilter("ignore", RuntimeWarning)
            poles = AAA(x, heights, rtol=samples.floor / _AAA_MARGIN, max_terms=_AAA_TERMS).poles()
        found.append(1j * poles[poles.imag < 0] / time_unit)
    rates = np.concatenate(found)
    if not samples.correlation.is_paired:
        return rates
    frequencies = np.abs(rates.imag)
    return np.asarray(rates.real + 1j * frequencies * (frequencies > _NEARLY_REAL * rates.real))


class CandidateRates:
    """Rates from which the greedy search takes the one that best explains a misfit in time."""

    def __init__(self, samples: Samples, rates: Complexes) -> None:
        self.is_paired = samples.correlation.is_paired
        self.rates = rates
        self._waves = samples.merged(decays(rates, samples.times))
        self._norms = np.linalg.norm(self._waves, axis=0) ** 2

    @classmethod
    def around(cls, samples: Samples, rates: Complexes) -> "CandidateRates":
        """Return `rates`, other widths at their frequencies, and a grid of all time scales."""
        decades = np.log10(samples.window / samples.first)
        count = _SPARE_RATES + round(_RATES_PER_DECADE * decades)
        scales = np.geomspace(_SLOWEST / samples.window, 1 / samples.first, count)
        signs = [1] if samples.correlation.is_paired else [1, -1]
        turns = np.append(0, np.outer(_TURNS, signs))
        grid = np.outer(scales, 1 + 1j * turns)
        peaks = rates[np.abs(rates.imag) > _SHARP * rates.real]
        other_widths = np.outer(peaks.real, _OTHER_WIDTHS) + 1j * peaks.imag[:, None]
        return cls(samples, np.concatenate([rates, other_widths.ravel(), grid.ravel()]))

    def gains(self, fit: Fit) -> Reals:
        """Return |⟨r, a⟩|²/|a|², for the misfit r and the part a of each wave that is new."""
        misfit = np.hstack([fit.misfit, fit.misfit.conj()]) if self.is_paired else fit.misfit
        overlaps = np.linalg.norm(misfit.conj().T @ self._waves, axis=0) ** 2
        novelty = self._norms - np.linalg.norm(fit.span.conj().T @ self._waves, axis=0) ** 2
        return np.asarray(overlaps / (np.abs(novelty) + _LEAST_NOVELTY * self._norms + TINY))
