import numpy as np
import pytest
import sympy as sp

from dqme import embed, encode, t
from dqme.backends.circuits import (
    amplify,
    choose_step,
    dilated_trotter,
    extrapolate,
    lcu_trotter,
    simulate,
)
from tests.backends.circuits.programs import OBSERVABLES, RHO0, S, exact_states, small_model


def error(result):
    return abs(result.states - exact_states(result.times)).max()


@pytest.mark.parametrize(
    ("build", "runs", "order"),
    [
        (lcu_trotter, 1, 1),
        (lcu_trotter, 2, 2),
        (lcu_trotter, 3, 3),
        (dilated_trotter, 1, 2),
        (dilated_trotter, 2, 4),
        (dilated_trotter, 3, 6),
    ],
)
def test_each_run_of_an_extrapolation_gains_an_order(build, runs, order):
    errors = []
    for steps in (20, 40) if build is lcu_trotter else (4, 8):
        options = {"epsilon": steps**-0.5} if build is lcu_trotter else {}
        program = build(small_model(), RHO0, dt=1 / steps, steps=steps, **options)
        errors.append(error(simulate(program) if runs == 1 else extrapolate(program, runs=runs)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


def test_extrapolation_in_epsilon_alone():
    def program(epsilon):
        return lcu_trotter(small_model(), RHO0, dt=0.05, steps=20, epsilon=epsilon)

    limit = simulate(program(1e-5)).states
    for run, order in ((simulate, 2), (lambda p: extrapolate(p, over="epsilon"), 4)):
        coarse, fine = (abs(run(program(epsilon)).states - limit).max() for epsilon in (0.2, 0.1))
        assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_the_stated_error_covers_the_true_one():
    program = lcu_trotter(small_model(), RHO0, dt=0.05, steps=20)
    result = extrapolate(program, observables=OBSERVABLES, over="dt", times=[1])
    missed = abs(result.expect["coherence"][0] - exact_states([1])[0, 1, 0])
    assert missed < abs(result.errors["coherence"][0]) < error(simulate(program))


def test_sampled_runs_add_their_errors():
    program = dilated_trotter(small_model(), RHO0, dt=0.5, steps=1)
    options = {"observables": {"z": S.z}, "shots": 4000, "seed": 1}
    result = extrapolate(program, **options)
    single = simulate(program, **options)
    exact = np.diff(np.diag(exact_states([0.5])[0]))[0].real
    assert abs(result.expect["z"][0] + exact) < 4 * result.errors["z"][0]
    assert result.errors["z"][0] > 1.2 * single.errors["z"][0]
    assert result.shots == 2 * single.shots


@pytest.mark.parametrize("build", [lcu_trotter, dilated_trotter])
@pytest.mark.parametrize(("steps", "tol"), [(2, 2e-4), (400, 1e-2)])
def test_a_chosen_step_meets_the_tolerance_without_waste(build, steps, tol):
    program = choose_step(build(small_model(), RHO0, dt=1 / steps, steps=steps), tol=tol)
    assert program.dt * program.steps == pytest.approx(1)
    assert tol / 4 < error(simulate(program)) < tol


def test_refusals():
    program = dilated_trotter(small_model(), RHO0, dt=0.1, steps=2)
    with pytest.raises(ValueError, match="`over` must"):
        extrapolate(program, over="epsilon")
    with pytest.raises(ValueError, match="`runs` must be at least 2"):
        extrapolate(program, runs=1)
    with pytest.raises(ValueError, match="amplified"):
        extrapolate(amplify(program))
    with pytest.raises(ValueError, match="out of reach"):
        choose_step(program, tol=1e-20)
    with pytest.raises(ValueError, match="`runs` must be at most"):
        extrapolate(program, runs=40)
    with pytest.raises(ValueError, match="`seed` must be at least 0"):
        extrapolate(program, seed=-1)


def test_a_first_guess_of_whole_periods_does_not_pass_for_converged():
    guess = dilated_trotter(encode(embed(S.x + S.z)), [1, 0], dt=2 * np.pi, steps=1)
    result = simulate(choose_step(guess, tol=1e-2), observables={"z": S.z})
    expected = np.cos(np.sqrt(2) * result.times) ** 2
    np.testing.assert_allclose(result.expect["z"], expected, atol=2e-2)


def test_a_pulse_between_the_first_steps_is_not_missed():
    pulse = 8 * sp.exp(-100 * (t - 5) ** 2)
    guess = dilated_trotter(encode(embed(pulse * S.x)), [1, 0], dt=2.5, steps=4)
    result = simulate(choose_step(guess, tol=1e-2), observables={"z": S.z})
    assert result.expect["z"][-1] == pytest.approx(np.cos(1.6 * np.sqrt(np.pi)), abs=2e-2)
