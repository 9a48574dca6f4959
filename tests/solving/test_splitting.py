"""Splitting a job does not change its answer."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import BosonBath, correlation, embed, rho, solve, spectrum, steady_state

s = dqme.Spin("s")
c = dqme.Fermion("c")
d = dqme.Fermion("d")
UP = (1 + s.z) / 2
X = {"x": s.x}
Z = {"z": s.z}
DEPHASING = embed(0 * s.z, BosonBath(s.z / 2, [1], [0.01]))
ECHO = 0.448073  # exp(−(2γt − 3 + 4e^(−γt) − e^(−2γt))/γ²), with γ = 0.01 and t = 5


def final_state(*arguments, **options):
    return solve(*arguments, keep_final_state=True, **options).final_state


def flipped(equation=DEPHASING, **options):
    state = final_state(equation, (1 + s.x) / 2, [5], observables=X, **options)
    return state.apply(s.x * rho * s.x)


@pytest.mark.parametrize(
    "handed_on", [lambda state: state, lambda state: pickle.loads(pickle.dumps(state))]
)
def test_a_spin_echo(handed_on):
    result = solve(DEPHASING, handed_on(flipped()), [5], observables=X)
    assert result.expect["x"] == pytest.approx(ECHO, rel=1e-3)


def test_a_steady_state_that_was_found_for_another_observable():
    equation = embed(s.x / 2, BosonBath(s.z, [4 - 1j], [0.5]))
    steady = steady_state(equation, observables=Z)
    values = correlation(equation, s.x, s.x, [0.5], rho0=steady)
    assert values[0] == pytest.approx(-0.1164 + 0.0696j, abs=2e-4)
    omega = [-2, 0.5, 3]
    expected = spectrum(equation, s.x, omega, depth=60)
    values = spectrum(equation, s.x, omega, rho0=steady)
    np.testing.assert_allclose(values, expected, atol=1e-3 * expected.max())


def test_an_excited_state_that_has_relaxed_with_its_bath():
    bath = BosonBath(s.plus * s.minus, [4 - 1j], [0.5])
    equation = embed(0 * s.z, bath)
    state = final_state(equation, UP, [40])
    emission = correlation(equation, s.plus, s.minus, [1], rho0=state)
    assert emission[0] == pytest.approx(-0.165 + 0.076j, abs=1e-3)
    quench = solve(embed(s.x, bath), state, [1], observables=Z)
    assert quench.expect["z"] == pytest.approx(0.558238, rel=1e-3)
    again = solve(quench.equation, state, [1], observables=Z, **quench.settings)
    np.testing.assert_array_equal(again.expect["z"], quench.expect["z"])


def test_a_state_from_too_low_a_depth_is_made_again_by_a_search():
    state = final_state(DEPHASING, (1 + s.x) / 2, [0.5], depth=1)
    result = solve(DEPHASING, state, [0.5], observables=X, tol=1e-4)
    assert result.expect["x"] == pytest.approx(np.exp(-(0.01 - 1 + np.exp(-0.01)) / 1e-4), rel=1e-4)


def test_a_train_of_pulses_on_a_fitted_bath():
    density = dqme.Ohmic(0.2, 2)
    equation = embed(0 * s.z, BosonBath.from_spectral_density(density, s.z / 2, 1))
    state = (1 + s.x) / 2
    for _ in range(3):
        state = final_state(equation, state, [1], observables=X).apply(s.x * rho * s.x)
    result = solve(equation, state, [1], observables=X)

    omega = np.linspace(1e-6, 60, 60_001)
    edges = np.exp(1j * np.outer(np.arange(5), omega))
    response = abs([1, -1, 1, -1] @ np.diff(edges, axis=0) / omega) ** 2
    exponent = np.trapezoid(density(omega) / np.tanh(omega / 2) * response, omega) / (2 * np.pi)
    assert result.expect["x"] == pytest.approx(np.exp(-exponent), rel=1e-3)


def random_job(seed, kind):
    """Return the Hamiltonians before and after, baths, a state, a kick and an observable."""
    rng = np.random.default_rng(seed)

    def matrix():
        return rng.normal(size=8).view(complex).reshape(2, 2) / 2

    if kind == "bosons":
        h1, h2, q = (s.operator(m + m.conj().T) / 2 for m in (matrix(), matrix(), matrix()))
        density = dqme.Drude(rng.uniform(0.05, 0.2), rng.uniform(0.5, 2))
        bath = BosonBath.from_spectral_density(density, q, rng.uniform(1, 2))
        kick = s.operator(matrix()) * rho * s.operator(matrix())
        return h1, h2, bath, UP, kick, s.operator(matrix())
    h1, h2 = (
        m[0, 0].real * c.n + m[1, 1].real * c.n * d.n + m[0, 1] * c.dag() * d
        for m in (matrix(), matrix())
    )
    density = dqme.Lorentzian(rng.uniform(0.1, 0.3), rng.uniform(1, 3))
    lead = dqme.FermionBath.from_spectral_density(density, c, rng.uniform(1, 2), mu=rng.normal())
    a, b = matrix()[0]
    kick, observable = [(a * c.dag() + b * d.dag(), c), (a * c.n + b * c.dag() * d, d.n)][seed % 2]
    return h1 + h1.dag(), h2 + h2.dag(), lead, c.n * (1 - d.n), kick, observable


@pytest.mark.parametrize("kind", ["bosons", "fermions"])
@pytest.mark.parametrize(
    ("method", "seed"),
    [("sparse", 0)]
    + [pytest.param("sparse", seed, marks=pytest.mark.slow) for seed in range(1, 5)]
    + [pytest.param("mps", seed, marks=pytest.mark.slow) for seed in range(2)],
)
def test_a_job_that_is_split_at_a_random_time_equals_the_whole(kind, method, seed):
    before, after, bath, rho0, kick, observable = random_job(seed, kind)
    split = np.random.default_rng(seed).uniform(0.3, 2)
    delays = np.array([0.4, 1.1])
    options = {"tol": 3e-3, "method": method}
    # The first job watches the trace, for which it needs nothing of the baths.
    state = final_state(embed(before, bath), rho0, [split], observables={"1": 1}, **options)
    found = solve(embed(after, bath), state.apply(kick), delays, observables={"a": observable})
    assert found.method == method

    switched = embed(before + sp.Heaviside(dqme.t - split) * (after - before), bath)
    whole = correlation(switched, observable, [rho, kick], [split, delays], rho0=rho0, tol=1e-3)
    np.testing.assert_allclose(found.expect["a"], whole, atol=4e-3 * abs(whole).max())


@pytest.mark.slow
def test_a_periodic_state_is_made_again():
    equation = embed(sp.cos(2 * dqme.t) * s.x + s.z / 2, BosonBath(s.z, [0.5 - 0.2j], [1]))
    coarse = steady_state(equation, period=np.pi, observables={"1": 1})
    fine = steady_state(equation, period=np.pi, depth=14)
    found, expected = (solve(equation, each, [1], observables=X) for each in (coarse, fine))
    assert found.expect["x"] == pytest.approx(expected.expect["x"], rel=1e-3)


def test_a_bath_that_is_uncoupled_later_or_added_later():
    bath = BosonBath(s.z, [0.8 - 0.3j], [0.5])
    state = final_state(embed(s.x, bath), UP, [2], observables={"1": 1})
    later = embed(s.z, [bath.with_coupling(0 * s.z), BosonBath(s.x, [0.1], [1])])
    result = solve(later, state, [1], observables=X)
    reduced = solve(embed(s.x, bath), UP, [2], depth=25).states[0]
    expected = solve(embed(s.z, later.baths[1]), reduced, [1], observables=X, depth=10)
    assert result.expect["x"] == pytest.approx(expected.expect["x"], rel=1e-3)


def test_the_inputs_of_an_earlier_job_may_change_afterwards():
    equation = embed(s.x, BosonBath(s.z, [0.3 - 0.1j], [1]))
    rho0 = np.array([1.0, 0.0])
    kick = np.array([[0, 1], [1, 0]])
    state = final_state(equation, rho0, [1]).apply(kick)
    expected = solve(equation, state, [1]).states
    rho0[:] = 0, 1
    kick[:] = np.eye(2)
    np.testing.assert_array_equal(solve(equation, state, [1]).states, expected)


def test_short_runs_in_a_loop_are_made_again_as_one():
    equation = embed(s.x, BosonBath(s.z, [0.3 - 0.1j], [1]))
    state = UP
    for _ in range(5):
        state = final_state(equation, state, [0.4], depth=1)
    stepped = solve(equation, state, [0], depth=8, remake=True)
    np.testing.assert_allclose(stepped.states, solve(equation, UP, [2], depth=8).states, atol=1e-8)
    assert len(dqme.compile.history.history_of(state).steps) == 1


def changed_in_place(state):
    state.values[:] *= 2
    return state


@pytest.mark.parametrize(
    "doubled", [changed_in_place, lambda state: replace(state, values=2 * state.values)]
)
def test_a_state_that_was_changed_by_hand_is_not_mistaken_for_its_job(doubled):
    equation = embed(s.x, BosonBath(s.z, [0.1], [1]))
    state = doubled(final_state(equation, UP, [1], depth=8))
    assert solve(equation, state, [1], tol=1e-3).states[0].trace() == pytest.approx(2)
    with pytest.raises(ValueError, match="`remake` needs"):
        solve(equation, state, [1], remake=True)


def test_a_drive_that_has_changed_since_is_not_run_again():
    height = [1.0]
    bath = BosonBath(s.z, [0.1], [1])
    driven = embed(dqme.drive(lambda time: height[0] * np.cos(time)) * s.x, bath)
    state = final_state(driven, UP, [1], depth=8)
    height[0] = 2.0
    result = solve(embed(s.x, bath), state, [0], tol=1e-3)
    np.testing.assert_allclose(result.states[0], state.auxiliary(), atol=1e-12)


def test_a_state_can_be_pickled_though_an_earlier_job_cannot():
    bath = BosonBath(s.z, [0.1], [1])
    driven = embed(dqme.drive(lambda time: np.cos(time)) * s.x, bath)
    state = final_state(driven, UP, [1], depth=8)
    state = final_state(embed(s.x, bath), state, [0.5], start=0)
    loaded = pickle.loads(pickle.dumps(state))
    found, expected = (solve(state.equation, each, [1], tol=1e-3) for each in (loaded, state))
    np.testing.assert_allclose(found.states, expected.states, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"depth": 3}, {"depth": 9}, {"bond_dim": 4, "n_max": 5}])
def test_the_error_of_a_state_that_is_not_made_again_is_in_the_error_bar(options):
    bath = BosonBath(s.plus * s.minus, [4 - 1j], [0.5])
    state = final_state(embed(0 * s.z, bath), UP, [40], **options)
    with pytest.warns(UserWarning, match="`rho0`"):
        result = solve(embed(s.x, bath), state, [1], observables=Z, tol=1e-3, remake=False)
    assert abs(result.expect["z"] - 0.558238) < result.errors["z"]


def test_a_state_that_holds_enough_needs_no_remaking():
    equation = embed(s.x, BosonBath(s.z, [0.3 - 0.1j], [1]))
    state = final_state(equation, UP, [1], depth=8)
    result = solve(equation, state, [1], observables=Z, tol=1e-3, remake=False)
    exact = solve(equation, UP, [2], observables=Z, depth=16).expect["z"]
    assert abs(result.expect["z"] - exact) < result.errors["z"] < 1e-3
    assert result.settings["remake"] is False
