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
    is_odd,
    ketbra_expansion,
    local_entries,
    sort_factors,
)
from dqme.algebra.scalars import (
    Coefficient,
    accumulate,
    add,
    as_coefficient,
    is_inexact,
    is_number,
    multiply,
    to_plain,
    to_sympy,
)

BasisLevels = Mapping[Mode, NDArray[np.int64]]
"""For each mode, in `np.kron` order, its level in each basis state."""

_BYTES_PER_FORMULA = 64  # of an entry of a SymPy matrix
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


def basis_levels(modes: Sequence[Mode]) -> BasisLevels:
    """Return the product basis of `modes`, the first being the most significant."""
    grids = np.indices([mode.size for mode in modes])
    return {mode: grid.ravel() for mode, grid in zip(modes, grids, strict=True)}


def action(
    monomial: Monomial, levels: BasisLevels, *, exact: bool = False
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Return the basis state that `monomial` turns each basis state into, and the weight."""
    factors = {factor.mode: factor for factor in monomial}
    dtype = object if exact else complex
    stride = prod(mode.size for mode in levels)
    sign = sort_factors(factors[mode] for mode in levels if mode in factors)[1]
    rows = np.arange(stride)
    values = np.full(stride, sign, dtype)
    has_string = is_odd(monomial)
    for mode, level in levels.items():
        stride //= mode.size
        if factor := factors.get(mode):
            has_string ^= factor.is_odd
            shift = np.zeros(mode.size, int)
            weight = np.zeros(mode.size, dtype)
            for row, column, value in local_entries(factor, mode.size, exact=exact):
                shift[column] = (row - column) * stride
                weight[column] = value
            rows += shift[level]
            values *= weight[level]
        if has_string and mode.is_fermionic:
            values *= 1 - 2 * level
    return rows, values


def dense_matrix(terms: Mapping[Any, Coefficient], modes: list[Mode], sides: int) -> Any:
    """Return the matrix of Σ c·A, or of Σ c·AρB on `rho.ravel()` if `sides` is 2.

    It is a NumPy array, or a SymPy matrix if a coefficient holds a symbol.
    """
    dimension = prod(mode.size for mode in modes)
    size = dimension**sides
    exact = not all(map(is_number, terms.values()))
    require_memory(
        (_BYTES_PER_FORMULA if exact else np.dtype(complex).itemsize) * size**2,
        f"a dense matrix on {len(modes)} modes",
        "use fewer modes or levels",
    )
    matrix = np.zeros((size, size), dtype=object if exact else complex)
    levels = basis_levels(modes)
    states = np.arange(dimension)
    for (left, *others), value in terms.items():
        rows, values = action(left, levels, exact=exact)
        columns = states
        for right in others:  # AρB is A ⊗ Bᵀ
            images, weights = action(right, levels, exact=exact)
            rows = np.add.outer(rows * dimension, states)
            columns = np.add.outer(columns * dimension, images)
            values = np.multiply.outer(values, weights)
        kept = values.nonzero()
        matrix[rows[kept], columns[kept]] += values[kept] * (to_sympy if exact else to_plain)(value)
    return sp.Matrix(matrix) if exact else matrix


def trace(terms: Mapping[Monomial, Coefficient], modes: Sequence[Mode]) -> Coefficient:
    """Return the trace of Σ c·A over `modes`, without forming a matrix."""
    dimension = prod(mode.size for mode in modes)
    result = 0
    for monomial, value in terms.items():
        value = multiply(value, dimension // prod(f.mode.size for f in monomial))
        for factor in monomial:
            entries = local_entries(factor, factor.mode.size, exact=not is_inexact(value))
            value = multiply(value, sum(entry for i, j, entry in entries if i == j))
        result = add(result, value)
    return as_coefficient(result.real if is_inexact(result) and not result.imag else result)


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
        earlier = table
        table = {}
        is_fermionic = mode.is_fermionic
        for (tag, tail, row, column), value in earlier.items():
            row, i = divmod(row, mode.size)
            column, j = divmod(column, mode.size)
            if is_fermionic and i != j:  # undo the string that c and c† bring
                value = value * _string(column, modes[:position])
            for head, weight in expansion(position, i, j, is_inexact(value)):
                accumulate(table, (tag, (head, *tail), row, column), multiply(value, weight))
    heads = list(numbers)
    terms = {}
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
