import numpy as np
from qiskit.quantum_info import Pauli

from dqme.compile.qubits import words


def test_a_word_is_spelt_out_and_read_back():
    rng = np.random.default_rng(0)
    for length in (0, 1, 2, 31, 32, 33, 64, 300):
        letters = rng.choice(list("IXYZ"), length, p=[0.1, 0.1, 0.1, 0.7]).tolist()
        string = tuple((qubit, letter) for qubit, letter in enumerate(letters) if letter != "I")
        word = words.word_of_string(string)
        assert words.string_of(word) == string
        assert words.word_of_masks(*words.masks_of(word)) == word


def test_products_and_entries_are_those_of_qiskits_matrices():
    labels = [second + first for second in "IXZY" for first in "IXZY"]
    matrices = [Pauli(label).to_matrix() for label in labels]
    rows = np.arange(4)
    for left, matrix in enumerate(matrices):
        flips, _ = words.masks_of(left)
        np.testing.assert_array_equal(words.row_entries(left, rows), matrix[rows, rows ^ flips])
        for right, other in enumerate(matrices):
            ((word, phase),) = words.multiplied({left: 1}, {right: 1}).items()
            np.testing.assert_array_equal(phase * matrices[word], matrix @ other)
