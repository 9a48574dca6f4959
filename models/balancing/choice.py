"""The balanced basis of a fitted equation, and whether it is expected to gain."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dqme.algebra import Equation
from dqme.algebra.equation import FitRequirements
from dqme.models.balancing.depths import count_ados, depths_for
from dqme.models.balancing.equation import Balanced, Basis
from dqme.models.balancing.gramians import Gramians, balance
from dqme.models.balancing.motion import Motion, Stage, motions
from dqme.models.balancing.state_space import StateSpace
from dqme.models.baths import is_linear
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.embedding import Embedding

# The integrators treat only a diagonal decay exactly. So an exponential stays unmixed if it is this
# many times faster than the system, and carries less than this phase.
_STIFF = 30
_WEAK = 1e-2

_WHITE = 100  # times the fastest rate: a motion as broad as that is white noise to the bath
_TYPICAL_THRESHOLD = 1e-4  # of the importance, at which the bases are compared
# The terms b†_j b_k make an ADO about this much dearer. The true gain is greater than the expected
# one, since a truncation in the plain basis also upsets amplitudes that cancel.
_LEAST_GAIN = 1.5


class _BalancedFit(NamedTuple):
    """The basis of one fit, and the phases that its `plain` dissipatons carry."""

    transform: Complexes
    hankel: Reals
    plain: Reals


def balanced(equation: Equation, requirements: FitRequirements) -> Balanced | None:
    """Return the same physics as the fitted `equation`, in the balanced basis for a run.

    Returns:
        None if that does not apply: to an equation that `embed` has not made or that has symbols,
        to a coupling that is not linear, and to a steady state with an undamped mode.
    """
    if type(equation) is not Embedding or equation.can_refit or equation.free_symbols:
        return None
    if not all(map(is_linear, equation.baths)):
        return None
    start = Balanced(equation)
    blocks = start._blocks()
    jobs = [(equation, requirements), *requirements.earlier]
    duration = sum(own.duration for _, own in jobs) or np.inf
    stages = [Stage.of(*job) for job in jobs]

    fits = []
    for place, block in enumerate(blocks):
        if not block.modes:
            continue
        bath = block.state_space
        if bath is None or bath.decay.diagonal().real.min() + 1 / duration <= 0:
            return None
        moving = motions(bath, place, stages, duration)
        gramians = Gramians.of(bath, moving, duration)
        if not gramians.phases.all():  # a dissipaton that nothing fills or feels
            return None
        fits.append(_balanced_fit(bath, moving, gramians, duration))
    if not fits:
        return None
    hankel = np.concatenate([fit.hankel for fit in fits])
    plain = np.concatenate([fit.plain for fit in fits])
    is_fermionic = [mode.is_fermionic for block in blocks for mode in block.modes]
    start.is_better = _gain(plain, hankel, is_fermionic) >= _LEAST_GAIN
    return start._rebased(Basis(block_diag(*(fit.transform for fit in fits)), hankel), blocks)


def _balanced_fit(
    bath: StateSpace, moving: list[Motion], gramians: Gramians, duration: float
) -> _BalancedFit:
    """Return the basis of one fit, in which the free decay is a contraction if it can be.

    Otherwise a truncation may grow without bound. Balancing against white noise ensures a
    contraction, so κ is doubled until there is one. The Hankel values are those of the true motion.
    """
    rates = bath.decay.diagonal()
    width = max(motion.width for motion in moving)
    is_tail = (rates.real > _STIFF * width) & (gramians.phases < _WEAK)
    transform = balance(bath, gramians, may_mix=~is_tail)
    while _growth(bath.decay, transform) > 1 / duration and width < _WHITE * abs(rates).max():
        width *= 2
        moving = [motion._replace(width=2 * motion.width) for motion in moving]
        transform = balance(bath, Gramians.of(bath, moving, duration), may_mix=~is_tail)
    own = np.s_[: len(bath.modes)]
    hankel = gramians.within(transform).phases
    return _BalancedFit(transform[own, own], hankel[own], gramians.phases[own])


def _growth(decay: Complexes, transform: Complexes) -> float:
    """Return the fastest rate at which the norm of the new amplitudes can grow."""
    transformed = np.linalg.solve(transform, decay @ transform)
    return -float(np.linalg.eigvalsh(transformed + transformed.conj().T)[0]) / 2


def _gain(plain: Reals, hankel: Reals, is_fermionic: list[bool]) -> float:
    """Return how many times more ADOs are important in the plain basis."""
    before = count_ados(depths_for(plain, _TYPICAL_THRESHOLD), is_fermionic)
    after = count_ados(depths_for(hankel, _TYPICAL_THRESHOLD), is_fermionic)
    return before / after
