"""The error that comes with a saved state which is not made again.

What its truncation has cut off is gone, but what the last tiers that it kept add to an answer can
be measured. If the hierarchy converges, the missing tiers add less than that.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from dqme._support.convergence import largest_change
from dqme.backends.common.backend import State
from dqme.compile.fock import HierarchyState
from dqme.compile.truncation import Truncation
from dqme.solving.attempts import Attempt
from dqme.solving.options import backend_for

_TIERS = 2  # that are taken away, since a symmetry can silence every second one
_BOND_SHARE = 2 / 3  # of an MPS's bond dimension that is left, as one step back in a search
# If the last tiers make up more of the answer than this, the series has not begun to converge.
_MOST_SHARE = 0.1


def is_exact(state: State) -> bool:
    """Return whether no truncation and no fit has cost the state anything."""
    if not isinstance(state, HierarchyState):
        return False
    return state.basis.is_complete and not state.equation.fit_error


def coarsened(state: State) -> State:
    """Return `state` without the last of what its truncation has kept."""
    own = state.truncation
    if isinstance(state, HierarchyState) and state.basis.is_complete:
        return state
    limits = Truncation(_lowered(own.n_max, 1), _lowered(own.depth, 0), own.bond_dim, own.method)
    lower: Any = backend_for(own).prepare(state.equation, state, limits)
    if own.bond_dim is None or lower.rank < own.bond_dim:
        return lower  # type: ignore[no-any-return]
    from dqme.backends.mps.arithmetic import rounded

    cores = rounded(lower.cores, max(int(_BOND_SHARE * own.bond_dim), 1))
    return replace(lower, cores=cores)  # type: ignore[no-any-return]


def _lowered(limit: Any, least: int) -> Any:
    if isinstance(limit, Mapping):
        return {name: _lowered(value, least) for name, value in limit.items()}
    return None if limit is None else max(limit - _TIERS, least)


def inherited_errors(
    state: State, attempt: Attempt[Any], coarser: Attempt[Any]
) -> dict[str, float]:
    """Return the error of each watched array, from the same attempt on the `coarsened` state.

    What the state does hold is taken to be as good as the search or the fit that it came from.
    """
    own_error = state.tol or state.equation.fit_error
    errors = {}
    for name, values in attempt.watched.items():
        size = float(np.abs(values).max())
        change = largest_change(coarser.watched[name], values)
        is_known = change <= _MOST_SHARE * size + attempt.noise[name] + coarser.noise[name]
        errors[name] = change + own_error * size if is_known else inf
    return errors
