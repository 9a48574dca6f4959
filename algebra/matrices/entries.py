"""Between sums of monomials and matrices, in `np.kron` order with Jordan-Wigner strings."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache
from math import prod
from typing import Any, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from dqme._support.memory import require_memory
from dqme.algebra.monomials import (
    Mode,
    ModeLike,
    Monomial,
    as_mode,
    ketbra_expansion,
    local_entries,
    sort_factors,
)
from dqme.algebra.scalars import (
    Coefficient,
    accumulate,
    is_inexact,
    is_number,
    multiply,
    to_plain,
    to_sympy,
)

Entries = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[Any]]
"""The rows, columns and values of a sparse matrix."""

_Tag = TypeVar("_Tag", bound=Hashable)


def listed_modes(modes: ModeLike | Iterable[ModeLike]) -> list[Mode]:
    """Return one mode or several as a list, refusing repeats."""
    single = isinstance(modes, Mode) or not isinstance(modes, Iterable)
    listed = [as_mode(mode) for mode in ([modes] if single else modes)]  # type: ignore[union-attr]
    if len(set(listed)) < len(listed):
        raise ValueError(f"`modes` must all differ, but are {listed}")
    return listed


def matrix_modes(
    own: Sequence[Mode], modes: ModeLike | Iterable[ModeLike] | None = None
) -> list[Mode]:
    """Return the modes for the matrix of an expression that has the modes `own`."""
    listed = list(own) if modes is None else listed_modes(modes)
    if missing := set(own) - set(listed):
        raise ValueError(f"`modes` must hold all modes of the operator, but lack {min(missing)!r}")
    if dissipatons := [mode for mode in listed if mode.is_dissipaton]:
        raise ValueError(f"a matrix must act on modes of the system, not on {dissipatons[0]!r}")
    return listed


def monomial_entries(monomial: Monomial, modes: Sequence[Mode], *, exact: bool = False) -> Entries:
    """Return the entries of `monomial` on `modes`. No row or column has two."""
    factors = {factor.mode: factor for factor in monomial}
    sign = sort_factors(factors[mode] for mode in modes if mode in factors)[1]
    rows, columns = np.zeros((2, 1), dtype=np.int64)
    values = np.array([sign], dtype=object if exact else complex)
    later = sum(factor.is_odd for factor in monomial)
    for mode in modes:
        if factor := factors.get(mode):
            later -= factor.is_odd
            local = np.array(local_entries(factor, mode.size, exact=exact), dtype=object)
            i, j, weights = local.reshape(-1, 3).T
            i, j, weights = i.astype(np.int64), j.astype(np.int64), weights.astype(values.dtype)
        else:
            i = j = np.arange(mode.size)
            weights = np.ones(mode.size, dtype=values.dtype)
        if mode.is_fermionic and later % 2:
            weights = weights * (1 - 2 * j)
        rows = np.add.outer(rows * mode.size, i).ravel()
        columns = np.add.outer(columns * mode.size, j).ravel()
        values = np.multiply.outer(values, weights).ravel()
    return rows, columns, values


def dense_matrix(terms: Mapping[Any, Coefficient], modes: list[Mode], sides: int) -> Any:
    """Return the matrix of Σ c·A, or of Σ c·AρB on `rho.ravel()` if `sides` is 2.

    It is a NumPy array, or a SymPy matrix if a coefficient holds a symbol.
    """
    dimension = prod(mode.size for mode in modes)
    size, exact = dimension**sides, not all(map(is_number, terms.values()))
    require_memory(
        (64 if exact else 16) * size**2,
        f"a dense matrix on {len(modes)} modes",
        "use fewer modes or levels",
    )
    matrix = np.zeros((size, size), dtype=object if exact else complex)
    for (left, *others), value in terms.items():
        rows, columns, values = monomial_entries(left, modes, exact=exact)
        for right in others:  # AρB is A ⊗ Bᵀ
            i, j, weights = monomial_entries(right, modes, exact=exact)
            rows = np.add.outer(rows * dimension, j).ravel()
            columns = np.add.outer(columns * dimension, i).ravel()
            values = np.multiply.outer(values, weights).ravel()
        matrix[rows, columns] += values * (to_sympy(value) if exact else to_plain(value))
    return sp.Matrix(matrix) if exact else matrix


def expand_entries(
    entries: Mapping[tuple[_Tag, int, int], Coefficient], modes: Sequence[Mode]
) -> dict[tuple[_Tag, Monomial], Coefficient]:
    """Write matrices on `modes` as sums of monomials. A tag tells each matrix from the others.

    It takes one mode at a time, so that a dense matrix on n spins costs n·4ⁿ steps and not 8ⁿ.
    """
    # Factors go by number on the way, because a long product of them is slow to hash.
    numbers: dict[Monomial, int] = {}

    @cache
    def expansion(position: int, i: int, j: int, as_floats: bool) -> list[tuple[int, Coefficient]]:
        return [
            (numbers.setdefault(head, len(numbers)), to_plain(weight) if as_floats else weight)
            for head, weight in ketbra_expansion(modes[position], i, j)
        ]

    table: dict[tuple[_Tag, tuple[int, ...], int, int], Coefficient] = {
        (tag, (), row, column): value for (tag, row, column), value in entries.items()
    }
    for position, mode in reversed(list(enumerate(modes))):
        earlier, table, is_fermionic = table, {}, mode.is_fermionic
        for (tag, tail, row, column), value in earlier.items():
            (row, i), (column, j) = divmod(row, mode.size), divmod(column, mode.size)
            if is_fermionic and i != j:  # undo the string that c and c† bring
                value = value * _string(column, modes[:position])
            for head, weight in expansion(position, i, j, is_inexact(value)):
                accumulate(table, (tag, (head, *tail), row, column), multiply(value, weight))
    heads, terms = list(numbers), {}
    for (tag, word, _, _), value in table.items():
        monomial, sign = sort_factors(factor for number in word for factor in heads[number])
        terms[tag, monomial] = multiply(value, sign)
    return terms


def _string(state: int, modes: Sequence[Mode]) -> int:
    """Return (−1)^N for the N fermions in a basis state of `modes`."""
    sign = 1
    for mode in reversed(modes):
        state, level = divmod(state, mode.size)
        sign *= -1 if mode.is_fermionic and level else 1
    return sign
