"""The initial state of a system and its pseudomodes. A mixture is made by discarding ancillas."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, product

import numpy as np
from qiskit import QuantumCircuit

from dqme.algebra import Mode
from dqme.backends.circuits.methods.reset.linear_optics import fermionic_mixing
from dqme.backends.circuits.methods.reset.register import ModeSet, Register
from dqme.backends.circuits.synthesis.gates import with_resets
from dqme.backends.circuits.synthesis.operations import Entangler, Measurement, Operation, Rotation
from dqme.backends.circuits.synthesis.preparation import prepare
from dqme.compile.local.states import StateFactor
from dqme.compile.qubits.words import X, Y, Z

_NEGLIGIBLE = 1e-13  # a weight or an amplitude that is only round-off


def preparation(
    register: Register, factors: Sequence[StateFactor], sets: Sequence[ModeSet]
) -> QuantumCircuit:
    """Return gates that take |0…0⟩ to the state `factors`, with the pseudomodes at rest.

    The register gains ancillas if a mixed state needs more than it has.
    """
    purifications = [_purified(register, factor) for factor in factors]
    circuit = QuantumCircuit(register.num_qubits)
    for amplitudes, ancillas in purifications:
        circuit.compose(prepare([amplitudes], register.num_qubits), inplace=True)
        for ancilla in ancillas:
            circuit.reset(ancilla)
    gates = [*_reordering(register, factors)]
    for index, modes in enumerate(sets):
        if modes.filling is not None:
            gates += _filled(modes.filling, register.line(index), register.set_ancillas[index][0])
    return circuit.compose(with_resets(gates, register.num_qubits))


def _purified(register: Register, factor: StateFactor) -> tuple[dict[int, complex], range]:
    """Return the amplitudes of Σ √p_k |ψ_k⟩|k⟩, and the ancillas that hold k."""
    held = np.flatnonzero(factor.matrix.any(axis=0))
    weights, states = np.linalg.eigh(factor.matrix[np.ix_(held, held)])
    columns = states[:, weights > _NEGLIGIBLE] * np.sqrt(weights[weights > _NEGLIGIBLE])
    ancillas = register.spare_ancillas((columns.shape[1] - 1).bit_length())
    levels = factor.space.levels
    words = [sum(int(levels[m][i]) << register.system[m].start for m in levels) for i in held]
    entries = np.argwhere(abs(columns) > _NEGLIGIBLE).tolist()
    return {words[i] | k << ancillas.start: complex(columns[i, k]) for i, k in entries}, ancillas


def _reordering(register: Register, factors: Sequence[StateFactor]) -> Iterator[Operation]:
    """Yield the signs that fermions of one species gain where their factors are interleaved."""
    groups: dict[tuple[int, Mode], list[Mode]] = {}
    for index, factor in enumerate(factors):
        for mode in filter(register.species.__contains__, factor.space.modes):
            groups.setdefault((index, register.species[mode]), []).append(mode)
    is_diagonal = [
        np.count_nonzero(f.matrix) == np.count_nonzero(f.matrix.diagonal()) for f in factors
    ]
    for ((i, first), early), ((j, second), late) in combinations(groups.items(), 2):
        crossed = [
            (a, b)
            for a, b in product(early, late)
            if ((i, a) < (j, b)) != ((first, a) < (second, b))
        ]
        # If whole groups cross, the sign is the product of two parities, which the state keeps.
        if len(crossed) < len(early) * len(late) and not (is_diagonal[i] and is_diagonal[j]):
            for a, b in crossed:
                yield Entangler(register.system[a][0], Z, register.system[b][0], Z)


def _filled(filling: np.ndarray, line: Sequence[int], ancilla: int) -> list[Operation]:
    """Return gates for the Gaussian state with ⟨a_l† a_k⟩ = `filling[k, l]`."""
    chances, orbitals = np.linalg.eigh(filling)
    gates: list[Operation] = []
    for place, chance in enumerate(chances.clip(0, 1).tolist()):
        turn = Rotation(ancilla, Y, 2 * math.asin(math.sqrt(chance)))
        gates += [turn, Entangler(ancilla, Z, line[place], X), Measurement(ancilla)]
    return gates + fermionic_mixing(orbitals, line)
