import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from dqme.backends.circuits.synthesis.phases import clifford_phase


def test_the_phase_is_that_of_a_state_vector():
    rng = np.random.default_rng(0)
    phases = set()
    for _ in range(100):
        gates = []
        circuit = QuantumCircuit(4)
        for name in rng.choice(["h", "s", "sdg", "cx"], 40):
            gates.append((name, rng.permutation(4)[: 1 + (name == "cx")].tolist()))
            getattr(circuit, name)(*gates[-1][1])
        if abs(amplitude := Statevector(circuit).data[0]) > 0.1:
            phases.add(phase := clifford_phase(gates, 4))
            assert np.exp(1j * phase) == pytest.approx(amplitude / abs(amplitude))
    assert len(phases) >= 8
