import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, Operator, random_density_matrix
from scipy.linalg import expm
from scipy.stats import unitary_group

from dqme.backends.circuits.methods.reset.linear_optics import (
    beam_splitter,
    bosonic_step,
    fermionic_step,
    quadrature_frame,
)
from dqme.backends.circuits.synthesis.gates import with_resets


def lowering(qubits):
    return np.diag(np.sqrt(np.arange(1, 2**qubits)), 1)


def overlap(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 1), (1, 2), (2, 2), (3, 2), (3, 3)])
@pytest.mark.parametrize("angle", [1e-7, -0.9])
def test_beam_splitter_is_the_exponential(p, q, angle):
    hop = np.kron(lowering(q), lowering(p).T)
    wanted = expm(angle * (hop - hop.T))
    a = range(p)
    b = range(p, p + q)
    found = Operator(with_resets(beam_splitter(a, b, angle), p + q))
    assert found.equiv(wanted, rtol=0, atol=1e-12)
    cheap = Operator(with_resets(beam_splitter(a, b, angle, is_empty=True), p + q)).data
    assert overlap(cheap[:, : 2**p], wanted[:, : 2**p]) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("qubits", [1, 2, 3, 4])
def test_quadrature_frame_diagonalises_the_position(qubits):
    gates, diagonal = quadrature_frame(range(qubits))
    frame = Operator(with_resets(gates, qubits)).data
    a = lowering(qubits)
    wanted = np.kron(np.diag(diagonal), [[0, 1], [1, 0]])
    np.testing.assert_allclose(frame @ (a + a.T) @ frame.conj().T, wanted, atol=1e-12)


def one_body(state, annihilators):
    return np.array(
        [[np.trace(b.conj().T @ a @ state) for b in annihilators] for a in annihilators]
    )


def test_fermionic_step_moves_the_one_body_matrix():
    isometry = unitary_group.rvs(5, random_state=1)[:3]
    z = np.diag([1, -1])
    down = lowering(1)
    modes = [
        np.kron(np.kron(np.eye(2 ** (3 - k)), down), [1, z, np.kron(z, z)][k]) for k in range(3)
    ]
    state = np.kron(np.diag([1, 0]), random_density_matrix(8, seed=2).data)
    circuit = with_resets(fermionic_step(isometry, range(3), 3), 4)
    step = isometry[:, :3]
    gain = isometry[:, 4]
    wanted = step @ one_body(state, modes) @ step.conj().T + np.outer(gain, gain.conj())
    found = one_body(DensityMatrix(state).evolve(circuit).data, modes)
    np.testing.assert_allclose(found, wanted, atol=1e-12)
    assert circuit.count_ops()["cx"] == 18


def test_bosonic_step_moves_the_amplitudes_of_a_state_below_the_cutoffs():
    isometry = unitary_group.rvs(3, random_state=3)[:2]
    modes = [np.kron(np.eye(16), lowering(2)), np.kron(np.kron(np.eye(4), lowering(2)), np.eye(4))]
    ket = np.zeros(64, complex)
    ket[[0, 1, 2, 4, 5, 9]] = unitary_group.rvs(6, random_state=4)[0]
    state = np.outer(ket, ket.conj())
    after = DensityMatrix(state).evolve(
        with_resets(bosonic_step(isometry, [[0, 1], [2, 3]], [4, 5]), 6)
    )
    wanted = isometry[:, :2] @ [np.trace(a @ state) for a in modes]
    np.testing.assert_allclose([np.trace(a @ after.data) for a in modes], wanted, atol=1e-12)
