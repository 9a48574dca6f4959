"""A beam search for a short round trip through Clifford frames that meets every word.

A rotation about a Pauli word is a one-qubit gate in any frame where the word has weight 1. The
search looks for few entanglers that bring each word to weight 1 at some point, in any order, and
that end in the frame they began in, up to one-qubit gates.
"""

from functools import lru_cache
from itertools import count, product

import numpy as np
from numpy.typing import NDArray

from dqme.backends.circuits.synthesis.operations import Entangler, entangled_letters
from dqme.backends.circuits.synthesis.words import X, Y, Z, letter_at

_KINDS = list(product((X, Z, Y), repeat=2))
# What each kind of entangler makes of two letters, and how that changes the weight.
_IMAGES = np.array(
    [[[entangled_letters(*kind, a, b)[:2] for b in range(4)] for a in range(4)] for kind in _KINDS],
    dtype=np.uint8,
)
_GROWTH = ((_IMAGES > 0).sum(axis=-1) - (np.indices((4, 4)) > 0).sum(axis=0)).reshape(9, 16).T
_BLANKED = (_IMAGES == 0).transpose(3, 1, 2, 0).astype(np.float32)

# The cost of a frame: so much for each word still to meet, so much for each of its letters after
# the first two, and 1 for each stray letter in the frame's own axes. Whole numbers, so that no
# rounding breaks a tie. Many words on few qubits favour the first rates, long words the second.
_RATES = ((16, 1), (32, 8))


@lru_cache(maxsize=1024)
def round_trip(words: tuple[int, ...], num_qubits: int, width: int) -> tuple[Entangler, ...]:
    """The entanglers of the shortest round trip that beams of `width` frames find."""
    return min((_search(words, num_qubits, width, rates) for rates in _RATES), key=len)


def _search(
    words: tuple[int, ...], num_qubits: int, width: int, rates: tuple[int, int]
) -> tuple[Entangler, ...]:
    axes = [letter << 2 * qubit for qubit in range(num_qubits) for letter in (X, Z, Y)]
    letters = [[letter_at(word, qubit) for word in (*words, *axes)] for qubit in range(num_qubits)]
    beam = _Beam(np.array([letters], dtype=np.uint8), len(words), rates)
    retraced: list[Entangler] | None = None
    for length in count():
        if (home := beam.at_home()).any():
            return tuple(beam.path(int(home.argmax())))
        if retraced is None and (done := beam.done()).any():
            way_out = beam.path(int(done.argmax()))
            retraced = way_out + way_out[::-1]
        if retraced is not None and (length >= len(retraced) or not len(beam.frames)):
            break
        beam.advance(width)
    return tuple(retraced or ())


class _Beam:
    """The best frames after each number of gates.

    `frames[f, q, w]` is the letter on qubit q of word w in frame f. The words to meet come first,
    and are blanked once met; then come the X, Z and Y of each qubit.
    """

    def __init__(self, frames: NDArray[np.uint8], num_words: int, rates: tuple[int, int]) -> None:
        self.frames, self._rates = frames, rates
        self._num_words = num_words
        self._pairs = np.triu_indices(frames.shape[1], 1)
        self._foreign = frames[0, :, num_words:] == 0
        self._moves: list[NDArray[np.intp]] = []
        self._seen: set[bytes] = set()
        self._blank_met_words(frames)

    def done(self) -> NDArray[np.bool_]:
        return np.asarray(~self.frames[:, :, : self._num_words].any(axis=(1, 2)))

    def at_home(self) -> NDArray[np.bool_]:
        strays = self.frames[:, :, self._num_words :][:, self._foreign]
        return np.asarray(self.done() & ~strays.any(axis=1))

    def path(self, frame: int) -> list[Entangler]:
        gates = []
        for moves in reversed(self._moves):
            frame, first, second, kind = map(int, moves[frame])
            gates.append(Entangler(first, _KINDS[kind][0], second, _KINDS[kind][1]))
        return gates[::-1]

    def advance(self, width: int) -> None:
        costs = self._costs_after_each_gate()
        flat, most = costs.ravel(), min(3 * width, costs.size)
        best = np.flatnonzero((flat <= np.partition(flat, most - 1)[most - 1]) & np.isfinite(flat))
        best = best[np.argsort(flat[best], kind="stable")[:most]]
        parent, pair, kind = np.unravel_index(best, costs.shape)
        first, second = self._pairs[0][pair], self._pairs[1][pair]
        frames, rows = self.frames[parent], np.arange(len(parent))
        images = _IMAGES[kind[:, None], frames[rows, first], frames[rows, second]]
        frames[rows, first], frames[rows, second] = images[..., 0], images[..., 1]
        self._blank_met_words(frames)

        # Only the way home can go round in circles: before it, every gate makes progress.
        homeward = ~frames[:, :, : self._num_words].any(axis=(1, 2))
        fresh: dict[bytes, int] = {}
        for row, frame in enumerate(frames):
            if (key := frame.tobytes()) not in self._seen and len(fresh) < width:
                fresh.setdefault(key, row)
        self._seen.update(key for key, row in fresh.items() if homeward[row])
        kept = list(fresh.values())
        self.frames = frames[kept]
        self._moves.append(np.stack([parent, first, second, kind], axis=1)[kept])

    def _blank_met_words(self, frames: NDArray[np.uint8]) -> None:
        words = frames[:, :, : self._num_words]
        words *= (words > 0).sum(axis=1, keepdims=True) > 1

    def _axes_away_after_each_gate(self) -> NDArray[np.float32]:
        """How many axes have no letter on their own qubit. Without this a swap would cost 0."""
        size, num_qubits, _ = self.frames.shape
        axes = self.frames[:, :, self._num_words :].reshape(size, num_qubits, num_qubits, 3)
        away = (np.einsum("fqqa->fqa", axes) == 0).sum(axis=2, dtype=np.float32)
        first, second = self._pairs
        total = (away.sum(axis=1)[:, None] - away[:, first] - away[:, second])[..., None]
        for end, own in enumerate(self._pairs):
            total = total + _BLANKED[end][axes[:, first, own], axes[:, second, own]].sum(axis=2)
        return np.asarray(total)

    def _costs_after_each_gate(self) -> NDArray[np.float32]:
        """Costs by frame, pair of qubits and kind; infinite unless a lightest word gets lighter."""
        size, num_qubits, length = self.frames.shape
        weights = (self.frames > 0).sum(axis=1)
        is_word = np.arange(length) < self._num_words

        def cost(weight: NDArray[np.intp]) -> NDArray[np.float32]:
            of_word = (self._rates[0] + self._rates[1] * (weight - 2)) * (weight > 1)
            return np.where(is_word, of_word, weight).astype(np.float32)

        holds = (self.frames[:, :, None] == np.arange(4)[:, None]).astype(np.float32)
        holds = holds.reshape(size, 4 * num_qubits, length)

        def summed(values: NDArray[np.float32], change: int) -> NDArray[np.float32]:
            """For each gate, the sum of `values` over the words whose weight changes so."""
            counts = (holds * values[:, None]) @ holds.transpose(0, 2, 1)
            counts = counts.reshape(size, num_qubits, 4, num_qubits, 4).transpose(0, 1, 3, 2, 4)
            by_letters = counts[:, self._pairs[0], self._pairs[1]].reshape(-1, 16)
            sums: NDArray[np.float32] = by_letters @ (change == _GROWTH).astype(np.float32)
            return sums.reshape(size, -1, len(_KINDS))

        now = cost(weights)
        costs = summed(cost(weights + 1) - now, 1) + summed(cost(weights - 1) - now, -1)
        costs += now.sum(axis=1)[:, None, None]
        costs += 2 * self._axes_away_after_each_gate()
        waiting = np.where(is_word & (weights > 0), weights, num_qubits + 1)
        lightest = (waiting == waiting.min(axis=1, keepdims=True)).astype(np.float32)
        costs[(summed(lightest, -1) == 0) & ~self.done()[:, None, None]] = np.inf
        return costs
