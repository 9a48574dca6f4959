"""Long strings of letters: folded into one qubit by a ladder, or carried along by other qubits."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import pairwise
from operator import or_

from dqme.backends.circuits.synthesis.operations import Entangler, conjugated, gathering
from dqme.compile.qubits.words import (
    X,
    Y,
    Z,
    anticommute,
    flips,
    generators,
    letter_at,
    qubits_in,
    support,
    weight,
)

_Link = tuple[int, int]
"""A qubit of a string, and its letter."""
_SHORT_BRANCH = 3  # qubits, too few for a ladder of their own to save gates


def strings(words: Sequence[int]) -> list[int]:
    """Masks of qubits that each hold one letter only, and hold it in the same words."""
    with_x = with_y = with_z = 0
    for word in words:
        low = flips(word)
        high = flips(word >> 1)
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
        self._ages: dict[_Link, int] = {}
        self._starts: set[_Link] = set()

    def fold(self, words: Sequence[int]) -> tuple[list[Entangler], list[int]]:
        """The ladders, and the qubits on which the words still act after them, unchanged."""
        union = reduce(or_, words, 0)
        chains = [
            [(qubit, letter_at(union, qubit)) for qubit in qubits_in(mask)]
            for mask in strings(words)
        ]
        self._ages = {link: self._ages.get(link, 0) + 1 for chain in chains for link in chain}
        trees = [self._branches(chain) for chain in chains]
        self._starts = {branches[0][0] for branches in trees}
        gates = [
            Entangler(qubit, letter, following, Z if its_letter == X else X)
            for branches in trees
            for branch in branches
            for (qubit, letter), (following, its_letter) in pairwise(branch)
        ]
        folded = {gate.first for gate in gates}
        return gates, [qubit for qubit in qubits_in(union) if qubit not in folded]

    def _branches(self, chain: Sequence[_Link]) -> list[list[_Link]]:
        if self._starts.isdisjoint(chain):  # nothing of an earlier ladder can be kept
            self._ages |= dict.fromkeys(chain, 1)
        ordered = sorted(chain, key=self._ages.__getitem__, reverse=True)
        oldest = [link for link in ordered if self._ages[link] == self._ages[ordered[0]]]
        if len(oldest) <= _SHORT_BRANCH:
            return [ordered]
        # A string that began long, as over the later sites of a system, tends to shrink from below
        # while it grows elsewhere. Each end then needs a ladder of its own.
        return [oldest[::-1], [*ordered[len(oldest) :], oldest[0]]]


def absorbing(words: Sequence[int], carriers: int) -> list[Entangler]:
    """Entanglers that clear the strings of the words, as far as the `carriers` can take them up.

    A string goes with one gate a qubit if a letter on a carrier anticommutes with just the words
    that hold the string. For the Jordan-Wigner string of a bath that letter is the parity of the
    system, which is first gathered on one qubit.
    """
    gates: list[Entangler] = []
    while True:
        letters = [letter << 2 * qubit for qubit in qubits_in(carriers) for letter in (Z, X, Y)]
        options = []
        for qubit in qubits_in(sum(strings(words)) & ~carriers):
            holders = _packed(letter_at(word, qubit) for word in words)
            if carrier := _clashing_with(holders, words, letters):
                options.append((weight(carrier), qubit, carrier))
        if not options:
            return gates
        _, qubit, carrier = min(options)
        hub = qubits_in(carrier)[-1]
        letter = max(letter_at(word, qubit) for word in words)
        moves = [*gathering(carrier, hub), Entangler(qubit, letter, hub, letter_at(carrier, hub))]
        words = [conjugated(word, moves)[0] for word in words]
        gates += moves


def _packed(flags: Iterable[int]) -> int:
    return sum(bool(flag) << index for index, flag in enumerate(flags))


def _clashing_with(wanted: int, words: Sequence[int], letters: Sequence[int]) -> int:
    """A product of `letters` that anticommutes with just the `wanted` words, or else 0."""
    clashes = {_packed(anticommute(letter, word) for word in words): letter for letter in letters}
    if wanted in clashes:
        return clashes[wanted]
    top = max(letters, default=0).bit_length()
    rest = wanted << top
    for row in generators(pattern << top | letter for pattern, letter in clashes.items()):
        rest = min(rest, rest ^ row)
    return 0 if rest >> top else rest
