"""How fast the operators that couple to a bath move, which is all that balancing asks of them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dqme.algebra import Coefficient, Equation, Monomial, Operator
from dqme.algebra.equation import FitRequirements
from dqme.models.balancing.mixing import split
from dqme.models.balancing.state_space import StateSpace, channels_of
from dqme.models.baths import Bath
from dqme.models.bohr_frequencies import BohrSpectrum, Resolution, Span, SystemLevels
from dqme.models.embedding import system_terms

_Terms = tuple[tuple[Monomial, Coefficient], ...]


class Motion(NamedTuple):
    """A model of a coupling operator O, with ⟨O†(0)O(t)⟩ = w·e^(−iωt − κ|t|).

    Attributes:
        weight: w.
        frequency: ω.
        width: κ.
    """

    weight: float
    frequency: float
    width: float


class Stage(NamedTuple):
    """A run, or one that leads up to it: the terms of its H, its `baths`, and when they hold."""

    hamiltonian: _Terms
    baths: Sequence[Bath[Any]]
    span: Span

    @classmethod
    def of(cls, equation: Equation, requirements: FitRequirements) -> "Stage":
        """Return the stage of `equation`, with the H of its terms −iHρ."""
        if (system := system_terms(equation)) is None:
            _, system = split(equation.outline.rhs, equation.outline.dissipatons)
        terms = tuple((left, 1j * c) for (left, right), c in system.terms.items() if not right)
        start = requirements.start
        return cls(terms, equation.baths, (start, start + requirements.duration))

    def spectra(self, place: int) -> list[BohrSpectrum]:
        """Return the Bohr spectrum of each channel of the bath at `place`, if there is one."""
        return [
            _spectrum(self.hamiltonian, tuple(channel.operator.terms.items()), self.span)
            for bath in self.baths[place : place + 1]
            for channel in channels_of(bath.fields, bath.coupling_energy)
        ]


def motions(bath: StateSpace, place: int, stages: Sequence[Stage], duration: float) -> list[Motion]:
    """Return the motion of each channel's operator, for the bath at `place` in all `stages`.

    ω and κ are the mean and the standard deviation of its Bohr frequencies. Where these are
    narrow, κ is the inverse of the `duration`, or else the slowest decay of the bath.
    """
    least_width = 1 / duration or bath.decay.diagonal().real.min()
    spectra = [own for stage in stages if len(own := stage.spectra(place)) == len(bath.channels)]
    found = []
    for channel, *parts in zip(bath.channels, *spectra, strict=True):
        motion = _moments(parts, channel.is_hermitian)
        found.append(motion._replace(width=max(motion.width, least_width)))
    return found


@lru_cache(maxsize=32)  # a search asks again for each of its fits
def _spectrum(hamiltonian: _Terms, coupling: _Terms, span: Span) -> BohrSpectrum:
    levels = SystemLevels(Operator(dict(hamiltonian)), span)
    return levels.spectrum([Operator(dict(coupling))], Resolution(), centred=True)


def _moments(spectra: Sequence[BohrSpectrum], is_hermitian: bool) -> Motion:
    frequencies = np.concatenate([spectrum.frequencies for spectrum in spectra])
    if not len(frequencies):
        return Motion(0.0, 0.0, 0.0)
    strengths = np.concatenate([spectrum.strengths[:, 0] for spectrum in spectra])
    mean = 0.0 if is_hermitian else np.average(frequencies, weights=strengths)
    variance = np.average((frequencies - mean) ** 2, weights=strengths)
    width = np.hypot(np.sqrt(variance), max(spectrum.blur for spectrum in spectra))
    weight = max(spectrum.total[0] for spectrum in spectra)
    return Motion(float(weight), float(mean), float(width))
