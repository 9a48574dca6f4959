import numpy as np
import pytest
from qiskit import qasm3
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import dqme
from dqme import BosonBath, FermionBath, embed, simulate, to_circuit
from dqme.resets.correlations import circuit_correlation

s = dqme.Spin("s")
c = dqme.Fermion("c")
UP = s.ketbra(0, 0)
LEAD = FermionBath(c, [0.1], [1 - 0.5j], [0.3], [1 + 0.5j])
DOT = embed(0.7 * c.n, LEAD)


def worst(program, equation, rho0, times):
    wanted = dqme.solve(equation, rho0, times, tol=1e-3).states
    return abs(simulate(program, times=times).states - wanted).max()


def on_aer(program, modes):
    """The probabilities of the levels of `modes` at the end, from the exported file alone."""
    circuit = qasm3.loads(program.to_qasm())
    circuit = circuit.decompose([name for name in circuit.count_ops() if name != "reset"])
    circuit.save_probabilities([qubit for mode in modes[::-1] for qubit in program.qubits(mode)])
    return AerSimulator(method="density_matrix").run(circuit).result().data()["probabilities"]


def test_times_between_the_steps_get_a_shorter_last_step():
    times = [0, 0.05, 0.9, np.pi, 4]
    program = to_circuit(DOT, c.n, times)
    assert any(stop % 1 for stop in program.stops(times))
    assert worst(program, DOT, c.n, times) == pytest.approx(program.error, abs=1e-4)
    assert program.error <= 0.01
    exact, sampled = (
        simulate(program, observables={"n": c.n}, times=times, **options)
        for options in ({}, {"shots": 4000, "seed": 1})
    )
    assert (abs(sampled.expect["n"] - exact.expect["n"]) < 4 * sampled.errors["n"]).all()
    assert len(program.readout({"n": c.n}, times=times).to_qasm()) == len(times)
    with pytest.raises(ValueError, match="multiples of dt"):
        simulate(program, times=[1.2345])
    with pytest.raises(ValueError, match="current can only be measured after whole steps"):
        simulate(program, observables={"in": LEAD.current}, times=times)


def test_a_tighter_tolerance_buys_accuracy_with_gates():
    loose, tight = (to_circuit(DOT, c.n, [2, 4], tol=tol) for tol in (3e-2, 1e-3))
    assert loose.resources().cx < tight.resources().cx
    assert worst(tight, DOT, c.n, [2, 4]) < 1e-3


@pytest.mark.parametrize(
    "coupling", [s.ketbra(1, 1), pytest.param(0.3 * s.x - 0.4 * s.y + 0.2, marks=pytest.mark.slow)]
)
def test_a_fitted_step_serves_any_coupling_with_two_values_and_any_start(coupling):
    equation = embed(0.6 * s.x + 0.4 * s.z, BosonBath(coupling, [1.2 - 0.3j], [2 + 1j]))
    times = [0.7, 2, 3]
    program = to_circuit(equation, [0.6, 0.8j], times, tol=0.02)
    assert "fitted step" in repr(program)
    assert worst(program, equation, [0.6, 0.8j], times) < 0.02
    with pytest.raises(ValueError, match="time step"):
        dqme.extrapolate(program)


def test_without_a_start_the_circuit_equilibrates():
    program = to_circuit(DOT, None, [1, 2])
    found = simulate(program, observables={"n": c.n, "in": LEAD.current}, times=[0, 2]).expect
    assert found["n"] == pytest.approx([0.25, 0.25], abs=0.01)
    assert found["in"] == pytest.approx([0, 0], abs=0.01)


def test_a_greens_function_keeps_the_signs_of_two_leads():
    leads = [LEAD, FermionBath(c, [0.3], [2 + 1j], [0.05], [2 - 1j])]
    equation = embed(0.7 * c.n, leads)
    times = [0, 1, 2, 3]
    for a, b, rho0 in ((c, c.dag(), None), (c.dag(), c, 0.3 + 0.4 * c.n)):
        values, errors = circuit_correlation(equation, a, b, times, rho0=rho0, tol=0.02)
        wanted = dqme.correlation(equation, a, b, times, rho0=rho0)
        assert (abs(values - wanted) <= errors).all()
        assert errors.max() < 0.03


def test_a_spin_correlation_function_is_measured_with_shots():
    equation = embed(s.z / 2 + 0.3 * s.y) + 0.4 * dqme.dissipator(s.minus)
    options = {"rho0": [0.6, 0.8j], "times": [0.5, 2]}
    values, errors = circuit_correlation(equation, s.x, s.minus, shots=20_000, seed=1, **options)
    wanted = dqme.correlation(equation, s.x, s.minus, **options)
    assert (abs(values - wanted) < 2 * errors).all()
    assert errors.max() < 0.03
    with pytest.raises(ValueError, match="`b` must be one constant operator"):
        circuit_correlation(equation, s.x, s.x * dqme.rho * s.z, [1])


def test_a_circuit_that_cannot_be_checked_says_so():
    spins = [s[k] for k in range(12)]
    bath = BosonBath(0.02 * sum(spin.z for spin in spins), [0.1], [1])
    start = [spin.ketbra(0, 0) for spin in spins]
    with pytest.warns(UserWarning, match="error of the circuit is unknown"):
        program = to_circuit(embed(sum(spin.x for spin in spins), bath), start, [1])
    assert program.error is None


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"times": [0]}, ValueError, "end after 0"),
        ({"times": [-1, 1]}, ValueError, "`times`"),
        ({"tol": 0}, ValueError, "`tol` must"),
        ({"equation": dqme.encode(DOT)}, TypeError, "not encoded"),
    ],
)
def test_bad_input_is_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        to_circuit(**{"equation": DOT, "rho0": c.n, "times": [1]} | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "most_gates"),
    [
        (dqme.models.spin_boson(), 1000),
        (dqme.models.anderson(), 1000),
        (dqme.models.exciton_dimer(), 1500),
        (dqme.models.spin_boson(temperature=5, terms=2), 1500),
    ],
)
def test_the_papers_models_typed_out_take_few_gates(model, most_gates):
    typed = dqme.Equation(model.equation.rhs)
    times = [1, 2, 5, 10]
    program = to_circuit(typed, model.rho0, times)
    assert program.resources().cx <= most_gates
    assert worst(program, typed, model.rho0, times) < 0.01
    wanted = dqme.solve(typed, model.rho0, [10], tol=1e-3).states[0].diagonal().real
    assert on_aer(program, typed.system_modes)[: len(wanted)] == pytest.approx(wanted, abs=0.01)


@pytest.mark.slow
def test_a_band_that_forgets_within_a_step_starts_right():
    model = dqme.models.double_anderson()
    program = to_circuit(model.equation, model.rho0, model.times)
    assert program.resources().cx <= 1000
    assert worst(program, model.equation, model.rho0, model.times) < 0.01


@pytest.mark.slow
def test_the_spin_boson_circuit_survives_noise():
    bath = BosonBath.from_spectral_density(dqme.Brownian(0.4, 1, 1), s.z, 0.5)
    times = [1, 2, 5, 10]
    program = to_circuit(embed(s.z + s.x, bath), UP, times)
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-3, 2), "cx")
    found = simulate(program, observables={"z": s.z}, times=times, noise_model=noise).expect["z"]
    assert found == pytest.approx([0.05893, 0.10620, -0.20034, -0.4756], abs=0.05)


@pytest.mark.slow
def test_the_anderson_models_greens_function():
    equation = dqme.models.anderson().equation
    up = dqme.Fermion("up")
    times = np.linspace(0, 10, 11)
    values, _ = circuit_correlation(equation, up, up.dag(), times)
    assert abs(values - dqme.correlation(equation, up, up.dag(), times, depth=4)).max() < 0.01
