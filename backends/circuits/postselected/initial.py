"""The initial state of a program, in gates."""

import math
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from dqme.algebra import Mode, StateLike
from dqme.backends.circuits.synthesis.preparation import prepare
from dqme.compile import Encoded, SystemSpace
from dqme.compile.local.states import StateFactor, state_factors


class InitialState(NamedTuple):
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
    amplitudes = [{encoded.layout.index({}, {}): 1 + 0j}]
    log_overlap = 0.0
    for part, matrix, _ in _untangled(state_factors(encoded.equation, rho0)):
        left, right = encoded.layout.flipped_bits(part.modes)
        entries = np.argwhere(matrix)
        amplitudes.append({left[i] ^ right[j]: matrix[i, j] for i, j in entries})
        log_overlap -= math.log(part.dimension * np.linalg.norm(matrix) ** 2)
    return InitialState(prepare(amplitudes, encoded.num_qubits), log_overlap)


def _untangled(factors: list[StateFactor]) -> list[StateFactor]:
    """Join factors whose fermions take turns, as the string of one passes through the other."""

    def fermions(factor: StateFactor) -> list[Mode]:
        return [mode for mode in factor.space.modes if mode.is_fermionic]

    runs: list[StateFactor] = []
    for factor in sorted(filter(fermions, factors), key=fermions):
        if runs and fermions(factor)[0] < fermions(runs[-1])[-1]:
            earlier = runs.pop()
            assert earlier.operator is not None and factor.operator is not None
            space = SystemSpace(sorted(earlier.space.modes + factor.space.modes))
            operator = earlier.operator * factor.operator
            factor = StateFactor(space, space.density_matrix(operator), operator)
        runs.append(factor)
    return [*runs, *(factor for factor in factors if not fermions(factor))]
