"""The warning for a `Boson` of the system that has reached its top level."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import warn
from dqme.algebra import Equation, Mode
from dqme.compile.local.cutoff import lifts
from dqme.compile.local.space import SystemSpace

NOTICEABLE = 1e-3
_BUDGET = 10**7  # operations, so that the check never rivals the run


def raised_bosons(equation: Equation) -> list[Mode]:
    """Return the bosons that some term raises. The cutoff of any other costs nothing."""
    return sorted({mode for left, _ in equation.rhs.terms for mode in lifts(left)})


def top_populations(equation: Equation, matrices: ArrayLike) -> dict[Mode, float]:
    """Return the most that any of `matrices` has in each boson's top level, as a fraction.

    A matrix X need not be a state: its populations are then those of √(XX†) and √(X†X).
    """
    space = SystemSpace(equation.system_modes)
    bosons = raised_bosons(equation)
    stack = np.reshape(matrices, (-1, space.dimension, space.dimension))
    stack = stack[:: -(1 + len(stack) * space.dimension**3 // _BUDGET)]
    if not bosons or not np.isfinite(stack).all() or not stack.any():
        return {}
    left, sizes, right = np.linalg.svd(stack)
    weights = (abs(left) ** 2 + abs(right.swapaxes(1, 2)) ** 2) / (2 * sizes.sum(axis=1).max())
    populations = np.einsum("tik,tk->ti", weights, sizes)
    return {a: (populations @ (space.levels[a] == a.size - 1)).max() for a in bosons}


def warn_if_cut_off(equation: Equation, states: ArrayLike, tol: float | None = None) -> None:
    """Warn if one reduced state, or any of a list, has too much in a boson's top level."""
    warn_if_populated(top_populations(equation, states), tol)


def warn_if_populated(populations: Mapping[Mode, float], tol: float | None = None) -> None:
    """Warn if the population of the top level of any boson is noticeable, or spoils `tol`."""
    for mode, population in populations.items():
        # In a thermal state the relative error of ⟨n⟩ is that population times the levels.
        if population > (NOTICEABLE if tol is None else tol / mode.size):
            warn(
                f"the top level of {mode!r} holds a population of {population:.2g}, so its cutoff "
                "may limit the result: give it more levels"
            )
