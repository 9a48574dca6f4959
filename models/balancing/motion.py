"""How fast the operators that couple to a bath move, which is all that balancing asks of them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dqme.algebra import Coefficient, Monomial, Operator, Superoperator
from dqme.models.balancing.state_space import StateSpace
from dqme.models.bohr_frequencies import BohrSpectrum, Resolution, Span, SystemLevels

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


def motions(
    bath: StateSpace, systems: Sequence[tuple[Superoperator, Span]], duration: float
) -> list[Motion]:
    """Return the motion of each channel's operator.

    ω and κ are the mean and the standard deviation of its Bohr frequencies. Where these are
    narrow, κ is the resolution of the run, or else the slowest decay of the bath.

    Args:
        bath: The bath.
        systems: The terms that no bath brings, and when they hold, for the run and those before.
        duration: How long these runs last together.
    """
    least_width = 1 / duration or bath.decay.diagonal().real.min()
    hamiltonians = [(_hamiltonian(system), span) for system, span in systems]
    found = []
    for channel in bath.channels:
        coupling = tuple(channel.operator.terms.items())
        spectra = [_spectrum(hamiltonian, coupling, span) for hamiltonian, span in hamiltonians]
        motion = _moments(BohrSpectrum.joined(spectra, Resolution()), channel.is_hermitian)
        found.append(motion._replace(width=max(motion.width, least_width)))
    return found


def _hamiltonian(system: Superoperator) -> _Terms:
    """Return the H of the terms −iHρ."""
    return tuple((left, 1j * value) for (left, right), value in system.terms.items() if not right)


@lru_cache(maxsize=32)  # a search asks again for each of its fits
def _spectrum(hamiltonian: _Terms, coupling: _Terms, span: Span) -> BohrSpectrum:
    levels = SystemLevels(Operator(dict(hamiltonian)), span)
    return levels.spectrum([Operator(dict(coupling))], Resolution(), centred=True)


def _moments(spectrum: BohrSpectrum, is_hermitian: bool) -> Motion:
    if not len(spectrum.frequencies):
        return Motion(0.0, 0.0, 0.0)
    strengths = spectrum.strengths[:, 0]
    mean = 0.0 if is_hermitian else np.average(spectrum.frequencies, weights=strengths)
    variance = np.average((spectrum.frequencies - mean) ** 2, weights=strengths)
    width = np.hypot(np.sqrt(variance), spectrum.blur)
    return Motion(float(spectrum.total[0]), float(mean), float(width))
