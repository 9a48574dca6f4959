"""What `variational`, `qite_trotter` and `qsvt` have in common, against the matrix exponential."""

import numpy as np
import pytest
import sympy as sp
from qiskit import qasm2, qasm3, transpile
from qiskit_aer import AerSimulator
from scipy.linalg import expm

import dqme
from dqme.backends.circuits import qite_trotter, qsvt, variational
from tests.backends.circuits.programs import BATH, HAMILTONIAN, OBSERVABLES, RHO0, S, small_model
from tests.reference import dense_states

METHODS = {
    "variational": lambda encoded, rho0, time, **options: variational(
        encoded, rho0, [0.3 * time, time], **options
    ),
    "qite_trotter": lambda encoded, rho0, time, **options: qite_trotter(
        encoded, rho0, dt=time / 4, steps=4, **options
    ),
    "qsvt": qsvt,
}
every_method = pytest.mark.parametrize("build", METHODS.values(), ids=METHODS)
DEPHASING = dqme.embed(0.6 * S.y) + 0.3 * dqme.dissipator(S.z)


def largest_error(states, expected):
    return np.linalg.norm(states - expected, "nuc", axis=(-2, -1)).max()


def on_aer(text, version, num_data_qubits):
    """The amplitudes at which all ancillas of a file read 0."""
    circuit = (qasm2 if version == 2 else qasm3).loads(text)
    circuit.remove_final_measurements()
    assert "measure" not in circuit.count_ops()
    simulator = AerSimulator(method="statevector")
    circuit = transpile(circuit, simulator, optimization_level=0)
    circuit.save_statevector()
    return np.asarray(simulator.run(circuit).result().get_statevector())[: 2**num_data_qubits]


@every_method
@pytest.mark.parametrize(("unit", "tol"), [(1, 1e-2), (1e9, 1e-4), (1e-9, 1e-3)])
def test_the_error_is_within_tol_in_any_unit(build, unit, tol):
    bath = dqme.BosonBath(S.z + 0.3 * S.y, [(0.3 - 0.1j) * unit**2], [unit])
    encoded = dqme.encode(dqme.embed(unit * HAMILTONIAN, bath), n_max=1)
    program = build(encoded, RHO0, 2 / unit, tol=tol)
    result = dqme.simulate(program, observables=OBSERVABLES)
    expected = dense_states(dqme.embed(HAMILTONIAN, BATH), RHO0, result.times * unit, n_max=1)
    assert result.times[[0, -1]] * unit == pytest.approx([0, 2])
    assert largest_error(result.states, expected) <= 1.001 * program.error <= 1.001 * tol


@every_method
def test_a_fermion_with_a_lead(build):
    c = dqme.Fermion("c")
    lead = dqme.FermionBath(c, [0.2 + 0.05j], [1 + 0.3j], [0.3 - 0.1j], [1 - 0.3j])
    equation = dqme.embed(0.4 * c.n, lead)
    encoded = dqme.encode(equation, fermion_code="bravyi-kitaev")
    result = dqme.simulate(build(encoded, c.n, 3))
    assert (
        largest_error(result.states, dense_states(equation, np.diag([0, 1]), result.times)) <= 1e-2
    )


@pytest.mark.parametrize("method", ["variational", "qite_trotter"])
def test_an_observable_of_the_bath_keeps_tol_if_it_is_named(method):
    equation = dqme.embed(HAMILTONIAN, BATH)
    observables = {"energy": 100 * BATH.coupling_energy}
    program = METHODS[method](dqme.encode(equation, n_max=3), RHO0, 1, observables=observables)
    result = dqme.simulate(program, observables=observables)
    exact = dqme.solve(equation, RHO0, result.times, observables=observables, n_max=3)
    np.testing.assert_allclose(result.expect["energy"], exact.expect["energy"], atol=1e-2, rtol=0)


@every_method
@pytest.mark.parametrize("hamiltonian", [S.z, 0 * S.z])
def test_a_state_that_does_not_move(build, hamiltonian):
    result = dqme.simulate(build(dqme.encode(dqme.embed(hamiltonian)), [1, 0], 5))
    assert largest_error(result.states, np.diag([1, 0])) <= 1e-2


@pytest.mark.parametrize("version", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("method", "equation"),
    [
        ("variational", dqme.embed(HAMILTONIAN, BATH)),
        ("qite_trotter", dqme.embed(HAMILTONIAN, BATH)),
        pytest.param("qsvt", DEPHASING + 0.4 * dqme.dissipator(S.minus), marks=pytest.mark.slow),
    ],
)
def test_the_exported_file_runs_on_aer(method, equation, version):
    encoded = dqme.encode(equation, n_max=1)
    program = METHODS[method](encoded, RHO0, 1)
    amplitudes = on_aer(program.to_qasm(version), version, encoded.num_qubits)
    exact = expm(-1j * encoded.generator.to_sparse().toarray()) @ encoded.state(RHO0)
    assert largest_error(encoded.reduced(amplitudes), encoded.reduced(exact)) <= 1e-2
    success = 10 ** program.resources().log10_success
    assert np.linalg.norm(amplitudes) ** 2 == pytest.approx(success, rel=1e-2)


@every_method
def test_the_blocks_do_what_the_gates_do(build):
    program = build(dqme.encode(DEPHASING), RHO0, 1, tol=0.3)
    by_blocks = dqme.simulate(program)
    by_gates = dqme.simulate(program, method="statevector")
    np.testing.assert_allclose(by_blocks.states, by_gates.states, atol=1e-10)
    assert by_blocks.log10_success == pytest.approx(by_gates.log10_success, abs=1e-9)
    resources = program.resources()
    gates = program.circuit.count_ops()
    assert resources.qubits == program.circuit.num_qubits
    assert resources.cx == gates.get("cx", 0) + 6 * gates.get("ccx", 0)


@pytest.mark.parametrize("method", ["variational", "qite_trotter"])
def test_the_planned_shots_reach_the_error(method):
    program = METHODS[method](small_model(), RHO0, 1)
    shots = round(10 ** program.resources(error=0.03).log10_shots / 3)
    sampled = dqme.simulate(program, observables={"z": S.z}, shots=shots, seed=1)
    exact = dqme.simulate(program, observables={"z": S.z}).expect["z"][-1]
    assert 0.01 < sampled.errors["z"][0] < 0.033
    assert abs(sampled.expect["z"][0] - exact) < 4 * sampled.errors["z"][0]
    with pytest.raises(ValueError, match="always succeeds"):
        dqme.amplify(program)


@every_method
def test_refusals(build):
    many = [dqme.BosonBath(S.z, [0.1], [1 + k]) for k in range(30)]
    for equation, time, message in [
        (dqme.embed(sp.cos(dqme.t) * S.x), 1, "has a drive"),
        (dqme.embed(sp.Symbol("g", real=True) * S.x), 1, "unbound: g"),
        (dqme.embed(S.x, many), 1, "the equation has 32"),
        (dqme.embed(S.x), 1e9, "shorter time"),
        (dqme.embed(S.x), 1e-300, "must be at least 1e-60"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(dqme.encode(equation, n_max=1), RHO0, time)
    with pytest.raises(TypeError, match="result of `encode`"):
        build(DEPHASING, RHO0, 1)
    with pytest.raises(ValueError, match="`tol` must be"):
        build(small_model(), RHO0, 1, tol=1e-12)
    program = build(small_model(), RHO0, 1)
    with pytest.raises(ValueError, match=r"but holds 0\.4"):
        dqme.simulate(program, times=[0.4])
    with pytest.raises(ValueError, match="lower `tol`"):
        dqme.extrapolate(program)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_papers_spin_boson_model(method):
    model = dqme.models.spin_boson()
    encoded = dqme.encode(model.equation, n_max=3)
    reference = {1: 0.058579, 2: 0.103690, 5: -0.180823, 10: -0.452824}
    times = [10] if method == "qsvt" else list(reference)
    if method == "variational":
        program = variational(encoded, model.rho0, times)
        assert program.resources().cx <= 1000
    elif method == "qite_trotter":
        program = qite_trotter(encoded, model.rho0, dt=0.25, steps=40)
    else:
        program = qsvt(encoded, model.rho0, 10)
        later = qsvt(encoded, model.rho0, 50)
        assert abs(later.resources().log10_success - program.resources().log10_success) < 1
    result = dqme.simulate(program, observables=model.observables, times=times)
    assert result.expect["sigma_z"] == pytest.approx([reference[x] for x in times], abs=1e-2)
