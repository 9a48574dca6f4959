"""The circuit of a sum of resolvents.

After the data qubits come the label of a node, the index and work qubits of the block encoding U
of z − 𝓛, the class of the node, and one qubit that takes the real part of the polynomial. The
circuit spreads over the nodes, calls U† and U in turn with a phase between each two (Gilyén et al.,
arXiv:1806.01838), and combines the nodes again.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from dqme.backends.circuits.propagators.block_encoding import BlockEncoding, block_encoding
from dqme.backends.circuits.propagators.exact import Vector
from dqme.backends.circuits.propagators.resolvents.resolvent_sum import ResolventSum
from dqme.backends.circuits.schedule import Block, Schedule
from dqme.backends.circuits.step import Step
from dqme.backends.circuits.synthesis.multiplexors import multiplexor, walsh_angles
from dqme.backends.circuits.synthesis.operations import Entangler
from dqme.backends.circuits.synthesis.preparation import prepare
from dqme.compile.qubits.words import X, Z


def resolvent_schedule(plan: ResolventSum, num_data_qubits: int) -> Schedule:
    """Return the gates of `plan`, with the calls of U as a repetition whose phases change."""
    encoding = block_encoding(plan.operator)
    count = len(plan.inversions)
    class_qubits = range(
        encoding.work_qubits.stop, encoding.work_qubits.stop + count.bit_length() - 1
    )
    sign_qubit = class_qubits.stop

    def superposition(amplitudes: Vector) -> QuantumCircuit:
        states = zip(plan.labels, plan.classes.tolist(), amplitudes.tolist(), strict=True)
        table = {
            label << num_data_qubits | number << class_qubits.start: amplitude
            for label, number, amplitude in states
            if amplitude
        }
        circuit = prepare([table], sign_qubit + 1)
        circuit.h(sign_qubit)
        return circuit

    moduli = np.sqrt(abs(plan.shares)) + 0j
    spread = Block("spread", superposition(moduli * np.exp(1j * np.angle(plan.shares))))
    ancillas = tuple(range(num_data_qubits, sign_qubit + 1))
    combine = Block("combine", superposition(moduli).inverse(), checked=ancillas)

    # A clock whose steps have the length 1 counts the pairs of calls.
    angles = cache(partial(_multiplexor_angles, plan))
    drives = {}
    signals = []
    for turn in range(2):
        parameters = [Parameter(f"phase{turn}_{index}") for index in range(count)]
        for index, parameter in enumerate(parameters):
            drives[parameter] = lambda pair, turn=turn, index=index: float(
                angles()[2 * round(pair) + turn, index]
            )
        circuit = _signal(encoding, parameters, class_qubits, sign_qubit)
        signals.append(Block(f"signal{turn}", circuit))
    clock = Step((), num_ancillas=len(ancillas), dt=1.0, order=1, drives=drives)
    opening = (signals[0], Block("adjoint", encoding.circuit.inverse()), signals[1])
    pairs = plan.degree // 2
    calls = Schedule((*opening, Block("query", encoding.circuit)), pairs, clock)
    last_call = Schedule(opening, 1, clock, first=pairs)
    return Schedule((spread, calls, last_call, combine))


def _multiplexor_angles(plan: ResolventSum) -> NDArray[np.float64]:
    """Return the angles of each phase gate, as a row.

    A class whose polynomial is done has the phase 0, so that its further calls of U and U† cancel.
    """
    phases = np.zeros((plan.degree + 1, len(plan.inversions)))
    for number, inversion in enumerate(plan.inversions):
        if inversion is not None:
            phases[: inversion.degree + 1, number] = inversion.phases[::-1]
    to_angles = np.array([walsh_angles(unit) for unit in np.eye(len(plan.inversions))])
    return np.asarray(2 * phases @ to_angles)


def _signal(
    encoding: BlockEncoding, angles: Sequence[Parameter], class_qubits: range, sign_qubit: int
) -> QuantumCircuit:
    """Return exp(±iφ(2Π − 1)), with Π the projector on the index 0 and φ that of the class."""
    marking = QuantumCircuit(sign_qubit + 1)
    marking.x(encoding.index_qubits)
    flag, *others = encoding.index_qubits
    for qubit, conjunction in zip(others, encoding.work_qubits, strict=True):
        marking.ccx(flag, qubit, conjunction)
        flag = conjunction
    marking.cx(flag, sign_qubit)
    circuit = marking.copy()
    controls = [(qubit, Z) for qubit in class_qubits]
    for gate in multiplexor(iter(angles), controls, sign_qubit, [Z], X):
        if isinstance(gate, Entangler):
            circuit.cx(gate.first, sign_qubit)
        else:
            circuit.rz(gate.angle, sign_qubit)
    if class_qubits:
        circuit.cx(class_qubits[-1], sign_qubit)  # closes the multiplexor
    return circuit.compose(marking.inverse())
