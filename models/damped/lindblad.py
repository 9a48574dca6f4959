"""The Hamiltonian and the jumps of those terms of an equation that act on the system alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.cluster.hierarchy import DisjointSet

from dqme._support.checks import listed
from dqme.algebra import (
    Coefficient,
    Equation,
    Monomial,
    Operator,
    Superoperator,
    commutator,
    rho,
    t,
)
from dqme.algebra.coefficients import numeric_function
from dqme.algebra.monomials import adjoint
from dqme.algebra.scalars import as_coefficient, is_number, multiply, to_plain, to_sympy
from dqme.models.embedding import embed

CURE = "`dilated_trotter` takes any equation"
_ROUND_OFF = 1e-10
_PROBES = 257


class Jump(NamedTuple):
    """The term `rate`·(LρL† − ½{L†L, ρ}) of the `operator` L. The rate may depend on the time."""

    rate: Coefficient
    operator: Operator


def lindblad_form(equation: Equation, duration: float) -> tuple[Operator, list[Jump]]:
    """Return the Hamiltonian and the jumps that `equation` holds beside its baths.

    Raises:
        ValueError: If other terms hold dissipatons, or are not of Lindblad's form until `duration`.
    """
    hamiltonian, rest = Operator({}), equation.rhs
    if equation.hamiltonian is not None:
        hamiltonian = equation.hamiltonian
        rest = rest - embed(hamiltonian, equation.baths).rhs
    own = {f.mode for sides in rest.terms for side in sides for f in side if f.mode.is_dissipaton}
    if own:
        raise ValueError(
            "`equation` must have its baths from `embed` to be turned into damped modes, but holds "
            f"terms in {listed(own)} that were written or rescaled by hand; {CURE}"
        )
    for fault in Equation(rest - sp.I * commutator(hamiltonian, rho)).faults(span=(0, duration)):
        raise ValueError(f"`equation` must be physical to run with resets, but {fault}; {CURE}")
    left = Operator({a: value for (a, b), value in rest.terms.items() if a and not b})
    hamiltonian = hamiltonian + sp.I * (left - left.dag()) / 2
    times = (np.arange(_PROBES) + 0.5) * duration / _PROBES
    return hamiltonian, [jump for block in _blocks(rest) for jump in _jumps(block, times)]


def _blocks(terms: Superoperator) -> list[dict[tuple[Monomial, Monomial], Coefficient]]:
    """Return the c_AB of the terms c_AB·AρB†, cut into blocks that share no operator."""
    entries, linked = {}, DisjointSet()
    for (a, right), value in terms.terms.items():
        if a and right:
            b, sign = adjoint(right)
            entries[a, b] = multiply(value, sign)
            linked.add(a)
            linked.add(b)
            linked.merge(a, b)
    blocks: dict[Monomial, dict[tuple[Monomial, Monomial], Coefficient]] = {}
    for key, value in entries.items():
        blocks.setdefault(linked[key[0]], {})[key] = value
    return list(blocks.values())


def _jumps(
    block: dict[tuple[Monomial, Monomial], Coefficient], times: np.ndarray
) -> Iterator[Jump]:
    """Diagonalise one block, in a basis that must serve at all `times`."""
    index = {a: i for i, a in enumerate(dict.fromkeys(a for pair in block for a in pair))}
    rows, columns = np.array([[index[a], index[b]] for a, b in block]).T
    coefficients = list(block.values())
    is_static = all(map(is_number, coefficients))
    if is_static:
        values = np.array([[to_plain(value)] for value in coefficients])
    else:
        values = numeric_function(coefficients, [t])(times)
    matrices = np.zeros((values.shape[1], len(index), len(index)), complex)
    matrices[:, rows, columns] = values.T
    vectors = np.linalg.eigh(np.tensordot(np.linspace(1, 2, len(matrices)) ** 2, matrices, 1))[1]
    turned, noise = vectors.conj().T @ matrices @ vectors, _ROUND_OFF * abs(values).max()
    modes = listed({factor.mode for monomial in index for factor in monomial})
    if abs(turned * (1 - np.eye(len(index)))).max() > noise:
        raise ValueError(
            "the jump operators of `equation` may change with time only by a factor, but those on "
            f"{modes} change otherwise; {CURE}"
        )
    for vector, rates in zip(vectors.T, np.einsum("tkk->kt", turned).real, strict=True):
        if rates.min() < -noise:
            raise ValueError(
                f"the Lindblad terms of `equation` must have no negative rate, but one on {modes} "
                f"has {rates.min():.3g}; {CURE}"
            )
        if rates.max() <= noise:
            continue
        pivot = vector[np.argmax(abs(vector) > 0.9 * abs(vector).max())]
        entries = np.round(vector / pivot, 14).tolist()
        operator = Operator(
            {a: entries[i] for a, i in index.items() if abs(entries[i]) > _ROUND_OFF}
        )
        if is_static:
            yield Jump(float(rates[0] * abs(pivot) ** 2), operator)
        else:
            shares = (vector[rows].conj() * vector[columns] * abs(pivot) ** 2).tolist()
            parts = (to_sympy(multiply(c, x)) for c, x in zip(coefficients, shares, strict=True))
            yield Jump(as_coefficient(sp.Add(*parts)), operator)
