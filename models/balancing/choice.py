"""The balanced basis of a fitted equation, and what it is expected to gain."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dqme.algebra import Equation, Superoperator
from dqme.algebra.equation import FitRequirements
from dqme.models.balancing.depths import count_ados, depths_for
from dqme.models.balancing.equation import Balanced, Basis, Block, blocks, rebased
from dqme.models.balancing.gramians import Gramians, balance
from dqme.models.balancing.motion import motions
from dqme.models.baths import BosonBath, CorrelatedBath, FermionBath, RotatingWaveBath
from dqme.models.bohr_frequencies import Span
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.embedding import Embedding

_LINEAR_BATHS = (BosonBath, CorrelatedBath, FermionBath, RotatingWaveBath)

# The integrators treat only a diagonal decay exactly. So an exponential stays unmixed if it is this
# many times faster than the system, and carries less than this phase.
_STIFF = 30
_WEAK = 1e-2

_TYPICAL_THRESHOLD = 1e-4  # of the importance, at which the bases are compared
# The terms b†_j b_k make an ADO about this much dearer. The true gain is greater than the expected
# one, since a truncation in the plain basis also upsets amplitudes that cancel.
_LEAST_GAIN = 1.5


class _BalancedFit(NamedTuple):
    """The basis of one fit, and the phases √(P_kk W_kk) that its `plain` dissipatons carry."""

    transform: Complexes
    hankel: Reals
    plain: Reals


def balanced(
    equation: Equation, requirements: FitRequirements, *, only_if_better: bool = False
) -> Balanced | None:
    """Return the same physics as the fitted `equation`, in a balanced basis.

    Args:
        equation: The equation, as `fitted` returns it.
        requirements: What the run asks.
        only_if_better: Whether to return None unless the basis is expected to be the cheaper.

    Returns:
        None if that does not apply: to an equation that `embed` has not made or that has symbols,
        to a coupling that is not linear, and to a steady state with an undamped mode.
    """
    if type(equation) is not Embedding or equation.can_refit or equation.free_symbols:
        return None
    if not all(isinstance(bath, _LINEAR_BATHS) for _, bath in equation._parts):
        return None
    fits = list(blocks(equation))
    modes = [mode for fit in fits for mode in fit.modes]
    if not modes or len(modes) < len(equation.dissipatons):
        return None
    jobs = [(equation, requirements), *requirements.earlier]
    duration = sum(own.duration for _, own in jobs) or np.inf
    systems = [(each._system_terms(), (own.start, own.start + own.duration)) for each, own in jobs]
    found = [own for fit in fits if (own := _balanced_fit(fit, systems, duration))]
    if len(found) < len(fits):
        return None
    hankel = np.concatenate([own.hankel for own in found])
    plain = np.concatenate([own.plain for own in found])
    is_fermionic = [mode.is_fermionic for mode in modes]
    is_better = _gain(plain, hankel, is_fermionic) >= _LEAST_GAIN
    if only_if_better and not is_better:
        return None
    result = rebased(equation, Basis(block_diag(*(own.transform for own in found)), hankel), fits)
    result.is_better = is_better
    return result


def _balanced_fit(
    fit: Block, systems: list[tuple[Superoperator, Span]], duration: float
) -> _BalancedFit | None:
    if (bath := fit.state_space) is None:
        return None
    rates = bath.decay.diagonal().real
    if rates.min() + 1 / duration <= 0:
        return None
    models = motions(bath, systems, duration)
    gramians = Gramians.of(bath, models, duration)
    if not gramians.phases.all():
        return None
    width = max(motion.width for motion in models)
    is_tail = (rates > _STIFF * width) & (gramians.phases < _WEAK)
    transform, hankel = balance(bath, gramians, may_mix=~is_tail)
    return _BalancedFit(transform, hankel, gramians.phases[: len(hankel)])


def _gain(plain: Reals, hankel: Reals, is_fermionic: list[bool]) -> float:
    """Return how many times more ADOs are important in the plain basis."""
    before = count_ados(depths_for(plain, _TYPICAL_THRESHOLD), is_fermionic)
    after = count_ados(depths_for(hankel, _TYPICAL_THRESHOLD), is_fermionic)
    return before / after
