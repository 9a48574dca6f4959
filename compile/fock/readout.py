"""Observables and auxiliary operators as weights on the entries of a hierarchy."""

from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Mode, Superoperator
from dqme.compile.fock.basis import FockBasis
from dqme.compile.fock.partition import FockShare
from dqme.compile.local.space import SystemSpace


class Functionals(NamedTuple):
    """`size` linear functions of a hierarchy x. Number `rows[k]` adds weights[k]·x[indices[k]]."""

    size: int
    rows: Array
    indices: Array
    weights: Array

    def within(self, share: FockShare, elements: int) -> "Functionals":
        """Return what the ADOs of `share`, with so many `elements` each, add to the functions."""
        is_own, indices = share.own_indices(self.indices, elements)
        return Functionals(self.size, self.rows[is_own], indices, self.weights[is_own])


def expectation(superoperator: Superoperator, space: SystemSpace, basis: FockBasis) -> Functionals:
    """Return the one function tr_S ⟨0|Sρ̃|0⟩."""
    d = space.dimension
    parts = []
    for left, right, weights in space.readout(superoperator):
        rows = np.repeat(np.arange(d), np.diff(weights.indptr))  # far quicker than `tocoo`
        indices = (_ado(basis, left, right) * d + weights.indices.astype(np.int64)) * d + rows
        parts.append((np.zeros_like(indices), indices, weights.data))
    return _joined(1, parts)


def auxiliary(superoperator: Superoperator, space: SystemSpace, basis: FockBasis) -> Functionals:
    """Return the d² elements of ⟨0|Sρ̃|0⟩, by rows."""
    d = space.dimension
    parts = []
    for left, right, (i, j, a), (k, m, b) in space.vacuum_terms(superoperator):
        indices = np.add.outer((_ado(basis, left, right) * d + j) * d, k)
        parts.append((np.add.outer(i * d, m).ravel(), indices.ravel(), np.outer(a, b).ravel()))
    return _joined(d * d, parts)


def _ado(basis: FockBasis, left: dict[Mode, int], right: dict[Mode, int]) -> int:
    ado = basis.node(left, right)
    if ado is None:
        names = " ".join(
            mode.name for side in (left, right) for mode in side for _ in range(side[mode])
        )
        raise ValueError(
            f"the auxiliary operator with the dissipatons {names} is asked for, but is cut off: "
            "raise `depth` or `n_max`"
        )
    return ado


def _joined(size: int, parts: list[tuple[Array, Array, Array]]) -> Functionals:
    empty = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, complex))
    return Functionals(size, *map(np.concatenate, zip(empty, *parts, strict=True)))
