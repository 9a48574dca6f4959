"""The operations that synthesis works with, before they are spelled in gates.

They name Pauli axes freely, so that no basis change stands between two that could cancel.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np
from qiskit.circuit import ParameterExpression

from dqme.compile.qubits.words import MATRICES, X, Z, letter_at, qubits_in

Angle: TypeAlias = "float | ParameterExpression"
# A one-qubit Clifford: entry σ is the letter that σ turns into, negative for a minus sign.
Axes: TypeAlias = tuple[int, ...]
UNTURNED: Axes = (0, 1, 2, 3)


@dataclass(frozen=True, slots=True)
class Entangler:
    """(1 + σ + τ − στ)/2, with σ on one qubit and τ on another: one CX, and its own inverse."""

    first: int
    sigma: int
    second: int
    tau: int

    @property
    def qubits(self) -> tuple[int, ...]:
        """The two qubits."""
        return self.first, self.second

    def on(self, qubits: Sequence[int]) -> "Entangler":
        """The same gate with qubit i renamed to `qubits[i]`."""
        return Entangler(qubits[self.first], self.sigma, qubits[self.second], self.tau)

    def conjugate(self, word: int) -> tuple[int, int]:
        """The word and the sign that the gate turns a word into."""
        a = letter_at(word, self.first)
        b = letter_at(word, self.second)
        c, d, sign = entangled_letters(self.sigma, self.tau, a, b)
        word ^= (a ^ c) << 2 * self.first
        word ^= (b ^ d) << 2 * self.second
        return word, sign


@dataclass(frozen=True, slots=True)
class _OnOneQubit:
    qubit: int

    @property
    def qubits(self) -> tuple[int, ...]:
        return (self.qubit,)


@dataclass(frozen=True, slots=True)
class Rotation(_OnOneQubit):
    """exp(−i `angle` σ / 2) on one qubit."""

    letter: int
    angle: Angle


@dataclass(frozen=True, slots=True)
class Realign(_OnOneQubit):
    """The one-qubit Clifford that turns `axes` back into X, Y and Z."""

    axes: Axes


@dataclass(frozen=True, slots=True)
class Measurement(_OnOneQubit):
    """The end of an ancilla's use: it must read 0 if it is post-selected, and else is reset."""


Operation: TypeAlias = Entangler | Rotation | Realign | Measurement


@cache
def entangled_letters(sigma: int, tau: int, a: int, b: int) -> tuple[int, int, int]:
    """The two letters and the sign that an `Entangler` turns the letters a and b into."""
    c = a ^ sigma * (b not in (0, tau))
    d = b ^ tau * (a not in (0, sigma))
    identity = MATRICES[0]
    both_negative = np.kron(identity - MATRICES[sigma], identity - MATRICES[tau]) / 4
    gate = np.eye(4) - 2 * both_negative
    image = gate @ np.kron(MATRICES[a], MATRICES[b]) @ gate
    sign = np.vdot(np.kron(MATRICES[c], MATRICES[d]), image).real / 4
    return c, d, round(sign)


def conjugated(word: int, gates: Iterable[Entangler]) -> tuple[int, int]:
    """The word and the sign that a sequence of gates turns a word into."""
    total = 1
    for gate in gates:
        word, sign = gate.conjugate(word)
        total *= sign
    return word, total


def gathering(word: int, hub: int) -> list[Entangler]:
    """Entanglers that leave of a word only its letter on `hub`."""
    other = Z if letter_at(word, hub) == X else X
    qubits = (qubit for qubit in qubits_in(word) if qubit != hub)
    return [Entangler(qubit, letter_at(word, qubit), hub, other) for qubit in qubits]


@cache
def composed(outer: Axes, inner: Axes) -> Axes:
    """The Clifford `inner` followed by `outer`."""
    return tuple(outer[axis] if axis >= 0 else -outer[-axis] for axis in inner)


@cache
def inverted(axes: Axes) -> Axes:
    """The inverse of a one-qubit Clifford."""
    return tuple(axes.index(axis) if axis in axes else -axes.index(-axis) for axis in UNTURNED)


def mirrored(operations: Sequence[Operation]) -> list[Operation]:
    """The same rotations in the opposite order: the second half of a symmetric formula."""
    return [
        replace(operation, axes=inverted(operation.axes))
        if isinstance(operation, Realign)
        else operation
        for operation in reversed(operations)
    ]


def undone(operations: Sequence[Operation]) -> list[Operation]:
    """The inverse of the operations."""
    backwards = mirrored(operations)
    return [replace(o, angle=-o.angle) if isinstance(o, Rotation) else o for o in backwards]


def simplified(operations: Iterable[Operation]) -> list[Operation]:
    """Cancel neighbouring inverses and add neighbouring rotations, whatever their size."""
    kept: dict[int, Operation] = {}
    history: dict[int, list[int]] = defaultdict(lambda: [-1])
    for index, operation in enumerate(operations):
        stacks = [history[qubit] for qubit in operation.qubits]
        last = stacks[0][-1]
        previous = kept.get(last) if stacks[-1][-1] == last else None
        if _cancel(previous, operation):
            del kept[last]
            for stack in stacks:
                stack.pop()
        elif (total := _added(previous, operation)) is not None:
            kept[last] = total
        else:
            kept[index] = operation
            for stack in stacks:
                stack.append(index)
    return list(kept.values())


def _cancel(first: Operation | None, second: Operation) -> bool:
    if isinstance(first, Realign) and isinstance(second, Realign):
        return first.axes == inverted(second.axes)
    return isinstance(second, Entangler) and first == second


def _added(first: Operation | None, second: Operation) -> Rotation | None:
    if (
        isinstance(first, Rotation)
        and isinstance(second, Rotation)
        and first.letter == second.letter
        # Qiskit rounds the small factors of a sum of parameter expressions to zero.
        and isinstance(first.angle, float)
        and isinstance(second.angle, float)
    ):
        return replace(first, angle=first.angle + second.angle)
    return None
