"""Saved states know their time, results their settings, and every run its time limit."""

import copy
import pickle

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import correlation, dissipator, embed, solve, spectrum, steady_state, t

s = dqme.Spin("s")
PULSED = embed(1.5 * sp.exp(-((t - 2) ** 2)) * s.x) + 0.4 * dissipator(s.minus)
DAMPED = embed(s.z + 0.3 * s.x, dqme.BosonBath(s.x, [0.2 - 0.05j], [1]))


def test_a_state_saved_under_a_drive_goes_on_from_its_time():
    state = solve(PULSED, [0, 1], [2], keep_final_state=True).final_state
    assert state.time == 2
    z = solve(PULSED, state, [3], observables={"z": s.z}).expect["z"]
    assert z == pytest.approx(-0.0968, abs=1e-4)
    values = correlation(PULSED, s.plus, s.minus, [0, 1, 2, 3], rho0=state)
    np.testing.assert_allclose(values, [0.7947, 0.2773, 0.1523, 0.1238], atol=1e-4)
    with pytest.raises(ValueError, match=r"`start=2.0`.*`start=0`"):
        solve(PULSED, state, [1, 3])
    again = solve(PULSED, state, [3], start=0).states
    np.testing.assert_allclose(again, solve(PULSED, state.auxiliary(), [3]).states, atol=1e-8)


def test_a_clock_that_is_in_doubt_draws_a_warning():
    relaxed = solve(embed(s.z) + dissipator(s.minus), [1, 0], [1], keep_final_state=True)
    solve(PULSED, relaxed.final_state, [0, 3])
    with pytest.warns(UserWarning, match="saved at t = 1, but is taken as the state at 0"):
        solve(PULSED, relaxed.final_state, [1, 3])


def test_without_a_truncation_the_default_tolerance_holds_and_the_run_can_be_repeated(tmp_path):
    options = {"observables": {"z": s.z}}
    result = solve(DAMPED, [1, 0], [1, 5], **options)
    exact = solve(DAMPED, [1, 0], [1, 5], depth=20, **options)
    assert abs(result.expect["z"] - exact.expect["z"]).max() < 1e-3 > result.errors["z"].max()
    result.save(tmp_path / "run")
    settings = dqme.Result.load(tmp_path / "run").settings
    again = solve(result.equation, [1, 0], [1, 5], **options, **settings)
    np.testing.assert_array_equal(again.states, result.states)
    steady = steady_state(DAMPED, **options)
    assert steady_state(steady.equation, **options, **steady.settings).expect == steady.expect


@pytest.mark.parametrize(
    "verb",
    [
        lambda equation, **options: correlation(equation, s.x, s.z, [0, 1, 4], **options),
        lambda equation, **options: spectrum(equation, s.x, [[-2, 0], [1, 2]], **options),
        lambda equation, **options: dqme.dynamical_map(equation, [1, 4], **options),
    ],
)
def test_arrays_meet_a_tolerance_and_say_how(verb):
    values = verb(DAMPED, tol=1e-4)
    exact = verb(DAMPED, depth=16)
    assert abs(values - exact).max() < 1e-4 * abs(exact).max() > values.errors.max()
    assert values.errors.shape == values.shape and exact.errors is None
    np.testing.assert_array_equal(verb(values.equation, **values.settings), values)
    assert type(2 * values) is np.ndarray and np.isscalar(values.max())
    for same in (
        values.copy(),
        values.real,
        copy.deepcopy(values),
        pickle.loads(pickle.dumps(values)),
    ):
        np.testing.assert_array_equal(same.errors, values.errors)
        assert same.settings == values.settings and same.equation == values.equation
    for pick in (lambda a: a[1:], lambda a: a.T, lambda a: a.reshape(-1)[[1, 0]]):
        np.testing.assert_array_equal(pick(values), pick(np.asarray(values)))
        np.testing.assert_array_equal(pick(values).errors, pick(values.errors))


def test_a_state_from_a_search_brings_its_tolerance_and_not_its_truncation():
    strong = embed(s.z, dqme.BosonBath(s.x, [1 - 0.3j], [0.5]))
    options = {"observables": {"z": s.z}}
    early = solve(strong, [1, 0], [0.05], tol=1e-4, keep_final_state=True, **options)
    late = solve(strong, early.final_state, [5], start=0.05, **options)
    exact = solve(strong, [1, 0], [5], depth=40, **options).expect["z"]
    assert late.depth > early.depth and late.expect["z"] == pytest.approx(exact, rel=2e-4)


def test_a_sparse_state_goes_on_as_a_tensor_train():
    state = solve(DAMPED, [1, 0], [1], n_max=6, depth=6, keep_final_state=True).final_state
    train = solve(DAMPED, state, [0.2], rank=8, rtol=1e-6)
    assert train.settings == {"method": "mps", "n_max": 6, "rank": 8, "rtol": 1e-6}
    np.testing.assert_allclose(train.states, solve(DAMPED, state, [0.2]).states, atol=1e-4)


def test_a_tolerance_does_not_depend_on_the_unit_of_an_operator():
    for verb in (
        lambda unit: correlation(DAMPED, s.x, unit * s.x, [2, 5], rho0=[1, 0], tol=1e-5),
        lambda unit: solve(DAMPED, unit * s.plus, [2, 5], tol=1e-5).states,
    ):
        for unit in (1e-29, 1e12):
            np.testing.assert_allclose(verb(unit) / unit, verb(1), atol=1e-7)


def test_a_depth_for_each_dissipaton_reads_as_its_largest_and_is_saved_whole(tmp_path):
    equation = embed(s.x, dqme.BosonBath(s.z, [0.2, 0.01], [1, 9]))
    result = solve(equation, [1, 0], [1], depth={"b_0": 4, "b_1": 1.5})
    result.save(tmp_path / "run")
    for found in (result, dqme.Result.load(tmp_path / "run")):
        assert (found.depth, found.settings["depth"]) == (4, {"b_0": 4, "b_1": 1.5})
        assert "depth≤4" in repr(found)


def test_a_time_limit_stops_a_run_and_its_checkpoint_goes_on(tmp_path):
    arguments = (DAMPED, [1, 0], [10, 200])
    options = {"depth": 6, "checkpoint": tmp_path / "run"}
    with pytest.raises(TimeoutError, match="`time_limit`"):
        solve(*arguments, time_limit=1e-9, **options)
    assert options["checkpoint"].exists()
    resumed = solve(*arguments, **options)
    np.testing.assert_allclose(resumed.states, solve(*arguments, depth=6).states, atol=1e-8)
    assert solve(*arguments, keep_final_state=True, **options).final_state.time == 200


def test_a_checkpoint_notices_a_python_drive_that_changed_for_an_instant(tmp_path):
    def run(height):
        field = dqme.drive(lambda time: np.cos(time) + height * (abs(time - 0.7001) < 1e-5))
        return solve(embed(s.z + field * s.x), [1, 0], [1], checkpoint=tmp_path / "run").states

    np.testing.assert_array_equal(run(0.0), run(0.0))
    with pytest.raises(ValueError, match="another `equation`"):
        run(100.0)


def test_a_checkpoint_does_not_mind_the_order_of_the_terms(tmp_path):
    terms = [dissipator(s.minus), -1j * dqme.commutator(sp.cos(t) * s.x + s.z, dqme.rho)]
    first, second = (
        solve(dqme.Equation(a + b), [1, 0], [1], checkpoint=tmp_path / "run").states
        for a, b in (terms, terms[::-1])
    )
    np.testing.assert_array_equal(first, second)


def test_a_spectrum_after_a_quench_may_be_negative():
    before, after = (embed(h) + 0.2 * dissipator(s.minus) for h in (s.z, s.x + s.z))
    values = spectrum(after, s.ketbra(1, 1), np.linspace(-4, 4, 81), rho0=steady_state(before))
    assert values.min() < -0.05 * values.max()


@pytest.mark.parametrize(
    "verb",
    [
        lambda eq, a, tol: steady_state(eq, observables={"n": a.n}, tol=tol).expect["n"],
        lambda eq, a, tol: solve(eq, a.ketbra(0, 0), [90], observables={"n": a.n}, tol=tol).expect[
            "n"
        ],
        lambda eq, a, tol: correlation(
            eq, a.n, [dqme.rho, a.n], [90, 0], rho0=a.ketbra(0, 0), tol=tol
        ),
        lambda eq, a, tol: spectrum(eq, a, -1.0, tol=tol),
    ],
)
def test_a_top_level_that_spoils_the_tolerance_draws_a_warning(verb):
    def value(n_max):
        a = dqme.Boson("a", n_max)
        return verb(embed(a.n) + 0.3 * dissipator(a) + 0.1 * dissipator(a.dag()), a, 1e-3)

    with pytest.warns(UserWarning, match="top level"):
        cut = value(7)  # its top level holds only 3e-4
    assert abs(cut / value(13) - 1) > 1e-3
