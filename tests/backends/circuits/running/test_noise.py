import numpy as np
import pytest
from qiskit.circuit.library import RZZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    PauliLindbladError,
    QuantumError,
    depolarizing_error,
    kraus_error,
    pauli_error,
)
from qiskit_aer.primitives import SamplerV2

from dqme import dilated_trotter, simulate
from tests.backends.circuits.direct.collisions import A, collisions
from tests.backends.circuits.programs import RHO0, S, small_model

DIRECT = collisions(0.4, 2)


def depolarising(gates, width, qubits=None):
    model = NoiseModel()
    error = depolarizing_error(0.05, width)
    if qubits:
        model.add_quantum_error(error, gates, qubits)
    else:
        model.add_all_qubit_quantum_error(error, gates)
    return model


def last(noise_model):
    result = simulate(DIRECT, observables={"z": A.z}, noise_model=noise_model, times=[0.8])
    return result.expect["z"][0]


@pytest.mark.parametrize("gate", ["cz", "ecr", "rzz"])
def test_errors_on_any_entangling_gate_act_as_those_on_cx(gate):
    assert last(depolarising(gate, 2)) == pytest.approx(last(depolarising("cx", 2)), abs=1e-12)
    assert abs(last(depolarising(gate, 2)) - last(None)) > 0.01


@pytest.mark.parametrize("gates", [["u1", "u2", "u3"], "u", "sx", "h", "rz"])
def test_errors_on_any_one_qubit_gates_fire(gates):
    assert abs(last(depolarising(gates, 1)) - last(None)) > 0.01


@pytest.mark.parametrize("gate", ["cz", "ecr"])
def test_errors_fire_in_a_post_selected_run(gate):
    program = dilated_trotter(small_model(), RHO0, dt=0.25, steps=1)
    result = simulate(program, shots=500, seed=1, noise_model=depolarising(gate, 2))
    assert result.log10_success < -0.03 < simulate(program, observables={"z": S.z}).log10_success


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (depolarising("swap", 2), "those on swap would never fire"),
        (depolarising("ccx", 3), "those on ccx would never fire"),
        (depolarising("id", 1), "those on id would never fire"),
        (depolarising("my label", 1), "those on my label would never fire"),
        (depolarising("cx", 2, [7, 8]), "those on cx would never fire"),
        (
            NoiseModel.from_backend(GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=1)),
            r"none on \(0, 2\).*from_backend",
        ),
    ],
)
@pytest.mark.parametrize("shots", [None, 10])
def test_errors_that_would_not_fire_are_refused(model, message, shots):
    with pytest.raises(ValueError, match=message):
        simulate(DIRECT, observables={"z": A.z}, noise_model=model, shots=shots)


def test_an_error_on_one_pair_that_the_circuit_holds_is_meant():
    assert last(depolarising("cx", 2, [0, 1])) != pytest.approx(last(None), abs=1e-3)


@pytest.mark.parametrize("shots", [None, 10])
def test_a_result_names_its_noisy_gates(shots):
    result = simulate(DIRECT, noise_model=depolarising("cz", 2), shots=shots)
    assert result.note == "simulated with errors on cz"
    assert not simulate(DIRECT, shots=shots).note


@pytest.mark.parametrize("gate", ["cz", "ecr"])
@pytest.mark.parametrize(
    "device",
    [
        lambda model: {"backend": AerSimulator(noise_model=model)},
        lambda model: {
            "sampler": SamplerV2(seed=1, options={"backend_options": {"noise_model": model}})
        },
        lambda model: {
            "sampler": SamplerV2(seed=1, options={"run_options": {"noise_model": model}})
        },
    ],
    ids=["backend", "backend_options", "run_options"],
)
def test_the_model_of_a_simulator_acts_as_a_noise_model(gate, device):
    model = depolarising(gate, 2)
    result = simulate(DIRECT, observables={"z": A.z}, shots=40_000, seed=1, **device(model))
    assert abs(result.expect["z"][0] - last(model)) < 3 * result.errors["z"][0]
    assert abs(last(None) - last(model)) > 8 * result.errors["z"][0]
    assert result.note == f"run on aer_simulator, simulated with errors on {gate}"


def test_a_simulator_whose_errors_would_not_fire_is_refused():
    device = GenericBackendV2(4, ["rz", "sx", "cx"], coupling_map=[[0, 1], [1, 2], [2, 3]], seed=1)
    for backend in (
        AerSimulator(noise_model=depolarising("swap", 2)),
        AerSimulator(target=device.target, noise_model=depolarising("cz", 2)),
    ):
        with pytest.raises(ValueError, match="would never fire"):
            simulate(DIRECT, observables={"z": A.z}, shots=10, backend=backend)


FLIP = (1 - np.exp(-0.2)) / 2


@pytest.mark.parametrize(
    ("error", "plain"),
    [
        (PauliLindbladError(["XI"], [0.1]), pauli_error([("XI", FLIP), ("II", 1 - FLIP)])),
        (QuantumError([(RZZGate(0.3), 1)]), kraus_error([RZZGate(0.3).to_matrix()])),
    ],
)
def test_any_kind_of_error_is_taken(error, plain):
    values = []
    for own in (error, plain):
        model = NoiseModel()
        model.add_all_qubit_quantum_error(own, "cx")
        values.append(last(model))
    assert values[0] == pytest.approx(values[1], abs=1e-12)
    assert abs(values[0] - last(None)) > 1e-3
