from itertools import combinations

import numpy as np
import pytest
from qiskit.quantum_info import Operator, Pauli, random_clifford
from scipy.linalg import expm

from dqme.backends.circuits.methods.pieces import Piece, cut
from dqme.backends.circuits.synthesis.gates import blocks_of
from dqme.backends.circuits.synthesis.ladders import Ladders
from dqme.backends.circuits.synthesis.majoranas import count_modes
from tests.backends.circuits.synthesis.test_network import random_labels, word


def fermion_pairs(modes, num_qubits, seed):
    """All products of two Majorana operators, in a random encoding."""
    strings = ["I" * (num_qubits - 1 - j) + p + "Z" * j for j in range(modes) for p in "XY"]
    encoding = random_clifford(num_qubits, seed=seed)
    pairs = (Pauli(a).dot(Pauli(b)).evolve(encoding) for a, b in combinations(strings, 2))
    return [pair.to_label().lstrip("-i") for pair in pairs]


def check_exponential(labels, values):
    """Check that a piece applies exp(D − λ_max) exactly, and return its number of CX."""
    piece = Piece(dict.fromkeys(map(word, labels), 1.0), 0, Ladders())
    matrix = sum(value * Pauli(p).to_matrix() for p, value in zip(labels, values, strict=True))
    size = len(matrix)
    ancilla = len(labels[0])
    largest = np.linalg.eigvalsh(matrix)[-1]
    assert piece.ceilings(values) == pytest.approx([largest], abs=1e-12)

    operations = piece.operations(piece.angles(values, piece.ceilings(values)).tolist(), ancilla)
    (circuit,) = blocks_of(operations, ancilla + 1)
    block = Operator(circuit).data[:size, :size]
    exact = expm(matrix - largest * np.eye(size))
    phase = np.vdot(block, exact)
    np.testing.assert_allclose(block * phase / abs(phase), exact, atol=1e-11)
    return circuit.count_ops()["cx"]


@pytest.mark.parametrize(
    ("num_qubits", "count"), [(1, 1), (1, 9), (2, 30), (3, 40), (5, 4), (5, 7)]
)
@pytest.mark.parametrize("degenerate", [False, True])
def test_any_words_are_dilated_exactly(num_qubits, count, degenerate):
    rng = np.random.default_rng(count + 1)
    labels = [*random_labels(rng, num_qubits, count), "I" * num_qubits]
    values = rng.integers(2, size=len(labels)) if degenerate else rng.normal(size=len(labels))
    check_exponential(labels, 0.2 * values)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kept", [1.0, 0.15, 0.0])
def test_free_fermions_are_found_in_any_encoding_and_with_zero_modes(seed, kept):
    rng = np.random.default_rng(seed)
    labels = fermion_pairs(4, 5, seed)
    values = 0.3 * rng.normal(size=len(labels)) * (rng.random(len(labels)) < kept)
    assert count_modes([word(label) for label in labels]) == 4
    # A general matrix of this size needs 113 CX, besides its Clifford frame.
    assert check_exponential(labels, values) < 100


def test_an_interaction_is_not_taken_for_free_fermions():
    hopping = ["IIIZ", "IIXX", "IIZI", "IXXI", "IZII", "XXII", "ZIII"]
    assert count_modes([word(label) for label in hopping]) == 4
    assert count_modes([word(label) for label in [*hopping, "IZIZ"]]) == 0


def test_terms_on_many_qubits_are_cut_until_they_fit():
    words = [word(label) for label in random_labels(np.random.default_rng(0), 12, 30)]
    pieces = cut(dict.fromkeys(words, 1.0), 0, Ladders())
    assert len(pieces) > 1
    assert sorted(word for piece in pieces for word in piece.words) == sorted(words)
