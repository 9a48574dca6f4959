"""Small models for the tests of programs, and a plain way to run a circuit."""

import numpy as np

from dqme.algebra import Spin
from dqme.compile import encode
from dqme.models import BosonBath, embed
from tests.reference import dense_states

S = Spin("s")
HAMILTONIAN = 0.7 * S.z + S.x + 0.4 * S.y
BATH = BosonBath(S.z + 0.3 * S.y, [0.3 - 0.1j], [1.0])
RHO0 = np.array([[0.8, 0.1 - 0.3j], [0.1 + 0.3j, 0.2]])
OBSERVABLES = {"z": S.z, "coherence": S.plus}


def small_model(hamiltonian=HAMILTONIAN, **codes):
    """A spin and one dissipaton on three qubits."""
    return encode(embed(hamiltonian, [BATH]), n_max=1, **codes)


def exact_states(times):
    return dense_states(small_model().equation, RHO0, times, n_max=1)


def applied(circuit, vector, qubits=None):
    """The vector after the gates, with every measurement reading 0. Far faster than Qiskit's."""
    places = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    vector, indices = vector * np.exp(1j * float(circuit.global_phase)), np.arange(len(vector))
    for gate in circuit.data:
        wires = [places[qubit] for qubit in gate.qubits]
        if gate.name == "cx":
            vector = vector[indices ^ (indices >> wires[0] & 1) << wires[1]]
        elif gate.name == "measure":
            vector = vector * (1 - (indices >> wires[0] & 1))
        elif len(wires) == 1 and gate.is_standard_gate():
            (a, b), (c, d) = gate.matrix
            zero, one = vector.reshape(-1, 2, 1 << wires[0]).swapaxes(0, 1)
            vector = np.concatenate([a * zero + b * one, c * zero + d * one], axis=1).ravel()
        else:
            vector = applied(gate.operation.definition, vector, wires)
    return vector


def post_selected(circuit, num_encoded):
    """The unnormalised state of the encoded qubits when every measurement reads 0."""
    return applied(circuit, np.eye(1, 2**circuit.num_qubits)[0])[: 2**num_encoded]


def ideal_counts(readout, shots):
    """Counts in which only the all-zero outcome has its true share."""
    for circuit in readout.circuits:
        zeros = shots(abs(post_selected(circuit, 0)[0]) ** 2)
        yield {"0" * circuit.num_clbits: zeros, "1" * circuit.num_clbits: shots(1) - zeros}


def assert_parallel(actual, expected, atol=1e-12):
    """Assert that two vectors are equal up to norm and phase."""
    actual, expected = (np.asarray(v) / np.linalg.norm(v) for v in (actual, expected))
    overlap = np.vdot(actual, expected)
    np.testing.assert_allclose(actual * overlap / abs(overlap), expected, atol=atol, rtol=0)
