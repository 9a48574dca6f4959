import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import Boson, BosonBath, Fermion, FermionBath, Spin, dissipator, embed, physical_model, t

s = Spin("s")
c = Fermion("c")
UP = s.ketbra(0, 0)
TIMES = np.linspace(0, 4, 5)


def solved(model, rho0, observable):
    start = model.initial_state(rho0)
    return dqme.solve(model.equation, start, TIMES, observables={"x": observable}).expect["x"]


def test_a_lorentzian_is_one_pseudomode():
    model = physical_model(embed(s.x, BosonBath(s.z, [0.09], [0.5 + 2j])), 4, n_max=3)
    a = Boson("a_0", 3)
    wanted = embed(s.x + 2 * a.n + 0.3 * s.z * (a + a.dag())) + dissipator(a)
    assert max(map(abs, (model.equation.rhs - wanted.rhs).terms.values())) < 1e-4
    assert model.distance == 0
    assert "1 pseudomode with n_max 3" in repr(model)
    assert "a_0" in str(model.equation)


def test_the_lindblad_equation_follows_a_lead_and_keeps_other_terms():
    lead = FermionBath.from_spectral_density(
        dqme.Lorentzian(0.3, 1), c, 0.5, mu=0.4, terms=2, tol=1
    )
    equation = embed(0.2 * c.n, lead) + 0.1 * dissipator(c)
    model = physical_model(equation, 4, tol=1e-3)
    wanted = dqme.solve(equation, [0, 1], TIMES, observables={"x": c.n}).expect["x"]
    assert not model.equation.dissipatons
    assert abs(solved(model, [0, 1], c.n) - wanted).max() < 1e-3


@pytest.mark.parametrize("unit", [1e-13, 1e14])
def test_the_choice_does_not_depend_on_the_unit_of_energy(unit):
    def chosen(x):
        bath = BosonBath(s.z, [0.2 * x**2, 0.05 * x**2], [(0.5 + 1j) * x, (0.7 - 1j) * x])
        return physical_model(embed(x * s.x, bath), 5 / x, dt=0.2 / x)

    first = chosen(1.0)
    second = chosen(unit)
    assert first.modes == second.modes
    assert first.error == pytest.approx(second.error, rel=1e-2)


def test_exponents_with_a_negative_spectrum_get_the_nearest_physical_bath():
    equation = embed(s.z, BosonBath(s.x, [0.05 - 0.04j], [1]))  # S(−2) = −0.012
    with pytest.warns(UserWarning, match="misses tol=0.01.*nearest physical bath.*distance"):
        model = physical_model(equation, 4)
    assert model.distance > 0.012 * 4 / 2  # half the probability that the negative rate would give
    omega = np.linspace(-30, 30, 601)
    assert model.baths[0].fit.oscillators.exponentials.spectrum(omega).real.min() >= 0


def test_modes_and_cutoffs_can_be_fixed():
    r = Spin("a_r")
    baths = [BosonBath(q, [0.02, 0.01], [1 + 1j, 2]) for q in (s.z, r.z)]
    equation = embed(s.x + r.x, baths)
    model = physical_model(equation, 2, modes=[2, 1], n_max={"aa_0": 4, "aa_2": 1})
    assert [a.name for a in model.modes] == ["aa_0", "aa_1", "aa_2"]
    assert [model.modes[k].mode.size for k in (0, 2)] == [8, 2]


def test_a_cutoff_that_fails_is_warned_of():
    with pytest.warns(UserWarning, match="raise `modes` and `n_max`"):
        physical_model(embed(s.x, BosonBath(s.z, [1], [0.5 + 1j])), 5, n_max=1)


def test_baths_that_do_nothing_get_no_modes():
    baths = [BosonBath(s.z, [0], [1]), BosonBath(sp.Heaviside(t - 9) * s.z, [1], [1])]
    baths.append(BosonBath(1 + 0 * s.z, [1], [1]))
    assert physical_model(embed(s.x, baths), 5).modes == ()


def test_a_coupling_that_is_on_for_a_moment_gets_its_modes():
    pulse = 500 * (sp.Heaviside(t - 2.0003) - sp.Heaviside(t - 2.0008))
    with pytest.warns(UserWarning, match="expected error"):  # the estimate takes it to stay on
        model = physical_model(embed(0.3 * s.z, BosonBath(pulse * s.x, [1], [1])), 4, n_max=3)
    # It is a kick by a Gaussian field of variance 1, with the area 1/4.
    assert solved(model, UP, s.z)[-1] == pytest.approx(np.exp(-2 / 4**2), abs=1e-2)


@pytest.mark.filterwarnings("ignore:the top level")
def test_the_sidebands_of_a_drive_are_fitted():
    bath = BosonBath(s.x, [0.01, 0.01], [0.1 + 6j, 0.1 + 2j])
    equation = embed((1 + 3 * sp.cos(4 * t)) * s.z, bath)
    model = physical_model(equation, 20)
    options = {"times": [10, 20], "observables": {"p": UP}}
    found = dqme.solve(model.equation, model.initial_state(UP), **options)
    wanted = dqme.solve(equation, UP, depth=3, **options)
    assert found.expect["p"] == pytest.approx(wanted.expect["p"], abs=1e-2)


def test_an_initial_state_is_read_as_the_solver_reads_it():
    qutip = pytest.importorskip("qutip")
    levels = dqme.Levels("levels", 3)
    model = physical_model(embed(s.x + levels.ketbra(1, 1), BosonBath(s.z, [0.1], [1])), 1)
    assert model.initial_state([0.5, levels.ketbra(0, 0), 1 + s.z])[0] == 0.5
    with pytest.raises(ValueError, match=r"dimensions \[3, 2\]"):
        model.initial_state(qutip.basis([2, 3], [1, 0]))


PLAIN = embed(s.x, BosonBath(s.z, [0.1], [1]))


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        (PLAIN - 0.1 * dqme.BosonDissipaton("b_0").n ** 2 * dqme.rho, "not linear"),
        (PLAIN - 0.1 * dissipator(s.minus), "negative rate"),
        (PLAIN + sp.cos(t) * dissipator(s.z), "negative rate"),
        (PLAIN + (1 - 2 * sp.exp(-((1e5 * (t - 1)) ** 2))) * dissipator(s.z), "negative rate"),
        (PLAIN + dissipator(s.x + t * s.z), "only by a factor"),
        (PLAIN - 0.1 * dqme.anticommutator(UP, dqme.rho), "trace"),
    ],
)
def test_an_equation_without_a_physical_form_is_refused(equation, cause):
    with pytest.raises(ValueError, match=f"{cause}.*dilated_trotter"):
        physical_model(equation, 3)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"tol": 0}, ValueError, "`tol` must"),
        ({"modes": 0}, ValueError, "`modes` must be at least 1"),
        ({"modes": 10**9}, ValueError, "`modes` must be at most"),
        ({"modes": [1, 1]}, ValueError, "each of the 1 baths"),
        ({"modes": 1.5}, TypeError, "whole number"),
        ({"n_max": 10**9}, ValueError, "`n_max` must be below"),
        ({"n_max": {"b_0": 3}}, ValueError, r"pseudomodes \(a_0\), but names b_0"),
        ({"equation": dqme.encode(PLAIN, n_max=1)}, TypeError, "not encoded"),
        ({"equation": embed(sp.Symbol("g", real=True) * s.x)}, ValueError, "subs"),
    ],
)
def test_bad_input_is_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        physical_model(**{"equation": PLAIN, "duration": 1} | options)
