"""Which rotations move a state in a given direction, and how fast their angles must turn."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from dqme.backends.circuits.propagators.exact import Vector
from dqme.backends.circuits.propagators.unitary.rotations import (
    Real,
    Rotations,
    Tangents,
    as_complex,
)
from dqme.backends.circuits.synthesis.multiplexors import walsh_transform
from dqme.compile.qubits.words import X, Y, Z, flips, qubits_in, weight, word_of, word_of_masks

# What a rotation costs apart from its CX gates, in CX gates: its own gate, and one more angle.
_ROTATION_COST = 4
# A pool is exhausted when its best rotation removes less than this share of the squared residual.
_LEAST_GAIN = 1e-3
_LARGEST_AMPLITUDES = 4  # of the state and of the residual, which new words are made to connect
_SMALLEST_REGULARISATION = 1e-12  # keeps AᵀA positive in spite of round-off
# Angles may turn this many times as fast as the state before that counts as much as the residual.
_FASTEST_ANGLES = 5


class LeastSquares:
    """The x that minimises ‖Ax − b‖² + λ‖x‖², for `tangents` A and a `target` b.

    The `regularisation` λ keeps x small where rotations move the state in nearly the same way.

    Attributes:
        solution: The minimiser x.
        residual: The square root of the minimum.
    """

    def __init__(self, tangents: Tangents, target: Real, regularisation: float) -> None:
        self.tangents = tangents
        self.target = target
        self.regularisation = regularisation
        matrix = tangents.matrix
        metric = matrix.T @ matrix + regularisation * np.eye(matrix.shape[1])
        self.factor = cholesky(metric, lower=True, check_finite=False)
        self.solution: Real = cho_solve((self.factor, True), target @ matrix, check_finite=False)
        self.missing: Real = target - matrix @ self.solution
        penalty = regularisation * (self.solution @ self.solution)
        self.residual = math.sqrt(self.missing @ self.missing + penalty)

    def extended(self, words: Iterable[int]) -> "LeastSquares":
        """Return the problem with further rotations at the end of the circuit, at the angle 0."""
        state, matrix = self.tangents
        matrix = np.hstack([matrix, Rotations(words).directions(state).matrix])
        return LeastSquares(Tangents(state, matrix), self.target, self.regularisation)

    @cached_property
    def noise_gain(self) -> float:
        """The variance of Ax under independent noise of variance 1 in the entries of Aᵀb."""
        response = cho_solve((self.factor, True), self.tangents.matrix.T, check_finite=False)
        return float((response**2).sum())


def regularisation_for(relative_residual: float) -> float:
    """Return the λ that suits a residual of this share of the target."""
    return max((relative_residual / _FASTEST_ANGLES) ** 2, _SMALLEST_REGULARISATION)


class Pool:
    """The words that a circuit may be grown from.

    They are all words on one or two qubits, the words of Λ, and those with one X and Y exchanged,
    which turn a term that is not unitary into a rotation between the same states.
    """

    def __init__(self, words: Iterable[int], num_qubits: int) -> None:
        short = [
            word_of(zip(qubits, letters, strict=True))
            for size in (1, 2)
            for qubits in combinations(range(num_qubits), size)
            for letters in product((X, Y, Z), repeat=size)
        ]
        own = [word for word in words if word]
        exchanged = [word ^ word_of([(q, Z)]) for word in own for q in qubits_in(flips(word))]
        self._candidates = Rotations(dict.fromkeys([*short, *own, *exchanged]))

    def grow(self, problem: LeastSquares, allowed: float) -> tuple[list[int], LeastSquares]:
        """Return words that bring the residual down to `allowed`, and the problem with them."""
        added: list[int] = []
        while problem.residual > allowed:
            words = _greedy(problem, self._candidates, allowed)
            if not words:
                connecting = _connecting_words(problem.tangents.state, as_complex(problem.missing))
                words = _greedy(problem, Rotations(connecting), allowed)
            if not words:
                break
            added += words
            problem = problem.extended(words)
        return added, problem


def _greedy(problem: LeastSquares, candidates: Rotations, allowed: float) -> list[int]:
    """Take the word that removes most of the residual for its gates, again and again.

    This is orthogonal least squares: each word adds a row to the Cholesky factor of AᵀA + λ.
    """
    state, matrix = problem.tangents
    directions = candidates.directions(state).matrix
    costs = np.array([_ROTATION_COST + 2 * (weight(word) - 1) for word in candidates.words])
    shared = solve_triangular(problem.factor, matrix.T @ directions, lower=True, check_finite=False)
    new_norms = (directions**2).sum(axis=0) - (shared**2).sum(axis=0) + problem.regularisation
    overlaps = problem.missing @ directions
    squared_residual = problem.residual**2
    available = np.ones(len(candidates), dtype=bool)
    words = []
    while squared_residual > allowed**2:
        gains = available * overlaps**2 / np.maximum(new_norms, problem.regularisation)
        best = int(np.argmax(gains / costs))
        if gains[best] < _LEAST_GAIN * squared_residual:
            break
        pivot = math.sqrt(max(new_norms[best], problem.regularisation))
        row = (directions[:, best] @ directions - shared[:, best] @ shared) / pivot
        overlaps -= row * overlaps[best] / pivot
        new_norms -= row**2
        shared = np.vstack([shared, row])
        squared_residual -= gains[best]
        available[best] = False
        words.append(candidates.words[best])
    return words


def _connecting_words(state: Vector, missing: Vector) -> Iterator[int]:
    """Yield words of any length that take large amplitudes of `state` to large ones of `missing`.

    For given flips, one Walsh-Hadamard transform gives the overlaps at all choices of signs.
    """
    rows = np.arange(len(state))
    sources, goals = (np.argsort(-abs(vector))[:_LARGEST_AMPLITUDES] for vector in (state, missing))
    for flipped in np.unique(sources[:, None] ^ goals).tolist():
        sums = walsh_transform(missing.conj() * state[rows ^ flipped])
        has_odd_ys = np.bitwise_count(rows & flipped) % 2
        overlaps = abs(np.where(has_odd_ys, sums.real, sums.imag))
        if word := word_of_masks(flipped, int(overlaps.argmax())):
            yield word
