import numpy as np
import pytest

import dqme
from tests.backends.sparse.equations import chain, spin_bath

TIMES = np.linspace(0, 6, 13)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize(("strength", "gamma"), [(0.1, 2.0), (1.5, 0.7)])
def test_pure_dephasing_meets_the_tolerance_and_its_estimate(tol, strength, gamma):
    s, bath = spin_bath(strength, gamma)
    observables = {"x": 1e-9 * s.x, "always zero": s.z}
    result = dqme.solve(
        dqme.embed(0 * s.z, [bath]), (1 + s.x) / 2, TIMES, observables=observables, tol=tol
    )
    exact = np.exp(-4 * strength * (gamma * TIMES - 1 + np.exp(-gamma * TIMES)) / gamma**2)
    error = abs(result.expect["x"] * 1e9 - exact).max()
    assert error <= 1e9 * result.errors["x"].max() <= tol
    assert result.depth < 40 and "estimated" in result.note


def test_without_observables_the_states_settle():
    model = dqme.models.spin_boson(temperature=5, terms=2)  # its shallow hierarchies blow up
    result = dqme.solve(model.equation, model.rho0, TIMES, tol=1e-4)
    deep = dqme.solve(model.equation, model.rho0, TIMES, depth=30)
    np.testing.assert_allclose(result.states, deep.states, atol=1e-4)


def test_a_whole_fermionic_hierarchy_has_no_error():
    c = dqme.Fermion("c")
    equation = dqme.embed(0.3 * c.n, [bath := dqme.FermionBath(c, [0.4], [1], [0.2], [1])])
    result = dqme.solve(equation, c.n, TIMES, observables={"I": bath.current}, tol=1e-9)
    assert result.depth == 2 and not result.errors["I"].any()


def test_running_out_of_memory_gives_the_last_result_and_a_warning(monkeypatch):
    monkeypatch.setattr("dqme._support.memory.available_memory", lambda: 0)
    with pytest.warns(UserWarning, match=r"`tol=1e-13` is not met: at depth \d") as caught:
        result = dqme.solve(chain(0, sites=7), np.eye(7)[0], [0.5], tol=1e-13)
    assert caught[0].filename == __file__ and result.depth >= 2
