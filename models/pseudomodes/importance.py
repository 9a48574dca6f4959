"""How much an error of a bath matters to the system, at each frequency and time.

The bath's response Φ(ω, t) is the probability and the phase that a transition of frequency ω has
gathered by the time t. An error δΦ changes a probability by 2·δΦ times the strength of the
transition, until the system has lost its memory. From then on only the ratio of δΦ to Φ counts,
which keeps rates and detailed balance right.
"""

import numpy as np

from dqme.models.bohr_frequencies import BohrSpectrum
from dqme.models.densities.arrays import Reals
from dqme.models.pseudomodes.channels import Channels
from dqme.models.pseudomodes.fit import FitProblem
from dqme.models.pseudomodes.response import Frequencies

RESOLVED_PHASE = 0.5
"""Two frequencies are told apart once they have drifted by this many radians."""

_DEPHASING_TIMES = np.geomspace(1e-5, 1, 51)  # of the run: where a line's lifetime is looked for
_TIMES_PER_DECADE = 5
_TIME_COUNTS = (6, 14)  # the fewest and the most times at which Φ is compared
_LATEST_FIRST_TIME = 0.1  # of the run
_WEAKEST_EFFECT = 0.1  # a bath that does little is still to do it right, but only down to this
_FLANK = 0.5  # the height of a Lorentzian at one half-width from its centre
_DRESSING_ITERATIONS = 20
_BOUND = 0.5  # of its rate of decay: a level that the bath's shift leaves less has left the band
_BOUND_OFFSETS = np.array([-2, 0, 2])  # over the run: the width to which such a level is known
_BACKGROUND = 0.03  # the strength of frequencies that only several quanta together can reach
_BACKGROUND_POINTS = 9
_POINTS_ACROSS_RANGE = 10  # at least this many are told apart from 0 to the top frequency
_POINTS_ACROSS_LINES = 40  # and at most this many between the outermost lines


def line_widths(channels: Channels, spectrum: BohrSpectrum, duration: float) -> Reals:
    """Return the half-width of each Bohr frequency: from the bath, and from the system's blur."""
    times = duration * _DEPHASING_TIMES
    count = len(spectrum.frequencies)
    omega = spectrum.frequencies.repeat(len(times))
    losses = _memory_loss(channels, spectrum, omega, np.tile(times, count))
    rates = np.minimum(losses.max(axis=1), 1).reshape(count, len(times)) / times
    return np.asarray(rates.max(axis=1) / 2 + spectrum.blur)


def fit_problem(
    channels: Channels, spectrum: BohrSpectrum, damping: float, duration: float, tol: float
) -> FitProblem:
    """Return the correlation functions of `channels`, with the importance of their response.

    Args:
        channels: The bath.
        spectrum: The Bohr frequencies of its couplings.
        damping: How fast Lindblad terms and other baths damp those transitions.
        duration: The length of the run.
        tol: The error to aim for.
    """
    widths = line_widths(channels, spectrum, duration)
    lines, strengths = _weighted_frequencies(spectrum, widths, duration)
    bound, heights = _bound_states(channels, spectrum, duration)
    omega: Frequencies = np.append(lines, bound)
    strengths = np.append(strengths, heights)
    if damping * duration >= RESOLVED_PHASE:
        # A transition that something else damps meets the bath in its far tails too.
        omega = np.append(omega, spectrum.frequencies + 1j * damping).astype(np.complex128)
        strengths = np.append(strengths, spectrum.relative_strengths)

    fastest = (abs(spectrum.frequencies) + widths).max(initial=1 / duration)
    first = min(RESOLVED_PHASE / fastest, _LATEST_FIRST_TIME * duration)
    count = int(np.clip(_TIMES_PER_DECADE * np.log10(duration / first), *_TIME_COUNTS))
    times = np.tile(np.geomspace(first, duration, count), len(omega))
    omega = omega.repeat(count)
    strengths = strengths.repeat(count)

    losses = _memory_loss(channels, spectrum, omega, times)
    effect = np.clip((losses.max(axis=1) * strengths).max(), _WEAKEST_EFFECT, 1)
    roots = np.sqrt(2 * spectrum.total * strengths[:, None] / (1 + losses) / effect)
    if channels.kind == "hermitian":
        importance = roots[:, :, None] * roots[:, None, :]
    else:
        importance = roots[:, :, None] ** 2 * np.eye(2)
    return FitProblem(channels.correlations, omega, times, importance, channels.feeds, tol)


def _memory_loss(
    channels: Channels, spectrum: BohrSpectrum, omega: Frequencies, times: Reals
) -> Reals:
    """Return the probability of a transition either way through each coupling, to second order."""

    def probabilities(frequencies: Frequencies) -> Reals:
        response = channels.correlations.response(frequencies, times)
        return np.asarray(2 * np.einsum("ruu->ru", response).real.clip(min=0))

    if channels.kind == "hermitian":
        both_ways = probabilities(omega) + probabilities(-omega.conj())
    else:  # the two functions are the two ways
        both_ways = probabilities(omega).sum(axis=1, keepdims=True)
    return np.asarray(spectrum.total * both_ways)


def _bound_states(
    channels: Channels, spectrum: BohrSpectrum, duration: float
) -> tuple[Reals, Reals]:
    """Return frequencies around each level that a lead pushes out of its band, and strengths.

    A level at ω₀ moves to the root of ω = ω₀ + Σ(ω), with the self-energy Σ = Im Φ(ω, t)/t. If it
    decays far more slowly there, the run is decided by the bath at that frequency.
    """
    bare = spectrum.frequencies
    if channels.kind != "fermionic":  # beside a sharp bosonic mode the root is only a Rabi peak
        return bare[:0], bare[:0]
    times = np.full(len(bare), duration)

    def self_energy(omega: Reals) -> Reals:
        response = np.einsum("ruu->r", channels.correlations.response(omega, times))
        return np.asarray(spectrum.strengths[:, 0] * response.imag / duration)

    dressed = bare
    for _ in range(_DRESSING_ITERATIONS):  # in half steps, since Σ is steep at the edge of a band
        dressed = (dressed + bare + self_energy(dressed)) / 2
    is_pushed = abs(self_energy(bare)) * duration > RESOLVED_PHASE
    before, after = (_memory_loss(channels, spectrum, x, times)[:, 0] for x in (bare, dressed))
    is_bound = is_pushed & (after < _BOUND * before)
    around = dressed[is_bound, None] + _BOUND_OFFSETS / duration
    return around.ravel(), spectrum.relative_strengths[is_bound].repeat(len(_BOUND_OFFSETS))


def _weighted_frequencies(
    spectrum: BohrSpectrum, widths: Reals, duration: float
) -> tuple[Reals, Reals]:
    """Return the Bohr frequencies, their flanks and a background, with their relative strengths."""
    centres = spectrum.frequencies
    heights = spectrum.relative_strengths
    top = 2 * (abs(centres) + widths).max() + 1 / duration  # what two quanta can reach
    background = np.linspace(-top, top, _BACKGROUND_POINTS)
    omega = np.concatenate([centres, centres - widths, centres + widths, background])
    flanks = _FLANK * heights
    strengths = np.concatenate([heights, flanks, flanks, np.full(len(background), _BACKGROUND)])

    # A further point is dropped if one that is at least as strong lies within this gap.
    gap = max(
        RESOLVED_PHASE / duration,
        min(widths.min() / 2, top / _POINTS_ACROSS_RANGE),
        np.ptp(centres) / _POINTS_ACROSS_LINES,
    )
    kept = list(range(len(centres)))
    for index in len(centres) + np.argsort(-strengths[len(centres) :], kind="stable"):
        is_near = abs(omega[kept] - omega[index]) < gap
        if not (strengths[kept][is_near] >= strengths[index]).any():
            kept.append(index)
    return omega[kept], strengths[kept]
