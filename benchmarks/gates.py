"""CX counts of one step: beside Qiskit's best synthesis, and as the dissipatons grow in number."""

import time
from itertools import product

from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import synth_pauli_network_mcts, synth_pauli_network_rustiq

from dqme import models
from dqme.backends.circuits.methods.dilation import Dilation
from dqme.backends.circuits.methods.lcu import LinearCombination
from dqme.compile import encode

MODELS = [models.spin_boson, models.anderson, models.exciton_dimer, models.double_anderson]


def joined(step):
    circuit = step.blocks[0].copy_empty_like()
    for block in step.blocks:
        circuit.compose(block, inplace=True)
    return circuit


def count_cx(circuit):
    return circuit.count_ops().get("cx", 0)


def rotations(encoded):
    """The rotations of Λ₀ and of Z ⊗ D, by angles too large for the transpiler to delete."""
    unitary = []
    dissipative = []
    for index, (string, value) in enumerate(encoded.generator.terms.items()):
        letters = "".join(p for _, p in string)
        qubits = [qubit for qubit, _ in string]
        value = complex(value)
        angle = 0.1 + 1e-3 * index
        if string and abs(value.real) > 1e-14 * abs(value):
            unitary.append((letters, qubits, angle))
        if abs(value.imag) > 1e-14 * abs(value):
            dissipative.append((letters + "Z", [*qubits, encoded.num_qubits], angle))
    return unitary, dissipative


def ladders(num_qubits, network):
    """Qiskit's plain synthesis, one ladder for each rotation, in lexical order."""
    circuit = QuantumCircuit(num_qubits)
    operator = SparsePauliOp.from_sparse_list(network, num_qubits).sort()
    circuit.append(PauliEvolutionGate(operator), range(num_qubits))
    return circuit.decompose()


def candidates(num_qubits, network):
    yield ladders(num_qubits, network)
    for keep_order in (False, True):
        options = {"preserve_order": keep_order, "upto_phase": True}
        # Rustiq's third way to undo the Clifford frame gives wrong operators.
        for count, method in product((True, False), (0, 1)):
            yield synth_pauli_network_rustiq(
                num_qubits, network, count, resynth_clifford_method=method, **options
            )
        yield synth_pauli_network_mcts(
            num_qubits, network, num_simulations=20, max_parallel_simulations=1, **options
        )


def fewest_cx(num_qubits, network):
    basis = ["rx", "ry", "rz", "h", "s", "sdg", "cx"]
    return min(
        count_cx(transpile(circuit, basis_gates=basis, optimization_level=3, seed_transpiler=0))
        for circuit in candidates(num_qubits, network)
    )


def qiskit_best(encoded):
    """The fewest CX for a first-order step, with the two factors interleaved or apart."""
    size = encoded.num_qubits + 1
    (unitary, dissipative) = rotations(encoded)
    apart = fewest_cx(size, unitary) + fewest_cx(size, dissipative)
    return min(apart, fewest_cx(size, unitary + dissipative))


METHODS = {
    "LCU, order 1": LinearCombination(epsilon=0.05, order=1),
    "LCU, order 2": LinearCombination(epsilon=0.05, order=2),
    "dilated": Dilation(),
}


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names):
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def compare_with_qiskit():
    print_header("model", "qubits", "rotations", "Qiskit's best, order 1", *METHODS)
    for make in MODELS:
        model = make()
        encoded = encode(model.equation, n_max=model.n_max)
        steps = (method.step(encoded, dt=0.01, steps=100)[1] for method in METHODS.values())
        ours = [count_cx(joined(step)) for step in steps]
        size = sum(map(len, rotations(encoded)))
        print_row(make.__name__, encoded.num_qubits + 1, size, qiskit_best(encoded), *ours)


def fermionic_scaling():
    print_header("dissipatons", "qubits", "step", "CX", "growth", "depth", "growth", "build (s)")
    for name, method in METHODS.items():
        before = None
        for terms in (3, 12, 48):
            encoded = encode(models.anderson(terms=terms).equation)
            start = time.perf_counter()
            step = method.step(encoded, dt=0.01, steps=100)[1]
            seconds = f"{time.perf_counter() - start:.1f}"
            circuit = joined(step)
            now = count_cx(circuit), circuit.depth()
            growth = [f"{now[i] / before[i]:.2f}" if before else "" for i in (0, 1)]
            cells = now[0], growth[0], now[1], growth[1], seconds
            print_row(2 * terms, circuit.num_qubits, name, *cells)
            before = now


if __name__ == "__main__":
    compare_with_qiskit()
    fermionic_scaling()
