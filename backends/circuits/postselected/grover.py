"""Amplitude amplification around a whole evolution, state preparation included.

Amplifying single steps would undo their dissipation. So the post-selections are deferred: each
ancilla measurement is replaced by adding the ancilla to a counter, which is measured at the end.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from qiskit import QuantumCircuit, transpile
from qiskit.synthesis import synth_mcx_1_clean_kg24

from dqme.backends.circuits.schedule import Block, Schedule

_GATES = ["rx", "ry", "rz", "h", "s", "sdg", "x", "cx"]
_LOG10_SMALL_ANGLE = -8  # below it, an angle is its own sine in double precision


def amplified(preparation: QuantumCircuit, evolution: Schedule, rounds: int) -> Schedule:
    """Return (A S₀ A† S)^rounds A, with A the preparation and the evolution without measurements.

    S reflects about a counter of zero, and S₀ about |0…0⟩. For m post-selections the counter has
    ⌈log₂(m + 1)⌉ qubits, so it never wraps around. The reflections use one more qubit.
    """
    census = evolution.census()
    checks = evolution.num_measurements
    counter = range(evolution.num_qubits, evolution.num_qubits + max(checks, 1).bit_length())
    spread = QuantumCircuit(counter.stop)
    spread.h(counter)
    start = Block("prepare", spread.compose(preparation, range(preparation.num_qubits)))
    gather = Block("gather", spread)
    counting = {block: _counting(block, counter) for block in census}
    undoing = {block: _inverse(counted) for block, counted in counting.items()}
    forth = _translated(evolution, counting, is_reversed=False)
    back = _translated(evolution, undoing, is_reversed=True)
    about_success = Block("reflect_success", _reflection(counter))
    about_start = Block("reflect_start", _reflection(range(counter.stop)))
    iterate = (about_success, gather, back, _inverse(start), about_start, start, forth, gather)
    finish = Block("finish", QuantumCircuit(counter.stop + 1), checked=tuple(counter))
    return Schedule((start, forth, gather, Schedule(iterate, rounds), finish))


def amplified_log10(log10_success: float, rounds: int) -> float:
    """Return log₁₀ sin²((2·rounds + 1)θ), where sin²θ is the success probability before."""
    log10_angle = log10_success / 2 + math.log10(2 * rounds + 1)
    if log10_angle < _LOG10_SMALL_ANGLE:
        return 2 * log10_angle
    angle = math.asin(10 ** min(log10_success / 2, 0))
    return 2 * math.log10(abs(math.sin((2 * rounds + 1) * angle)))


def _translated(run: Schedule, blocks: Mapping[Block, Block], is_reversed: bool) -> Schedule:
    """Return `run` with other `blocks` in place of its own, from last to first if asked."""
    parts = [
        _translated(part, blocks, is_reversed) if isinstance(part, Schedule) else blocks[part]
        for part in (run.parts if run.count else ())
    ]
    return replace(run, parts=tuple(parts[::-1] if is_reversed else parts), backwards=is_reversed)


def _counting(block: Block, counter: range) -> Block:
    """Replace the measurements by additions to the counter.

    The counter is kept in the Fourier basis, where adding 1 takes one controlled rotation a qubit.
    Only a count of zero comes back to |0…0⟩ under Hadamard gates.
    """
    circuit = QuantumCircuit(counter.stop)
    circuit.compose(block.circuit, range(block.circuit.num_qubits), inplace=True)
    for ancilla in block.checked:
        for place, qubit in enumerate(counter):
            for sign in (1, -1):
                circuit.rz(sign * math.pi / 2 ** (place + 1), qubit)
                circuit.cx(ancilla, qubit)
    return Block(block.name, circuit)


def _inverse(block: Block) -> Block:
    return Block(f"un{block.name}", block.circuit.inverse())


def _reflection(qubits: range) -> QuantumCircuit:
    """Return 1 − 2|0…0⟩⟨0…0| on `qubits`, with the qubit after them as clean work space."""
    *controls, target = qubits
    circuit = QuantumCircuit(qubits.stop + 1)
    circuit.x(qubits)
    circuit.h(target)
    if len(controls) > 2:
        circuit.compose(synth_mcx_1_clean_kg24(len(controls)), [*qubits, target + 1], inplace=True)
    elif controls:
        circuit.mcx(controls, target)
    else:
        circuit.x(target)
    circuit.h(target)
    circuit.x(qubits)
    return transpile(circuit, basis_gates=_GATES, optimization_level=0, qubits_initially_zero=False)
