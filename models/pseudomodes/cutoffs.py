"""How many levels of each bosonic pseudomode to keep, judged before any circuit is run.

A cutoff does harm when the top level is reached, so its error is estimated as the population of
that level. It does none if a conserved number keeps the mode from going higher.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from dqme.algebra import Factor, Kind, Mode, Operator, commutator
from dqme.algebra.expressions import total
from dqme.models.densities.arrays import Reals
from dqme.models.open_system import OpenSystem
from dqme.models.pseudomodes.channels import Channels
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
        forcing: How the system pushes them.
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


def excitations(mode: Mode) -> list[int]:
    """Return the excitations in each level of `mode`. A spin's level 0 is up, which has one."""
    return [1, 0] if mode.kind is Kind.SPIN else list(range(mode.size))


def excitations_only_fall(system: OpenSystem, parts: Sequence[Channels]) -> bool:
    """Return whether the excitations of the system and of its rotating-wave baths never rise.

    The Hamiltonian and all other baths must then keep their number. Jumps may lower it, and so may
    the coupling of a rotating-wave bath in its vacuum.
    """
    if not any(part.kind == "rotating" for part in parts):
        return False
    number = total(map(_number_operator, system.modes))

    def lowers(operator: Operator, by: int) -> bool:
        return bool(commutator(number, operator) + by * operator == 0)

    for part in parts:
        is_rotating = part.kind == "rotating"
        functions = part.correlations
        if is_rotating and (functions.weights[:, 1, 1].any() or functions.white[1, 1]):
            return False
        if not all(lowers(coupling, int(is_rotating)) for coupling in part.couplings):
            return False
    jumps_fall = all(lowers(jump, 0) or lowers(jump, 1) for _, jump in system.jumps)
    return jumps_fall and lowers(system.hamiltonian, 0)


def _number_operator(mode: Mode) -> Operator:
    if mode.kind is Kind.SPIN:
        return Operator({(Factor(mode, 0, 1),): 0.5})  # σz/2, as a constant does not matter
    if mode.kind is Kind.LEVELS:
        return Operator({(Factor(mode, n, n, is_ketbra=True),): n for n in range(mode.size)})
    return Operator({(Factor(mode, 1, 1),): 1})
