"""The warning for a `Boson` of the system that has reached its top level."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import warn
from dqme.algebra import Equation, Mode
from dqme.compile.local.cutoff import lifts
from dqme.compile.local.space import SystemSpace

NOTICEABLE = 1e-3


def raised_bosons(equation: Equation) -> list[Mode]:
    """Return the bosons that some term raises. The cutoff of any other costs nothing."""
    return sorted({mode for left, _ in equation.rhs.terms for mode in lifts(left)})


def warn_if_cut_off(equation: Equation, states: ArrayLike, tol: float = NOTICEABLE) -> None:
    """Warn if one reduced state, or any of a list, has more than `tol` in a boson's top level."""
    space = SystemSpace(equation.system_modes)
    diagonals = np.einsum("...ii->...i", states).real
    tops = {mode: space.levels[mode] == mode.size - 1 for mode in raised_bosons(equation)}
    warn_if_populated({mode: (diagonals @ top).max() for mode, top in tops.items()}, tol)


def warn_if_populated(populations: Mapping[Mode, float], tol: float = NOTICEABLE) -> None:
    """Warn if the population of the top level of any boson exceeds `tol`."""
    for mode, population in populations.items():
        if population > tol:
            warn(
                f"the top level of {mode!r} holds a population of {population:.2g}, so its cutoff "
                "may limit the result: give it more levels"
            )
