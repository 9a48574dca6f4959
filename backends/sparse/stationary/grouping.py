"""Which dissipatons a preconditioner treats exactly, as if they were part of the system.

The continued fraction neglects what passes between the ADOs of a tier. That fails for a mode
that is coupled more strongly than it is damped. ADOs that differ only in such modes then form a
group, which is factorised as one. With all modes in it, that is the LU of the whole matrix.
"""

from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.compile.fock import FockTables
from dqme.compile.fock.importance import coupling_strengths

_GAP = 4.0  # modes within this factor in coupling over damping are taken in together
_UNDAMPED = 1e3  # the ratio that a mode without damping counts as
_BYTES_PER_ENTRY = 50  # of the factors, whose blocks fill in


class Grouping(NamedTuple):
    """The `groups` and `tiers` of the unknowns by the other modes, and what LU would take.

    Attributes:
        groups: The ADO of each unknown, once the exact modes are emptied.
        tiers: The tier of that ADO.
        cost: Σ n³, over the n unknowns that share a group and a tier.
        num_bytes: The memory of the factors.
        excess: The greatest ratio of coupling to damping among the other modes.
    """

    groups: Array
    tiers: Array
    cost: float
    num_bytes: float
    excess: float


def groupings(tables: FockTables, ados: Array, *, coarser: bool) -> list[Grouping]:
    """Return the grouping of unknowns by their `ados`, and any `coarser` ones, up to one group."""
    basis = tables.basis
    strengths, _ = coupling_strengths(tables)
    dampings = np.maximum(abs(tables.rates.real), strengths / _UNDAMPED)
    ratios = np.divide(strengths, dampings, out=np.zeros(len(strengths)), where=strengths > 0)
    found = [Grouping(ados, basis.levels[ados], 0.0, 0.0, ratios.max(initial=0))]
    while coarser and found[-1].tiers.any():
        excess = found[-1].excess
        is_weak = ratios < (excess / _GAP if excess > 1 else 0)
        origins = np.where(is_weak, np.arange(len(ratios)), -1)
        groups = basis.moved(np.arange(basis.size), basis, origins)[ados]
        keys = groups * (found[0].tiers.max() + 1) + found[0].tiers
        sizes = np.unique(keys, return_counts=True)[1].astype(float)
        cost = (sizes**3).sum()
        num_bytes = _BYTES_PER_ENTRY * (sizes**2).sum()
        rest = ratios[is_weak].max(initial=0)
        found.append(Grouping(groups, basis.levels[groups], cost, num_bytes, rest))
    return found
