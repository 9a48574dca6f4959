"""Pauli words that are products of two Majorana operators: free fermions, in any encoding.

Their sum (i/2) γᵀhγ on m modes is diagonalised by m(m − 1)/2 two-qubit gates of two CX each,
where a general matrix on those qubits needs of the order of 4^m.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cossin, hessenberg

from dqme.backends.circuits.synthesis.ladders import Ladders
from dqme.backends.circuits.synthesis.operations import (
    Angle,
    Entangler,
    Rotation,
    conjugated,
    gathering,
)
from dqme.compile.qubits.words import (
    X,
    Y,
    Z,
    anticommute,
    generators,
    letter_at,
    qubits_in,
    restricted,
    weight,
)

_Real = NDArray[np.float64]


def count_modes(words: Sequence[int]) -> int:
    """The number of free-fermion modes that the words connect, or 0 if they are no such words."""
    qubits = Ladders().fold(words)[1]
    return len(_majoranas(tuple(sorted(restricted(word, qubits) for word in words)))) // 2


class FreeFermions:
    """Sums of words for which `count_modes` is not 0.

    Attributes:
        gates: The entanglers into a frame with one qubit for each mode, in a Jordan-Wigner chain.
        axes: For each mode its qubit, and the letter that tells whether it is filled.
    """

    def __init__(self, words: Sequence[int], ladders: Ladders) -> None:
        ladder, self._qubits = ladders.fold(words)
        local = [restricted(word, self._qubits) for word in words]
        self._roots, self._frame = _chain(_majoranas(tuple(sorted(local))))
        self.gates = [*ladder, *(gate.on(self._qubits) for gate in self._frame)]
        size = len(self._roots)
        modes = [self._rotation(a, a + 1, 1.0) for a in range(0, size, 2)]
        self.axes = [(mode.qubit, mode.letter) for mode in modes]
        self._signs = np.array([mode.angle for mode in modes])

        self._identity = np.array([not word for word in local], dtype=float)
        self._couplings = np.zeros((len(local), size, size))
        for a, b in combinations(range(size), 2):
            word, sign = self._pair(a, b)
            if word in local:
                self._couplings[local.index(word), (a, b), (b, a)] = sign, -sign

    def largest(self, values: _Real) -> _Real:
        """The largest eigenvalue of the sum with these coefficients, as a last axis of length 1."""
        energies = np.linalg.svd(np.tensordot(values, self._couplings, 1), compute_uv=False)
        return np.asarray(values @ self._identity + energies.sum(axis=-1) / 2)[..., None]

    def diagonalise(self, values: _Real) -> tuple[_Real, _Real]:
        """The angles for `basis_change`, and the eigenvalues by the bits of `axes`, in one row."""
        h = np.tensordot(values, self._couplings, 1)
        modes = _normal_modes(h)
        angles = []
        for column, row in _eliminations(len(self.axes)):
            rows = slice(2 * row, 2 * row + 4)
            turns, rotation = _block_givens(modes[rows, 2 * column : 2 * column + 2])
            angles += turns
            modes[rows] = rotation.T @ modes[rows]
            h[rows] = rotation.T @ h[rows]
            h[:, rows] = h[:, rows] @ rotation
        modes_by_bit = np.arange(len(self.axes))
        states = np.arange(1 << len(self.axes))
        filled = states[:, None] >> modes_by_bit & 1
        energies = (1 - 2 * filled) @ (self._signs * h.diagonal(1)[::2])
        return np.array(angles), (values @ self._identity + energies)[None]

    def basis_change(self, angles: Iterator[Angle]) -> Iterator[Rotation | Entangler]:
        """The operations, within the frame, that make the sum diagonal."""
        for _, row in _eliminations(len(self.axes)):
            a = 2 * row
            yield self._rotation(a, a + 1, next(angles))
            yield self._rotation(a + 2, a + 3, next(angles))
            # The two hopping words are like XY and YX, and one entangler gives both weight 1.
            first, second = (
                conjugated(self._pair(b, b + 2)[0], self._frame)[0] for b in (a, a + 1)
            )
            i, j = qubits_in(first)
            gate = Entangler(i, letter_at(first, i), j, letter_at(second, j))
            yield gate.on(self._qubits)
            yield self._rotation(a, a + 2, next(angles), gate)
            yield self._rotation(a + 1, a + 3, next(angles), gate)
            yield gate.on(self._qubits)

    def _pair(self, a: int, b: int) -> tuple[int, int]:
        """The word and the sign of iγ_aγ_b, which is i(iγ_0γ_a)(iγ_0γ_b) for the root γ_0."""
        first = self._roots[a]
        second = self._roots[b]
        if not (first and second):
            return first ^ second, 1 if second else -1
        letters = [(letter_at(first, q), letter_at(second, q)) for q in qubits_in(first)]
        cyclic = sum(pair in ((X, Y), (Y, Z), (Z, X)) for pair in letters)
        clashing = sum(anticommute(*pair) for pair in letters)
        return first ^ second, 1 if (1 + 2 * cyclic - clashing) % 4 == 0 else -1

    def _rotation(self, a: int, b: int, angle: Angle, *further: Entangler) -> Rotation:
        """exp(`angle` γ_aγ_b / 2), which must have weight 1 after the frame and `further` gates."""
        word, sign = self._pair(a, b)
        word, flip = conjugated(word, (*self._frame, *further))
        (place,) = qubits_in(word)
        return Rotation(self._qubits[place], word >> 2 * place, angle if sign == flip else -angle)


@lru_cache(maxsize=1024)
def _majoranas(words: tuple[int, ...]) -> tuple[int, ...]:
    """0 and independent anticommuting words iγ_0γ_a, of which each word is a product of two."""
    size = len(generators(words)) + 1

    def completed(roots: tuple[int, ...]) -> tuple[int, ...]:
        pairs = {a ^ b for a in roots for b in roots}
        missing = [word for word in words if word not in pairs]
        if not missing:
            return roots
        word = next((w for w in missing if any(anticommute(w, root) for root in roots)), 0)
        for known in roots if word and len(roots) < size else ():
            fits = all(anticommute(word ^ known, root) for root in roots[1:])
            if fits and (found := completed((*roots, word ^ known))):
                return found
        return ()

    return completed((0, max(words))) if size % 2 == 0 else ()


@lru_cache(maxsize=1024)
def _chain(roots: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[Entangler, ...]]:
    """An order of the Majorana operators whose Jordan-Wigner frame is near, and the way there."""
    modes: list[tuple[int, int]] = []
    for pair in sorted(combinations(roots, 2), key=lambda pair: weight(pair[0] ^ pair[1])):
        if not any(root in mode for root in pair for mode in modes):
            modes.append(pair)
    chains = []
    for start in modes:
        order = list(start)
        rest = [mode for mode in modes if mode != start]
        while rest:
            rest.sort(key=lambda mode: weight(order[-1] ^ mode[0]))
            order += rest.pop(0)
        chains.append((tuple(order), _jordan_wigner_frame(order)))
    return min(chains, key=lambda chain: len(chain[1]))


def _jordan_wigner_frame(roots: Sequence[int]) -> tuple[Entangler, ...]:
    """Entanglers that make the products of neighbours Z₀, X₀X₁, Z₁, …, up to one-qubit gates."""
    neighbours = [a ^ b for a, b in pairwise(roots)]
    gates: list[Entangler] = []
    hubs: dict[int, int] = {}
    for word in neighbours[::2]:
        word = conjugated(word, gates)[0]
        hub = max(qubit for qubit in qubits_in(word) if qubit not in hubs)
        gates += gathering(word, hub)
        hubs[hub] = letter_at(word, hub)
    kept = 0
    for word, (previous, hub) in zip(neighbours[1::2], pairwise(hubs), strict=True):
        # The letter that the link before put on `previous` stays; a string there goes too.
        moved = conjugated(word, gates)[0]
        strays = moved ^ (kept or letter_at(moved, previous)) << 2 * previous
        gates += [
            Entangler(hub, hubs[hub], qubit, letter_at(strays, qubit))
            for qubit in qubits_in(strays)
            if qubit != hub
        ]
        kept = letter_at(conjugated(word, gates)[0], hub)
    return tuple(gates)


def _eliminations(num_modes: int) -> Iterator[tuple[int, int]]:
    """Each column of 2×2 blocks, with the upper row of each rotation that clears it from below."""
    for column in range(num_modes - 1):
        for row in reversed(range(column, num_modes - 1)):
            yield column, row


def _normal_modes(h: _Real) -> _Real:
    """An orthogonal O with 2×2 blocks on the diagonal of OᵀhO. Schur's would split zero modes."""
    tridiagonal, modes = hessenberg(h, calc_q=True)
    left, _, right = np.linalg.svd(tridiagonal[::2, 1::2])
    modes[:, ::2] = modes[:, ::2] @ left
    modes[:, 1::2] = modes[:, 1::2] @ right.T
    return np.asarray(modes)


def _block_givens(panel: _Real) -> tuple[list[float], _Real]:
    """Four angles, and their rotation M, such that the lower half of Mᵀ·`panel` is zero."""
    orthogonal, _ = np.linalg.qr(panel, "complete")
    (upper, lower), thetas, _ = cossin(orthogonal, p=2, q=2, separate=True)
    # Reflections are no rotations: turn the second column over, and the second angle with it.
    cos = np.linalg.det(upper) * np.cos(thetas[1])
    sin = np.linalg.det(lower) * np.sin(thetas[1])
    angles = [np.arctan2(half[1, 0], half[0, 0]) for half in (upper, lower)]
    angles += [thetas[0], np.arctan2(sin, cos)]
    rotation = np.eye(4)
    for plane, angle in zip(([0, 1], [2, 3], [0, 2], [1, 3]), angles, strict=True):
        c = np.cos(angle)
        s = np.sin(angle)
        rotation[:, plane] = rotation[:, plane] @ [[c, -s], [s, c]]
    return angles, rotation
