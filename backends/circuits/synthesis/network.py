"""A product of Pauli rotations, in whichever order is cheapest."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from dqme.backends.circuits.synthesis.ladders import Ladders, absorbing, folded_width, strings
from dqme.backends.circuits.synthesis.operations import (
    UNTURNED,
    Angle,
    Entangler,
    Operation,
    Realign,
    Rotation,
    conjugated,
)
from dqme.backends.circuits.synthesis.search import shortest_trip
from dqme.compile.qubits.words import (
    X,
    Y,
    Z,
    letter_at,
    qubits_in,
    restricted,
    support,
    weight,
    word_of,
)

Rotations = Mapping[int, Sequence[Angle]]
"""For each word P, angles that add up to the θ of exp(−iθP/2)."""

# The largest search. Its time grows as the product of the qubits and the squared number of words.
_MOST_WORDS = 112
_MOST_QUBITS = 16
# A search gets as wide a beam as a fraction of a second allows, and a narrower one if the network
# needs more than so many different searches.
_WIDEST_BEAM = 100
_WORK_PER_SEARCH = 7_000_000
_FULL_SEARCHES = 12
# What a qubit adds to a search: the columns of its axes, and gates for the way home.
_COLUMNS_PER_QUBIT = 6
_GATES_PER_QUBIT = 4


def fits_one_search(words: Sequence[int]) -> bool:
    """Whether the words can be ordered all together, which saves the most gates."""
    return len(words) <= _MOST_WORDS and folded_width(words) <= _MOST_QUBITS


def rotation_network(runs: Iterable[Sequence[Rotations]]) -> list[Operation]:
    """Operations for the product of all rotations, given in runs of groups.

    The groups keep their order. Within a group the order is chosen to save gates, and depends
    only on the pattern of its words: a group moved to other qubits is ordered in the same way.
    Within a run, the qubits that all groups act on freely carry the groups' strings along.
    """
    ladders = Ladders()
    plan = [
        item
        for run in runs
        for item in _with_goals(_plan([group for group in run if group], ladders))
    ]
    searches = {(item.words, item.goal): item.work for item in plan if isinstance(item, _Trip)}
    needed = sum(min(_WIDEST_BEAM * work, _WORK_PER_SEARCH) for work in searches.values())
    thrift = max(1.0, needed / (_FULL_SEARCHES * _WORK_PER_SEARCH))
    operations: list[Operation] = []
    for item in plan:
        if isinstance(item, _Trip):
            width = min(_WIDEST_BEAM, _WORK_PER_SEARCH / item.work) / thrift
            operations += item.operations(max(2, int(width)))
        else:
            operations.append(item)
    return operations


@dataclass(frozen=True)
class _Trip:
    """The rotations of one search, with their words written on `qubits` alone."""

    qubits: Sequence[int]
    rotations: Rotations
    goal: tuple[Entangler, ...] = ()

    @property
    def words(self) -> tuple[int, ...]:
        return tuple(sorted(self.rotations))

    @property
    def work(self) -> int:
        """About what the search costs for each frame of its beam."""
        size = len(self.qubits)
        length = len(self.rotations)
        columns = length + _COLUMNS_PER_QUBIT * size
        gates = length + _GATES_PER_QUBIT * size
        return size * columns * gates

    def operations(self, width: int) -> Iterator[Operation]:
        """The gates of the trip, with each rotation where its word first has weight 1."""
        trip = shortest_trip(self.words, len(self.qubits), self.goal, width)
        waiting = {word: self.rotations[word] for word in self.words}
        for gates in ((), *zip(trip)):
            yield from (gate.on(self.qubits) for gate in gates)
            waiting = _in_frame(waiting, gates)
            for word in [word for word in waiting if weight(word) == 1]:
                (place,) = qubits_in(word)
                for angle in waiting.pop(word):
                    yield Rotation(self.qubits[place], word >> 2 * place, angle)
        for place, qubit in enumerate(self.qubits):
            detour = (*reversed(self.goal), *trip)
            images = (conjugated(letter << 2 * place, detour) for letter in (X, Z, Y))
            axes = (0, *(sign * (word >> 2 * place) for word, sign in images))
            if axes != UNTURNED:
                yield Realign(qubit, axes)


def _plan(run: Sequence[Rotations], ladders: Ladders) -> Iterator[Entangler | _Trip]:
    if len(run) <= 1:
        for group in run:
            yield from _trips(group, ladders)
        return
    ladder, qubits = ladders.fold([word for group in run for word in group])
    kept = word_of((qubit, Y) for qubit in qubits)
    carriers = support(kept)
    for group in run:
        carriers &= support(*group) & ~sum(strings(list(group)))

    yield from ladder
    frame: list[Entangler] = []
    for group in run:
        group = _in_frame({word & kept: angles for word, angles in group.items()}, frame)
        gates = absorbing(list(group), carriers)
        frame += gates
        yield from gates
        yield from _trips(_in_frame(group, gates), Ladders())
    yield from reversed(ladder + frame)


def _with_goals(plan: Iterable[Entangler | _Trip]) -> list[Entangler | _Trip]:
    """Let each trip end in the frame that comes next on its qubits, which often costs nothing."""
    items: list[Entangler | _Trip] = []
    for item in plan:
        trip = items[-1] if items else None
        if (
            isinstance(trip, _Trip)
            and isinstance(item, Entangler)
            and {*item.qubits} <= {*trip.qubits}
        ):
            first, second = map(trip.qubits.index, item.qubits)
            items[-1] = replace(trip, goal=(*trip.goal, replace(item, first=first, second=second)))
        else:
            items.append(item)
    return items


def _in_frame(rotations: Rotations, gates: Sequence[Entangler]) -> dict[int, Sequence[Angle]]:
    moved: dict[int, Sequence[Angle]] = {}
    for word, angles in rotations.items():
        image, sign = conjugated(word, gates)
        moved[image] = angles if sign > 0 else [-angle for angle in angles]
    return moved


def _trips(rotations: Rotations, ladders: Ladders) -> Iterator[Entangler | _Trip]:
    """Halve the rotations until they fit one search, and fold the strings of each part."""
    words = sorted(rotations)
    if not fits_one_search(words):
        for half in (words[: len(words) // 2], words[len(words) // 2 :]):
            yield from _trips({word: rotations[word] for word in half}, ladders)
        return
    ladder, qubits = ladders.fold(words)
    # Sorted by their role, so that the same words in other places mostly share one search.
    weights = [weight(restricted(word, qubits)) for word in words]
    qubits.sort(key=lambda q: sorted(zip(weights, (letter_at(w, q) for w in words), strict=True)))
    yield from ladder
    yield _Trip(qubits, {restricted(word, qubits): rotations[word] for word in words})
    yield from reversed(ladder)
