"""The linear algebra by which jumps and baths are found in the terms of an equation."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dqme.algebra import Monomial, Operator
from dqme.algebra.coefficients import split_time
from dqme.algebra.scalars import accumulate, multiply, to_plain
from dqme.models.densities.arrays import Complexes

ROUND_OFF = 1e-9
"""An entry this far below its neighbours is what is left of a cancellation."""

_SMALLEST_PIVOT = 1e-6  # of its row: dividing by less would lift round-off above `ROUND_OFF`

BasisOperator = tuple[Monomial, Any]
"""A monomial times a function of the time. A constant one has the function 1."""

_Label = TypeVar("_Label", bound=Hashable)


def no_physical_form(cause: str) -> ValueError:
    """Return the error for an equation that no system with baths obeys."""
    return ValueError(
        f"`equation` must be a system with physical baths to run with resets, but {cause}; "
        "`dilated_trotter` takes any equation"
    )


def components(operator: Operator) -> dict[BasisOperator, complex]:
    """Return the number that multiplies each basis operator in `operator`."""
    return {
        (monomial, function): complex(to_plain(number))
        for monomial, coefficient in operator.terms.items()
        for function, number in split_time(coefficient).items()
    }


def combination(basis: Sequence[BasisOperator], weights: Complexes) -> Operator:
    """Return Σ_i w_i·basis_i, without the real and imaginary parts that are round-off."""
    terms: dict[Monomial, Any] = {}
    for (monomial, function), weight in zip(basis, cleaned(weights).tolist(), strict=True):
        if weight:
            accumulate(terms, monomial, multiply(weight if weight.imag else weight.real, function))
    return Operator(terms)


def cleaned(values: Complexes) -> Complexes:
    """Return `values` with 0 for each real or imaginary part that is round-off."""
    noise = ROUND_OFF * abs(values).max(initial=0)
    real = np.where(abs(values.real) > noise, values.real, 0)
    imaginary = np.where(abs(values.imag) > noise, values.imag, 0)
    return np.asarray(real + 1j * imaginary)


def leading(vector: Complexes) -> complex:
    """Return the first of the largest entries, by a rule that round-off does not change."""
    sizes = abs(vector)
    return complex(vector[np.argmax(sizes >= (1 - _SMALLEST_PIVOT) * sizes.max())])


def connected(pairs: Iterable[tuple[_Label, _Label]]) -> list[list[_Label]]:
    """Return the groups of labels that `pairs` link, in the order in which they first appear."""
    linked = DisjointSet()
    for first, second in pairs:
        linked.add(first)
        linked.add(second)
        linked.merge(first, second)
    groups: dict[_Label, list[_Label]] = {}
    for label in linked:
        groups.setdefault(linked[label], []).append(label)
    return list(groups.values())


def dense(entries: Mapping[tuple[_Label, _Label], complex], labels: Sequence[_Label]) -> Complexes:
    """Return the square block of a sparse matrix on `labels`."""
    rows = [[entries.get((row, column), 0) for column in labels] for row in labels]
    return np.array(rows, dtype=complex)


def generic_mixture(matrices: Complexes) -> Complexes:
    """Return a Hermitian combination whose eigenvectors diagonalise all `matrices`, if any do."""
    sizes = abs(matrices).max(axis=(1, 2), keepdims=True)
    # Phases of n² radians are unrelated, so that no eigenvalues coincide by chance.
    phases = np.exp(1j * np.arange(1, len(matrices) + 1) ** 2)
    mixture = np.tensordot(phases, matrices / np.where(sizes > 0, sizes, 1), 1)
    return np.asarray(mixture + mixture.conj().T)


def are_diagonal(matrices: Complexes) -> bool:
    """Return whether all `matrices` are diagonal, but for round-off beside their largest entry."""
    off_diagonal = matrices * (1 - np.eye(matrices.shape[-1]))
    return bool(abs(off_diagonal).max() <= ROUND_OFF * abs(matrices).max())


def sparse_factor(matrix: Complexes) -> Complexes:
    """Return independent columns u_k with `matrix` = Σ ±u_k u_k†, as far as there are such.

    This is Cholesky's method, with the emptiest row as each pivot. A sum of terms between
    neighbours then falls apart into those terms, where its eigenvectors would span the chain.
    """
    scales = np.sqrt(abs(matrix).max(axis=1))
    noise = ROUND_OFF * np.outer(scales, scales)
    rest = matrix
    columns: list[Complexes] = []
    while True:
        rest = np.where(abs(rest) > noise, rest, 0)
        diagonal = rest.diagonal().real
        candidates = np.flatnonzero(abs(diagonal) > _SMALLEST_PIVOT * abs(rest).max(axis=1))
        if not len(candidates):
            return np.array(columns, dtype=np.complex128).reshape(-1, len(matrix)).T
        pivot = candidates[np.count_nonzero(rest[candidates], axis=1).argmin()]
        column = rest[:, pivot] / np.sqrt(abs(diagonal[pivot]))
        rest = rest - np.sign(diagonal[pivot]) * np.outer(column, column.conj())
        columns.append(column)
