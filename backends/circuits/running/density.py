"""The density matrix of a circuit with resets, in which an ancilla exists only while it is used.

Aer holds every ancilla all the time, at four times the work and memory for each.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from dqme._support.memory import TooLargeError, require_memory
from dqme.backends.circuits.angles import with_drives
from dqme.backends.circuits.running.channels import KrausMap, costs, fused
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.schedule import Block

_Complex = NDArray[np.complex128]
_Axis = tuple[int, int]
"""A qubit, and 0 for its ket or 1 for its bra."""
_BYTES_PER_ENTRY = 80  # the state, a copy for a readout, and the temporaries of one channel
_TRACE = np.eye(2, dtype=complex).reshape(2, 1, 2)
_RESET = np.array([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], dtype=complex)


@dataclass(frozen=True)
class DensityState:
    """A state of the `num_data` data qubits, and of the ancillas that are entangled with them.

    Attributes:
        noise: The errors that follow each gate.
        most_qubits: How many qubits the tensor may hold, if less than the memory allows.
        tensor: ρ, with one of `axes` for each ket and each bra.
        idle: For ancillas that are not entangled, what makes their state if it is not |0⟩.
    """

    num_data: int
    noise: Noise | None
    most_qubits: int | None
    tensor: _Complex
    axes: tuple[_Axis, ...]
    idle: Mapping[int, KrausMap] = field(default_factory=dict)
    plans: dict[Any, tuple[list[KrausMap], dict[int, KrausMap]]] = field(default_factory=dict)

    @classmethod
    def zero(cls, num_data: int, noise: Noise | None, most_qubits: int | None) -> "DensityState":
        """Return |0…0⟩."""
        _require_room(num_data, most_qubits)
        tensor = np.zeros((2,) * 2 * num_data, dtype=complex)
        tensor.flat[0] = 1
        return cls(num_data, noise, most_qubits, tensor, _axes(tuple(range(num_data))))

    def after(self, block: Block, drives: Mapping[Parameter, float]) -> "DensityState":
        """Return the state after the gates and resets of `block`."""
        idle = {qubit: channel.kraus.tobytes() for qubit, channel in self.idle.items()}
        key = block, frozenset(self.axes), frozenset(idle.items())
        if (plan := self.plans.get(key)) is None:
            circuit = with_drives(block.circuit, drives)
            waiting = dict(self.idle)
            plan = fused(list(self._channels(circuit, waiting)), self.num_data), waiting
            if not block.circuit.parameters:
                self.plans[key] = plan
        state = replace(self, idle=plan[1])
        for channel in plan[0]:
            state = state._through(channel)
        return state

    def matrix(self, qubits: tuple[int, ...]) -> _Complex:
        """Return the density matrix of `qubits`, with the first as the least significant bit."""
        places = {qubit: place for place, qubit in enumerate({q for q, _ in self.axes})}
        index = {(q, side): 2 * places[q] + side * (q in qubits) for q, side in self.axes}
        kept = [index[axis] for axis in _axes(qubits[::-1])]
        operands: list[Any] = [self.tensor, [*index.values()], kept]
        return np.asarray(np.einsum(*operands)).reshape(2 ** len(qubits), -1)

    def _channels(self, circuit: QuantumCircuit, idle: dict[int, KrausMap]) -> Iterator[KrausMap]:
        """Yield the channels of `circuit`. What an ancilla does alone waits in `idle`."""
        alive = {qubit for qubit, _ in self.axes}
        for kraus, qubits in self._operations(circuit):
            fresh = [qubit for qubit in qubits if qubit not in alive]
            channel = KrausMap(kraus, qubits, qubits)
            if kraus is _RESET and qubits[0] >= self.num_data:
                idle.pop(qubits[0], None)
                if not fresh:
                    alive.remove(qubits[0])
                    yield KrausMap(_TRACE, qubits, ())
                continue
            for qubit in fresh:
                channel = idle.pop(qubit, KrausMap(_RESET[:1, :, :1], (), (qubit,))).then(channel)
            if len(qubits) == len(fresh) == 1:
                idle[qubits[0]] = channel
            else:
                alive.update(qubits)
                yield channel

    def _operations(self, circuit: QuantumCircuit) -> Iterator[tuple[_Complex, tuple[int, ...]]]:
        circuit = self.noise.translated(circuit) if self.noise else circuit
        for gate in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in gate.qubits)
            yield _RESET if gate.name == "reset" else gate.matrix[None], qubits[::-1]
            if self.noise and (error := self.noise.kraus(gate.name, qubits)) is not None:
                yield error, qubits[::-1]

    def _through(self, channel: KrausMap) -> "DensityState":
        _, rows, columns = channel.kraus.shape
        acted = _axes(channel.inputs)
        rest = tuple(axis for axis in self.axes if axis not in acted)
        _require_room(len(rest) // 2 + len(channel.outputs), self.most_qubits)
        new = _axes(channel.outputs)
        one_by_one, at_once = costs(*channel.kraus.shape)
        if at_once <= one_by_one:
            matrix = np.einsum("kac,kbd->abcd", channel.kraus, channel.kraus.conj())
            tensor = matrix.reshape(rows**2, -1) @ self._ordered(acted + rest, columns**2)
            axes = new + rest
        else:
            # With the kets first and the bras last, both sides are plain products of matrices.
            half = len(channel.inputs)
            count = len(channel.outputs)
            state = self._ordered(acted[:half] + rest + acted[half:], columns)
            terms = ((k @ state).reshape(-1, columns) @ k.conj().T for k in channel.kraus)
            tensor = next(terms)
            axes = new[:count] + rest + new[count:]
            for term in terms:
                tensor += term
        return replace(self, tensor=tensor.reshape((2,) * len(axes)), axes=axes)

    def _ordered(self, axes: tuple[_Axis, ...], rows: int) -> _Complex:
        return self.tensor.transpose([self.axes.index(axis) for axis in axes]).reshape(rows, -1)


def _axes(qubits: tuple[int, ...]) -> tuple[_Axis, ...]:
    return tuple((qubit, side) for side in (0, 1) for qubit in qubits)


def _require_room(qubits: int, most: int | None) -> None:
    job = f"the density matrix of {qubits} qubits"
    if most is not None and qubits > most:
        raise TooLargeError(f"{job} is too slow")
    require_memory(
        _BYTES_PER_ENTRY * 4**qubits,
        job,
        "use fewer modes, or take `shots` with `method='statevector'` or 'matrix_product_state'",
    )
