"""Which dissipatons a preconditioner treats exactly, as if they were part of the system.

The continued fraction neglects what passes between the nodes of a level. That fails for a mode
that is coupled more strongly than it is damped. Nodes that differ only in such modes then form a
group, which is factorised as one. With all modes in it, that is the LU of the whole matrix.
"""

from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.compile.fock import FockTables
from dqme.compile.fock.importance import coupling_strengths

_GAP = 4.0  # modes within this factor in coupling over damping are taken in together
_UNDAMPED = 1e3


class Grouping(NamedTuple):
    """The `groups` and `levels` of the unknowns by the other modes, and what LU would take.

    Attributes:
        groups: The node of each unknown, once the exact modes are emptied.
        levels: The level of that node.
        cost: Σ n³, over the n unknowns that share a group and a level.
        num_bytes: The memory of the factors.
        excess: The greatest ratio of coupling to damping among the other modes.
    """

    groups: Array
    levels: Array
    cost: float
    num_bytes: float
    excess: float


def groupings(tables: FockTables, nodes: Array, *, coarser: bool) -> list[Grouping]:
    """Return the grouping of unknowns by their `nodes`, and any `coarser` ones, up to one group."""
    basis = tables.basis
    (strengths, _) = coupling_strengths(tables)
    dampings = np.maximum(abs(tables.rates.real), strengths / _UNDAMPED)
    ratios = np.divide(strengths, dampings, out=np.zeros(len(strengths)), where=strengths > 0)
    found = [Grouping(nodes, basis.levels[nodes], 0.0, 0.0, ratios.max(initial=0))]
    while coarser and found[-1].levels.any():
        excess = found[-1].excess
        is_weak = ratios < (excess / _GAP if excess > 1 else 0)
        origins = np.where(is_weak, np.arange(len(ratios)), -1)
        groups = basis.moved(np.arange(basis.size), basis, origins)[nodes]
        keys = groups * (found[0].levels.max() + 1) + found[0].levels
        sizes = np.unique(keys, return_counts=True)[1].astype(float)
        cost = (sizes**3).sum()
        num_bytes = 50 * (sizes**2).sum()
        rest = ratios[is_weak].max(initial=0)
        found.append(Grouping(groups, basis.levels[groups], cost, num_bytes, rest))
    return found
