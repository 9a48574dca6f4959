import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_aer.primitives import SamplerV2

import dqme
from dqme import extrapolate, simulate
from dqme.backends.circuits.running.folding import folded
from tests.backends.circuits.direct.collisions import A, B, collisions
from tests.backends.circuits.programs import RHO0, S, small_model

PROGRAM = collisions(0.4, 3)
OBSERVABLES = {"z": A.z, "plus": A.plus, "y": B.y}


def noise(strength, gate="cx", misreading=0.0):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(strength, 2), gate)
    if misreading:
        model.add_all_qubit_readout_error(
            ReadoutError([[1 - misreading / 3, misreading / 3], [misreading, 1 - misreading]])
        )
    return model


def misses(result, program=PROGRAM, observables=OBSERVABLES):
    ideal = simulate(program, observables=observables, times=result.times)
    return np.array([abs(result.expect[name] - ideal.expect[name]) for name in observables])


def stated(result):
    return abs(np.array(list(result.errors.values())))


@pytest.mark.parametrize("runs", [2, 3, 4])
def test_each_run_gains_an_order_in_the_noise(runs):
    errors = []
    for strength in (2e-3, 1e-3):
        model = noise(strength, misreading=strength)
        limit = extrapolate(
            PROGRAM, observables=OBSERVABLES, over="noise", runs=runs, noise_model=model
        )
        errors.append(misses(limit).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(runs, abs=0.15)


@pytest.mark.parametrize("strength", [3e-3, 0.02, 0.05])
def test_the_stated_error_holds_from_weak_to_strong_noise(strength):
    limit = extrapolate(PROGRAM, observables=OBSERVABLES, over="noise", noise_model=noise(strength))
    assert np.all(misses(limit).max(axis=1) < 2 * stated(limit).max(axis=1))
    assert stated(limit).max() < 100 * misses(limit).max()
    assert "zero noise" in limit.method and "errors on cx" in limit.note


@pytest.mark.parametrize("shots", [None, 1000])
def test_a_signal_that_the_noise_has_erased_draws_a_warning(shots):
    with pytest.warns(UserWarning, match="signal they have erased"):
        extrapolate(
            PROGRAM,
            observables={"z": A.z},
            over="noise",
            noise_model=noise(0.9),
            shots=shots,
            seed=1,
        )


@pytest.mark.parametrize(
    "source",
    [
        lambda model: {"noise_model": model},
        lambda model: {"backend": AerSimulator(noise_model=model)},
        lambda model: {"sampler": SamplerV2.from_backend(AerSimulator(noise_model=model), seed=1)},
    ],
    ids=["model", "backend", "sampler"],
)
def test_shots_lose_the_errors_of_gates_and_of_the_readout(source):
    options = {"observables": {"z": A.z}, "shots": 50_000, "seed": 1, "times": [0, 1.2]}
    options |= source(noise(0.02, "cz", misreading=0.06))
    plain = misses(simulate(PROGRAM, **options), observables={"z": A.z})
    limit = extrapolate(PROGRAM, over="noise", **options)
    left = misses(limit, observables={"z": A.z})
    assert np.all(left < 3 * stated(limit))
    assert left.max() < plain.max() / 3
    assert list(limit.shots) == [150_000] * 2


def test_a_post_selected_program_is_extrapolated_too():
    program = dqme.dilated_trotter(small_model(), RHO0, dt=0.25, steps=1)
    options = {"observables": {"z": S.z}, "shots": 1000, "seed": 1, "noise_model": noise(2e-3)}
    limit = extrapolate(program, over="noise", **options)
    assert misses(limit, program, {"z": S.z}) < 3 * stated(limit) < 1.5


@pytest.mark.parametrize(
    "native",
    [{"rz", "sx", "x", "ecr"}, {"u", "cx"}, {"rz", "sx", "x", "rzz"}, {"rx", "ry", "iswap"}],
)
def test_a_folded_circuit_is_the_same_in_native_gates(native):
    circuit = transpile(random_circuit(3, 3, 2, seed=1), basis_gates=sorted(native))
    longer = folded(circuit, 5, native, {"rz"})
    assert isinstance(longer, QuantumCircuit) and set(longer.count_ops()) <= native
    assert Operator(longer).equiv(circuit)
    if "iswap" not in native:
        assert longer.num_nonlocal_gates() == 5 * circuit.num_nonlocal_gates() > 0


def test_there_must_be_noise():
    with pytest.raises(ValueError, match="needs a `noise_model`"):
        extrapolate(PROGRAM, over="noise")
