import numpy as np
import pytest
import sympy as sp

from dqme.algebra import t
from dqme.backends.circuits import amplify, dilated_trotter, lcu_trotter, simulate
from tests.backends.circuits.programs import HAMILTONIAN, RHO0, S, small_model


@pytest.mark.parametrize("steps", [1, 3, 4])
@pytest.mark.parametrize("rounds", [0, 2])
def test_success_follows_grovers_law_and_the_state_stays(steps, rounds):
    driven = small_model(HAMILTONIAN + sp.sin(4 * t) * S.x)
    program = lcu_trotter(driven, RHO0, dt=0.1, steps=steps, epsilon=0.6)
    amplified = amplify(program, rounds=rounds)
    before = simulate(program)
    after = simulate(amplified)
    np.testing.assert_allclose(after.states, before.states[-1:], atol=1e-11)
    angle = np.arcsin(10 ** (before.log10_success / 2))
    assert 10**after.log10_success == pytest.approx(np.sin((2 * rounds + 1) * angle) ** 2)
    assert amplified.resources().log10_success == pytest.approx(after.log10_success)


def test_the_best_number_of_rounds_nearly_always_succeeds():
    program = dilated_trotter(small_model(), RHO0, dt=1, steps=20)
    options = {"observables": {"z": S.z}}
    before = simulate(program, **options)
    after = simulate(amplify(program), shots=2000, seed=1, **options)
    assert 10**before.log10_success < 0.3
    assert 10**after.log10_success > 0.7
    assert abs(after.expect["z"][0] - before.expect["z"][-1]) < 4 * after.errors["z"][0] < 0.4


def test_the_counter_is_logarithmic_in_the_steps():
    program = lcu_trotter(small_model(), RHO0, dt=1e-9, steps=10**9)
    assert amplify(program, rounds=3).resources().ancillas == 1 + 30 + 1


def test_refusals():
    program = lcu_trotter(small_model(), RHO0, dt=0.1, steps=100)
    with pytest.raises(ValueError, match=r"million rounds.*dilated_trotter"):
        amplify(program)
    with pytest.raises(ValueError, match="`rounds` must be at least 0"):
        amplify(program, rounds=-1)
    with pytest.raises(ValueError, match="last time alone"):
        simulate(amplify(program, rounds=1), times=[0.1])
