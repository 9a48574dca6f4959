"""The initial state of a program, in gates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from dqme.algebra import Mode, Monomial, Operator, StateLike
from dqme.algebra.monomials import is_odd
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.synthesis.preparation import prepare, split_product
from dqme.compile import Encoded, SystemSpace
from dqme.compile.local.space import density_matrix

_LARGEST_DENSE = 256  # states of a system; a larger one is checked one tensor factor at a time
_TRACE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class InitialState:
    """The encoded state ρ₀ ⊗ vacuum, pure or mixed.

    Attributes:
        circuit: The gates that make it from |0…0⟩.
        log_overlap: The logarithm of 1/(d·tr ρ₀²), its squared overlap with the encoded identity
            of the d-level system.
    """

    circuit: QuantumCircuit
    log_overlap: float


def initial_state(encoded: Encoded, rho0: StateLike) -> InitialState:
    """Check `rho0` and turn it into gates, never building the matrix of a large product state."""
    space = encoded.space
    is_even = isinstance(rho0, Operator) and not any(map(is_odd, rho0.terms))
    if not is_even or space.dimension <= _LARGEST_DENSE:
        factors = [(space, density_matrix(encoded.equation, rho0))]
    if is_even:
        factors = _density_matrices(rho0, space.modes)
    amplitudes, log_overlap = [{encoded.layout.index({}, {}): 1 + 0j}], 0.0
    for part, matrix in factors:
        left, right = encoded.layout.flipped_bits(part.modes)
        amplitudes.append({left[i] ^ right[j]: matrix[i, j] for i, j in np.argwhere(matrix)})
        log_overlap -= math.log(part.dimension * np.linalg.norm(matrix) ** 2)
    return InitialState(prepare(amplitudes, encoded.num_qubits), log_overlap)


def _density_matrices(
    rho0: Operator, modes: tuple[Mode, ...]
) -> list[tuple[SystemSpace, NDArray[np.complex128]]]:
    if unknown := set(rho0.modes) - set(modes):
        raise ValueError(f"`rho0` must act on the system alone, but acts on {min(unknown)!r}")
    if not rho0.terms or not all(map(is_number, rho0.terms.values())):
        raise ValueError(f"`rho0` must be non-zero and hold no symbol, but is {rho0}")
    parts = [(SystemSpace(group), Operator(terms)) for group, terms in _groups(rho0, modes)]
    traces = [complex(space.matrix(operator).trace()) for space, operator in parts]
    if not abs((trace := math.prod(traces)) - 1) <= _TRACE_TOLERANCE:
        raise ValueError(f"`rho0` must have trace 1, but has {np.real_if_close(trace):.8g}")
    return [
        (space, space.density_matrix(operator / trace))
        for (space, operator), trace in zip(parts, traces, strict=True)
    ]


def _groups(
    operator: Operator, modes: tuple[Mode, ...]
) -> Iterator[tuple[tuple[Mode, ...], dict[Monomial, complex]]]:
    """Cut `operator` into a product over runs of neighbouring modes."""
    terms = {monomial: to_plain(value) for monomial, value in operator.terms.items()}
    start = 0
    for end in range(1, len(modes)):
        parts = split_product(terms, partial(_divide_at, modes[end]))
        # An odd factor would trail a Jordan-Wigner string over the modes before it.
        if parts and not any(map(is_odd, parts[0])):
            yield modes[start:end], parts[0]
            terms, start = parts[1], end
    yield modes[start:], terms


def _divide_at(mode: Mode, monomial: Monomial) -> tuple[Monomial, Monomial]:
    count = sum(factor.mode < mode for factor in monomial)
    return monomial[:count], monomial[count:]
