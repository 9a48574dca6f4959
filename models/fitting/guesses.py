"""First guesses of decay rates: ESPRIT in time, AAA in frequency, and greedy growth."""

import warnings
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.fitting.descent import independent
from dqme.models.fitting.polish import Fit
from dqme.models.fitting.samples import Samples, decays


def esprit_modes(values: Complexes, length: int, is_paired: bool) -> tuple[Reals, Any]:
    """Return the singular values and vectors of all the windows of `length` even samples."""
    # Real and imaginary part as two real signals give rates that are real or in pairs.
    signals = values.view(float) if is_paired else values
    hankel = np.vstack([sliding_window_view(signal, length) for signal in signals.T])
    _, sizes, modes = np.linalg.svd(hankel, full_matrices=False)
    return sizes, modes.T


def esprit_factors(modes: Any) -> Any:
    """Return the factors e^(−γ·step) of the exponentials that span `modes`."""
    return np.linalg.eigvals(np.linalg.lstsq(modes[:-1], modes[1:])[0])


class Esprit:
    """The rates that ESPRIT, a stable form of Prony's method, finds on an even grid."""

    def __init__(self, samples: Samples, window: float) -> None:
        self._is_paired = samples.correlation.is_paired
        times, self._step = np.linspace(0, window, 300, endpoint=False, retstep=True)
        values = samples.baseband(
            np.minimum(samples.correlation.probes[0] + times, samples.times[-1])
        )
        self._modes = esprit_modes(values, 100, self._is_paired)[1]

    def rates(self, terms: int) -> Complexes:
        """Return the independent rates of `terms` exponentials."""
        factors = esprit_factors(self._modes[:, :terms])
        phases = np.angle(factors) * ((factors.imag != 0) | (not self._is_paired))
        rates = (np.abs(np.log(np.abs(factors) + 1e-9)) - 1j * phases) / self._step
        return independent(rates, self._is_paired)


def aaa_rates(samples: Samples) -> Complexes:
    """Return the rates of the poles of a rational fit to the noise spectrum."""
    from scipy.interpolate import AAA

    omega, spectra = samples.spectrum()
    unit = np.sqrt(samples.first * samples.window)
    found = []
    for spectrum in spectra.T[spectra.any(axis=0)]:
        with warnings.catch_warnings():
            # SciPy warns if it stops at `max_terms` or removes a spurious pole: fine for a guess.
            warnings.simplefilter("ignore", RuntimeWarning)
            x = (omega - samples.correlation.carrier) * unit
            poles = AAA(
                x, spectrum / np.abs(spectrum).max(), rtol=samples.floor / 10, max_terms=50
            ).poles()
        found.append(1j * poles[poles.imag < 0] / unit)
    rates = np.concatenate(found)
    if samples.correlation.is_paired:
        return np.asarray(
            rates.real + 1j * np.abs(rates.imag) * (np.abs(rates.imag) > 0.1 * rates.real)
        )
    return rates


class Dictionary:
    """Candidate rates, from which a fit takes the one that best explains its misfit."""

    def __init__(self, samples: Samples, rates: Complexes) -> None:
        self._is_paired = samples.correlation.is_paired
        self._rates = rates
        self._waves = samples.merged(decays(rates, samples.times))
        self._norms = np.linalg.norm(self._waves, axis=0) ** 2

    @classmethod
    def around(cls, samples: Samples, rates: Complexes) -> "Dictionary":
        """Return `rates`, other widths at their frequencies, and a grid of all time scales."""
        scales = np.geomspace(
            0.3 / samples.window,
            1 / samples.first,
            4 + round(3.1 * np.log10(samples.window / samples.first)),
        )
        turns = [0, 0.7, 2.5] if samples.correlation.is_paired else [0, 0.7, -0.7, 2.5, -2.5]
        sharp = rates[np.abs(rates.imag) > 2 * rates.real]
        widths = np.outer(sharp.real, [0.3, 3]) + 1j * sharp.imag[:, None]
        grid = np.outer(scales, 1 + 1j * np.array(turns))
        return cls(samples, np.concatenate([rates, widths.ravel(), grid.ravel()]))

    def best(self, fit: Fit, size: int, count: int) -> list[Complexes]:
        """Return up to `count` unlike extensions of an evenly weighted fit by `size` terms."""
        misfit = np.hstack([fit.misfit, fit.misfit.conj()]) if self._is_paired else fit.misfit
        novelty = self._norms - np.linalg.norm(fit.span.conj().T @ self._waves, axis=0) ** 2
        scores = np.linalg.norm(misfit.conj().T @ self._waves, axis=0) ** 2
        scores /= np.abs(novelty) + 1e-9 * self._norms + 1e-300
        allowed = 1 + ((self._rates.imag != 0) & self._is_paired) == size
        extensions: list[Complexes] = []
        while allowed.any() and len(extensions) < count:
            rate = self._rates[allowed][np.argmax(scores[allowed])]
            extensions.append(np.append(fit.free, rate))
            allowed &= np.abs(self._rates - rate) > 0.7 * (self._rates.real + rate.real)
        return extensions
