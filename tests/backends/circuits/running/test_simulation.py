import numpy as np
import pytest
import scipy.integrate
import sympy as sp
from qiskit_aer.noise import NoiseModel

from dqme._support.memory import TooLargeError
from dqme.algebra import Equation, Fermion, Spin, commutator, dissipator, rho, t
from dqme.backends.circuits import dilated_trotter, lcu_trotter, simulate
from dqme.backends.common.physical import UnphysicalWarning
from dqme.compile import encode
from dqme.models import BosonBath, FermionBath, embed, spin_boson
from tests.backends.circuits.programs import (
    HAMILTONIAN,
    OBSERVABLES,
    RHO0,
    S,
    exact_states,
    post_selected,
    small_model,
)
from tests.reference import dense_generator, dense_states

BUILDERS = pytest.mark.parametrize("build", [lcu_trotter, dilated_trotter])
# ⟨σz⟩ of the low-temperature spin-boson model at n_max=3, from a direct exponential.
TIMES = [1, 2, 5, 10]
SIGMA_Z = [0.058579, 0.103690, -0.180823, -0.452824]


@BUILDERS
@pytest.mark.parametrize("method", ["unitary", "statevector", "matrix_product_state"])
def test_every_method_gives_the_state_and_success_of_the_circuit(build, method):
    program = build(small_model(), RHO0, dt=0.1, steps=4)
    vector = post_selected(program.circuit, 3)
    result = simulate(program, observables=OBSERVABLES, method=method)
    np.testing.assert_allclose(result.times, 0.1 * np.arange(5))
    np.testing.assert_allclose(result.states[0], RHO0, atol=1e-12)
    np.testing.assert_allclose(result.states[-1], program.encoded.reduced(vector), atol=1e-9)
    np.testing.assert_allclose(result.expect["coherence"], result.states[:, 1, 0], atol=1e-14)
    assert result.log10_success == pytest.approx(2 * np.log10(np.linalg.norm(vector)), abs=1e-8)
    assert [values.dtype for values in result.expect.values()] == [float, complex]


def test_the_papers_spin_boson_run():
    model = spin_boson()
    program = lcu_trotter(encode(model.equation, n_max=3), model.rho0, dt=0.01, steps=1000)
    result = simulate(program, observables=model.observables, times=TIMES)
    np.testing.assert_allclose(result.expect["sigma_z"], SIGMA_Z, atol=3e-3)
    assert result.log10_success == pytest.approx(-2602, abs=0.5)
    for text in map(str, (program, result, program.resources(), program.to_qasm(2))):
        assert "10^-2602" in text
        assert "dilated_trotter" in text


def test_the_dilated_spin_boson_run_can_succeed():
    model = spin_boson()
    program = dilated_trotter(encode(model.equation, n_max=3), model.rho0, dt=0.01, steps=1000)
    result = simulate(program, observables=model.observables, times=TIMES)
    np.testing.assert_allclose(result.expect["sigma_z"], SIGMA_Z, atol=5e-3)
    assert result.log10_success > -4


def test_a_long_run_between_two_readings_does_not_underflow():
    program = lcu_trotter(small_model(), RHO0, dt=0.005, steps=300, epsilon=1e-6)
    result = simulate(program, times=[1.5], method="statevector")
    np.testing.assert_allclose(result.states, exact_states([1.5]), atol=3e-3)
    assert result.log10_success == pytest.approx(-3600, abs=1)


def test_the_high_temperature_model_warns_at_the_papers_cutoff():
    model = spin_boson(temperature=5, terms=2)
    program = lcu_trotter(encode(model.equation, n_max=3), model.rho0, dt=0.01, steps=1000)
    with pytest.warns(UnphysicalWarning, match="raise `n_max`"):
        simulate(program)


@BUILDERS
@pytest.mark.parametrize("code", ["jordan-wigner", "bravyi-kitaev"])
def test_the_current_is_the_slope_of_the_population(build, code):
    c = Fermion("c")
    lead = FermionBath(c, [0.3 + 0.1j], [1 - 0.5j], [0.2], [1 + 0.5j])
    equation = embed(0.3 * c.n, [lead])
    program = build(encode(equation, fermion_code=code), 1 - c.n, dt=0.002, steps=500)
    result = simulate(program, observables={"n": c.n, "I": lead.current})
    exact = dense_states(equation, np.diag([1, 0]), [1])
    assert result.expect["n"][-1] == pytest.approx(exact[0, 1, 1].real, abs=1e-3)
    slope = np.gradient(result.expect["n"], result.times, edge_order=2)
    np.testing.assert_allclose(result.expect["I"], slope, atol=2e-3)


@BUILDERS
@pytest.mark.parametrize("unit", [1e-13, 1e13])
def test_the_unit_of_energy_does_not_matter(build, unit):
    def run(unit):
        bath = BosonBath(S.z, [(0.3 - 0.1j) * unit**2], [unit])
        encoded = encode(embed(unit * HAMILTONIAN, [bath]), n_max=1)
        return simulate(build(encoded, RHO0, dt=0.05 / unit, steps=20), times=[1 / unit]).states

    np.testing.assert_allclose(run(unit), run(1.0), atol=1e-7)


def test_a_drive_keeps_the_second_order():
    def encoded_at(time):
        return small_model(HAMILTONIAN + sp.cos(3 * time) * S.x)

    static, driven = (dense_generator(encoded_at(x).equation, 1)[0] for x in (sp.pi / 6, 0))
    start = np.kron(RHO0, [[1], [0]]).ravel()
    exact = (
        scipy.integrate.solve_ivp(
            lambda time, v: (static + np.cos(3 * time) * (driven - static)) @ v,
            (0, 1),
            start,
            rtol=1e-9,
        )
        .y[:, -1]
        .reshape(4, 2)[::2]
    )
    programs = (dilated_trotter(encoded_at(t), RHO0, dt=1 / n, steps=n) for n in (10, 20))
    coarse, fine = (abs(simulate(program).states[-1] - exact).max() for program in programs)
    assert coarse / fine == pytest.approx(4, rel=0.15)


@BUILDERS
def test_parameters_are_bound_by_name(build):
    z, a = sp.symbols("z a", real=True)
    encoded = encode(Equation(-sp.I * commutator(z * S.z + a * S.x, rho)))
    program = build(encoded, RHO0, dt=0.01, steps=50)
    assert {parameter.name for parameter in program.circuit.parameters} == {"z", "a"}
    still = simulate(program.bind(z=1).bind({a: 0}), observables={"z": S.z})
    np.testing.assert_allclose(still.expect["z"], 0.6, atol=1e-12)
    exact = dense_states(encoded.equation.subs({z: 0.3, a: 2}), RHO0, [0.5])
    np.testing.assert_allclose(simulate(program.bind(a=2, z=0.3)).states[-1:], exact, atol=1e-4)
    with pytest.raises(ValueError, match="unbound: a;"):
        simulate(program.bind(z=1))
    with pytest.raises(ValueError, match="not a free symbol"):
        program.bind(b=1)
    with pytest.raises(ValueError, match="real"):
        program.bind(a=1j)


def test_a_hundred_qubits_as_a_matrix_product_state():
    baths = [BosonBath(S.z, [1e-3], [1 + k / 100]) for k in range(100)]
    encoded = encode(embed(0 * S.z, baths), n_max=1)
    program = lcu_trotter(encoded, (1 + S.x) / 2, dt=0.05, steps=2)
    with pytest.raises(TooLargeError, match="matrix_product_state"):
        simulate(program)
    result = simulate(program, observables={"x": S.x}, method="matrix_product_state")
    # Pure dephasing at short times: 1 − ⟨σx⟩ = 2·C(0)·t².
    assert 1 - result.expect["x"][-1] == pytest.approx(2 * 0.1 * 0.1**2, rel=0.1)


def test_a_matrix_product_state_warns_where_it_loses_the_signal():
    program = lcu_trotter(small_model(), RHO0, dt=0.1, steps=2, epsilon=1e-7)
    with pytest.warns(UserWarning, match="may be off by 2e-03"):
        simulate(program, method="matrix_product_state")


@BUILDERS
def test_a_sign_error_is_pointed_out_before_the_run(build):
    equation = Equation(dissipator(S.minus) - 2 * S.minus * rho * S.plus)
    with pytest.warns(UserWarning, match="does not preserve the trace"):
        build(encode(equation), RHO0, dt=0.1, steps=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dt": 0}, ValueError, "`dt` must be positive"),
        ({"dt": np.nan}, ValueError, "`dt` must be finite"),
        ({"dt": "0.1"}, TypeError, "`dt` must be a real"),
        ({"dt": 0.1j}, TypeError, "`dt` must be a real"),
        ({"steps": 0}, ValueError, "`steps` must be at least 1"),
        ({"steps": 2.5}, TypeError, "`steps` must be a whole"),
        ({"epsilon": 2}, ValueError, "`epsilon` must"),
        ({"epsilon": 1e-12}, ValueError, "`epsilon` must"),
        ({"order": 3}, ValueError, "`order` must be 1 or 2"),
        ({"rho0": np.eye(2)}, ValueError, "trace 1"),
        ({"rho0": np.eye(3) / 3}, ValueError, "size 2"),
        ({"encoded": small_model().equation}, TypeError, "result of `encode`"),
    ],
)
def test_refusals_to_build(options, error, message):
    with pytest.raises(error, match=message):
        lcu_trotter(**{"encoded": small_model(), "rho0": RHO0, "dt": 0.1, "steps": 3} | options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"times": [0.15]}, ValueError, "multiples of dt"),
        ({"times": [0.4]}, ValueError, "multiples of dt"),
        ({"times": [np.nan]}, ValueError, "must be finite"),
        ({"times": [0.2, 0.1]}, ValueError, "must be sorted"),
        ({"times": [0.1, 0.1]}, ValueError, "must not repeat"),
        ({"times": []}, ValueError, "non-empty list"),
        ({"method": "magic"}, ValueError, "`method` must"),
        ({"observables": {"z": Spin("other").z}}, ValueError, "unknown mode"),
        ({"noise_model": NoiseModel()}, ValueError, "`shots` must be given"),
        ({"program": small_model()}, TypeError, "`program` must"),
    ],
)
def test_refusals_to_simulate(options, error, message):
    program = lcu_trotter(small_model(), RHO0, dt=0.1, steps=3)
    with pytest.raises(error, match=message):
        simulate(**{"program": program} | options)
