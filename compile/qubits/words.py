"""Pauli strings as integers, which is the one form that is computed with.

A word has two bits for each qubit: the low one is set for X and Y, and the high one for Z and Y. A
product is then an exclusive or, up to a phase. Users see a string spelt out as a `PauliString`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, reduce
from itertools import chain
from operator import xor

import numpy as np
from numpy.typing import NDArray

PauliString = tuple[tuple[int, str], ...]
"""Pairs of a qubit and "X", "Y" or "Z", by rising qubit. The identity is ()."""
WordSum = dict[int, complex]
"""The weight of each word."""

X = 1
Z = 2
Y = 3
LETTERS = {"X": X, "Y": Y, "Z": Z}
_NAMES = {letter: name for name, letter in LETTERS.items()}
_POWERS_OF_I = (1, 1j, -1, -1j)
MATRICES: NDArray[np.complex128] = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]]
)


def word_of(letters: Iterable[tuple[int, int]]) -> int:
    """The word with the given (qubit, letter) pairs."""
    return sum(letter << 2 * qubit for qubit, letter in letters)


def word_of_string(string: Iterable[tuple[int, str]]) -> int:
    """The word for a string of a `PauliSum`."""
    return word_of((qubit, LETTERS[letter]) for qubit, letter in string)


def string_of(word: int) -> PauliString:
    """The word spelt out. A run of Z's, which may be thousands long, is copied in one piece."""
    all_z = _all_z(1 << word.bit_length().bit_length())
    with_x = flips(word)
    remaining = with_x | flips(word >> 1)
    only_z = 3 * (remaining & ~with_x)  # both bits of each such qubit, so that a carry runs through
    string: PauliString = ()
    while remaining:
        piece = remaining & -remaining
        qubit = piece.bit_length() // 2
        if with_x & piece:
            string += ((qubit, _NAMES[letter_at(word, qubit)]),)
        else:
            piece = only_z & ~(only_z + piece)
            string += all_z[qubit : piece.bit_length() // 2]
        remaining &= ~piece
    return string


@lru_cache(maxsize=4)
def _all_z(num_qubits: int) -> PauliString:
    return tuple((qubit, "Z") for qubit in range(num_qubits))


def spell(string: PauliString) -> str:
    """The string as text, such as "X0 Z2"."""
    return " ".join(f"{letter}{qubit}" for qubit, letter in string)


def word_of_masks(x: int, z: int) -> int:
    """The word that flips the bits `x` of a basis state, and takes its sign from the bits `z`."""
    return int(f"{x:b}", 4) | int(f"{z:b}", 4) << 1


def masks_of(word: int) -> tuple[int, int]:
    """The bits of a basis state that a word flips, and those that it takes its sign from."""
    digits = f"00{word:b}"[::-1]
    low_bits = digits[::2][::-1]
    high_bits = digits[1::2][::-1]
    return int(low_bits, 2), int(high_bits, 2)


def row_entries(word: int, rows: NDArray[np.int64]) -> NDArray[np.complex128]:
    """The one entry in each of these `rows` of a word's matrix. Its column is the flipped row."""
    x, z = masks_of(word)
    phase = complex(_POWERS_OF_I[-(x & z).bit_count() % 4])
    return np.where(np.bitwise_count(rows & z) & 1, -phase, phase)


def quarter_turns(first: int, second: int) -> int:
    """The k from 0 to 3 for which the product of two words is i^k times `first ^ second`."""
    # A word is i^(number of Y's) X^x Z^z, and the Z's of the first pass the X's of the second.
    low_bits = _low_bits(max(first, second).bit_length())
    y_first, y_second, y_product = (
        (word & word >> 1 & low_bits).bit_count() for word in (first, second, first ^ second)
    )
    passes = (first >> 1 & second & low_bits).bit_count()
    return (y_first + y_second - y_product + 2 * passes) % 4


def multiplied(first: WordSum, second: WordSum) -> WordSum:
    """The product of two sums of words."""
    product: WordSum = {}
    for left, a in first.items():
        for right, b in second.items():
            phase = _POWERS_OF_I[quarter_turns(left, right)]
            product[left ^ right] = product.get(left ^ right, 0) + phase * a * b
    return {word: weight for word, weight in product.items() if weight}


def matrix_of(word: int, qubits: Sequence[int]) -> NDArray[np.complex128]:
    """The matrix of a word on `qubits`, with the first as the least significant bit."""
    factors = (MATRICES[letter_at(word, qubit)] for qubit in reversed(qubits))
    return reduce(np.kron, factors, np.eye(1, dtype=complex))


def letter_at(word: int, qubit: int) -> int:
    """The letter on one qubit, 0 for the identity."""
    return word >> 2 * qubit & 3


def flips(word: int) -> int:
    """The qubits that hold X or Y, as a mask: a word of X's."""
    return word & _low_bits(word.bit_length())


@lru_cache(maxsize=1024)
def _low_bits(length: int) -> int:
    """The binary number …010101, of at least this length."""
    return (1 << 2 * (length // 2 + 1)) // 3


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
