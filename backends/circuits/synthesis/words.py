"""Pauli words as integers, two bits a qubit, so that a product is an exclusive or."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import chain
from operator import xor

import numpy as np
from numpy.typing import NDArray

X = 1
Z = 2
Y = 3
LETTERS = {"X": X, "Y": Y, "Z": Z}
MATRICES: NDArray[np.complex128] = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]]
)


def word_of(letters: Iterable[tuple[int, int]]) -> int:
    """The word with the given (qubit, letter) pairs."""
    return sum(letter << 2 * qubit for qubit, letter in letters)


def word_of_string(string: Iterable[tuple[int, str]]) -> int:
    """The word for a string of a `PauliSum`."""
    return word_of((qubit, LETTERS[letter]) for qubit, letter in string)


def matrix_of(word: int, qubits: Sequence[int]) -> NDArray[np.complex128]:
    """The matrix of a word on `qubits`, with the first as the least significant bit."""
    factors = (MATRICES[letter_at(word, qubit)] for qubit in reversed(qubits))
    return reduce(np.kron, factors, np.eye(1, dtype=complex))


def letter_at(word: int, qubit: int) -> int:
    """The letter on one qubit, 0 for the identity."""
    return word >> 2 * qubit & 3


def flips(word: int) -> int:
    """The qubits that hold X or Y, as a mask: a word of X's."""
    return word & (1 << (word.bit_length() + 2 & ~1)) // 3


def support(*words: int) -> int:
    """The qubits on which any of the words acts, as a mask."""
    union = 0
    for word in words:
        union |= word
    return flips(union | union >> 1)


def set_bits(number: int) -> Iterator[int]:
    """The places of the bits that are 1, in rising order."""
    while number:
        yield (number & -number).bit_length() - 1
        number &= number - 1


def qubits_in(*words: int) -> list[int]:
    """The qubits on which any of the words acts, or those of a mask, in rising order."""
    return [bit // 2 for bit in set_bits(support(*words))]


def weight(word: int) -> int:
    """The number of qubits on which a word acts."""
    return support(word).bit_count()


def anticommute(first: int, second: int) -> bool:
    """Whether two words, or two letters, anticommute."""
    return bool(flips(first & second >> 1 ^ first >> 1 & second).bit_count() & 1)


def restricted(word: int, qubits: Sequence[int]) -> int:
    """The word on the given qubits alone, which are renumbered from 0."""
    return word_of((place, letter_at(word, qubit)) for place, qubit in enumerate(qubits))


def generators(words: Iterable[int]) -> list[int]:
    """The generators in reduced echelon form of the group of the words, signs aside."""
    basis: list[int] = []
    for word in words:
        for known in basis:
            word = min(word, word ^ known)
        if word:
            basis = [*(min(known, known ^ word) for known in basis), word]
    return sorted(basis)


def centre(basis: Sequence[int]) -> list[int]:
    """Generators of the words that commute with the whole group which `basis` generates."""
    rest = list(basis)
    central = []
    while rest:
        first = rest.pop()
        second = next((word for word in rest if anticommute(first, word)), None)
        if second is None:
            central.append(first)
            continue
        rest.remove(second)
        rest = [
            word ^ first * anticommute(word, second) ^ second * anticommute(word, first)
            for word in rest
        ]
    return central


def commuting_sets(sets: Sequence[Sequence[int]]) -> list[bool]:
    """For each set of words, whether they commute with all the words of all other sets."""
    # For each qubit and letter, one bit for every word that holds another letter there.
    clashes: dict[tuple[int, int], int] = defaultdict(int)
    for index, word in enumerate(chain(*sets)):
        for qubit in qubits_in(word):
            for letter in {X, Y, Z} - {letter_at(word, qubit)}:
                clashes[qubit, letter] |= 1 << index
    commuting = []
    start = 0
    for words in sets:
        others = ~((1 << len(words)) - 1 << start)
        start += len(words)
        odd = (
            reduce(xor, (clashes[q, letter_at(word, q)] for q in qubits_in(word)), 0)
            for word in words
        )
        commuting.append(not any(bits & others for bits in odd))
    return commuting
