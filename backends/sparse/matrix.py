"""The SciPy matrix of an equation."""

from collections.abc import Mapping

import scipy.sparse

from dqme._support.checks import real_number
from dqme.algebra import Equation
from dqme.backends.common.inputs import unpack
from dqme.compile.fock import Depth, FockBasis, FockTables, named_depths
from dqme.compile.local.cutoff import cut_off
from dqme.compile.local.factors import Cutoff
from dqme.compile.local.space import SystemSpace
from dqme.compile.qubits.encoding import Encoded


def sparse_matrix(
    equation: Equation | Encoded,
    *,
    n_max: Cutoff = None,
    depth: Depth = None,
    time: float | None = None,
) -> scipy.sparse.csr_array:
    """Return the matrix of 𝓛 in dρ̃/dt = 𝓛ρ̃, on a truncated Fock basis of the dissipatons.

    For a system of dimension d, ⟨i|ρ̃_ado|j⟩ has the index (ado·d + i)·d + j. The first
    auxiliary density operator (ADO) is the vacuum, so the first d² entries are the reduced state,
    by rows. The ADOs are in lexicographic order of their occupations: the bosonic dissipatons, then
    the fermionic ones on the left of ρ̃, then those on its right.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, or a depth for each bath.
        time: When to take the matrix of an equation that depends on the time.

    Returns:
        The complex matrix.

    Raises:
        ValueError: If a symbol or a needed truncation is missing, or the matrix is too large.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> dqme.sparse_matrix(dqme.embed(s.x, dqme.BosonBath(s.z, [0.2], [1.0])), depth=2).shape
        (12, 12)
    """
    equation, n_max = unpack(equation, n_max)
    equation = equation.fitted(
        refit=not isinstance(n_max, Mapping) and not isinstance(depth, Mapping)
    )
    basis = FockBasis(equation.dissipatons, n_max, named_depths(equation, depth))
    tables = FockTables(cut_off(equation), SystemSpace(equation.system_modes), basis)
    return tables.matrix(time=None if time is None else real_number(time, "time"))
