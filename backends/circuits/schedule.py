"""A whole run as nested repetitions of a few blocks, so that nothing has to be unrolled."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter

from dqme._support.memory import require_memory
from dqme.backends.circuits.angles import with_drives
from dqme.backends.circuits.step import Step

_REGISTER_WIDTH = 32  # pytket refuses a wider classical register
_BYTES_PER_GATE = 200
_DEPTH_REPETITIONS = 6  # that are followed gate by gate; the delays have settled by then


@dataclass(frozen=True, eq=False)
class Block:
    """Gates on the first qubits, then `measured` data qubits, then ancillas `checked` to read 0."""

    name: str
    circuit: QuantumCircuit
    measured: tuple[int, ...] = ()
    checked: tuple[int, ...] = ()

    @cached_property
    def wires(self) -> list[tuple[int, ...]]:
        """The qubits of each gate."""
        index = {qubit: position for position, qubit in enumerate(self.circuit.qubits)}
        return [tuple(index[qubit] for qubit in gate.qubits) for gate in self.circuit.data]

    @cached_property
    def qubits(self) -> list[int]:
        """The qubits that the gates act on."""
        return sorted({qubit for wire in self.wires for qubit in wire})


@dataclass(frozen=True)
class Schedule:
    """The `parts` in order, `count` times over.

    Attributes:
        clock: If the repetitions are time steps, the step whose drives give their angles.
        backwards: Whether those steps run from the last to the first.
        first: How many steps have gone before them.
    """

    parts: tuple[Block | Schedule, ...]
    count: int = 1
    clock: Step | None = None
    backwards: bool = False
    first: int = 0

    def __iter__(self) -> Iterator[tuple[Block, dict[Parameter, float]]]:
        """Yield every block in the order of the run, with the values of the drives."""
        return ((block, values) for blocks, values in self.stages() for block in blocks)

    def stages(self) -> Iterator[tuple[tuple[Any, ...], dict[Parameter, float]]]:
        """Yield the same, with the blocks of each time step together."""
        for repetition in range(self.count)[:: -1 if self.backwards else 1]:
            if self.clock is None:
                for part in self.parts:
                    yield from part.stages() if isinstance(part, Schedule) else [((part,), {})]
            else:
                start = (self.first + repetition) * self.clock.dt
                yield self.parts, {p: float(drive(start)) for p, drive in self.clock.drives.items()}

    def census(self) -> Counter[Block]:
        """Return how often each block is run."""
        counts: Counter[Block] = Counter()
        for part in self.parts:
            inner = part.census() if isinstance(part, Schedule) else {part: 1}
            for block, count in inner.items():
                counts[block] += count * self.count
        return +counts

    def count_ops(self) -> Counter[str]:
        """Return how often each kind of gate is run, resets included."""
        counts: Counter[str] = Counter()
        for block, count in self.census().items():
            counts.update({name: n * count for name, n in block.circuit.count_ops().items()})
        return counts

    def depth(self) -> int:
        """Return the layers of gates and checks: a bound, and as a rule exact."""
        return max(_depths(self, [0] * self.num_qubits))

    @property
    def num_qubits(self) -> int:
        """The width of the register."""
        inner = (part if isinstance(part, Schedule) else part.circuit for part in self.parts)
        return max((part.num_qubits for part in inner), default=0)

    @property
    def num_measurements(self) -> int:
        """The number of measurements."""
        return sum(len(b.checked + b.measured) * count for b, count in self.census().items())

    @property
    def drives(self) -> set[Parameter]:
        """The parameters that take a new value in each step."""
        inner = (part.drives for part in self.parts if isinstance(part, Schedule))
        return set(self.clock.drives if self.clock else ()).union(*inner)

    def registers(self) -> list[tuple[str, int]]:
        """Return the name and size of the classical registers, which are filled in order.

        The `check` registers hold the ancillas' bits, and the `data` ones the data qubits'.
        """
        totals = {"check": 0, "data": 0}
        for block, count in self.census().items():
            totals["check"] += count * len(block.checked)
            totals["data"] += count * len(block.measured)
        registers = []
        for name, total in totals.items():
            digits = len(str(total // _REGISTER_WIDTH))  # some readers sort registers by name
            for number, start in enumerate(range(0, total, _REGISTER_WIDTH)):
                registers.append((f"{name}{number:0{digits}}", min(_REGISTER_WIDTH, total - start)))
        return registers

    def to_circuit(self, *, skip_failed: bool = False) -> QuantumCircuit:
        """Return the run as one flat circuit.

        With `skip_failed`, gates and readout are left out once a post-selection has failed. That
        changes rejected shots only, and saves a simulator nearly all their cost.
        """
        size = self.count_ops().total() + self.num_measurements
        require_memory(
            _BYTES_PER_GATE * size,
            f"a circuit of {size:,} gates",
            "`step`, `resources()` and `to_qasm()` do not unroll the steps",
        )
        registers = [ClassicalRegister(size, name) for name, size in self.registers()]
        circuit = QuantumCircuit(QuantumRegister(self.num_qubits, "q"), *registers)
        bits = ((register, bit) for register in registers for bit in register)
        latest = None
        for block, values in self:
            with circuit.if_test((latest, 0)) if skip_failed and latest else nullcontext():
                gates = with_drives(block.circuit, values)
                circuit.compose(gates, range(gates.num_qubits), inplace=True)
                for qubit in block.measured:
                    circuit.measure(qubit, next(bits)[1])
            # Ancillas are always measured, which carries a failure on into the next register.
            for qubit in block.checked:
                latest, bit = next(bits)
                circuit.measure(qubit, bit)
        return circuit


def named_blocks(
    name: str, circuits: Sequence[QuantumCircuit], num_checked: int = 0
) -> tuple[Block, ...]:
    """Return `circuits` as numbered blocks, which check those of the last qubits that they use.

    No reset is needed: an ancilla that has read 0 is in |0⟩, and other runs are discarded.
    """
    blocks: dict[int, Block] = {}
    for circuit in circuits:
        if id(circuit) not in blocks:
            block = Block(f"{name}{len(blocks)}", circuit)
            ancillas = (q for q in block.qubits if q >= circuit.num_qubits - num_checked)
            blocks[id(circuit)] = replace(block, checked=tuple(ancillas))
    return tuple(blocks[id(circuit)] for circuit in circuits)


def _depths(part: Block | Schedule, depths: list[int]) -> list[int]:
    """Return the depth that each qubit has reached after `part`, given that before it."""
    if isinstance(part, Block):
        depths = depths.copy()
        for wire in (*part.wires, *((qubit,) for qubit in part.checked)):
            layer = 1 + max(depths[qubit] for qubit in wire)
            for qubit in wire:
                depths[qubit] = layer
        return depths
    for done in range(1, part.count + 1):
        before = depths
        for inner in part.parts:
            depths = _depths(inner, depths)
        delays = {new - old for new, old in zip(depths, before, strict=True)} - {0}
        if len(delays) <= 1 or done == _DEPTH_REPETITIONS:
            # No later repetition delays a qubit by more than this one has delayed any.
            rest = max(delays, default=0) * (part.count - done)
            return [new + rest * (new > old) for new, old in zip(depths, before, strict=True)]
    return depths
