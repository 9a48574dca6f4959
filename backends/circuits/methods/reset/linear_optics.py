"""Gates that mix modes linearly, for modes whose levels are numbers in binary on their qubits.

A mode is given by its qubits, the least significant first. A gate is described by what it does to
the annihilators in the Heisenberg picture.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cossin, expm

from dqme.backends.circuits.synthesis.multiplexors import multiplexor, walsh_angles
from dqme.backends.circuits.synthesis.operations import (
    Entangler,
    Measurement,
    Operation,
    Rotation,
    undone,
)
from dqme.compile.qubits.words import X, Y, Z

Qubits = Sequence[int]
_Real = NDArray[np.float64]
_Complex = NDArray[np.complex128]
_NEGLIGIBLE = 1e-10  # an angle or an entry of an isometry that is not worth a gate


def phase_shift(mode: Qubits, angle: float) -> list[Operation]:
    """Return gates for a → e^(i·`angle`) a."""
    return [Rotation(qubit, Z, float(angle * 2**bit)) for bit, qubit in enumerate(mode)]


def beam_splitter(a: Qubits, b: Qubits, angle: float, *, is_empty: bool = False) -> list[Operation]:
    """Return gates for exp(θ(a†b − b†a)) of the cut-off modes, which takes a to a·cos θ + b·sin θ.

    It keeps the sum of the two levels. So one level is added to the other, a rotation that depends
    on the sum acts on the smaller mode alone, and the addition is undone. Fewer gates serve if b
    `is_empty`.
    """
    if is_empty:
        b = b[: len(a)]
    if len(a) < len(b):
        return beam_splitter(b, a, -angle)
    if len(a) == 1:
        frame = Entangler(a[0], X, b[0], X)
        return [frame, Rotation(a[0], Y, angle), Rotation(b[0], Y, -angle), frame]
    adding, adder = _up_to_signs(_adder(a, b), [*b, *a])
    sums = 1 << len(a)
    size = 1 << len(b)
    hop = np.kron(_lowering(sums).T, _lowering(size))
    turned = (adder @ expm(angle * (hop - hop.T))).reshape(sums, size, -1)
    if is_empty:
        states = turned.reshape(sums, size, sums, size)[range(sums), :, range(sums), 0]
        return [*_preparing(states, b, a), *undone(adding)]
    blocks = (turned @ adder.T).reshape(sums, size, sums, size)[range(sums), :, range(sums)]
    return [*adding, *_closed(_orthogonal(blocks, b, a)), *undone(adding)]


def bosonic_step(isometry: _Complex, modes: Sequence[Qubits], ancilla: Qubits) -> list[Operation]:
    """Return gates for a → Ka + ve, where `isometry` is (K v) and e is an ancilla that is reset.

    The ancilla gathers what a mode gets from the later ones, and then meets that mode. So the
    first mode, which has the most levels, is in one beam splitter only.
    """
    count = len(modes)
    pairs = [
        (i, i, count) if j == i else (i, count, j)
        for i in range(count)
        for j in range(i, count)[::-1]
    ]
    return [*_network(isometry, pairs, [*modes, ancilla]), *map(Measurement, ancilla)]


def fermionic_step(isometry: _Complex, modes: Qubits, ancilla: int) -> list[Operation]:
    """Return gates for a → Ka + ve + wf, where `isometry` is (K v w), e is empty and f is filled.

    The modes are a Jordan-Wigner line, and only neighbours meet. The ancilla is at its end, where
    no string passes over it, and is reset after it has served as e and again after f.
    """
    rows = isometry.copy()
    sweep = []
    for i in range(len(modes) - 1):  # gathers w in the last mode
        turn = _givens(rows[i + 1, -1].conj(), rows[i, -1].conj())
        rows[[i + 1, i]] = turn.matrix @ rows[[i + 1, i]]
        sweep += turn.gates([modes[i + 1]], [modes[i]])
    gain = math.atan2(abs(rows[-1, -1]), float(np.linalg.norm(rows[-1, :-1])))
    columns, triangle = np.linalg.qr(rows[:, :-1].T)
    loss = (columns * np.exp(1j * np.angle(np.diag(triangle)))).T
    filling = [Rotation(ancilla, X, math.pi), *beam_splitter(modes[-1:], [ancilla], gain)]
    return [
        *fermionic_mixing(loss, [*modes, ancilla]),
        Measurement(ancilla),
        *([*filling, Measurement(ancilla)] if gain > _NEGLIGIBLE else []),
        *undone(sweep),
    ]


def fermionic_mixing(isometry: _Complex, line: Qubits) -> list[Operation]:
    """Return gates between neighbours that take the first modes of `line` to `isometry`·a."""
    last = len(line) - 1
    pairs = [(i, j - 1, j) for i in range(len(isometry)) for j in range(last, i, -1)]
    return _network(isometry, pairs, [[qubit] for qubit in line])


def quadrature_frame(mode: Qubits) -> tuple[list[Operation], _Real]:
    """Return gates after which a + a† is X on the lowest qubit times a diagonal, and that diagonal.

    It joins even levels to odd ones only, so a singular value decomposition finds the frame.
    """
    if len(mode) == 1:
        return [], np.ones(1)
    lowering = _lowering(1 << len(mode))
    even, _, odd = np.linalg.svd((lowering + lowering.T)[::2, 1::2])
    turns = np.array([even.T, odd])
    turns[:, 0] *= np.sign(np.linalg.det(turns))[:, None]
    gates, frame = _up_to_signs(_orthogonal(turns, mode[1:], mode[:1]), mode)
    return gates, np.diag((frame @ (lowering + lowering.T) @ frame.T)[::2, 1::2])


class _Givens(NamedTuple):
    """A phase shift of the second of two modes, and then a beam splitter."""

    angle: float
    phase: float

    @property
    def matrix(self) -> _Complex:
        cos = math.cos(self.angle)
        sin = math.sin(self.angle)
        shift = np.exp(1j * self.phase)
        return np.array([[cos, sin * shift], [-sin, cos * shift]])

    def gates(self, a: Qubits, b: Qubits, empty: Qubits | None = None) -> list[Operation]:
        if a == empty:
            return [*phase_shift(b, self.phase), *beam_splitter(b, a, -self.angle, is_empty=True)]
        return [*phase_shift(b, self.phase), *beam_splitter(a, b, self.angle, is_empty=b == empty)]


def _givens(x: complex, y: complex) -> _Givens:
    """Return the gate whose first row is proportional to (x, y)."""
    return _Givens(math.atan2(abs(y), abs(x)), float(np.angle(y) - np.angle(x)))


def _network(
    isometry: _Complex, pairs: Sequence[tuple[int, int, int]], modes: Sequence[Qubits]
) -> list[Operation]:
    """Return the gates that clear, for each (row, i, j), that row's entry j into its entry i."""
    rows = isometry.copy()
    gates = []
    empty = modes[-1] if len(modes) > len(rows) else None
    for row, i, j in pairs:
        if abs(rows[row, j]) > _NEGLIGIBLE:
            turn = _givens(rows[row, i], rows[row, j])
            rows[:, [i, j]] = rows[:, [i, j]] @ turn.matrix.conj().T
            gates += turn.gates(modes[i], modes[j], empty)
            empty = None if empty in (modes[i], modes[j]) else empty
    for mode, entry in zip(modes, np.diag(rows), strict=False):
        gates += phase_shift(mode, float(np.angle(entry)))
    return gates


class _Multiplexed(NamedTuple):
    """A rotation of `target` about y by `angles[k]`, where the `controls` read k."""

    angles: _Real
    controls: Qubits
    target: int

    def open(self) -> list[Operation]:
        """Its gates, but for a last CZ between the last control and the target."""
        angles = iter(walsh_angles(self.angles).tolist())
        return [*multiplexor(angles, [(q, Z) for q in self.controls], self.target, (Y,))]


def _closed(rotations: Iterator[_Multiplexed]) -> list[Operation]:
    """Return gates for rotations with one last control, whose targets each control the next."""
    gates: list[Operation] = []
    previous = None
    for rotation in rotations:
        if previous is not None:  # the CZ that it lacks is a full turn in some sectors of this one
            sectors = np.arange(len(rotation.angles))
            last = len(rotation.controls) - 1
            other = rotation.controls.index(previous)
            both = (sectors >> last) & (sectors >> other)
            rotation = rotation._replace(angles=rotation.angles + 2 * np.pi * both)
        gates = gates + rotation.open()
        previous = rotation.target
    return [*gates, Entangler(rotation.controls[-1], Z, rotation.target, Z)]


def _up_to_signs(
    rotations: Iterator[_Multiplexed], qubits: Qubits
) -> tuple[list[Operation], _Real]:
    """Return gates that are the rotations up to the signs of the rows, and their matrix."""
    states = np.arange(1 << len(qubits))
    bit = {qubit: states >> place & 1 for place, qubit in enumerate(qubits)}
    gates = []
    matrix = np.eye(len(states))
    signs = np.ones(len(states))
    for rotation in rotations:
        sector = sum(bit[qubit] << place for place, qubit in enumerate(rotation.controls))
        partner = states ^ 1 << list(qubits).index(rotation.target)
        # Each CZ that was left out turns the later rotations around in some sectors. A half turn,
        # as in the adder, may not know of that CZ's other qubit, but is right up to signs anyway.
        by_sector = np.empty_like(rotation.angles)
        by_sector[sector] = rotation.angles[sector] * signs * signs[partner]
        angles = by_sector[sector]
        gates += rotation._replace(angles=by_sector).open()
        sines = np.sin(angles / 2) * (2 * bit[rotation.target] - 1)
        missing = 1 - 2 * bit[rotation.target] * bit[rotation.controls[-1]]
        matrix = np.cos(angles / 2)[:, None] * matrix + sines[:, None] * matrix[partner]
        matrix = missing[:, None] * matrix
        signs = missing * signs
    return gates, matrix


def _adder(a: Qubits, b: Qubits) -> Iterator[_Multiplexed]:
    """Yield rotations that add the level of b to that of a, modulo its size and up to signs."""
    for place, summand in enumerate(b):
        for top in range(len(a) - 1, place - 1, -1):
            controls = [*a[place:top], summand]
            yield _Multiplexed(np.pi * np.eye(1 << len(controls))[-1], controls, a[top])


def _orthogonal(turns: _Real, dense: Qubits, controls: Qubits) -> Iterator[_Multiplexed]:
    """Yield rotations for the special orthogonal `turns[k]` on `dense` where `controls` read k."""
    if len(dense) == 1:
        yield _Multiplexed(2 * np.arctan2(turns[:, 1, 0], turns[:, 0, 0]), controls, dense[0])
        return
    half = turns.shape[1] // 2
    factors = [cossin(turn, p=half, q=half, separate=True) for turn in turns]
    after, angles, before = (np.array(part) for part in zip(*factors, strict=True))
    # Reflections are moved into the first angle, until all four blocks are rotations.
    late = np.sign(np.linalg.det(after))
    early = np.sign(np.linalg.det(before))
    after[..., 0] *= late[..., None]
    before[:, :, 0] *= early[..., None]
    cos = np.cos(angles[:, 0])
    sin = np.sin(angles[:, 0])
    angles[:, 0] = np.arctan2(late[:, 1] * sin * early[:, 0], late[:, 0] * cos * early[:, 0])
    *lower, top = dense
    yield from _orthogonal(before.reshape(-1, half, half), lower, [top, *controls])
    yield _Multiplexed(2 * angles.ravel(), [*lower, *controls], top)
    yield from _orthogonal(after.reshape(-1, half, half), lower, [top, *controls])


def _preparing(states: _Real, dense: Qubits, controls: Qubits) -> list[Operation]:
    """Return gates that take `dense` from 0 to the real `states[k]` where `controls` read k."""
    pairs = states.reshape(-1, 2)
    upper = _preparing(np.linalg.norm(pairs, axis=1), dense[1:], controls) if dense[1:] else []
    # On a target that starts from 0, the CZ that is left out only turns the rotation around.
    angles = 2 * np.arctan2(pairs[:, 1], pairs[:, 0]) * np.repeat([1, -1], len(pairs) // 2)
    return upper + _Multiplexed(angles, [*dense[1:], *controls], dense[0]).open()


def _lowering(levels: int) -> _Real:
    return np.diag(np.sqrt(np.arange(1, levels)), 1)
