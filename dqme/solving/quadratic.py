"""Steady states of fermions without interactions, for which two tiers of HEOM are exact.

If no term of an equation holds more than two fermionic operators, the equations of motion of the
products of d operators close among themselves, dissipatons included. So the depth d is exact for
such a product: 2 for an occupation or a current (Jin, Zheng and Yan, J. Chem. Phys. 128, 234703
(2008)). The steady state is Gaussian, so Wick's theorem gives all of it from those pairs.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dqme._support.jit import Array
from dqme.algebra import Equation, Mode, Monomial, ObservableLike, Operator
from dqme.algebra.fields.operator import lifted
from dqme.algebra.monomials import Factor
from dqme.backends.common.backend import Stationary
from dqme.compile.fock import HierarchyState
from dqme.compile.truncation import Truncation

_ROUND_OFF = 1e-14  # in an element of the state, which would hide the symmetries that it has


def completed(found: Stationary, observables: Iterable[ObservableLike]) -> Stationary:
    """Return `found` as a complete solution with its whole reduced state, if it is exact."""
    state = found.state
    if found.is_complete or not found.is_unique or found.reduced is None:
        return found
    if not isinstance(state, HierarchyState) or state.share:
        return found
    degree = max([2, *map(_degree_of, observables)])
    if _least_depth(state.truncation) < degree or not _is_quadratic(state.equation):
        return found
    reduced = gaussian_state(found.reduced, state.equation.system_modes)
    first_tier = np.flatnonzero(np.abs(reduced) > _ROUND_OFF)
    is_higher = state.indices >= reduced.size
    state = replace(
        state,
        indices=np.append(first_tier, state.indices[is_higher]),
        values=np.append(reduced.ravel()[first_tier], state.values[is_higher]),
    )
    return found._replace(state=state, reduced=reduced, is_complete=True)


def _least_depth(truncation: Truncation) -> float:
    """Return a number of dissipatons up to which the truncation surely keeps every ADO."""
    depth = truncation.depth
    if depth is None or truncation.n_max is not None:
        return 0
    return min(depth.values(), default=0) if isinstance(depth, Mapping) else depth


def _is_quadratic(equation: Equation) -> bool:
    return (
        all(mode.is_fermionic for mode in equation.modes)
        and all(_degree(left + right) <= 2 for left, right in equation.rhs.terms)
        and equation.preserves_trace()  # which cancels the higher products from terms like cρc†
    )


def _degree(monomial: Monomial) -> int:
    return sum(factor.p + factor.q for factor in monomial)


def _degree_of(observable: ObservableLike) -> float:
    """Return the most fermionic operators in a term, which is unknown for a matrix or a map."""
    operator = lifted(observable)
    if operator is None or not all(isinstance(part, Operator) for part in operator.terms.values()):
        return np.inf
    degrees = (
        len(fields) + _degree(monomial)
        for fields, part in operator.terms.items()
        for monomial in part.terms
    )
    return max(degrees, default=0)


def gaussian_state(matrix: Array, modes: Sequence[Mode]) -> Array:
    """Return the Gaussian state of fermions that has the pair correlations of `matrix`.

    With the Majorana operators γ_a, each eigenvector v of ⟨γ_a γ_b⟩ is a mode f = Σ v_a γ_a/√2,
    whose occupation is half the eigenvalue. These modes are independent.
    """
    majoranas = []
    for mode in modes:
        c = sparse.csr_array(Operator({(Factor(mode, 0, 1, False),): 1}).to_matrix(modes))
        majoranas += [c + c.T, 1j * (c - c.T)]
    pairs = [[(a @ b).multiply(matrix.T).sum() for b in majoranas] for a in majoranas]
    values, vectors = np.linalg.eigh(pairs)
    state = np.eye(len(matrix), dtype=complex) / len(matrix)
    # The other half of the eigenvectors are the adjoints of these.
    for value, vector in zip(values[len(modes) :], vectors.T[len(modes) :], strict=True):
        f = sum(v * majorana for v, majorana in zip(vector, majoranas, strict=True)) / np.sqrt(2)
        state += (value - 1) * (2 * (f.conj().T @ (f @ state)) - state)
    return state
