"""States of which each rank holds a share."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dqme._support.jit import Array
from dqme._support.ranks import Ranks
from dqme.algebra import Equation
from dqme.compile.fock import FockBasis, HierarchyState
from dqme.compile.fock.partition import FockShare, Partition
from dqme.compile.fock.state import COMMON_LEVELS, Share


def own_ados(equation: Equation, basis: FockBasis, ranks: Ranks) -> FockShare:
    """Return the ADOs of this rank."""
    ranks.require_same("truncation", np.append(basis.counts.costs, [*basis.caps, basis.size]))
    return FockShare(Partition(equation, basis, ranks.size), ranks.rank)


def localised(state: HierarchyState, ados: FockShare, ranks: Ranks) -> HierarchyState:
    """Return the entries of `state` in this rank's `ados`, from whichever rank holds them."""
    indices = state.indices
    values = state.values
    elements = state.space.dimension**2
    if state.share:
        owners = ados.partition.owners(indices // elements)
        indices, values = joined([ranks.deliver(owners, indices, values)])
    else:
        ranks.require_same("`rho0`", state.at(np.arange(elements)))
    is_own, indices = ados.own_indices(indices, elements)
    return HierarchyState(state.equation, ados, indices, values[is_own], time=state.time)


def published(state: HierarchyState, ranks: Ranks) -> HierarchyState:
    """Return a `localised` state as users get it: on the whole basis, with the common tiers."""
    ados = state.basis
    elements = state.space.dimension**2
    assert isinstance(ados, FockShare)
    indices = ados.whole_indices(state.indices, elements)
    basis = ados.partition.basis
    if ranks.size == 1:
        return replace(state, basis=basis, indices=indices)
    is_common = (ados.levels <= COMMON_LEVELS)[state.indices // elements]
    common = ranks.collect((indices[is_common], state.values[is_common]))
    indices, values = joined([(indices, state.values), *common])
    share = Share(ranks.rank, ranks.size)
    return replace(state, basis=basis, indices=indices, values=values, share=share)


def joined(pieces: Iterable[Iterable[Array]]) -> tuple[Array, Array]:
    """Return the indices and values of several pieces, ascending and without repeats."""
    empty = np.zeros(0, np.int64), np.zeros(0, complex)
    indices, values = map(np.concatenate, zip(empty, *pieces, strict=True))
    order = np.argsort(indices, kind="stable")
    order = order[np.diff(indices[order], prepend=-1) > 0]
    return indices[order], values[order]
