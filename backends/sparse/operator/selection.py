"""Choosing the form of the Liouvillian whose products are cheapest."""

import numpy as np

from dqme.algebra import Equation
from dqme.backends.sparse.operator.kronecker import KroneckerLiouvillian
from dqme.backends.sparse.operator.liouvillian import (
    Liouvillian,
    compile_tables,
    has_dense_coupling,
)
from dqme.backends.sparse.operator.rotation import (
    RotatedLiouvillian,
    common_eigenbasis,
    rotated_tables,
)
from dqme.backends.sparse.operator.sectors import components
from dqme.compile.fock import FockTables, HierarchyState

_LARGE_SYSTEM = 24  # levels
_FEW_ADOS = 4  # whose products cost less than listing the entries of the terms
_SPARSE_COST = 3  # of an unknown in the plain form, beside one in the Kronecker form
_ON_SITE_COST = 1 / 4  # of an entry within an ADO, where the lanes are always full
_FEWEST_UNKNOWNS = 2000  # for which a rotation pays


def fastest_liouvillian(equation: Equation, seed: HierarchyState) -> Liouvillian:
    """Return a Liouvillian for `seed`. Its coordinates need not be the plain ones."""
    basis = seed.basis
    tables = compile_tables(equation, basis)
    if tables.space.dimension >= _LARGE_SYSTEM:
        is_pruned = any(mode.is_fermionic for mode in equation.dissipatons)
        if not is_pruned and basis.size * (1 - _SPARSE_COST * _filling(tables, seed)) <= _FEW_ADOS:
            return KroneckerLiouvillian(equation, basis, [seed], tables=tables)
    elif basis.size * tables.elements > _FEWEST_UNKNOWNS and has_dense_coupling(tables):
        rotated = rotated_tables(tables, unitary := common_eigenbasis(tables))
        if _cost(rotated) < _cost(tables) / 2:
            return RotatedLiouvillian(equation, seed, rotated, unitary)
    return Liouvillian(equation, basis, [seed], tables=tables)


def _filling(tables: FockTables, seed: HierarchyState) -> float:
    """Return the part of an ADO that the terms on one side spread `seed` over."""
    d = tables.space.dimension
    kets = [ket for term in tables.factors for _, ket, bra in term if bra is tables.identity]
    rows, columns, _ = map(np.concatenate, zip(tables.identity, *kets, strict=True))
    labels = components(rows, columns, d)
    return float(np.isin(labels, labels[seed.indices // d % d]).mean() ** 2)


def _cost(tables: FockTables) -> float:
    sizes = zip(np.bincount(tables.entries.terms).tolist(), tables.ladders, strict=False)
    links = tables.basis.most_links
    return sum(size * links([ladder]) * (1 if ladder else _ON_SITE_COST) for size, ladder in sizes)
