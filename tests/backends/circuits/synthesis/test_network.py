from functools import reduce

import numpy as np
import pytest
from qiskit.quantum_info import Operator, Pauli
from scipy.linalg import expm

from dqme.backends.circuits.synthesis.gates import blocks_of
from dqme.backends.circuits.synthesis.network import rotation_network
from dqme.backends.circuits.synthesis.operations import mirrored
from dqme.compile.qubits.words import LETTERS, word_of


def word(label):
    return word_of((q, LETTERS[letter]) for q, letter in enumerate(label[::-1]) if letter != "I")


def random_labels(rng, num_qubits, count):
    labels = {"".join(rng.choice(list("IXYZ"), num_qubits)) for _ in range(count)}
    return sorted(labels - {"I" * num_qubits})


def assert_applies(operations, expected, tolerance):
    (circuit,) = blocks_of(operations, len(expected).bit_length() - 1)
    assert set(circuit.count_ops()) <= {"rx", "ry", "rz", "h", "s", "sdg", "cx"}
    matrix = Operator(circuit).data
    phase = np.vdot(matrix, expected)
    np.testing.assert_allclose(matrix * phase / abs(phase), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("in_one_run", [False, True])
def test_groups_keep_their_order_and_signs(seed, in_one_run):
    rng = np.random.default_rng(seed)
    labels = random_labels(rng, 4, 8)
    angles = rng.normal(size=len(labels))
    groups = [{word(label): [angle]} for label, angle in zip(labels, angles, strict=True)]
    factors = [expm(-0.5j * a * Pauli(p).to_matrix()) for p, a in zip(labels, angles, strict=True)]
    runs = [groups] if in_one_run else [[group] for group in groups]
    assert_applies(rotation_network(runs), reduce(np.matmul, factors[::-1]), 1e-13)


@pytest.mark.parametrize(("num_qubits", "count"), [(1, 9), (2, 12), (3, 200), (5, 20), (4, 170)])
def test_a_mirrored_network_is_of_second_order(num_qubits, count):
    rng = np.random.default_rng(count)
    angles = {label: 1e-5 * rng.normal() for label in random_labels(rng, num_qubits, count)}
    half = rotation_network([[{word(label): [angle] for label, angle in angles.items()}]])
    exact = expm(-1j * sum(angle * Pauli(label).to_matrix() for label, angle in angles.items()))
    assert_applies([*half, *mirrored(half)], exact, 1e-12)


def test_a_string_costs_two_gates_a_qubit():
    (circuit,) = blocks_of(rotation_network([[{word("XY" + "Z" * 98): [0.1]}]]), 100)
    assert circuit.count_ops()["cx"] == 2 * 99
