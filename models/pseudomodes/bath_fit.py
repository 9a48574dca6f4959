"""The fits of one bath with one pseudomode, with two, and so on, and how many of them it needs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count

import numpy as np

from dqme.models.bohr_frequencies import BohrSpectrum
from dqme.models.densities.arrays import Reals
from dqme.models.pseudomodes.channels import Channels
from dqme.models.pseudomodes.fit import FitProblem
from dqme.models.pseudomodes.importance import fit_problem, line_widths
from dqme.models.pseudomodes.modes import Forcing
from dqme.models.pseudomodes.oscillators import Oscillators

_MOST_MODES = 10  # for each source of noise
_WORTHWHILE = 0.7  # more modes must lower the error to this share, or they do not earn their qubits
_STRONG_LINE = 0.2  # of the strongest Bohr frequency
_NOTICEABLE = 1e-4  # of its peak: a spectrum that is less negative counts as physical
_TAIL_REACH = 30  # times the fastest rate: beyond that a spectrum has its asymptotic sign
_SPECTRUM_POINTS = 200  # on each side of 0, and in each tail
_LEAST_WIDTH = 0.01  # over the run: the line of an undamped mode has no height without one


@dataclass(frozen=True, eq=False)
class BathFit:
    """A physical form of some correlation functions, which serves every bath that has them.

    Attributes:
        problem: What was fitted.
        oscillators: The fit, in continuous time.
        forcing: How the system pushes the modes.
        frequency: The highest strong Bohr frequency, with its width.
    """

    problem: FitProblem
    oscillators: Oscillators
    forcing: Forcing
    frequency: float
    _in_steps: dict[float, Oscillators] = field(default_factory=dict)

    @property
    def num_modes(self) -> int:
        """The number of pseudomodes."""
        return len(self.oscillators.rates)

    @cached_property
    def error(self) -> float:
        """The error that the fit is expected to make in the state of the system."""
        return self.problem.error(self.oscillators)

    def in_steps(self, dt: float) -> Oscillators:
        """Return the fit for steps of `dt`, or for continuous time if that is 0."""
        if not dt:
            return self.oscillators
        if dt not in self._in_steps:
            self._in_steps[dt] = self.problem.in_steps(self.oscillators, dt)
        return self._in_steps[dt]

    @cached_property
    def negativity(self) -> float:
        """How far the spectrum that was to be fitted falls below 0, relative to its peak."""
        target = self.problem.target
        duration = self.forcing.duration
        top = max(abs(self.problem.omega).max(), 1 / duration)
        middle = np.linspace(-top, top, 2 * _SPECTRUM_POINTS + 1)
        tail = np.geomspace(top, _TAIL_REACH * abs(target.rates).max(initial=top), _SPECTRUM_POINTS)
        omega = np.concatenate([self.problem.omega.real, middle, tail, -tail])
        rates = np.maximum(target.rates.real, _LEAST_WIDTH / duration) + 1j * target.rates.imag
        spectrum = replace(target, rates=rates).spectrum(omega)
        depth = -np.linalg.eigvalsh(spectrum).min() / (abs(spectrum).max() or 1)
        return float(depth) if depth > _NOTICEABLE else 0.0


class FitSeries:
    """The fits of a bath with more and more pseudomodes, each made when it is first asked for.

    The arguments are those of `fit_problem`.

    Attributes:
        problem: What is fitted.
        frequency: The highest strong Bohr frequency, with its width.
    """

    def __init__(
        self,
        channels: Channels,
        spectrum: BohrSpectrum,
        damping: float,
        duration: float,
        tol: float,
    ) -> None:
        self.problem = fit_problem(channels, spectrum, damping, duration, tol)
        widths = line_widths(channels, spectrum, duration)
        is_strong = spectrum.relative_strengths >= _STRONG_LINE
        self.frequency = float(np.hypot(spectrum.frequencies, widths)[is_strong].max())
        self._forcing = _forcing(spectrum, widths, duration)
        self._fits: list[BathFit] = []

    def with_modes(self, modes: int) -> BathFit:
        """Return the fit with that many pseudomodes."""
        while len(self._fits) < modes:
            previous = self._fits[-1].oscillators if self._fits else None
            oscillators = self.problem.extended(previous)
            self._fits.append(BathFit(self.problem, oscillators, self._forcing, self.frequency))
        return self._fits[modes - 1]

    def within(self, error: float) -> BathFit:
        """Return the fit with the fewest pseudomodes that meet `error`, or that come near."""
        sources = len(self.problem.feeds)
        patience = 1 + sources  # a gain may need one more mode on every source
        errors = []
        for modes in count(1):
            errors.append(self.with_modes(modes).error)
            if errors[-1] <= error:
                return self.with_modes(modes)
            earlier_best = min(errors[:-patience], default=np.inf)
            if (
                min(errors[-patience:]) > _WORTHWHILE * earlier_best
                or modes == _MOST_MODES * sources
            ):
                break
        return next(fit for fit in self._fits if _WORTHWHILE * fit.error <= min(errors))


def _forcing(spectrum: BohrSpectrum, widths: Reals, duration: float) -> Forcing:
    """Return the Bohr frequencies as broadened lines, and one more line at ω = 0.

    That one takes the share of each transition that the bath overdamps, and so freezes.
    """
    sums = spectrum.strengths.sum(axis=0).clip(min=np.finfo(float).tiny)
    strengths = spectrum.strengths * spectrum.total / sums
    frozen = (widths**2 / (widths**2 + spectrum.frequencies**2 + duration**-2.0))[:, None]
    return Forcing(
        rates=np.append(widths - 1j * spectrum.frequencies, 0) + 1 / duration,
        strengths=np.vstack([strengths * (1 - frozen), (strengths * frozen).sum(axis=0)]),
        duration=duration,
    )
