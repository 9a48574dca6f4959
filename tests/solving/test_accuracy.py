"""From a spectral density to the true physics, with no settings but `tol`."""

import numpy as np
import pytest
from scipy.special import expit

import dqme
from benchmarks.solver_models import FMO
from benchmarks.survey import case, judged
from benchmarks.survey_models import integral, mean_force_population
from dqme import Brownian, Drude, Lorentzian, Ohmic, units

S = dqme.Spin("s")
C = dqme.Fermion("c")
UP = S.ketbra(0, 0)
bosons = dqme.BosonBath.from_spectral_density
fermions = dqme.FermionBath.from_spectral_density

COLD_QUBITS = [
    (1, Ohmic(0.002, 50), 0.3, 0.03649),
    (1, Drude(0.02, 20), 0.3, 0.03622),
    (1, Ohmic(0.002, 10, s=3), 0.3, 0.03508),
    (5, Brownian(0.01, 1, 0.1), 1, 0.007423),
    (4, Brownian(0.01, 1, 0.1), 0.5, 0.000966),
]


@pytest.mark.parametrize(("gap", "J", "temperature", "population"), COLD_QUBITS)
def test_a_weakly_coupled_qubit_settles_in_the_gibbs_state(gap, J, temperature, population):
    assert mean_force_population(J, temperature, gap) == pytest.approx(population, rel=3e-4)
    equation = dqme.embed(gap * S.z / 2, bosons(J, S.x, temperature))
    steady = dqme.steady_state(equation, observables={"up": UP}, tol=1e-3)
    # The closed form is of second order, and the fourth adds about λ²/gap² = 3e-6.
    assert steady.expect["up"] == pytest.approx(population, rel=1e-3, abs=3e-6)
    assert steady.errors["up"] <= 1e-3 * population

    encoded = dqme.encode(equation, n_max=3)
    assert len(encoded.equation.dissipatons) <= 3
    for other in dqme.steady_state(encoded), dqme.steady_state(equation, depth=3):
        assert other.state[0, 0] == pytest.approx(steady.expect["up"], rel=0.01)


def landauer(width, bias, temperature):
    def integrand(w):
        left, right = (0.005 * width / (w - mu + 1j * width) for mu in (bias / 2, -bias / 2))
        window = expit((bias / 2 - w) / temperature) - expit((-bias / 2 - w) / temperature)
        return 2 / np.pi * left.imag * right.imag * window / abs(w - 0.3 - left - right) ** 2

    return integral(integrand, [-3, 0.2, 0.3, 0.4, 3])


@pytest.mark.parametrize(
    ("width", "bias", "options", "current"),
    [
        (10, 0.2, {}, 4.695e-5),
        (1e4, 1, {}, 4.893e-3),
        (10, 0.2, {"terms": 7, "method": "pade"}, 4.695e-5),
    ],
)
def test_the_current_through_a_level_at_a_given_depth(width, bias, options, current):
    temperature = 0.025851991
    assert landauer(width, bias, temperature) == pytest.approx(current, rel=2e-4)
    leads = [
        fermions(Lorentzian(0.005, width, center=mu), C, temperature, mu=mu, **options)
        for mu in (bias / 2, -bias / 2)
    ]
    equation = dqme.embed(0.3 * C.n, leads)
    steady = dqme.steady_state(equation, observables={"I": leads[0].current}, depth=2)
    assert steady.expect["I"] == pytest.approx(current, rel=0.01)


@pytest.mark.parametrize("outputs", [3, 101])
def test_super_ohmic_dephasing_stops(outputs):
    equation = dqme.embed(0 * S.z, bosons(Ohmic(0.6 * np.pi, 5, s=3), S.z / 2, 0))
    times = np.linspace(0, 10, outputs)
    result = dqme.solve(equation, (1 + S.y) / 2, times, observables={"y": S.y}, tol=1e-4)
    exact = np.exp(-0.6 * (1 - (1 / (1 + 5j * times) ** 2).real))
    assert exact[-1] == pytest.approx(0.54868, abs=1e-5)
    assert result.expect["y"] == pytest.approx(exact, abs=1e-4)
    assert result.solver.unknowns < 100_000  # the weights of the finer fits cancel


def test_fmo_at_77_kelvin():
    cm = units.wavenumber
    sites = dqme.Levels("site", 7)
    J = Drude(35 * cm, 1 / (50 * units.fs))
    baths = [bosons(J, sites.ketbra(i, i), 77 * units.kelvin) for i in range(7)]
    equation = dqme.embed(sites.operator(FMO * cm), baths)
    first = sites.ketbra(0, 0)
    result = dqme.solve(equation, first, np.linspace(0, 1, 11), observables={"P1": first}, tol=1e-2)
    assert result.expect["P1"][-1] == pytest.approx(0.438, abs=0.004)
    assert len(result.equation.dissipatons) <= 14


@pytest.mark.slow
def test_the_damped_oscillator():
    a = dqme.Boson("a", 9)
    q = (a + a.dag()) / np.sqrt(2)
    equation = dqme.embed(a.n + q * q / 2, bosons(Drude(0.5, 1), q, 1 / 3))
    nu = 2 * np.pi / 3 * np.abs(np.arange(-(10**5), 10**5))
    exact = np.sum(1 / (1 + nu**2 + nu / (nu + 1))) / 3
    assert exact == pytest.approx(0.5365, abs=5e-5)
    steady = dqme.steady_state(equation, observables={"q²": q * q}, tol=1e-3)
    assert steady.expect["q²"] == pytest.approx(exact, rel=1e-3)


def test_a_dissipaton_that_lags_behind_gets_its_turn():
    # The fast terms cancel, and look unimportant while they hold one quantum each.
    eta = np.array([1e-3, 1e-4, -0.05 - 0.08j, 0.5])
    gamma = np.array([0.07 + 1j, 0.07 - 1j, 8.6, 60])
    equation = dqme.embed(0 * S.z, dqme.BosonBath(S.z, eta, gamma))
    times = np.linspace(0, 157, 12)
    result = dqme.solve(equation, (1 + S.x) / 2, times, observables={"x": S.x}, tol=1e-3)
    decay = np.outer(times, gamma)
    exact = np.exp(-4 * ((decay - 1 + np.exp(-decay)) @ (eta / gamma**2)).real)
    assert result.expect["x"] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("seed", [0, 2, 4, 5, 7, 9, 10, 12, 19, 21])
def test_a_part_of_the_survey(seed):
    verdict = judged(case(seed))
    assert not verdict.warning and verdict.miss <= 1
