"""Making the noise of a device an odd number of times stronger, for an extrapolation to none.

A gate G becomes G(G†G)ⁿ, which is the same gate with 2n + 1 times the errors (Giurgica-Tiron,
Hindy, LaRose, Mari and Zeng, arXiv:2005.10921). A measurement cannot be folded. So the rates at
which it misreads are measured, and the bits are flipped at those rates 2n more times afterwards.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.circuit.library import RZGate, XGate

Misreadings = Mapping[int, NDArray[np.float64]]
"""For each physical qubit, the probability that the state i is read as j, at [i, j]."""

_Sequence = list[tuple[Gate, tuple[int, ...]]]


def folded(
    circuit: QuantumCircuit, scale: int, native: Collection[str], exact: Collection[str]
) -> QuantumCircuit:
    """Return `circuit` with each gate run `scale` times, alternately forwards and backwards.

    A reset is repeated too, since the other qubits decay while they wait for it.

    Args:
        circuit: A circuit that is fitted to the device, and will not be optimised again.
        scale: An odd number.
        native: The names of the device's gates.
        exact: Those of them that have no error, and need no folding.
    """
    if scale == 1:
        return circuit
    result = circuit.copy_empty_like()
    for instruction in circuit.data:
        result.append(instruction, copy=False)
        operation = instruction.operation
        if operation.name == "reset":
            for _ in range(scale - 1):
                result.append(instruction, copy=False)
        elif isinstance(operation, Gate) and operation.name not in exact:
            inverse = _inverse(operation, native)
            for _ in range(scale // 2):
                for gate, places in inverse:
                    result.append(gate, [instruction.qubits[place] for place in places], copy=False)
                result.append(instruction, copy=False)
    return result


def _inverse(gate: Gate, native: Collection[str]) -> _Sequence:
    """Return the inverse of `gate` up to a phase, in native gates with about the same errors."""
    qubits = tuple(range(gate.num_qubits))
    if gate.name == "sx" and "rz" in native:
        flip = RZGate(math.pi), (0,)
        return [flip, (gate, qubits), flip]
    if gate.name == "rzz" and "x" in native:  # IBM's takes no negative angle
        flip = XGate(), (0,)
        return [flip, (gate, qubits), flip]
    if (inverse := gate.inverse()).name in native:
        return [(inverse, qubits)]
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(inverse, qubits)
    circuit = in_native_gates(circuit, native)
    return [
        (step.operation, tuple(circuit.find_bit(qubit).index for qubit in step.qubits))
        for step in circuit.data
    ]


def in_native_gates(circuit: QuantumCircuit, native: Collection[str]) -> QuantumCircuit:
    """Return `circuit` in the `native` gates, on the same qubits."""
    return transpile(circuit, basis_gates=sorted(native), optimization_level=0)


def measured_qubits(circuit: QuantumCircuit) -> list[int]:
    """Return the qubit that each classical bit is read from."""
    qubits = {
        circuit.find_bit(step.clbits[0]).index: circuit.find_bit(step.qubits[0]).index
        for step in circuit.data
        if step.name == "measure"
    }
    return [qubits[bit] for bit in range(circuit.num_clbits)]


def calibration_circuits(qubits: Sequence[int], width: int) -> list[QuantumCircuit]:
    """Return the circuits that read `qubits` in the state 0, and in the state 1."""
    circuits = [QuantumCircuit(width, len(qubits)) for _ in range(2)]
    circuits[1].x(qubits)
    for circuit in circuits:
        circuit.measure(qubits, range(len(qubits)))
    return circuits


def calibrated(qubits: Sequence[int], counts: Sequence[Mapping[str, int]]) -> Misreadings:
    """Return the misreadings from the `counts` of the two `calibration_circuits`."""
    misreadings = {qubit: np.zeros((2, 2)) for qubit in qubits}
    for state, table in enumerate(counts):
        shots = sum(table.values())
        for outcome, count in table.items():
            for qubit, bit in zip(qubits, reversed(outcome), strict=True):
                misreadings[qubit][state, int(bit)] += count / shots
    return misreadings


def misread(
    counts: Mapping[str, int], matrices: Sequence[NDArray[np.float64]], rng: np.random.Generator
) -> dict[str, int]:
    """Return `counts` after bit k of each shot has gone from i to j by `matrices[k][i, j]`."""
    tally = {int(outcome.replace(" ", ""), 2): count for outcome, count in counts.items()}
    for bit, matrix in enumerate(matrices):
        states = np.array([outcome >> bit & 1 for outcome in tally])
        flips = rng.binomial(list(tally.values()), matrix[states, 1 - states].clip(0, 1))
        moved = Counter[int]()
        for (outcome, count), flipped in zip(tally.items(), flips.tolist(), strict=True):
            moved[outcome] += count - flipped
            moved[outcome ^ 1 << bit] += flipped
        tally = +moved
    return {f"{outcome:0{len(matrices)}b}": count for outcome, count in tally.items()}
