"""The rotations, their least squares, and angles from measurements."""

import numpy as np
import pytest
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from scipy.linalg import expm

import dqme
from dqme.backends.circuits import variational
from dqme.backends.circuits.propagators.unitary.least_squares import LeastSquares, Pool
from dqme.backends.circuits.propagators.unitary.rotations import Rotations, as_real
from dqme.compile.qubits.words import matrix_of
from tests.backends.circuits.programs import RHO0, S

DECAY = dqme.embed(0.5 * S.x + 0.2 * S.y) + 0.5 * dqme.dissipator(S.minus)


class CountingEstimator(StatevectorEstimator):
    circuits = 0

    def run(self, pubs, *, precision=None):
        for _, observables, _ in pubs:
            self.circuits += len(sum(observables).simplify().group_commuting(qubit_wise=True))
        return super().run(pubs, precision=precision)


def test_rotations_against_dense_matrices():
    rng = np.random.default_rng(0)
    rotations = Rotations(rng.integers(1, 64, 70).tolist())
    angles = rng.normal(size=70)
    start = rng.normal(size=(8, 2)) @ [1, 1j]
    start /= np.linalg.norm(start)
    product = np.eye(8)
    for word, angle in zip(rotations.words, angles, strict=True):
        product = expm(-1j * angle * matrix_of(word, range(3))) @ product
    np.testing.assert_allclose(Operator(rotations.circuit(angles, 3)).data, product, atol=1e-12)
    state, matrix = rotations.tangents(angles, start)
    np.testing.assert_allclose(state, product @ start, atol=1e-12)
    for column, shift in zip(matrix.T, np.pi / 2 * np.eye(70), strict=True):
        derivative = rotations.applied(angles + shift, start)
        expected = as_real(derivative - np.vdot(state, derivative) * state)
        np.testing.assert_allclose(column, expected, atol=1e-12)


def test_the_pool_reaches_a_direction_that_none_of_its_words_has():
    state, direction = np.eye(32, dtype=complex)[[0, 31]]
    tangents = Rotations().tangents(np.zeros(0), state)
    problem = LeastSquares(tangents, as_real((0.6 + 0.8j) * direction), 1e-12)
    words, problem = Pool([], 5).grow(problem, 1e-4)
    assert len(words) == 2
    assert problem.residual < 1e-4


def test_measured_angles_are_the_classical_ones():
    arguments = (dqme.encode(DECAY), RHO0, [0.2, 0.4])
    classical = variational(*arguments)
    estimator = CountingEstimator()
    measured = variational(*arguments, estimator=estimator)
    expected, angles = (
        [gate.params[0] for gate in program.circuit.data if gate.params]
        for program in (classical, measured)
    )
    np.testing.assert_allclose(angles, expected, atol=1e-8)
    assert measured.training == (estimator.circuits, 0, True)
    assert classical.training.circuits == estimator.circuits
    assert "a device would run" in repr(classical)


@pytest.mark.slow
def test_the_estimated_shots_are_enough_and_far_fewer_warn():
    arguments = (dqme.encode(DECAY), RHO0, [0.3])
    estimate = variational(*arguments).training
    shots = 10 * estimate.shots // estimate.circuits
    estimator = StatevectorEstimator(seed=np.random.default_rng(1))
    program = variational(*arguments, estimator=estimator, shots=shots)
    assert program.error <= 1e-2
    assert program.training == (estimate.circuits, estimate.circuits * shots, True)
    with pytest.warns(UserWarning, match="measured angles make an error"):
        variational(*arguments, estimator=estimator, shots=10)


@pytest.mark.slow
def test_an_estimator_on_a_backend_gets_circuits_that_fit_it():
    backend = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=0)
    estimator = BackendEstimatorV2(backend=backend)
    encoded = dqme.encode(dqme.embed(0.5 * S.x))
    program = variational(encoded, [1, 0], [0.5], tol=0.1, estimator=estimator, shots=10_000)
    assert program.training.shots == 10_000 * program.training.circuits
    z = dqme.simulate(program, observables={"z": S.z}).expect["z"][-1]
    assert z == pytest.approx(np.cos(0.5), abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0]}, "beyond 0"),
        ({"times": [1], "time_limit": 1e-9}, "`time_limit` has run out"),
        ({"times": [1], "shots": 10}, "with an `estimator`"),
        ({"times": [1], "estimator": "aer"}, "BaseEstimatorV2"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError, TimeoutError), match=message):
        variational(dqme.encode(DECAY), RHO0, **options)
