"""The Hamiltonian and the jumps of those terms of an equation that act on the system alone.

Jumps that were given to `dissipator` are kept as they are. Other terms Σ K_AB AρB† have the
Kossakowski matrix K, and each way of writing K = Σ γ_k v_k v_k† gives jumps L_k = Σ_A v_kA A.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from dqme._support.checks import listed
from dqme.algebra import Coefficient, Monomial, Operator, Superoperator, dissipator
from dqme.algebra.expressions import Jump, lindblad_terms, total
from dqme.algebra.monomials import adjoint
from dqme.algebra.sampling import sample_drives
from dqme.algebra.scalars import as_coefficient, is_number, multiply, to_sympy
from dqme.models.densities.arrays import Complexes
from dqme.models.open_system.algebra import (
    ROUND_OFF,
    are_diagonal,
    cleaned,
    combination,
    connected,
    leading,
    no_physical_form,
    sparse_factor,
)

_Kossakowski = dict[tuple[Monomial, Monomial], Coefficient]


def lindblad_form(terms: Superoperator, duration: float) -> tuple[Operator, list[Jump]]:
    """Return the Hamiltonian and the jumps of `terms`, which preserve the trace and Hermiticity.

    Raises:
        ValueError: If a rate is negative before `duration`, or a jump operator changes its form.
    """
    given, rest = lindblad_terms(terms)
    if not all(_has_valid_rate(jump, duration) for jump in given):  # other terms may make up for it
        given = ()
        rest = terms
    jumps = [jump for jump in given if _is_constant(jump.operator)]
    changing = [rate * dissipator(jump) for rate, jump in given if not _is_constant(jump)]
    rest = total([rest, *changing])

    left = Operator({a: value for (a, b), value in rest.terms.items() if a and not b})
    kossakowski = _kossakowski_matrix(rest)
    # The terms on the left alone are −iH − ½ Σ γL†L.
    hamiltonian = sp.I * (left - left.dag()) / 2 if kossakowski else sp.I * left
    for monomials in connected(kossakowski):
        jumps += _jumps_of_block(kossakowski, monomials, duration)
    return hamiltonian, [jump for jump in jumps if jump.rate != 0 and any(jump.operator.terms)]


def _is_constant(operator: Operator) -> bool:
    return all(map(is_number, operator.terms.values()))


def _has_valid_rate(jump: Jump, duration: float) -> bool:
    rates = sample_drives([jump.rate], 0, duration).values
    noise = ROUND_OFF * abs(rates).max()
    return bool(rates.real.min() >= -noise and abs(rates.imag).max() <= noise)


def _kossakowski_matrix(terms: Superoperator) -> _Kossakowski:
    entries = {}
    for (a, right), value in terms.terms.items():
        if a and right:
            b, sign = adjoint(right)
            entries[a, b] = multiply(value, sign)
    return entries


def _jumps_of_block(
    kossakowski: _Kossakowski, monomials: Sequence[Monomial], duration: float
) -> Iterator[Jump]:
    """Yield the jumps of the block of K on `monomials`. Their operators serve all the run."""
    index = {monomial: position for position, monomial in enumerate(monomials)}
    block = {pair: value for pair, value in kossakowski.items() if pair[0] in index}
    rows = [index[a] for a, _ in block]
    columns = [index[b] for _, b in block]
    values = sample_drives(block.values(), 0, duration).values
    matrices = np.zeros((values.shape[1], len(index), len(index)), complex)
    matrices[:, rows, columns] = values.T
    if not matrices.any():
        return

    modes = listed({factor.mode for monomial in monomials for factor in monomial})
    bases = [vectors for vectors in _candidate_bases(matrices) if _separates(vectors, matrices)]
    if not bases:
        raise no_physical_form(
            f"its jump operators may change with time only by a factor, and those on {modes} "
            "change otherwise"
        )
    vectors = min(bases, key=lambda vectors: _widest_support(vectors, monomials))
    for vector, dual in zip(vectors.T, np.linalg.pinv(vectors), strict=True):
        rates = (matrices @ dual.conj() @ dual).real
        noise = ROUND_OFF * abs(values).max() * np.vdot(dual, dual).real
        if rates.min() < -noise:
            raise no_physical_form(f"a jump on {modes} has the negative rate {rates.min():.3g}")
        if rates.max() > noise:
            scale = leading(vector)
            operator = combination([(monomial, 1) for monomial in monomials], vector / scale)
            shares = dual[rows] * dual[columns].conj() * abs(scale) ** 2
            yield Jump(_weighted_sum(list(block.values()), shares), operator)


def _candidate_bases(matrices: Complexes) -> Iterator[Complexes]:
    """Yield vectors v_k, as columns, that may serve K at all the sampled times."""
    # Unequal weights keep two rates apart that only trade places during the run.
    mean = np.tensordot(np.linspace(1, 2, len(matrices)) ** 2, matrices, 1)
    yield np.linalg.eigh(mean)[1]
    yield sparse_factor(mean)


def _separates(vectors: Complexes, matrices: Complexes) -> bool:
    """Return whether each of `matrices` is Σ γ_k v_k v_k†."""
    if not vectors.size:
        return False
    duals = np.linalg.pinv(vectors)
    rates = duals @ matrices @ duals.conj().T
    missed = vectors @ rates @ vectors.conj().T - matrices
    return are_diagonal(rates) and bool(abs(missed).max() <= ROUND_OFF * abs(matrices).max())


def _widest_support(vectors: Complexes, monomials: Sequence[Monomial]) -> int:
    """Return the most modes that one jump acts on, which decides the cost of its gates."""
    supports = (
        {
            factor.mode
            for position in np.flatnonzero(vector).tolist()
            for factor in monomials[position]
        }
        for vector in cleaned(vectors).T
    )
    return max(map(len, supports))


def _weighted_sum(coefficients: Sequence[Coefficient], weights: Complexes) -> Coefficient:
    """Return Σ w·c, which is known to be real."""
    products = [multiply(c, w) for c, w in zip(coefficients, weights.tolist(), strict=True)]
    if all(map(is_number, products)):
        return float(np.real(sum(products)))
    return as_coefficient(sp.Add(*map(to_sympy, products)))
