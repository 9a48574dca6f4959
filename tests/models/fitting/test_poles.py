import numpy as np
import pytest
import qutip

from dqme.models import Brownian, Drude, Lorentzian, Ohmic, embed
from tests.models.fitting.helpers import (
    SPIN,
    bosonic_quadrature,
    bosons,
    distance,
    fermionic_quadrature,
    fermions,
)

METHODS = pytest.mark.parametrize("method", ["pade", "matsubara"])
TIMES = np.linspace(0.3, 8, 9)


def test_the_papers_spin_boson_exponents():
    cold = bosons(Brownian(0.4, 1, 1), 0.5, terms=3, method="pade")
    assert cold.eta.round(3) == pytest.approx([0.497 + 0.082j, 0.035 - 0.082j, -0.032])
    assert cold.gamma.round(3) == pytest.approx([0.5 + 0.866j, 0.5 - 0.866j, 3.873])
    hot = bosons(Brownian(0.4, 1, 1), 5, terms=2, method="pade")
    assert hot.eta.round(3) == pytest.approx([2.231 + 1.155j, 1.769 - 1.155j])


@pytest.mark.parametrize(
    ("beta", "eta", "gamma"),
    [
        (8, [0.062 - 0.038j, -0.037j, 0.075j], [1, 0.393, 1.630]),
        (4, [0.062 + 0.138j, -0.164j, 0.026j], [1, 0.786, 3.261]),
    ],
)
def test_the_papers_anderson_exponents(beta, eta, gamma):
    bath = fermions(Lorentzian(1 / 8, 1), 1 / beta, terms=3, method="pade")
    for found in bath.eta_plus, bath.eta_minus:
        assert np.abs((found - eta).view(float)).max() <= 5.0001e-4  # 0.0625 is printed as 0.062
    for found in bath.gamma_plus, bath.gamma_minus:
        assert found.round(3) == pytest.approx(gamma)


def test_pade_takes_the_approximant_at_the_pole_of_J_too():
    bath = bosons(Drude(0.5, 5), 1, terms=2, method="pade")
    assert bath.eta == pytest.approx([-2.571429 - 2.5j, 5.532833])
    assert bath.gamma == pytest.approx([5, np.sqrt(60)])


def test_matsubara_equals_qutips():
    theirs = qutip.DrudeLorentzEnvironment(0.7, 0.1, 2).approximate("matsubara", 4)
    ours = bosons(Drude(0.1, 2), 0.7, terms=5, method="matsubara")
    assert ours.correlation(TIMES) == pytest.approx(theirs.correlation_function(TIMES), rel=1e-10)


@METHODS
def test_coinciding_poles(method):
    bath = bosons(Drude(0.1, 2 * np.pi), 1, terms=8, method=method)
    assert bath.correlation(0.5) == pytest.approx(-0.022320 - 0.027152j, abs=1e-6)


@METHODS
@pytest.mark.parametrize(
    "J",
    [
        Brownian(0.2, 1, 2),
        Brownian(0.2, 1, 2 - 1e-9),
        Brownian(0.2, 1, 7),
        Brownian(0.2, np.pi, 2 * np.pi),
        Drude(0.1, np.pi * (1 + 1e-7)),
        Drude(0.1, 1) + 2 * Brownian(0.1, 3, 0.5) + Drude(0.2, 1),
    ],
    ids=["critical", "nearly critical", "overdamped", "triple pole", "nearly coinciding", "sum"],
)
def test_bosonic_expansions_with_moderate_amplitudes(J, method):
    bath = bosons(J, 0.5, method=method)
    true = bosonic_quadrature(J, 0.5, [0.03, *TIMES])
    assert distance(bath.correlation([0.03, *TIMES]), true) < 1e-3
    assert np.abs(bath.eta).max() < 1e5 * np.abs(true).max()


@METHODS
@pytest.mark.parametrize("J", [Lorentzian(0.3, 2, -0.7), Lorentzian(0.3, np.pi / 2, 0.4)])
def test_fermionic_expansions_at_a_chemical_potential(J, method):
    bath = fermions(J, 0.5, mu=0.4, terms=20, method=method)
    assert np.array_equal(bath.gamma_minus, bath.gamma_plus.conj())
    for sigma in 1, -1:
        true = fermionic_quadrature(J, 0.5, 0.4, sigma, TIMES, [-3000, -50, -5, 5, 50, 3000])
        assert distance(bath.correlation(TIMES, sigma), true) < 1e-4


@METHODS
def test_a_tolerance_gives_the_fewest_poles(method):
    J = Brownian(0.4, 1, 1)
    bath = bosons(J, 0.1, tol=1e-3, method=method)
    with pytest.warns(UserWarning, match="misses tol=0.001"):
        fewer = bosons(J, 0.1, terms=bath.num_dissipatons - 1, tol=1e-3, method=method)
    assert bath.error <= 1e-3 < fewer.error


@pytest.mark.parametrize("terms", [1, 2])
def test_too_few_terms_warn_at_the_users_line_and_know_their_error(terms):
    bath = bosons(Drude(0.1, 1), 0.05, terms=terms, method="matsubara")
    with pytest.warns(UserWarning, match=f"terms={terms} is wrong") as caught:
        embed(SPIN.x, bath).fitted()
    assert "tests" in caught[0].filename
    times = np.geomspace(0.01, 10, 40)
    true = bosonic_quadrature(Drude(0.1, 1), 0.05, times)
    assert bath.error == pytest.approx(distance(bath.correlation(times), true), rel=0.01)


@pytest.mark.parametrize(
    ("J", "temperature", "terms", "message"),
    [
        (Ohmic(0.1, 1), 1, 3, "needs a Drude, Brownian or Lorentzian"),
        (Drude(0.1, 1), 0, 3, "positive temperature"),
        (Brownian(0.1, 1, 1), 1, 1, "`terms` must be at least 2"),
    ],
)
def test_refusals(J, temperature, terms, message):
    with pytest.raises(ValueError, match=message):
        bosons(J, temperature, terms=terms, method="pade")
