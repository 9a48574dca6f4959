import numpy as np
import pytest
import sympy as sp
from qiskit import qasm2, qasm3
from qiskit.quantum_info import DensityMatrix, partial_trace
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error

from dqme import amplify, choose_step, extrapolate, simulate, solve, t
from dqme.backends.circuits.running.noise import Noise
from dqme.compile import SystemSpace
from tests.backends.circuits.direct.collisions import EQUATION, OBSERVABLES, RHO0, A, B, collisions

PROGRAM = collisions(0.4, 5)


def error(result):
    exact = solve(EQUATION, RHO0, result.times, observables=OBSERVABLES)
    return max(abs(result.expect[name] - exact.expect[name]).max() for name in OBSERVABLES)


def system_state(state):
    return partial_trace(state, [2, 3]).reverse_qargs().data


def noise_model():
    model = NoiseModel()
    damping = amplitude_damping_error(0.03)
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 2).compose(damping, [1]), "cz")
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), ["sx", "reset"])
    model.add_quantum_error(damping, "measure", [0])
    model.add_readout_error(ReadoutError([[0.97, 0.03], [0.1, 0.9]]), [1])
    return model


def test_the_exact_run_is_that_of_the_circuit_and_of_its_export():
    result = simulate(PROGRAM)
    for circuit in (
        PROGRAM.circuit,
        qasm2.loads(PROGRAM.to_qasm(2), strict=True),
        qasm3.loads(PROGRAM.to_qasm(3)),
    ):
        np.testing.assert_allclose(
            result.states[-1], system_state(DensityMatrix(circuit)), atol=1e-12
        )
    np.testing.assert_allclose(result.states[0], np.diag([0, 0, 0.8, 0.2]), atol=1e-14)
    assert result.log10_success == 0


def test_the_step_size_is_controlled_as_for_any_program():
    coarse, fine = (simulate(p, observables=OBSERVABLES) for p in (PROGRAM, PROGRAM.rebuilt(10)))
    assert error(coarse) / error(fine) == pytest.approx(4, rel=0.05)
    assert error(extrapolate(PROGRAM, observables=OBSERVABLES)) < error(fine) / 30
    chosen = choose_step(PROGRAM, tol=1e-3, observables=OBSERVABLES)
    assert 2.5e-4 < error(simulate(chosen, observables=OBSERVABLES)) < 1e-3


@pytest.mark.parametrize("noise", [None, noise_model()])
@pytest.mark.parametrize("method", [None, "statevector"])
def test_shots_scatter_around_the_exact_run(method, noise):
    options = {"observables": OBSERVABLES, "times": [0, 0.8], "noise_model": noise}
    exact = simulate(PROGRAM, **options)
    sampled = simulate(PROGRAM, shots=1500 if method else 10**8, seed=1, method=method, **options)
    for name, values in exact.expect.items():
        for part in (np.real, np.imag):
            assert all(abs(part(sampled.expect[name] - values)) <= 4 * part(sampled.errors[name]))
    assert all(sampled.accepted_shots == sampled.shots)


def test_noise_acts_as_it_does_in_aer():
    model = noise_model()
    circuit = Noise(model).translated(PROGRAM.circuit)
    circuit.save_density_matrix()
    state = AerSimulator(method="density_matrix", noise_model=model).run(circuit).result().data()
    ours = simulate(PROGRAM, noise_model=model, times=[2]).states[0]
    np.testing.assert_allclose(ours, system_state(state["density_matrix"]), atol=1e-10)
    assert abs(ours - simulate(PROGRAM).states[-1]).max() > 0.01


def test_error_bars_are_the_scatter_of_repeated_runs():
    readout = PROGRAM.readout(OBSERVABLES)
    rng = np.random.default_rng(2)
    distributions = readout.distributions(None, None)

    def counts(probabilities):
        draw = rng.multinomial(1000, probabilities)
        return {f"{i:0{len(draw).bit_length() - 1}b}": n for i, n in enumerate(draw)}

    runs = [readout.result(list(map(counts, distributions))) for _ in range(300)]
    for name, part in (("zz", np.real), ("mixed", np.real), ("mixed", np.imag)):
        scatter = np.std([part(result.expect[name]) for result in runs])
        assert part(runs[0].errors[name][0]) == pytest.approx(scatter, rel=0.15)


@pytest.mark.parametrize(
    ("observables", "circuits"),
    [
        ([A.z, B.z, A.z * B.z, 1], 1),
        ([A.x * B.x, A.y * B.y, A.z * B.z], 1),
        ([A.x * B.y - A.y * B.x, A.z * B.z], 1),
        ([A.x, A.z, B.y], 2),
    ],
)
def test_commuting_observables_share_a_circuit(observables, circuits):
    named = {str(number): observable for number, observable in enumerate(observables)}
    assert len(PROGRAM.readout(named).circuits) == circuits
    result = simulate(PROGRAM, observables=named, times=[2])
    for name, observable in named.items():
        matrix = SystemSpace(EQUATION.system_modes).matrix(observable + 0 * A.z)
        assert result.expect[name][0] == pytest.approx(np.trace(matrix @ result.states[0]))


def test_an_observable_may_depend_on_the_time():
    observables = {
        "x": A.x,
        "y": A.y,
        "turning": sp.cos(t) * A.x + (lambda time: np.sin(time)) * A.y,
    }
    for shots, slack in ((None, 1e-12), (10**8, 1e-3)):
        result = simulate(PROGRAM, observables=observables, times=[0, 0.8, 2], shots=shots, seed=1)
        x, y, turning = result.expect.values()
        assert turning == pytest.approx(
            np.cos(result.times) * x + np.sin(result.times) * y, abs=slack
        )


def test_resources_are_those_of_the_circuit():
    resources = PROGRAM.resources(error=0.01)
    gates = PROGRAM.circuit.count_ops()
    assert (resources.cx, resources.resets) == (gates["cx"], gates["reset"])
    assert (resources.qubits, resources.ancillas, resources.measurements) == (4, 2, 0)
    assert (resources.log10_success, resources.log10_shots) == (0, 4)
    assert resources.depth == PROGRAM.circuit.depth()


def test_refusals():
    with pytest.raises(ValueError, match="always succeeds"):
        amplify(PROGRAM)
    with pytest.raises(ValueError, match="`method` must be 'density_matrix'"):
        simulate(PROGRAM, method="unitary")
    with pytest.raises(ValueError, match="`over` must"):
        extrapolate(PROGRAM, over="epsilon")
