import numpy as np
import pytest
import sympy as sp
from qiskit import qasm2, transpile
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

from dqme.algebra import Fermion, t
from dqme.backends.circuits import amplify, dilated_trotter, lcu_trotter, simulate
from dqme.compile import encode
from dqme.models import FermionBath, anderson, embed, spin_boson
from tests.backends.circuits.programs import (
    BATH,
    OBSERVABLES,
    RHO0,
    S,
    ideal_counts,
    post_selected,
    small_model,
)


@pytest.fixture(scope="module")
def program():
    return dilated_trotter(small_model(), RHO0, dt=0.25, steps=2)


def assert_within_errors(sampled, program, observables, largest):
    exact = simulate(program, observables=observables, times=sampled.times)
    for name, values in exact.expect.items():
        for part in (np.real, np.imag):
            errors = part(sampled.errors[name])
            assert np.all(abs(part(sampled.expect[name] - values)) <= 4 * errors)
            assert np.all(errors < largest)
    shots = sampled.shots[-1]
    success = 10**exact.log10_success
    spread = np.sqrt(shots * success * (1 - success))
    assert abs(sampled.accepted_shots[-1] - shots * success) <= 4 * spread
    assert 10**sampled.log10_success == pytest.approx(sampled.accepted_shots[-1] / shots)


def device(num_qubits, **connectivity):
    """A noiseless backend with its own gates, and a list that collects the circuits it runs."""
    generic = GenericBackendV2(num_qubits, ["rz", "sx", "x", "cz"], seed=0, **connectivity)
    backend = AerSimulator(target=generic.target)
    seen = []
    run = backend.run
    backend.run = lambda circuits, **options: seen.extend(circuits) or run(circuits, **options)
    return backend, seen


def test_spin_boson_sign_and_coherence_from_bits_alone():
    model = spin_boson()
    program = dilated_trotter(encode(model.equation, n_max=1), model.rho0, dt=0.25, steps=4)
    observables = {"minus z": -S.z, "coherence": S.plus}
    result = simulate(program, observables=observables, shots=3000, times=[0.25, 1], seed=1)
    assert result.states is None
    assert_within_errors(result, program, observables, 0.1)
    assert result.expect["minus z"][0] < -0.5


def test_an_anderson_population_from_bits_alone():
    model = anderson(terms=1, gamma=1)
    program = dilated_trotter(encode(model.equation), model.rho0, dt=0.25, steps=3)
    observables = model.observables | {"P2": model.rho0}
    result = simulate(program, observables=observables, shots=5000, seed=2)
    assert_within_errors(result, program, observables, 0.06)


def test_infinitely_many_shots_give_the_exact_values():
    c = Fermion("c")
    lead = FermionBath(c, [0.3 + 0.1j], [1 - 0.5j], [0.2], [1 + 0.5j])
    fermionic = encode(embed(0.3 * c.n, [lead]), fermion_code="bravyi-kitaev")
    for encoded, rho0, observables in [
        (small_model(boson_code="unary"), RHO0, {"o": 2j + S.plus, "QF": BATH.coupling_energy}),
        (fermionic, c.n, {"n": c.n, "current": lead.current, "one": 1}),
    ]:
        program = lcu_trotter(encoded, rho0, dt=0.4, steps=1, epsilon=1)
        readout = program.readout(observables)
        result = readout.result(list(ideal_counts(readout, lambda p: round(p * 1e14))))
        for name, values in simulate(program, observables=observables).expect.items():
            assert result.expect[name][0] == pytest.approx(values[-1], abs=1e-11)


def test_error_bars_are_the_scatter_of_repeated_runs():
    program = lcu_trotter(small_model(), RHO0, dt=0.4, steps=1, epsilon=1)
    turning = sp.cos(3 * t) * S.x + sp.sin(3 * t) * S.z
    readout = program.readout(OBSERVABLES | {"turning": turning})
    rng = np.random.default_rng(3)
    tables = list(ideal_counts(readout, lambda p: p))

    def run():
        draws = (rng.multinomial(5000, list(table.values())) for table in tables)
        return readout.result([dict(zip(*x, strict=True)) for x in zip(tables, draws, strict=True)])

    runs = [run() for _ in range(400)]
    for name, part in (
        ("z", np.real),
        ("turning", np.real),
        ("coherence", np.real),
        ("coherence", np.imag),
    ):
        scatter = np.std([part(result.expect[name]) for result in runs])
        assert part(runs[0].errors[name][0]) == pytest.approx(scatter, rel=0.15)


def test_counts_of_exported_circuits_in_either_bit_order(program):
    readout = program.readout({"y": S.y})
    aer = AerSimulator(seed_simulator=4)
    circuits = [
        qasm2.loads(text).decompose(["prepare", "step*", "readout"]) for text in readout.to_qasm(2)
    ]
    counts = [aer.run(circuit, shots=1000).result().get_counts() for circuit in circuits]
    assert_within_errors(readout.result(counts), program, {"y": S.y}, 0.1)
    tuples = [
        {tuple(map(int, bits.replace(" ", "")[::-1])): n for bits, n in table.items()}
        for table in counts
    ]
    first = readout.result(tuples)
    second = readout.result(counts)
    for name in ("expect", "errors", "shots", "accepted_shots", "log10_success"):
        np.testing.assert_equal(getattr(first, name), getattr(second, name))


@pytest.mark.parametrize("method", ["density_matrix", "matrix_product_state"])
def test_other_methods_of_aer(program, method):
    result = simulate(program, observables={"z": S.z}, shots=400, seed=5, method=method)
    assert_within_errors(result, program, {"z": S.z}, 0.2)


def test_a_seed_repeats_a_run(program):
    first, again, other = (
        simulate(program, observables={"z": S.z}, shots=1000, seed=seed).expect["z"]
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_noise_acts_on_gates_and_on_readout(program):
    def success(noise_model):
        options = {"observables": {"z": S.z}, "shots": 2000, "seed": 6}
        return 10 ** simulate(program, noise_model=noise_model, **options).log10_success

    gates = NoiseModel()
    misread = NoiseModel()
    # The program holds no sx gate until it is translated to the model's basis.
    gates.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), ["sx"])
    misread.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0, 1]]))
    ideal = success(None)
    checks = program.resources().measurements
    assert success(gates) < 0.9 * ideal
    assert success(misread) == pytest.approx(ideal * 0.95**checks, abs=0.04)


@pytest.mark.parametrize("through_sampler", [False, True])
def test_a_backends_gates_and_connectivity_are_kept_to(through_sampler):
    backend, seen = device(5, coupling_map=[[q, q + 1] for q in range(4)])
    program = lcu_trotter(small_model(), RHO0, dt=0.4, steps=1, epsilon=1)
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 7})
    where = {"sampler": sampler} if through_sampler else {"backend": backend}
    result = simulate(program, observables={"z": S.z}, shots=1000, seed=7, **where)
    assert_within_errors(result, program, {"z": S.z}, 0.1)
    assert len(seen) == 3
    for gate in seen[1].data:
        qubits = tuple(seen[1].find_bit(qubit).index for qubit in gate.qubits)
        assert backend.target.instruction_supported(gate.name, qubits)


def test_fitting_to_a_backend_keeps_small_angles():
    backend, seen = device(4)
    program = lcu_trotter(small_model(), RHO0, dt=1e-7, steps=1, epsilon=1)
    simulate(program, observables={"z": S.z}, shots=200, seed=8, backend=backend)
    original = program.readout({"z": S.z}).circuits[1]
    pruned = transpile(original, backend, optimization_level=2, seed_transpiler=0)
    exact, kept, lost = (abs(post_selected(c, 0)[0]) for c in (original, seen[1], pruned))
    assert abs(kept - exact) < 1e-12 < 1e-9 < abs(lost - exact)


def test_deferred_measurements_suit_a_sampler_that_measures_last(program):
    deferred = amplify(program, rounds=0)
    sampler = StatevectorSampler(seed=np.random.default_rng(9))
    result = simulate(deferred, observables={"z": S.z}, shots=3000, sampler=sampler)
    assert_within_errors(result, deferred, {"z": S.z}, 0.1)


def test_a_hopeless_run_is_refused_and_a_poor_one_warns():
    options = {"observables": {"z": S.z}, "shots": 5000, "seed": 10}
    with pytest.raises(ValueError, match=r"success probability 10\^-26.*dilated_trotter"):
        simulate(lcu_trotter(small_model(), RHO0, dt=0.1, steps=10), **options)
    with pytest.warns(UserWarning, match="too few.*dilated_trotter"):
        simulate(lcu_trotter(small_model(), RHO0, dt=0.1, steps=1), **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"shots": 0}, ValueError, "`shots` must be at least 1"),
        ({"shots": 1e3}, TypeError, "`shots` must be a whole"),
        ({"method": "unitary"}, ValueError, "`method` must"),
        ({"noise_model": 0.01}, TypeError, "`noise_model` must"),
        ({"sampler": AerSimulator()}, TypeError, "`sampler` must"),
        ({"backend": "aer"}, TypeError, "`backend` must"),
        ({"backend": GenericBackendV2(2)}, ValueError, "must have 4 qubits"),
        ({"backend": AerSimulator(), "noise_model": NoiseModel()}, ValueError, "must be set on"),
    ],
)
def test_refusals_to_sample(program, options, error, message):
    with pytest.raises(error, match=message):
        simulate(program, **{"observables": {"z": S.z}, "shots": 100} | options)


def test_counts_that_do_not_fit_are_refused(program):
    readout = program.readout({"z": S.z})
    zeros = "0" * readout.circuits[0].num_clbits
    for counts, message in [
        ({zeros: 1}, "list of 3 tables"),
        ([{zeros: 1}] * 2, "list of 3 tables"),
        ([{"0": 1}] * 3, "bits, but is '0'"),
        ([{zeros: 0.5}] * 3, "whole number"),
        ([{}] * 3, "has none"),
    ]:
        with pytest.raises(ValueError, match=message):
            readout.result(counts)
