"""Runs of the classical solver, by which circuits are trained and checked."""

import warnings
from typing import NamedTuple

import numpy as np

from dqme.algebra import Equation, StateLike
from dqme.algebra.modes import ketbra
from dqme.models.densities.arrays import Complexes, Reals
from dqme.solving.dynamics import solve

REFERENCE_SHARE = 0.1
"""The share of a circuit's tolerance that is left to the solver."""

_TIME_LIMIT = 60.0  # seconds; it only ends a search that does not converge


class Reference(NamedTuple):
    """The reduced `states` at some `times`, and the solver's estimate of their `error`."""

    times: Reals
    states: Complexes
    error: float

    def at(self, times: Reals) -> Complexes:
        """Return the states at `times`, which are its own but for round-off."""
        positions = np.interp(times, self.times, np.arange(len(self.times)))
        return np.asarray(self.states[np.rint(positions).astype(int)])


def reference_run(equation: Equation, rho0: StateLike, times: Reals, tol: float) -> Reference:
    """Return the converged evolution, for a circuit that is to meet `tol`."""
    # The solver's tolerance is relative to the largest value, so 1 is added to make it absolute.
    entries = {
        f"{mode.name} {row} {column}": 1 + ketbra(mode, row, column)
        for mode in equation.system_modes
        for row in range(mode.size)
        for column in range(row, min(row + (1 if mode.is_fermionic else 2), mode.size))
    }
    relative = REFERENCE_SHARE * tol / 2
    # What the solver doubts is in its errors, and is told in the circuit's terms.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = solve(
            equation, rho0, times, observables=entries, tol=relative, time_limit=_TIME_LIMIT
        )
    error = max((abs(errors).max() for errors in result.errors.values()), default=0.0)
    return Reference(times, np.asarray(result.states), float(error))
