"""The Hilbert space of the system: matrices of its operators, initial states and readouts."""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property, reduce
from math import factorial, prod, sqrt
from operator import matmul
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dqme._support.memory import require_memory
from dqme.algebra import Equation, Kind, Mode, Monomial, Operator, StateLike, Superoperator
from dqme.algebra.coefficients import parameters
from dqme.algebra.expressions import Expression, as_expression
from dqme.algebra.matrices.arrays import array_on
from dqme.algebra.matrices.entries import BasisLevels, action, basis_levels
from dqme.algebra.monomials import (
    adjoint,
    is_odd,
    split_dissipatons,
    survives_the_vacuum,
)
from dqme.algebra.scalars import is_scalar, to_plain

STATE_TOLERANCE = 1e-6  # loose enough to start from the result of an earlier run
_BYTES_PER_STATE = 64  # the rows, columns and values of one operator, while they are made
_BYTES_PER_ENTRY = 48  # of a density matrix, its adjoint and their difference
_SMALLER = 'use fewer modes or levels, or `solve` with `method="mps"` from a product state'


class Triplets(NamedTuple):
    """The non-zero entries of a matrix on the system. SciPy's formats outlast a small run."""

    rows: NDArray[Any]
    columns: NDArray[Any]
    values: NDArray[Any]


class ReadoutBlock(NamedTuple):
    """A part of an observable: tr(weights · X), with X = ⟨left|ρ̃|right⟩ a matrix on the system."""

    left: dict[Mode, int]
    right: dict[Mode, int]
    weights: scipy.sparse.csr_array


class SystemSpace:
    """The product basis of the system's modes, in `np.kron` order: the first is most significant.

    A fermion carries a Jordan-Wigner string over the fermions before it.
    """

    def __init__(self, modes: Iterable[Mode]) -> None:
        self.modes = tuple(modes)
        if not self.modes:
            raise ValueError("the equation must act on a mode of the system, but holds none")
        self.dims = tuple(mode.size for mode in self.modes)
        self.dimension = prod(self.dims)

    @cached_property
    def levels(self) -> BasisLevels:
        """The level of each mode in each basis state."""
        require_memory(
            self.dimension * (_BYTES_PER_STATE + np.dtype(int).itemsize * len(self.modes)),
            f"the basis of a system of {len(self.modes)} modes",
            _SMALLER,
        )
        return basis_levels(self.modes)

    @cached_property
    def parity(self) -> NDArray[np.int64]:
        """(−1)^N of each basis state, with N the number of fermions."""
        fermions = (self.levels[mode] for mode in self.modes if mode.is_fermionic)
        return 1 - 2 * (sum(fermions, np.zeros_like(self.levels[self.modes[0]])) % 2)

    def entries(self, monomial: Monomial, with_string: bool, factor: complex = 1) -> Triplets:
        """Return `factor` times `monomial`, and times the string that an odd dissipaton leaves."""
        rows, values = action(monomial, self.levels)
        (columns,) = values.nonzero()
        signs = self.parity[columns] if with_string else 1
        return Triplets(rows[columns], columns, values[columns] * (factor * signs))

    def matrix(self, operator: Operator) -> scipy.sparse.csr_array:
        """Return the matrix of an operator on the system."""
        return self._sum(*(self.entries(m, False, to_plain(c)) for m, c in operator.terms.items()))

    def _sum(self, *parts: Triplets) -> scipy.sparse.csr_array:
        empty = *np.zeros((2, 0), int), np.zeros(0, complex)
        rows, columns, values = map(np.concatenate, zip(empty, *parts, strict=True))
        matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=(self.dimension,) * 2)
        matrix.eliminate_zeros()
        return matrix

    def readout(self, superoperator: Superoperator) -> Iterator[ReadoutBlock]:
        """Yield the parts of tr_S ⟨0|Sρ̃|0⟩, for the superoperator S."""
        for left, right, before, after in self.vacuum_terms(superoperator):
            rows, columns, values = after
            is_identity = len(rows) == self.dimension and (rows == columns).all()
            if is_identity and (values == 1).all():  # SciPy's product costs more than a small run
                yield ReadoutBlock(left, right, self._sum(before))
            else:
                yield ReadoutBlock(left, right, self._sum(after) @ self._sum(before))

    def vacuum_terms(
        self, superoperator: Superoperator
    ) -> Iterator[tuple[dict[Mode, int], dict[Mode, int], Triplets, Triplets]]:
        """Write ⟨0|Sρ̃|0⟩ as Σ A ⟨m|ρ̃|n⟩ B, and yield each m, n, A and B."""
        for sandwich, coefficient in superoperator.terms.items():
            (left, lowered_left), (right, lowered_right) = map(split_dissipatons, sandwich)
            if not survives_the_vacuum(lowered_left, lowered_right):
                continue
            weight = adjoint(lowered_left)[1] * sqrt(prod(factorial(f.q) for f in lowered_left))
            yield (
                {factor.mode: factor.q for factor in lowered_left},
                {factor.mode: factor.p for factor in lowered_right},
                self.entries(left, is_odd(lowered_left), weight * to_plain(coefficient)),
                self.entries(right, is_odd(lowered_right)),
            )

    def density_matrix(self, rho0: StateLike) -> NDArray[np.complex128]:
        """Return an operator, a list of factors, a ket or a matrix as a checked density matrix."""
        size = self.dimension
        job = f"a density matrix on {len(self.modes)} modes"
        require_memory(_BYTES_PER_ENTRY * size**2, job, _SMALLER)
        if operators := self.operators(rho0):
            matrix = np.asarray(reduce(matmul, map(self.matrix, operators)).toarray())
        else:
            matrix = self.array(rho0)
            matrix = matrix if matrix.ndim == 2 else np.outer(matrix, matrix.conj())
        if abs(matrix - matrix.conj().T).max() > STATE_TOLERANCE:
            raise ValueError("`rho0` must be Hermitian, but differs from its adjoint")
        trace = matrix.trace().real
        if abs(trace - 1) > STATE_TOLERANCE:
            absent = operators and set(self.modes).difference(*(o.modes for o in operators))
            hint = f"; it says nothing of the mode {min(absent)}" if absent else ""
            raise ValueError(f"`rho0` must have trace 1, but has {trace:.8g}{hint}")
        support = np.flatnonzero(matrix.any(axis=0))
        lowest = np.linalg.eigvalsh(matrix[np.ix_(support, support)])[0]
        if lowest < -STATE_TOLERANCE:
            raise ValueError(f"`rho0` must be positive, but has the eigenvalue {lowest:.3g}")
        return np.asarray((matrix + matrix.conj().T) / 2)

    def operators(self, rho0: StateLike) -> list[Operator]:
        """Return the checked operators whose product is `rho0`, or none if it is an array."""
        given = rho0 if isinstance(rho0, list | tuple) else [rho0]
        if not any(isinstance(factor, Expression) for factor in given):
            return []
        operators = [self._checked(as_expression(f, "a factor of `rho0`")) for f in given]
        for mode, count in Counter(m for operator in operators for m in operator.modes).items():
            if count > 1:
                raise ValueError(
                    f"the factors of `rho0` must act on different modes, but {count} hold {mode!r}"
                )
        return operators

    def _checked(self, rho0: Expression[Any]) -> Operator:
        if rho0.has_rho:
            raise TypeError(f"`rho0` must be an operator, but holds rho: {rho0}")
        if symbols := rho0.free_symbols | parameters(rho0.terms.values()):
            raise ValueError(f"`rho0` must hold no symbol, but holds {min(map(str, symbols))}")
        for mode in rho0.modes:
            if mode.is_dissipaton:
                raise ValueError(f"`rho0` must not hold {mode!r}: dissipatons start in the vacuum")
            if mode not in self.modes:
                raise ValueError(f"`rho0` acts on {mode!r}, an unknown mode; the system has {self}")
        assert isinstance(rho0, Operator)
        return rho0

    def array(self, rho0: StateLike) -> NDArray[np.complex128]:
        """Return `rho0` as a vector or a matrix of the system's size."""
        entries = array_on(rho0, self.modes, "rho0")
        try:
            if isinstance(rho0, str) or is_scalar(rho0) or rho0 is None:
                raise TypeError
            array = np.asarray(entries, dtype=complex)
        except (TypeError, ValueError):
            raise TypeError(
                f"`rho0` must be an operator expression, a ket or a matrix, but is {rho0!r}"
            ) from None
        size = self.dimension
        if array.shape not in ((size,), (size, 1), (size, size)):
            raise ValueError(
                f"`rho0` must be a ket or a matrix of size {size}, for the modes {self}, "
                f"but has the shape {array.shape}"
            )
        if not np.isfinite(array).all():
            raise ValueError("`rho0` must be finite, but holds NaN or infinity")
        return array if array.shape == (size, size) else array.ravel()

    def __str__(self) -> str:
        return ", ".join(map(str, self.modes))


def density_matrix(equation: Equation, rho0: StateLike) -> NDArray[np.complex128]:
    """Return `rho0` as a checked density matrix of the system of `equation`."""
    space = SystemSpace(equation.system_modes)
    matrix = space.density_matrix(rho0)
    if any(mode.kind is Kind.FERMION_DISSIPATON for mode in equation.modes):
        mixing = np.not_equal.outer(space.parity, space.parity)
        if abs(matrix[mixing]).max(initial=0) > STATE_TOLERANCE:
            raise ValueError(
                "`rho0` must not superpose even and odd numbers of fermions: "
                "the fermionic equation holds for states of even parity only"
            )
        matrix[mixing] = 0
    return matrix
