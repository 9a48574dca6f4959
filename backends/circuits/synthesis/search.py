"""A beam search for a short trip through Clifford frames that meets every word.

A rotation about a Pauli word is a one-qubit gate in any frame where the word has weight 1. The
search looks for few entanglers that bring each word to weight 1 at some point, in any order, and
that end in a given frame, as a rule the one they began in, up to one-qubit gates.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import count

import numpy as np
from numpy.typing import NDArray

from dqme.backends.circuits.synthesis.operations import Entangler, conjugated
from dqme.compile.qubits.words import X, Y, Z, letter_at

_LETTERS = np.array([X, Z, Y], dtype=np.uint8)

# The cost of a frame: so much for each word still to meet, so much for each of its letters after
# the first two, and 1 for each wrong letter in the frame's own axes. Whole numbers, so that no
# rounding breaks a tie. Many words on few qubits favour the first rates, long words the last.
_RATES = ((16, 1), (16, 4), (32, 8))
_MOVES_PER_FRAME = 3  # more than the beam keeps, since many moves lead to the same frame

_Frames = NDArray[np.uint8]


@lru_cache(maxsize=1024)
def shortest_trip(
    words: tuple[int, ...], num_qubits: int, goal: tuple[Entangler, ...], width: int
) -> tuple[Entangler, ...]:
    """The shortest trip that beams of `width` frames find, to the frame that `goal` leads to."""
    axes = [
        conjugated(letter << 2 * qubit, reversed(goal))[0]
        for qubit in range(num_qubits)
        for letter in (X, Z, Y)
    ]
    return min((_search(_Beam(words, axes, width, rates), goal) for rates in _RATES), key=len)


def _search(beam: "_Beam", goal: Sequence[Entangler]) -> tuple[Entangler, ...]:
    retraced: list[Entangler] | None = None
    for length in count():
        if (home := beam.at_home()).any():
            return tuple(beam.path(int(home.argmax())))
        if retraced is None and beam.done.any():
            way_out = beam.path(int(beam.done.argmax()))
            retraced = [*way_out, *reversed(way_out), *goal]
        if retraced is not None and (length >= len(retraced) or not len(beam.done)):
            break
        beam.advance()
    return tuple(retraced or ())


class _Beam:
    """The best frames after each number of gates.

    `_frames[f, q, w]` is the letter on qubit q of word w in frame f. The words to meet come first,
    and are blanked once met; then come the words that must end as the X, Z and Y of each qubit.
    """

    def __init__(
        self, words: Sequence[int], axes: Sequence[int], width: int, rates: tuple[int, int]
    ) -> None:
        qubits = range(len(axes) // 3)
        start = np.array([[letter_at(w, q) for w in (*words, *axes)] for q in qubits], np.uint8)
        self._words = np.s_[..., : len(words)]
        self._axes = np.s_[..., len(words) :]
        self._home = np.equal.outer(qubits, np.repeat(qubits, 3))
        self._width = width
        self._rates = rates
        self._moves: list[NDArray[np.intp]] = []
        self._seen: set[bytes] = set()
        # Each gate once: by its first qubit and letter, then by a later qubit and its letter.
        self._is_gate = np.less.outer(*[np.repeat(qubits, 3)] * 2)
        self._frames = start[None]
        self.done = self._blank_met_words(self._frames)

    def at_home(self) -> NDArray[np.bool_]:
        is_in_place = (self._frames[self._axes] > 0) == self._home
        return np.asarray(self.done & is_in_place.all(axis=(1, 2)))

    def path(self, frame: int) -> list[Entangler]:
        gates = []
        for moves in reversed(self._moves):
            frame, *gate = moves[frame].tolist()
            gates.append(Entangler(*gate))
        return gates[::-1]

    def advance(self) -> None:
        parent, first, sigma, second, tau = moves = self._best_moves(_MOVES_PER_FRAME * self._width)
        frames = self._frames[parent]
        rows = np.arange(len(parent))
        a = frames[rows, first]
        b = frames[rows, second]
        sigma = sigma.astype(np.uint8)[:, None]
        tau = tau.astype(np.uint8)[:, None]
        frames[rows, first] = a ^ sigma * ((b > 0) & (b != tau))
        frames[rows, second] = b ^ tau * ((a > 0) & (a != sigma))
        done = self._blank_met_words(frames)

        # Only the way home can go round in circles: before it, every gate makes progress.
        fresh: dict[bytes, int] = {}
        for row, frame in enumerate(frames):
            if (key := frame.tobytes()) not in self._seen:
                fresh.setdefault(key, row)
                if len(fresh) == self._width:
                    break
        self._seen.update(key for key, row in fresh.items() if done[row])
        kept = list(fresh.values())
        self._frames = frames[kept]
        self.done = done[kept]
        self._moves.append(moves.T[kept])

    def _blank_met_words(self, frames: _Frames) -> NDArray[np.bool_]:
        """Blank the words of weight 1, and tell in which frames none is left."""
        words = frames[self._words]
        waiting = (words > 0).sum(axis=1, keepdims=True, dtype=np.uint8) > 1
        words *= waiting
        return np.asarray(~waiting.any(axis=(1, 2)))

    def _best_moves(self, most: int) -> NDArray[np.intp]:
        """Frames and gates of least cost, among the gates that lighten a lightest word."""
        frames = self._frames
        per_word, per_letter = self._rates
        held = frames > 0
        weights = held[self._words].sum(axis=1, dtype=np.uint8).astype(np.float32)
        costs = ((per_word + per_letter * (weights - 2)) * (weights > 0)).sum(axis=1)
        costs += (held[self._axes] != self._home).sum(axis=(1, 2))

        # A gate multiplies a word by σ if the word anticommutes with τ, and the reverse. So it
        # can add a letter on one of its qubits, or remove a σ or τ, but never both.
        added, removed = np.empty((2, *frames.shape), dtype=np.float32)
        added[self._words] = per_letter * (weights > 0)[:, None]
        removed[self._words] = np.where(weights == 2, -per_word, -per_letter)[:, None]
        added[self._axes] = 1 - 2 * self._home
        removed[self._axes] = 2 * self._home - 1
        shape = len(frames), -1, frames.shape[2]
        equal = frames[:, :, None] == _LETTERS[:, None]
        clashing = (held[:, :, None] ^ equal).reshape(shape)
        clashing = clashing.astype(np.float32).transpose(0, 2, 1)
        on_removal = equal * removed[:, :, None]
        on_addition = (added * ~held)[:, :, None]
        changes = (on_removal + on_addition).reshape(shape) @ clashing

        weights[weights == 0] = np.inf
        lightest = weights == weights.min(axis=1, keepdims=True)
        helped = (equal.reshape(shape)[self._words] & lightest[:, None]).astype(np.float32)
        helps = helped @ clashing[:, : weights.shape[1]] > 0
        helps |= self.done[:, None, None]
        allowed = np.flatnonzero((helps | helps.transpose(0, 2, 1)) & self._is_gate)
        parent, row, column = np.unravel_index(allowed, changes.shape)
        totals = costs[parent] + changes[parent, row, column] + changes[parent, column, row]

        most = min(most, len(totals))
        best = np.flatnonzero(totals <= np.partition(totals, most - 1)[most - 1])
        best = best[np.argsort(totals[best], kind="stable")[:most]]
        first, sigma = np.divmod(row[best], len(_LETTERS))
        second, tau = np.divmod(column[best], len(_LETTERS))
        return np.array([parent[best], first, _LETTERS[sigma], second, _LETTERS[tau]])
