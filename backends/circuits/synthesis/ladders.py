"""Parity ladders that fold a long string into one qubit, and that neighbours share."""

from collections.abc import Sequence
from itertools import pairwise

from dqme.backends.circuits.synthesis.operations import Entangler
from dqme.backends.circuits.synthesis.words import X, Z, flips, letter_at, qubits_in, support


def strings(words: Sequence[int]) -> list[int]:
    """Masks of qubits that each hold one letter only, and hold it in the same words."""
    with_x = with_y = with_z = 0
    for word in words:
        low, high = flips(word), flips(word >> 1)
        with_x |= low & ~high
        with_y |= low & high
        with_z |= high & ~low
    masks = [(with_x ^ with_y ^ with_z) & ~(with_x & with_y & with_z)]
    for acted in map(support, words):
        masks = [part for mask in masks for part in (mask & acted, mask & ~acted) if part]
    return masks


def folded_width(words: Sequence[int]) -> int:
    """The number of qubits that the words act on once their strings are folded."""
    return support(*words).bit_count() - sum(mask.bit_count() - 1 for mask in strings(words))


class Ladders:
    """Folds the strings of one set of words after another.

    A ladder starts at the qubits that have been in a string for longest. Undoing one ladder and
    building the next then cancel but for their ends, so that a Jordan-Wigner string costs one
    more CX for each mode, and not its whole length.
    """

    def __init__(self) -> None:
        self._ages: dict[tuple[int, int], int] = {}

    def fold(self, words: Sequence[int]) -> tuple[list[Entangler], list[int]]:
        """The ladders, and the qubits on which the words still act after them, unchanged."""
        union = 0
        for word in words:
            union |= word
        chains = [
            [(qubit, letter_at(union, qubit)) for qubit in qubits_in(mask)]
            for mask in strings(words)
        ]
        self._ages = {link: self._ages.get(link, 0) + 1 for chain in chains for link in chain}
        gates = [
            Entangler(qubit, letter, following, Z if its_letter == X else X)
            for chain in chains
            for (qubit, letter), (following, its_letter) in pairwise(
                sorted(chain, key=self._ages.__getitem__, reverse=True)
            )
        ]
        folded = {gate.first for gate in gates}
        return gates, [qubit for qubit in qubits_in(support(union)) if qubit not in folded]
