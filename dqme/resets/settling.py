"""How long a circuit must run until the system and its baths have reached their steady state."""

import warnings
from collections.abc import Sequence

import numpy as np

from dqme.algebra import Equation
from dqme.compile.local.states import StateFactor
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.pseudomodes.selection import Selection
from dqme.resets.patches import Patch, as_state, patches
from dqme.resets.reference import REFERENCE_SHARE, reference_run
from dqme.solving.steady import steady_state

SETTLING_SHARE = 0.25
"""The share of the tolerance by which the state may still differ from the steady one."""

_GROWTH = 4  # of the time that is looked at, until the state has settled within its first half
_ATTEMPTS = 6
_SAMPLES = 100


def settling_time(
    equation: Equation, start: Sequence[StateFactor], guess: float, tol: float
) -> float:
    """Return the time from which on `start` stays near the steady state, by the classical solver.

    Raises:
        ValueError: If the system is too large for the solver, has no unique steady state, or takes
            more than a thousand times `guess` to reach it.
    """
    selection = Selection(equation, guess, tol)
    found = patches(selection, start, [0] * len(selection.parts), np.inf)
    if not found or found[0].equation is not equation:
        raise ValueError(
            "`rho0` must be given for a system this large, since no part of it shows how long the "
            "whole takes to settle; start from any state, and read the circuit out late"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        steady = steady_state(equation, tol=REFERENCE_SHARE * tol).state
    for duration in guess * _GROWTH ** np.arange(_ATTEMPTS):
        times = np.linspace(0, duration, _SAMPLES + 1)
        relaxation = _relaxation(found[0], times, tol, steady)
        settled = times[1:][relaxation[:-1] > SETTLING_SHARE * tol].max(initial=0)
        if settled <= duration / 2:
            return float(settled)
    raise ValueError(
        f"`rho0` must be given, since the state has not settled by t = {duration:g}, and the "
        "circuit would be too long"
    )


def _relaxation(patch: Patch, times: Reals, tol: float, steady: Complexes) -> Reals:
    """Return the distance from the `steady` state at `times`, for the worse of two starts.

    The start of the circuit may have the right probabilities by symmetry, before its correlations
    with the baths have formed. A basis state shows how long those take.
    """
    basis_state = np.eye(len(steady))[np.argmin(steady.diagonal().real)]
    starts = (as_state(patch.start), basis_state)
    runs = (reference_run(patch.equation, rho0, times, tol) for rho0 in starts)
    distances = []
    for run in runs:
        # Two truncations differ by more than the share that is looked for. So a run that has come
        # within the tolerance is compared with its own end.
        has_arrived = patch.distances(run.states[-1:] - steady).item() <= tol
        distances.append(patch.distances(run.states - (run.states[-1] if has_arrived else steady)))
    return np.asarray(np.max(distances, axis=0))
