"""How many damped modes a bath needs, judged by what an error does to the system."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dqme.models.densities.arrays import Reals
from dqme.models.pseudomodes.channels import Channels
from dqme.models.pseudomodes.fit import FitProblem, Oscillators
from dqme.models.pseudomodes.modes import Forcing
from dqme.models.pseudomodes.response import Frequencies
from dqme.models.pseudomodes.transitions import CouplingSpectrum

_MOST_MODES = 10
_WEAKEST_EFFECT = 0.1
_BACKGROUND = 0.03  # the importance of frequencies that only several quanta together can reach
_STALL = 0.7  # more modes must lower the error to this share, or they are not worth their qubits
_STRONG_LINE = 0.2
_NOTICEABLE = 1e-4


@dataclass(frozen=True, eq=False)
class BathFit:
    """A physical form of some correlation functions, which serves every bath that has them.

    Attributes:
        problem: What was fitted.
        poles: The fit, in continuous time.
        forcing: How the system pushes the modes.
        frequency: The highest frequency of a strong line, with its width.
    """

    problem: FitProblem
    poles: Oscillators
    forcing: Forcing
    frequency: float
    _in_steps: dict[float, Oscillators] = field(default_factory=dict)

    @property
    def error(self) -> float:
        """The error that the fit is expected to make in the state of the system."""
        return self.problem.error(self.poles)

    def in_steps(self, dt: float) -> Oscillators:
        """Return the fit for steps of `dt`, or for continuous time if that is 0."""
        if dt and dt not in self._in_steps:
            self._in_steps[dt] = self.problem.in_steps(self.poles, dt)
        return self._in_steps[dt] if dt else self.poles

    @cached_property
    def negativity(self) -> float:
        """How far the spectrum that was to be fitted falls below 0, relative to its peak."""
        given = self.problem.target
        duration = self.forcing.duration
        top = max(abs(self.problem.omega).max(), 1 / duration)
        tail = np.geomspace(top, 30 * abs(given.rates).max(initial=top), 200)
        omega = np.concatenate([self.problem.omega.real, np.linspace(-top, top, 401), tail, -tail])
        # The line of an undamped mode has no height until it is given a width.
        rates = np.maximum(given.rates.real, 0.01 / duration) + 1j * given.rates.imag
        spectrum = replace(given, rates=rates).spectrum(omega)
        depth = -np.linalg.eigvalsh(spectrum).min() / (abs(spectrum).max() or 1)
        return float(depth) if depth > _NOTICEABLE else 0.0


def fit_bath(
    channels: Channels, lines: CouplingSpectrum, duration: float, tol: float, count: int | None
) -> BathFit:
    """Return the fit with `count` modes, or else with the fewest that meet `tol` or come near."""
    widths = line_widths(channels, lines, duration)
    problem = _problem(channels, lines, widths, duration, tol)
    tried: list[tuple[float, Oscillators]] = []
    for poles in problem.fits():
        tried.append((problem.error(poles), poles))
        if count is not None:
            if len(tried) == count:
                break
        elif tried[-1][0] <= tol:
            break
        elif _has_stalled([error for error, _ in tried], len(problem.reach)):
            poles = next(x for error, x in tried if _STALL * error <= min(e for e, _ in tried))
            break
    frequency = float(np.hypot(lines.omega, widths)[lines.shares >= _STRONG_LINE].max())
    return BathFit(problem, poles, _forcing(lines, widths, duration), frequency)


def _has_stalled(errors: Sequence[float], ports: int) -> bool:
    patience = 1 + ports
    return len(errors) >= _MOST_MODES * ports or (
        len(errors) > patience and min(errors[-patience:]) > _STALL * min(errors[:-patience])
    )


def _decay(channels: Channels, lines: CouplingSpectrum, omega: Frequencies, times: Reals) -> Reals:
    """Return how much of its memory the system loses through each coupling, at full strength."""
    up, down = (
        np.einsum("ruu->ru", channels.correlations.response(x, times)).real.clip(min=0)
        for x in (-omega.conj(), omega)
    )
    both = up + down if channels.kind == "hermitian" else down.sum(axis=1, keepdims=True)
    return np.asarray(2 * lines.total * both)


def line_widths(channels: Channels, lines: CouplingSpectrum, duration: float) -> Reals:
    """Return by how much the bath broadens each line: 1 over the time in which it dephases it."""
    times = duration * np.geomspace(1e-5, 1, 51)
    pairs = np.repeat(lines.omega, len(times)), np.tile(times, len(lines.omega))
    decay = _decay(channels, lines, *pairs).max(axis=1).reshape(len(lines.omega), -1)
    return np.asarray((np.minimum(decay, 1) / times).max(axis=1) / 2 + lines.blur)


def _problem(
    channels: Channels, lines: CouplingSpectrum, widths: Reals, duration: float, tol: float
) -> FitProblem:
    """Say how much an error of the response matters at each frequency and time.

    An error δΦ changes a probability by 2·δΦ times the strength of the line, until the system has
    lost its memory. From then on only the ratio of δΦ to Φ counts.
    """
    omega, loudness = _listened(lines, widths, duration)
    shortest = min(0.5 / (abs(lines.omega) + widths).max(initial=1 / duration), duration / 10)
    count = int(np.clip(5 * np.log10(duration / shortest), 6, 14))
    times = np.tile(np.geomspace(shortest, duration, count), len(omega))
    omega = omega.repeat(count)
    loudness = loudness.repeat(count)
    decay = _decay(channels, lines, omega, times)
    # A bath that does little is still to do it right.
    effect = np.clip((decay.max(axis=1) * loudness).max(), _WEAKEST_EFFECT, 1)
    each = np.sqrt(2 * lines.total * loudness[:, None] / (1 + decay) / effect)
    if channels.kind == "hermitian":
        importance = each[:, :, None] * each[:, None, :]
    else:
        importance = each[:, :, None] ** 2 * np.eye(2)
    return FitProblem(channels.correlations, omega, times, importance, channels.reach, tol)


def _listened(lines: CouplingSpectrum, widths: Reals, duration: float) -> tuple[Frequencies, Reals]:
    """Return the lines, their flanks and a background, each with its share of the loudest."""
    shares = lines.shares
    top = 2 * (abs(lines.omega) + widths).max() + 1 / duration
    omega = np.concatenate(
        [lines.omega, lines.omega - widths, lines.omega + widths, np.linspace(-top, top, 9)]
    )
    loudness = np.concatenate([shares, shares / 2, shares / 2, np.full(9, _BACKGROUND)])
    gap = max(0.5 / duration, min(widths.min() / 2, top / 10), np.ptp(lines.omega) / 40)
    kept = list(range(len(shares)))
    for index in len(shares) + np.argsort(-loudness[len(shares) :], kind="stable"):
        near = abs(omega[kept] - omega[index]) < gap
        if not (loudness[kept][near] >= loudness[index]).any():
            kept.append(index)
    if lines.damping * duration < 0.5:
        return omega[kept], loudness[kept]
    # A line that something else damps hears the bath in its far tails, all through the run.
    damped = lines.omega + 1j * lines.damping
    return np.append(omega[kept], damped), np.append(loudness[kept], shares)


def _forcing(lines: CouplingSpectrum, widths: Reals, duration: float) -> Forcing:
    """Return broadened lines. Where a bath is strong it also freezes the system in part."""
    strengths = lines.strengths * lines.total / lines.strengths.sum(axis=0).clip(min=1e-300)
    frozen = (widths**2 / (widths**2 + lines.omega**2 + duration**-2.0))[:, None]
    return Forcing(
        np.append(widths - 1j * lines.omega, 0) + 1 / duration,
        np.vstack([strengths * (1 - frozen), (strengths * frozen).sum(axis=0)]),
        duration,
    )
