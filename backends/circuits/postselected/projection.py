"""Running a program's gates on Aer with each ancilla projected on 0 in place of measured."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction

from dqme._support.progress import progress
from dqme.backends.circuits.angles import with_drives
from dqme.backends.circuits.running.aer import require_fit, run_on_aer
from dqme.backends.circuits.schedule import Block, Schedule

# Aer runs this as a diagonal gate without checking that it is unitary.
_PROJECTOR = Instruction("diagonal", 1, 0, [1 + 0j, 0j])
# Aer leaves the state unnormalised, so a job must end before it can underflow.
_PROJECTIONS_PER_JOB = 16
_GATES_PER_JOB = 20_000
_LARGEST_UNITARY = 11  # qubits
_HOPELESS_QUBITS = 200  # more would overflow a float
# Rough costs on one core, which only choose a method and tell seconds from hours.
_GATES_PER_MATRIX_PRODUCT = 1 / 4
_SECONDS_PER_GATE = 25e-6
_SECONDS_PER_AMPLITUDE = 1e-9


@dataclass(frozen=True)
class Projection:
    """A `run` with exact post-selection: its `preparation`, and then its steps.

    Attributes:
        run: All the gates.
        preparation: Those that make the initial state.
        step: The blocks of the step, if the run repeats one.
        blocks_per_step: How many blocks a step has, or 0 if the run is read at its end only.
    """

    run: Schedule
    preparation: QuantumCircuit
    step: tuple[Any, ...] = ()
    blocks_per_step: int = 0

    def seconds(self) -> dict[str, float]:
        """Return the methods that hold the whole state, each with a rough time."""
        census = self.run.census()
        size = 2.0 ** min(self.run.num_qubits, _HOPELESS_QUBITS)
        gates = self.run.count_ops().total()
        seconds = {"statevector": gates * (_SECONDS_PER_GATE + size * _SECONDS_PER_AMPLITUDE)}
        if self.step and not self.run.drives and self.run.num_qubits <= _LARGEST_UNITARY:
            passes = (
                sum(len(block.circuit) for block in census)
                + census.total() * _GATES_PER_MATRIX_PRODUCT
            )
            seconds["unitary"] = passes * (_SECONDS_PER_GATE + size**2 * _SECONDS_PER_AMPLITUDE)
        return seconds

    def states(self, stops: Sequence[int], method: str | None) -> Iterator[tuple[Any, float]]:
        """Yield the state of a successful run, and log₁₀ of its probability, after each stop.

        A state is a vector, or a matrix product state in Aer's form; `amplitudes` reads both.
        """
        if method is None:
            seconds = self.seconds()
            method = min(seconds, key=seconds.__getitem__)
        if method not in ("statevector", "matrix_product_state", "unitary"):
            raise ValueError(
                "`method` must be 'statevector', 'matrix_product_state' or 'unitary' when there "
                f"are no `shots`, but is {method!r}"
            )
        if method == "unitary" and (self.run.drives or not self.step):
            raise ValueError("`method` must not be 'unitary' for a driven or an amplified program")
        require_fit(self.run.num_qubits, method)
        if method == "unitary":
            return _by_matrix(self.preparation, self.step, stops)
        return _by_gates(self.run, self.blocks_per_step, stops, method)


def amplitudes(state: Any, indices: Sequence[int]) -> NDArray[np.complex128]:
    """Return the amplitudes of some basis states, up to a common factor."""
    if isinstance(state, np.ndarray):
        return state[indices]
    tensors, weights = state
    rows = np.ones((len(indices), 1), dtype=complex)
    for qubit, (zero, one) in enumerate(tensors):
        bits = np.array([[index >> qubit & 1] for index in indices])
        rows = np.where(bits, rows @ one, rows @ zero)
        if qubit < len(weights):
            rows *= weights[qubit]
    return rows[:, 0]


def _by_gates(
    schedule: Schedule, per_step: int, stops: Sequence[int], method: str
) -> Iterator[tuple[Any, float]]:
    from qiskit_aer.library import SaveProbabilities

    total = schedule.census().total()
    ends = {total - (stops[-1] - stop) * per_step for stop in stops}
    job = QuantumCircuit(schedule.num_qubits)
    projections = 0
    log10_success = 0.0
    with progress(total, "simulating") as advance:
        for done, (block, values) in enumerate(schedule, 1):
            gates = with_drives(block.circuit, values)
            job.compose(gates, range(gates.num_qubits), inplace=True)
            for qubit in block.checked:
                # A matrix product state loses its norm under the projector, so that cannot tell.
                job.append(SaveProbabilities(1, label=str(projections)), [qubit])
                job.append(_PROJECTOR, [qubit])
                projections += 1
            if done in ends or projections >= _PROJECTIONS_PER_JOB or len(job) >= _GATES_PER_JOB:
                state, log10_probability, job = _run(job, projections, method)
                log10_success += log10_probability
                projections = 0
                if done in ends:
                    yield state, log10_success
            advance(1)


def _run(job: QuantumCircuit, projections: int, method: str) -> tuple[Any, float, QuantumCircuit]:
    """Return the job's last state, log₁₀ of its success probability, and a job to go on with."""
    from qiskit_aer import library

    is_vector = method == "statevector"
    save = library.SaveStatevector if is_vector else library.SaveMatrixProductState
    job.append(save(job.num_qubits, label="state"), job.qubits)
    data = run_on_aer(job, method).data()
    outcomes = [data[str(label)] for label in range(projections)]
    if not all(zero > 0 for zero, _ in outcomes):
        raise ValueError("a post-selection of this program cannot succeed: use a shorter `dt`")
    state = data["state"]
    if is_vector:
        state = np.asarray(state) / np.linalg.norm(state)
    following = QuantumCircuit(job.num_qubits)
    load = library.SetStatevector if is_vector else library.SetMatrixProductState
    following.append(load(state), following.qubits)
    return state, sum(math.log10(zero / (zero + one)) for zero, one in outcomes), following


def _by_matrix(
    preparation: QuantumCircuit, step: Sequence[Block], stops: Sequence[int]
) -> Iterator[tuple[Any, float]]:
    """Have Aer multiply each block's gates once, and then repeat the ancilla-0 corners."""
    from qiskit_aer.library import SaveUnitary

    size = 2**preparation.num_qubits
    corners = {}
    for block in set(step):
        job = block.circuit.copy()
        job.append(SaveUnitary(job.num_qubits), job.qubits)
        matrix = np.asarray(run_on_aer(job, "unitary").data()["unitary"])
        corners[block] = matrix[:size, :size].copy()
    state = _run(preparation.copy(), 0, "statevector")[0]
    log10_success = 0.0
    wanted = set(stops)
    with progress(stops[-1], "simulating") as advance:
        for done in range(stops[-1] + 1):
            for block in step if done else ():
                state = corners[block] @ state
                norm = np.linalg.norm(state)
                state = state / norm
                log10_success += 2 * math.log10(norm)
            if done in wanted:
                yield state, log10_success
            advance(1)
