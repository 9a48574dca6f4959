"""Small models for the tests of programs, and a plain way to run a circuit."""

import numpy as np
from qiskit.quantum_info import Operator, Statevector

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


def post_selected(circuit, num_encoded):
    """The unnormalised state of the encoded qubits when every measurement reads 0."""
    state = Statevector.from_int(0, 2**circuit.num_qubits)
    for instruction in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        is_measurement = instruction.name == "measure"
        state = state.evolve(
            Operator(np.diag([1, 0])) if is_measurement else instruction.operation, qubits
        )
    return state.data[: 2**num_encoded]


def assert_parallel(actual, expected, atol=1e-12):
    """Assert that two vectors are equal up to norm and phase."""
    actual, expected = (np.asarray(v) / np.linalg.norm(v) for v in (actual, expected))
    overlap = np.vdot(actual, expected)
    np.testing.assert_allclose(actual * overlap / abs(overlap), expected, atol=atol, rtol=0)
