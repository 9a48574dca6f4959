"""A product of Pauli rotations, in whichever order is cheapest."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from dqme.backends.circuits.synthesis.ladders import Ladders, folded_width
from dqme.backends.circuits.synthesis.operations import (
    UNTURNED,
    Angle,
    Entangler,
    Operation,
    Realign,
    Rotation,
    conjugated,
)
from dqme.backends.circuits.synthesis.search import round_trip
from dqme.backends.circuits.synthesis.words import X, Y, Z, restricted, support, weight

# One search takes so many words and qubits at most. All share a budget of about a second.
_MOST_WORDS, _MOST_QUBITS = 112, 13
_WIDEST_BEAM, _BUDGET = 200, 15_000_000


def fits_one_search(words: Sequence[int]) -> bool:
    """Whether the words can be ordered all together, which saves the most gates."""
    return len(words) <= _MOST_WORDS and folded_width(words) <= _MOST_QUBITS


def rotation_network(groups: Iterable[Mapping[int, Sequence[Angle]]]) -> list[Operation]:
    """Operations for the product of exp(−i angle P / 2) over all words P and their angles.

    The groups keep their order. Within a group the order is chosen to save gates, and depends
    only on the pattern of its words: a group moved to other qubits is ordered in the same way.
    """
    ladders = Ladders()
    chunks = []
    for group in groups:
        for words in _chunks(sorted(group)):
            ladder, qubits = ladders.fold(words)
            angles = {restricted(word, qubits): group[word] for word in words}
            chunks.append((ladder, qubits, angles))

    patterns = {(tuple(sorted(angles)), len(qubits)) for _, qubits, angles in chunks}
    work = sum(n * (len(words) + 6 * n) * (len(words) + 4 * n) for words, n in patterns)
    width = max(2, min(_WIDEST_BEAM, _BUDGET // max(work, 1)))
    operations: list[Operation] = []
    for ladder, qubits, angles in chunks:
        trip = round_trip(tuple(sorted(angles)), len(qubits), width)
        operations += [*ladder, *_travel(trip, angles, qubits), *reversed(ladder)]
    return operations


def _chunks(words: Sequence[int]) -> Iterator[Sequence[int]]:
    """Runs of neighbouring words that are small enough for one search."""
    if not fits_one_search(words):
        middle = len(words) // 2
        yield from _chunks(words[:middle])
        yield from _chunks(words[middle:])
    elif words:
        yield words


def _travel(
    trip: Sequence[Entangler], angles: Mapping[int, Sequence[Angle]], qubits: Sequence[int]
) -> Iterator[Operation]:
    """The gates of a round trip, with each rotation where its word first has weight 1."""
    waiting = [(word, 1, summands) for word, summands in sorted(angles.items())]
    for gate in (None, *trip):
        if gate is not None:
            yield gate.on(qubits)
        moved = []
        for word, sign, summands in waiting:
            word, flip = (word, 1) if gate is None else gate.conjugate(word)
            if weight(word) == 1:
                place = support(word).bit_length() // 2
                for angle in summands:
                    signed = angle if sign == flip else -angle
                    yield Rotation(qubits[place], word >> 2 * place, signed)
            else:
                moved.append((word, sign * flip, summands))
        waiting = moved
    for place, qubit in enumerate(qubits):
        images = (conjugated(letter << 2 * place, trip) for letter in (X, Z, Y))
        axes = (0, *(sign * (word >> 2 * place) for word, sign in images))
        if axes != UNTURNED:
            yield Realign(qubit, axes)
