"""How many levels of each bosonic pseudomode to keep, judged before any circuit is run.

A cutoff does harm when the top level is reached, so its error is estimated from the chance of
reaching it. It does none if a conserved number keeps the mode from going higher.

The modes a_k start empty. The system pushes them: its coupling L displaces mode k with the strength
g_k (`strengths`). Between pushes they decay, in each step of a circuit as a → Ka + Ve, with the
matrices K (`drift`) and V (`inputs`). The fresh mode e is an empty one that carries the lost quanta
away. Ancillas hold it, so it has a cutoff too. In continuous time, `drift` is the M of da/dt = −Ma.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from dqme.models.densities.arrays import Reals
from dqme.models.pseudomodes.modes import NEGLIGIBLE, Forcing, Pseudomodes

MOST_LEVELS = 64

_DELAYS = 60  # at which the decay of a push is sampled, evenly in the logarithm
_FIRST_DELAY = 0.03  # of the shortest time of the modes
_MOST_HARM = 3  # the error for each unit of population in a top level, as seen in seven models
_WORTH_CURING = 1 / 3  # of the error: no qubit is added if all that could be cured is less


class CutoffRequest(NamedTuple):
    """What the cutoffs of some bosonic modes are to achieve.

    Attributes:
        budget: The error that they may make.
        dt: The step of the circuit, or 0 for continuous time.
        fixed: The levels of each mode, or None where they are to be chosen.
        most_quanta: The most quanta that a conserved number allows in all modes together.
        most_added: The most qubits to add, beyond one for each mode.
    """

    budget: float
    dt: float
    fixed: Sequence[int | None]
    most_quanta: float = math.inf
    most_added: float = math.inf


def cut_off(
    modes: Pseudomodes, quanta: Reals, forcing: Forcing, request: CutoffRequest
) -> tuple[Pseudomodes, float]:
    """Add a qubit where it helps most until the budget is met, and return the error too.

    Args:
        modes: The modes.
        quanta: The mean number of quanta in each.
        forcing: The correlation function of the couplings, which says how hard they push.
        request: What the cutoffs are to achieve.
    """
    # The last entry of each array belongs to the fresh mode, which the ancillas hold.
    levels = np.array([*(size or 2 for size in request.fixed), 2])
    is_free = np.array([*(size is None for size in request.fixed), False])
    coherent = _coherent_quanta(modes, forcing, request.dt)
    carried = _carried_quanta(modes, quanta) if request.dt else 0.0
    for added in count():
        top = levels - 1
        # Random pushes fill the levels as heat does, but never more than the largest steady push.
        populations = np.minimum(_thermal_tail(quanta, top[:-1]), gammainc(top[:-1], coherent))
        populations = np.append(populations, _thermal_tail(np.array(carried), top[-1]) / 2)
        errors = populations * np.minimum(top, _MOST_HARM) * (top < request.most_quanta)
        can_grow = is_free & (levels < MOST_LEVELS)
        can_grow[-1] = levels[-1] < levels[:-1].max()
        curable = errors * can_grow
        is_futile = curable.sum() <= _WORTH_CURING * errors.sum()
        if errors.sum() <= request.budget or is_futile or added >= request.most_added:
            break
        levels[curable.argmax()] *= 2
    chosen = replace(modes, levels=tuple(levels[:-1].tolist()), input_levels=int(levels[-1]))
    return chosen, float(errors.sum())


def circuit_size(modes: Pseudomodes) -> float:
    """Return about the qubits times the two-qubit gates of one step of bosonic modes."""
    levels = np.array(modes.levels)
    beam_splitters = np.ones(len(levels)) if modes.is_cascade else 1 + np.arange(len(levels))
    # A kick takes about three gates for each level, and a beam splitter two for each pair.
    gates = levels @ (3 + 2 * modes.input_levels * beam_splitters)
    return float(np.log2(levels).sum() * gates)


def _thermal_tail(quanta: Reals, level: Reals) -> Reals:
    """Return the chance of `level` or more quanta in a thermal state with that mean."""
    return np.asarray((quanta / (1 + quanta)) ** level)


def _coherent_quanta(modes: Pseudomodes, forcing: Forcing, dt: float) -> Reals:
    """Return |α|² of each mode, if all pushes during the run added up in phase."""
    eigenvalues, vectors = np.linalg.eig(modes.drift)
    if dt:
        delays = np.unique(np.rint(np.append(0, np.geomspace(1, forcing.duration / dt, _DELAYS))))
        decays = eigenvalues ** delays[:, None]
        intervals = dt * np.diff(delays, append=delays[-1] + 1)
    else:
        first = _FIRST_DELAY / (abs(eigenvalues).max() + 1 / forcing.duration)
        delays = np.append(0, np.geomspace(first, forcing.duration, _DELAYS))
        decays = np.exp(-eigenvalues * delays[:, None])
        intervals = np.diff(delays, append=delays[-1])
    pushes = np.einsum("kl,tl,lu->tku", vectors, decays, np.linalg.solve(vectors, modes.strengths))
    coupling_norms = np.sqrt(forcing.strengths.sum(axis=0))
    return np.asarray((intervals @ (abs(pushes) @ coupling_norms)) ** 2)


def _carried_quanta(modes: Pseudomodes, quanta: Reals) -> float:
    """Return the quanta in the fresh mode: what a step loses, and what it passes between modes."""
    lost = abs(modes.inputs[:, 0]) ** 2
    passed = abs(np.triu(modes.drift, 1)) ** 2
    received = passed @ quanta / (lost + passed.sum(axis=1) + NEGLIGIBLE)
    return float(lost @ quanta + received.max())
