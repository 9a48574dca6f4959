"""Steady states of fermions without interactions, from two tiers."""

import numpy as np
import pytest

import dqme

C = dqme.Fermion("c")
QUADRATIC = 0.3 * C[0].n + (0.4 + 0.2j) * C[0].dag() * C[1] + (0.1 - 0.3j) * C[0] * C[1]


def equation(interaction):
    leads = [
        dqme.FermionBath(C[0], [0.1], [1 - 0.5j], [0.3], [1 + 0.5j]),
        dqme.FermionBath(C[1] + 0.5j * C[0], [0.4], [0.7], [0.05], [0.7]),
    ]
    hamiltonian = QUADRATIC + QUADRATIC.dag() + interaction * C[0].n * C[1].n
    return dqme.embed(hamiltonian, leads) + 0.2 * dqme.dissipator(C[1]), leads[0].current


@pytest.mark.parametrize("interaction", [0, 1])
def test_the_search_gives_the_state_of_the_whole_hierarchy(interaction):
    junction, current = equation(interaction)
    whole = dqme.steady_state(junction, observables={"I": current}, depth=4)
    found = dqme.steady_state(junction, observables={"I": current}, tol=1e-6)
    assert (found.settings["depth"] == 2) == (interaction == 0)
    assert found.expect["I"] == pytest.approx(whole.expect["I"], rel=1e-6)
    np.testing.assert_allclose(found.state, whole.state, atol=1e-6)
    np.testing.assert_allclose(dqme.steady_state(junction, tol=1e-6).state, whole.state, atol=1e-6)


def test_a_product_of_four_operators_and_a_later_run_get_the_depth_that_they_need():
    junction, current = equation(0)
    double = {"nn": C[0].n * C[1].n}
    whole = dqme.steady_state(junction, observables=double, depth=4)
    found = dqme.steady_state(junction, observables=double, tol=1e-6)
    assert found.expect == pytest.approx(whole.expect, rel=1e-6)

    shallow = dqme.steady_state(junction, observables={"I": current}, tol=1e-6)
    quenched = equation(2)[0]
    later, exact = (
        dqme.solve(quenched, state, [2], observables=double, **options).expect["nn"]
        for state, options in [(shallow, {"tol": 1e-5}), (whole, {"depth": 4})]
    )
    assert later == pytest.approx(exact, rel=1e-4)
