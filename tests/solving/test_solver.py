from contextlib import nullcontext

import numpy as np
import pytest
import scipy.linalg
import sympy as sp

import dqme
from dqme import rho
from tests.backends.sparse.equations import chain, lopsided, spin_bath
from tests.reference import dense_states, fermionic_twin, random_density_matrix

S, BATH = spin_bath()
UP = (1 + S.z) / 2
EQUATION = dqme.embed(S.x + 0.5 * S.z, [BATH])
(MODE,) = EQUATION.dissipatons
B = dqme.BosonDissipaton(MODE.name)


def exact_states(equation, rho0, times, **truncation):
    matrix = dqme.sparse_matrix(equation, **truncation).toarray()
    d = len(rho0)
    return np.array(
        [
            (scipy.linalg.expm(matrix * t)[: d * d, : d * d] @ rho0.ravel()).reshape(d, d)
            for t in times
        ]
    )


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("gamma", [1.0, 300.0], ids=["slow", "stiff"])
def test_the_error_is_below_rtol(rtol, gamma):
    bath = dqme.BosonBath(S.z, [0.5 - 0.2j, 0.3 * gamma], [0.7, gamma])
    equation = dqme.embed(S.x + 0.4 * S.y, [bath])
    times = [0.01, 0.3, 0.3, 2, 7]
    rho0 = random_density_matrix(np.random.default_rng(0), 2)
    states = dqme.solve(equation, rho0, times, depth=6, rtol=rtol).states
    assert abs(states - exact_states(equation, rho0, times, depth=6)).max() < rtol


def test_a_faulty_equation_warns_and_is_still_integrated():
    equation = lopsided(2)
    rho0 = np.diag([0.1, 0.2, 0.3, 0.4])
    times = [0.5]
    with pytest.warns(UserWarning) as caught:
        states = dqme.solve(equation, rho0, times, n_max=1).states
    np.testing.assert_allclose(states, dense_states(equation, rho0, times, 1), atol=1e-8)
    assert "the trace" in str(caught[0].message) and "Hermiticity" in str(caught[1].message)
    assert {warning.filename for warning in caught} == {__file__}


def test_a_lindblad_equation_needs_no_truncation():
    levels = dqme.Levels("s", 2)
    flip = levels.ketbra(0, 1)
    equation = dqme.Equation(
        -0.5j * dqme.commutator(flip + flip.dag(), rho) + dqme.dissipator(flip)
    )
    result = dqme.solve(equation, [1, 0], [80], observables={"flip": flip, "one": np.diag([0, 1])})
    np.testing.assert_allclose(result.states[0], np.array([[2, 1j], [-1j, 1]]) / 3, atol=1e-8)
    np.testing.assert_allclose(result.expect["flip"], [-1j / 3], atol=1e-8)
    assert result.expect["one"].dtype == float


def test_a_tiny_stiff_equation_takes_long_steps():
    equation = dqme.embed(S.x, []) + 1e8 * dqme.dissipator(S.z)
    result = dqme.solve(equation, UP, [0.3, 1], observables={"z": S.z})
    np.testing.assert_allclose(result.expect["z"], np.exp(-2e-8 * result.times), atol=1e-8, rtol=0)


def test_a_tiny_hopping():
    c0 = dqme.Fermion("c0")
    c1 = dqme.Fermion("c1")
    equation = dqme.embed(1e-10 * (c0.dag() * c1 + c1.dag() * c0), [])
    result = dqme.solve(equation, c0.n * (1 - c1.n), [np.pi / 2 * 1e10], observables={"n": c1.n})
    np.testing.assert_allclose(result.expect["n"], [1], atol=1e-9)


@pytest.mark.parametrize("unit", [1e13, 1e-13])
@pytest.mark.parametrize("drive", [0, 1])
def test_neither_the_unit_nor_the_scale_of_a_dissipaton_matters(unit, drive):
    def states(unit):
        hamiltonian = unit * (S.x + drive * sp.cos(unit * dqme.t) * S.z)
        raising = 0.3 * unit**2 * B.dag() * dqme.commutator(S.z, rho)
        rest = dqme.commutator(hamiltonian, rho) + B * dqme.commutator(S.z, rho) + raising
        equation = dqme.Equation(-1j * rest - unit * B.n * rho)
        return dqme.solve(equation, UP, np.array([1, 5]) / unit, depth=8).states

    np.testing.assert_allclose(states(unit), states(1.0), atol=1e-8)


@pytest.mark.parametrize("hamiltonian", [0 * S.z, S.z])
def test_a_stationary_state_stays(hamiltonian):
    result = dqme.solve(dqme.embed(hamiltonian, []), UP, [0, 1, 1e12])
    np.testing.assert_allclose(result.states, [np.diag([1, 0])] * 3)


def test_times_may_begin_after_the_start_and_be_many():
    equation = dqme.embed(S.x, [])
    times = np.linspace(1, 3, 9001)
    for start in (0, -2, 1):
        result = dqme.solve(equation, UP, times, observables={"z": S.z}, start=start)
        np.testing.assert_allclose(result.expect["z"], np.cos(2 * (times - start)), atol=1e-8)
    np.testing.assert_array_equal(dqme.solve(equation, UP, [0]).states, [np.diag([1, 0])])


def test_progress_adds_up_to_the_length_of_the_run(monkeypatch):
    amounts = []
    bar = "dqme.backends.common.running.progress"
    monkeypatch.setattr(bar, lambda total, _: amounts.append(total) or nullcontext(amounts.append))
    dqme.solve(EQUATION, UP, [5, 30], depth=4, start=2)
    assert amounts[0] == 28 == pytest.approx(sum(amounts[1:])) and len(amounts) > 2


def test_an_encoded_equation_brings_its_cutoff():
    result = dqme.solve(dqme.encode(EQUATION, n_max={B: 2}), UP, [1])
    np.testing.assert_allclose(
        result.states, dense_states(EQUATION, np.diag([1, 0]), [1], 2), atol=1e-8
    )
    assert result.n_max == {MODE.name: 2}


def test_auxiliary_operators_follow_the_closed_form():
    # With H = 0 and a commuting coupling, b^n rho is a power of one integral times the state.
    equation = dqme.Equation(
        -2 * B.n * rho
        - 1j * B * dqme.commutator(S.z, rho)
        - 0.3j * B.dag() * dqme.commutator(S.z, rho)
    )
    times = np.array([0.4, 1.5])
    wanted = {"one": B * rho, "two": B * B * rho * S.x}
    result = dqme.solve(
        equation, (1 + S.x) / 2, times, depth=10, auxiliaries=wanted, keep_final_state=True
    )
    field = -0.3j * (1 - np.exp(-2 * times))
    coherence = np.exp(-0.3 * (2 * times - 1 + np.exp(-2 * times))) / 2
    np.testing.assert_allclose(result.auxiliaries["one"][:, 0, 1], field * coherence, atol=1e-8)
    np.testing.assert_allclose(result.auxiliaries["two"][:, 0, 0], field**2 * coherence, atol=1e-8)
    final = result.final_state.auxiliary(wanted["two"])
    np.testing.assert_allclose(final, result.auxiliaries["two"][-1], atol=1e-12)


@pytest.mark.parametrize(
    "equation", [chain(0), fermionic_twin(0).equation], ids=["bosons", "fermions"]
)
def test_a_run_goes_on_from_its_final_state(equation):
    rho0 = np.eye(3 if len(equation.system_modes) == 1 else 4)[1]
    first = dqme.solve(equation, rho0, [1], depth=3, keep_final_state=True)
    second = dqme.solve(equation, first.final_state, [2], start=1)
    whole = dqme.solve(equation, rho0, [2], depth=3)
    np.testing.assert_allclose(second.states, whole.states, atol=1e-8)
    assert second.depth == 3


def test_a_final_state_moves_to_a_deeper_hierarchy_and_to_other_scales():
    first = dqme.solve(EQUATION, UP, [0.1], depth=6, keep_final_state=True).final_state
    expected = dqme.solve(EQUATION, UP, [3], depth=12).states
    for equation in (EQUATION, EQUATION.rescaled({B: 5j})):
        np.testing.assert_allclose(
            dqme.solve(equation, first, [2.9], depth=12).states, expected, atol=1e-7
        )


def test_applying_an_operator_to_a_state_gives_a_correlation_function():
    state = dqme.solve(dqme.embed(S.z, []), UP, [0], keep_final_state=True).final_state
    result = dqme.solve(state.equation, state.apply(S.x), [0.3], observables={"x": S.x})
    np.testing.assert_allclose(result.expect["x"], [np.exp(0.6j)], atol=1e-8)


def test_the_papers_hot_bath_warns_at_its_cutoff():
    model = dqme.models.spin_boson(temperature=5, terms=2)
    with pytest.warns(dqme.UnphysicalWarning, match="raise `n_max`") as caught:
        dqme.solve(model.equation, model.rho0, model.times, n_max=3)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("rate", [30, 30 + sp.cos(dqme.t)])
def test_divergence_ends_in_nan_and_a_warning(rate):
    equation = dqme.Equation(-rate * dqme.dissipator(S.minus))
    with pytest.warns(dqme.UnphysicalWarning):
        states = dqme.solve(equation, UP, [0, 1000]).states
    assert np.isfinite(states[0]).all() and np.isnan(states[1]).all()


def test_too_large_a_hierarchy_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr("dqme._support.memory.available_memory", lambda: 10**9)
    monkeypatch.delattr("dqme.compile.fock.FockBasis.links")
    with pytest.raises(ValueError, match=r"15,668,730 unknowns needs 2\.\d+ GB .* lower `depth`"):
        dqme.solve(chain(0, sites=7), np.eye(7)[0], [1], depth=8)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"equation": EQUATION.rhs}, TypeError, "`equation` must be an `Equation`"),
        ({"equation": EQUATION + sp.Symbol("g") * rho}, ValueError, "unbound: g"),
        ({"equation": dqme.encode(EQUATION, n_max=3), "n_max": 2}, ValueError, "that of the enc"),
        ({"rho0": np.eye(3) / 3}, ValueError, "size 2"),
        ({"rho0": S.z}, ValueError, "trace 1"),
        ({"times": [0, 2, 1]}, ValueError, "sorted, but has 1 after 2"),
        ({"times": [-1, 1]}, ValueError, "must not begin before"),
        ({"times": [0, np.nan]}, ValueError, "finite"),
        ({"times": []}, ValueError, "non-empty"),
        ({"times": 3.0}, ValueError, "list of"),
        ({"times": [1j]}, TypeError, "real numbers"),
        ({"depth": 2.5}, TypeError, "whole number"),
        ({"depth": -1}, ValueError, "at least 0"),
        ({"rtol": 0}, ValueError, "`rtol` must be at least"),
        ({"tol": 1e-3}, ValueError, "without `n_max`"),
        ({"start": "0"}, TypeError, "`start` must be a real number"),
        ({"observables": {"x": dqme.Spin("other").x}}, ValueError, "unknown mode"),
        ({"auxiliaries": {"deep": B * B * B * rho}}, ValueError, "is cut off"),
        ({"auxiliaries": [B * rho]}, TypeError, "dict"),
        ({"checkpoint": "no/such/folder/run.npz"}, ValueError, "does not exist"),
    ],
)
def test_refusals(change, error, message):
    arguments = {"equation": EQUATION, "rho0": UP, "times": [0, 1], "depth": 2}
    with pytest.raises(error, match=message):
        dqme.solve(**arguments | change)


def test_a_state_of_other_modes_is_refused():
    state = dqme.solve(dqme.embed(S.z, []), UP, [0], keep_final_state=True).final_state
    with pytest.raises(ValueError, match="only one has BosonDissipaton"):
        dqme.solve(EQUATION, state, [1], depth=2)
