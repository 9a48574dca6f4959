import itertools
import re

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
        result = dqme.solve(chain(0, sites=7), np.eye(7)[0], [0.5], tol=1e-13, method="sparse")
    assert caught[0].filename == __file__ and result.depth >= 2


def test_a_search_shows_its_present_error_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr("tqdm.tqdm.monitor_interval", 0)
    monkeypatch.setattr("tqdm.std.time", itertools.count().__next__)  # a clock that runs fast
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    s, bath = spin_bath(0.1, 2.0)
    dqme.solve(dqme.embed(s.x, bath), [1, 0], TIMES, tol=1e-6)
    assert re.search(r"tol=1e-06: \d+ unknowns, error \d\.\de-0\d", capsys.readouterr().err)


def test_a_current_at_equilibrium_is_zero_without_a_warning():
    c = dqme.Fermion("c")
    leads = [
        dqme.FermionBath.from_spectral_density(dqme.Lorentzian(*band), c, 0.5, mu=0.1)
        for band in ((0.1, 2), (0.05, 5))
    ]
    steady = dqme.steady_state(dqme.embed(0.3 * c.n, leads), observables={"I": leads[0].current})
    assert abs(steady.expect["I"]) <= 3 * steady.errors["I"] < 1e-7


def test_a_current_starts_at_zero_although_its_lead_has_a_terminator():
    c = dqme.Fermion("c")
    lead = dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.1, 100), c, 0.5)
    result = dqme.solve(dqme.embed(c.n, lead), c.n, TIMES, observables={"I": lead.current}, depth=2)
    assert result.equation.baths[0].white_terms
    assert result.expect["I"][0] == 0 and result.expect["I"][1] < -0.1
