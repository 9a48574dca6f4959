"""The transitions that a bath drives, and how soon after a switch they are looked at."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dqme.algebra import Operator
from dqme.algebra.equation import FitRequirements
from dqme.algebra.sampling import sample_drives
from dqme.algebra.scalars import Coefficient, is_number
from dqme.models.bohr_frequencies import BohrSpectrum, Resolution, Span, SystemLevels
from dqme.models.densities.arrays import Reals

_BIN = 0.2  # frequencies this close, beside their distance from the centre, share a peak
_FAINT = 1e-6  # of all strength, below which a transition is dropped
_FAINT_SIDEBAND = 1e-3  # and a sideband, since the Fourier transform that finds them leaks
_SWITCH = 0.5  # of its peak: a change of a drive to which the bath must answer anew

Shift = tuple[Operator, Callable[[float], float]]
"""The square of a coupling, and its weight from the part of the bath above a frequency."""


class Transitions(NamedTuple):
    """The transitions of a system, each anywhere within its `spreads` of its `frequencies`.

    Attributes:
        frequencies: The energies that the system gives to the bath.
        strengths: The squared matrix elements of the coupling.
        spreads: How far each may be from its frequency.
        centre: Their mean frequency, or 0 if the coupling is Hermitian.
        are_sidebands: Whether a drive has split them, so that they share their lifetimes.
    """

    frequencies: Reals
    strengths: Reals
    spreads: Reals
    centre: float
    are_sidebands: bool

    def with_band(self, reach: float) -> "Transitions":
        """Return these and one more, as strong as the strongest, anywhere within ±`reach`."""
        return self._replace(
            frequencies=np.append(self.frequencies, 0),
            strengths=np.append(self.strengths, self.strengths.max()),
            spreads=np.append(self.spreads, reach),
        )


def drives_of(operators: Sequence[Operator]) -> list[Coefficient]:
    """Return the coefficients that depend on the time, other than those of the identity."""
    terms = (term for operator in operators for term in operator.terms.items())
    return [value for key, value in terms if key and not is_number(value)]


def shifted_levels(
    hamiltonian: Operator, shifts: Sequence[Shift], couplings: Sequence[Operator], span: Span
) -> SystemLevels:
    """Return the levels of a system as the fast parts of its baths have shifted them."""

    def levels(frequency: float) -> SystemLevels:
        terms = (weight(frequency) * square for square, weight in shifts)
        return SystemLevels(sum(terms, hamiltonian), span)

    if not shifts:
        return levels(0)
    # What is fast depends on the frequencies, so they are first found under the whole shift.
    spectrum = levels(0).spectrum(couplings[:1], Resolution(relative=_BIN))
    return levels(float(np.abs(spectrum.frequencies).max(initial=0)))


def transitions(
    sources: Sequence[tuple[SystemLevels, Operator]], is_hermitian: bool, is_driven: bool
) -> Transitions | None:
    """Return the transitions that some couplings drive among their levels, if there are any."""
    resolution = Resolution(
        weakest=_FAINT_SIDEBAND if is_driven else _FAINT, keeps_exits=not is_driven
    )
    spectra = [levels.spectrum([q], resolution, centred=True) for levels, q in sources]
    frequencies = np.concatenate([np.zeros(0), *(part.frequencies for part in spectra)])
    if not len(frequencies):
        return None
    strengths = np.concatenate([part.strengths[:, 0] for part in spectra])
    centre = 0.0 if is_hermitian else float(np.average(frequencies, weights=strengths))
    centred = [replace(part, frequencies=part.frequencies - centre) for part in spectra]
    joined = BohrSpectrum.joined(centred, Resolution(relative=_BIN))
    # Dephasing goes with the difference of two diagonal elements, which is twice the centred one.
    is_dephasing = is_hermitian & (np.abs(joined.frequencies) <= joined.spreads)
    strengths = joined.strengths[:, 0] * np.where(is_dephasing, 2**2, 1)
    spreads = joined.spreads + 2 * joined.blur  # both levels of a transition may be off
    return Transitions(joined.frequencies + centre, strengths, spreads, centre, is_driven)


def time_resolution(drives: Sequence[Coefficient], requirements: FitRequirements) -> float:
    """Return the shortest time from the start, or from a switch of `drives`, to an output."""
    outputs = np.array([time for time in requirements.outputs if time > requirements.start])
    if not drives or not len(outputs):
        return requirements.resolution
    samples = sample_drives(drives, requirements.start, outputs.max(), outputs)
    peaks = np.where(samples.peaks > 0, samples.peaks, np.inf)
    steps = (np.abs(np.diff(samples.values)) / peaks[:, None]).max(axis=0)
    variation = np.append(0, np.cumsum(steps))
    reached = variation[np.maximum(np.searchsorted(samples.times, outputs) - 1, 0)]
    switches = np.searchsorted(variation, reached - _SWITCH, side="right") - 1
    delays = (outputs - samples.times[switches])[switches >= 0]
    return float(delays.min(initial=requirements.resolution))
