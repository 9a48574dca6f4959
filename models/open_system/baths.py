"""Recognising the baths in an equation that was typed with dissipatons.

A bath with H_SE = L†F + F†L has the memory kernel −Σ_k η_k e^(−γ_k t) [L†, Lρ] + …, with the
exponents of ⟨F(t)F†(0)⟩. So the terms with both operators on the left of ρ̃ give a matrix of
weights for each rate, and the couplings L are the basis in which all these matrices are diagonal.
The baths that are found so are then checked against the whole kernel.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from dqme.algebra import Operator, Superoperator, commutator, dissipator, rho, t
from dqme.algebra.expressions import lindblad_terms, total
from dqme.algebra.monomials import split_dissipatons
from dqme.models.baths import Bath, BosonBath, CorrelatedBath, FermionBath, RotatingWaveBath
from dqme.models.densities.arrays import Complexes
from dqme.models.embedding import embed
from dqme.models.open_system.algebra import (
    ROUND_OFF,
    BasisOperator,
    are_diagonal,
    cleaned,
    combination,
    components,
    connected,
    dense,
    generic_mixture,
    leading,
    no_physical_form,
    sparse_factor,
)
from dqme.models.open_system.memory import (
    Action,
    Exponential,
    LinearTerms,
    Side,
    sorted_terms,
    weights_at,
)

_MISMATCH = 1e-7  # of the kernel: what round-off may grow to, through two changes of basis
_IDENTITY = Action("left", ((), 1))

_Matrix = dict[tuple[BasisOperator, BasisOperator], complex]


class _Channel(NamedTuple):
    """A coupling L, with its weight in each matrix of a kernel."""

    coupling: Operator
    weights: Complexes


def recognised_baths(rhs: Superoperator) -> tuple[Superoperator, tuple[Bath[Any], ...]]:
    """Return the terms of the system alone, and the baths that the other terms stand for.

    Raises:
        ValueError: If some terms with dissipatons belong to no bath.
    """
    jumps, rest = lindblad_terms(rhs)
    if any(mode.is_dissipaton for jump in jumps for mode in jump.operator.modes):
        jumps = ()
        rest = rhs
    typed = sorted_terms(rest)
    baths = (*_bosonic_baths(typed.bosons.kernel()), *_leads(typed.left_fermions.kernel()))
    found = sorted_terms(embed(0, baths).rhs)
    mean_field = total(map(_mean_field, typed[1:], found[1:]))
    lindblad = (rate * dissipator(operator) for rate, operator in jumps)
    return total([typed.system, -sp.I * commutator(mean_field, rho), *lindblad]), baths


def _weight_matrix(exponential: Exponential, side: Side) -> _Matrix:
    """Return W, for which the terms A·B with A on the left and B on `side` are Σ W_ab a†·b."""
    matrix: _Matrix = {}
    for (later, earlier), weight in exponential.weights.items():
        if later.side == "left" and earlier.side == side and earlier.operator[0]:
            adjoint = combination([later.operator], np.ones(1, complex)).dag()
            for operator, share in components(adjoint).items():
                pair = operator, earlier.operator
                matrix[pair] = matrix.get(pair, 0) + weight * share.conjugate()
    return matrix


def _blocks(matrices: Sequence[_Matrix]) -> Iterator[tuple[list[BasisOperator], Complexes]]:
    """Yield each group of basis operators that the `matrices` link, with their blocks on it."""
    for basis in connected(pair for matrix in matrices for pair in matrix):
        yield basis, np.array([dense(matrix, basis) for matrix in matrices])


def _channels(basis: Sequence[BasisOperator], matrices: Complexes) -> list[_Channel] | None:
    """Return couplings in which all `matrices` are diagonal, or None if there are none."""
    # The sum is ⟨FF†⟩, which is positive. In its square root, what is left to find is unitary.
    variance = matrices.sum(axis=0)
    vectors = sparse_factor((variance + variance.conj().T) / 2)
    if not vectors.size:
        return None
    if not are_diagonal(weights := _in_basis(vectors, matrices)):
        vectors = vectors @ np.linalg.eigh(generic_mixture(weights))[1]
    vectors = vectors / [leading(vector) for vector in vectors.T]
    weights = _in_basis(vectors, matrices)
    diagonals = np.einsum("kuu->uk", weights)
    rebuilt = np.einsum("au,uk,bu->kab", vectors, diagonals, vectors.conj())
    if abs(rebuilt - matrices).max() > _MISMATCH * abs(matrices).max():
        return None
    return [
        _Channel(combination(basis, vector.conj()), cleaned(diagonal))
        for vector, diagonal in zip(vectors.T, diagonals, strict=True)
    ]


def _in_basis(vectors: Complexes, matrices: Complexes) -> Complexes:
    duals = np.linalg.pinv(vectors)
    return np.asarray(duals @ matrices @ duals.conj().T)


def _exponents(weights: Complexes, rates: Complexes) -> tuple[Complexes, Complexes]:
    return weights[weights != 0], rates[weights != 0]


def _leads(kernel: Sequence[Exponential]) -> Iterator[FermionBath]:
    """Yield leads, whose kernel is η⁻·c†cρ + η⁺*·c†ρc + …."""
    rates = np.array([exponential.rate for exponential in kernel])
    sides: tuple[Side, ...] = ("left", "right")
    matrices = [_weight_matrix(exponential, side) for side in sides for exponential in kernel]
    for basis, blocks in _blocks(matrices):
        for coupling, weights in _channels(basis, blocks) or ():
            minus, plus = np.split(weights, 2)
            exponents = (*_exponents(plus.conj(), rates.conj()), *_exponents(minus, rates))
            yield FermionBath(coupling, *exponents)


def _bosonic_baths(kernel: Sequence[Exponential]) -> Iterator[Bath[Any]]:
    """Yield bosonic baths, whose kernel is −η·L†Lρ + …."""
    rates = np.array([exponential.rate for exponential in kernel])
    matrices = [_weight_matrix(exponential, "left") for exponential in kernel]
    exchanges = []
    for basis, blocks in _blocks(matrices):
        channels = _channels(basis, -blocks)
        if channels is None:
            yield _correlated_bath(basis, -blocks, rates)
        for coupling, weights in channels or ():
            phase = _ratio(coupling.dag(), coupling)
            if phase is None:
                exchanges.append(_Channel(coupling, weights))
            else:
                hermitian = _hermitian_part(coupling * complex(np.sqrt(phase)))
                offset = _offset(hermitian, weights, kernel)
                yield BosonBath(hermitian + offset, *_exponents(weights, rates))
    yield from _rotating_wave_baths(exchanges, rates)


def _rotating_wave_baths(channels: list[_Channel], rates: Complexes) -> Iterator[RotatingWaveBath]:
    """Yield a bath for each coupling L. If L† is a coupling too, it gives that bath's C⁺."""
    channels = sorted(channels, key=lambda channel: -channel.weights.sum().real)
    while channels:
        coupling, absorption = channels.pop(0)
        emission = np.zeros_like(absorption)
        for position, other in enumerate(channels):
            if (ratio := _ratio(other.coupling, coupling.dag())) is not None:
                emission = abs(ratio) ** 2 * channels.pop(position).weights
                break
        exponents = (*_exponents(emission, rates), *_exponents(absorption, rates))
        yield RotatingWaveBath(coupling, *exponents)


def _correlated_bath(
    basis: Sequence[BasisOperator], matrices: Complexes, rates: Complexes
) -> CorrelatedBath:
    """Return one bath whose Hermitian couplings span all the operators in `matrices`."""
    halves = [combination([operator], np.array([phase])) for operator in basis for phase in (1, 1j)]
    couplings: list[Operator] = []
    for candidate in map(_hermitian_part, halves):
        if candidate.terms and all(_ratio(candidate, known) is None for known in couplings):
            couplings.append(candidate)
    parts = [components(coupling) for coupling in couplings]
    labels = list(dict.fromkeys([*basis, *(operator for part in parts for operator in part)]))
    vectors = np.array([[part.get(label, 0) for part in parts] for label in labels]).conj()
    padding = (0, len(labels) - len(basis))
    weights = cleaned(_in_basis(vectors, np.pad(matrices, ((0, 0), padding, padding))))
    is_used = weights.any(axis=(1, 2))
    return CorrelatedBath(couplings, np.moveaxis(weights[is_used], 0, 2), rates[is_used])


def _hermitian_part(operator: Operator) -> Operator:
    return (operator + operator.dag()) / 2


def _ratio(first: Operator, second: Operator) -> complex | None:
    """Return the number r with `first` = r·`second`, or None if there is none."""
    ours = components(first)
    theirs = components(second)
    if ours.keys() != theirs.keys():
        return None
    ratios = np.array([ours[operator] / theirs[operator] for operator in ours])
    is_one_number = abs(ratios - ratios[0]).max() <= _MISMATCH * abs(ratios[0])
    return complex(ratios[0]) if is_one_number else None


def _offset(coupling: Operator, weights: Complexes, kernel: Sequence[Exponential]) -> float:
    """Return the number q that makes Q + q the coupling, which a commutator does not show.

    It adds −q(η_k − η*_k̄)·Qρ to the kernel at the rate γ_k, where γ_k̄ = γ*_k.
    """
    operator, share = next(iter(components(coupling).items()))
    rates = np.array([exponential.rate for exponential in kernel])
    is_partner = abs(rates[:, None] - rates.conj()) <= ROUND_OFF * abs(rates)
    expected = -share * (weights - is_partner @ weights.conj())
    if abs(expected).max() <= _MISMATCH * abs(share * weights).max():
        return 0.0
    found = [terms.get((Action("left", operator), _IDENTITY), 0) for _, terms in kernel]
    return float((np.vdot(expected, found) / np.vdot(expected, expected)).real)


def _mean_field(typed: LinearTerms, found: LinearTerms) -> Operator:
    """Return the Hamiltonian by which the `typed` terms differ from those of the `found` baths.

    A term b†ρ̃ pushes the bath whatever the system does. The field that this builds up is a drive.

    Raises:
        ValueError: If they differ in any other way.
    """
    difference = typed.kernel()
    sizes = (abs(weight) for _, weights in difference for weight in weights.values())
    noise = _MISMATCH * max(sizes, default=0)
    for rate, weights in found.kernel():
        remaining = weights_at(rate, difference)
        for pair, weight in weights.items():
            remaining[pair] = remaining.get(pair, 0) - weight
    drives = []
    for rate, weights in difference:
        integral = (1 - sp.exp(-rate * t)) / rate if rate else t
        for (later, earlier), weight in weights.items():
            if abs(weight) <= noise:
                continue
            if earlier != _IDENTITY:
                raise no_physical_form(
                    f"no bath that is known here has its terms {_terms_with(typed, earlier)}"
                )
            if later.side == "left":
                drives.append(integral * combination([later.operator], np.array([1j * weight])))
    return _hermitian_part(total(drives))


def _terms_with(typed: LinearTerms, action: Action) -> Superoperator:
    """Return the terms that raise a dissipaton by `action`, or else all terms."""
    side = 0 if action.side == "left" else 1
    terms = {
        sandwich: value
        for sandwich, value in typed.terms.items()
        if split_dissipatons(sandwich[side])[0] == action.operator[0]
        and any(factor.p for factor in split_dissipatons(sandwich[0])[1])
    }
    return Superoperator(terms or typed.terms)
