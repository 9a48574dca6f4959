"""How fast the operators that couple to a bath move, which is all that balancing asks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dqme.models.balancing.state_space import StateSpace
from dqme.models.refitting.lines import Lines, SystemLevels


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


def motions(bath: StateSpace, systems: Sequence[SystemLevels], duration: float) -> list[Motion]:
    """Return the motion of each channel's operator, under any of the `systems`.

    ω and κ are the mean and the standard deviation of its Bohr frequencies. Where these are
    narrow, κ is the resolution of the run, or else the slowest decay of the bath.
    """
    least_width = 1 / duration or bath.decay.diagonal().real.min()
    found = []
    for field, operator in bath.channels:
        lines = Lines(*np.hstack([system.lines(operator) for system in systems]))
        motion = _moments(lines, is_hermitian=field == field.dag())
        found.append(motion._replace(width=max(motion.width, least_width)))
    return found


def _moments(lines: Lines, is_hermitian: bool) -> Motion:
    frequencies, strengths, spreads = lines
    if not strengths.any():
        return Motion(0.0, 0.0, 0.0)
    # The strength at ω = 0 is the square of a difference of eigenvalues, twice an amplitude.
    is_static = (frequencies == 0) & is_hermitian
    strengths = np.where(is_static, strengths / 4, strengths)
    weight = strengths[is_static].max(initial=0) + strengths[~is_static].max(initial=0)
    mean = 0.0 if is_hermitian else np.average(frequencies, weights=strengths)
    variance = np.average((frequencies - mean) ** 2 + spreads**2, weights=strengths)
    return Motion(float(weight), float(mean), float(np.sqrt(variance)))
