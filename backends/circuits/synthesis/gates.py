"""Operations spelled in `rx ry rz h s sdg cx`, with each basis change made as late as possible."""

from collections.abc import Iterable
from functools import cache
from itertools import groupby

from qiskit import QuantumCircuit

from dqme.backends.circuits.synthesis.operations import (
    UNTURNED,
    Angle,
    Axes,
    Entangler,
    Measurement,
    Operation,
    Realign,
    Rotation,
    composed,
    inverted,
    simplified,
)
from dqme.backends.circuits.synthesis.phases import clifford_phase
from dqme.compile.qubits.words import X, Y, Z, letter_at, qubits_in

_CLIFFORDS: dict[str, Axes] = {"h": (0, Z, X, -Y), "s": (0, Y, Z, -X), "sdg": (0, -Y, Z, X)}
_TO_CONTROL = {X: ("h",), Y: ("sdg", "h"), Z: ()}
_TO_TARGET = {X: (), Y: ("sdg",), Z: ("h",)}
_FROM_TARGET = {X: (), Y: ("s",), Z: ("h",)}
_ROTATIONS = {X: "rx", Y: "ry", Z: "rz"}


def blocks_of(
    operations: Iterable[Operation], num_qubits: int, phase: Angle = 0.0
) -> tuple[QuantumCircuit, ...]:
    """Circuits for the operations, cut at each `Measurement` but the last.

    What follows the last measurement must leave the ancilla alone, and joins the last block. With
    all angles at 0 the blocks together are exp(i `phase`), wherever the ancilla stays at 0.
    """
    speller = _Speller(num_qubits)
    remaining = simplified(operations)
    cuts = sum(isinstance(operation, Measurement) for operation in remaining) - 1
    for operation in remaining:
        match operation:
            case Entangler():
                speller.entangle(operation)
            case Rotation():
                speller.rotate(operation)
            case Realign(qubit, axes):
                speller.axes[qubit] = composed(speller.axes[qubit], axes)
            case Measurement(qubit):
                speller.restore(qubit)
                if len(speller.blocks) <= cuts:
                    speller.blocks.append(speller.blocks[0].copy_empty_like())
    for qubit in range(num_qubits):
        speller.restore(qubit)
    speller.blocks[0].global_phase = phase - clifford_phase(speller.cliffords, num_qubits)
    return tuple(speller.blocks)


def with_resets(operations: Iterable[Operation], num_qubits: int) -> QuantumCircuit:
    """One circuit for the operations, in which each `Measurement` is a reset."""
    circuit = QuantumCircuit(num_qubits)
    for is_reset, run in groupby(operations, lambda gate: isinstance(gate, Measurement)):
        if is_reset:
            circuit.reset([gate.qubits[0] for gate in run])
        else:
            circuit.compose(*blocks_of(run, num_qubits), inplace=True)
    return circuit


def append_word(circuit: QuantumCircuit, word: int, control: int | None = None) -> None:
    """Apply a Pauli word itself, phase included, where the `control` is 1 if there is one."""
    for qubit in qubits_in(word):
        letter = letter_at(word, qubit)
        for name in _TO_TARGET[letter]:
            getattr(circuit, name)(qubit)
        if control is None:
            circuit.x(qubit)
        else:
            circuit.cx(control, qubit)
        for name in _FROM_TARGET[letter]:
            getattr(circuit, name)(qubit)


class _Speller:
    """Writes gates, and remembers for each qubit where its X, Y and Z now point."""

    def __init__(self, num_qubits: int) -> None:
        self.blocks = [QuantumCircuit(num_qubits)]
        self.axes = [UNTURNED] * num_qubits
        self.cliffords: list[tuple[str, tuple[int, ...]]] = []

    def rotate(self, rotation: Rotation) -> None:
        if isinstance(rotation.angle, float) and rotation.angle == 0:
            return
        axis = self.axes[rotation.qubit][rotation.letter]
        angle = rotation.angle if axis > 0 else -rotation.angle
        getattr(self.blocks[-1], _ROTATIONS[abs(axis)])(angle, rotation.qubit)

    def entangle(self, gate: Entangler) -> None:
        ends = (gate.first, gate.sigma), (gate.second, gate.tau)
        a, b = (abs(self.axes[qubit][letter]) for qubit, letter in ends)
        if len(_TO_CONTROL[b] + _TO_TARGET[a]) < len(_TO_CONTROL[a] + _TO_TARGET[b]):
            ends, a, b = (ends[1], ends[0]), b, a
        (control, _), (target, _) = ends
        self._turn(control, _TO_CONTROL[a])
        self._turn(target, _TO_TARGET[b])
        self.blocks[-1].cx(control, target)
        self.cliffords.append(("cx", (control, target)))
        # With −σ in place of σ the gate gains a factor τ, which only flips two of the axes.
        for (qubit, letter), (other, factor) in (ends, ends[::-1]):
            if self.axes[qubit][letter] < 0:
                flip = tuple(axis if axis == factor else -axis for axis in UNTURNED)
                self.axes[other] = composed(self.axes[other], flip)

    def restore(self, qubit: int) -> None:
        self._turn(qubit, _shortest_spellings()[inverted(self.axes[qubit])])

    def _turn(self, qubit: int, names: Iterable[str]) -> None:
        for name in names:
            getattr(self.blocks[-1], name)(qubit)
            self.cliffords.append((name, (qubit,)))
            self.axes[qubit] = composed(_CLIFFORDS[name], self.axes[qubit])


@cache
def _shortest_spellings() -> dict[Axes, tuple[str, ...]]:
    spellings: dict[Axes, tuple[str, ...]] = {UNTURNED: ()}
    queue = [UNTURNED]
    for axes in queue:
        for name, gate in _CLIFFORDS.items():
            if (turned := composed(gate, axes)) not in spellings:
                spellings[turned] = (*spellings[axes], name)
                queue.append(turned)
    return spellings
