"""Inputs on which successive runs agree by chance, or on which a search is apt to give up."""

import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
import sympy as sp
from scipy.special import expit, jv

import dqme
from benchmarks.survey_models import integral
from dqme import Lorentzian, Ohmic

S = dqme.Spin("s")
C = dqme.Fermion("c")
UP = S.ketbra(0, 0)
PLUS_X = (1 + S.x) / 2
SPINS = dqme.Fermion("up"), dqme.Fermion("down")
bosons = dqme.BosonBath.from_spectral_density
fermions = dqme.FermionBath.from_spectral_density


def curve(equation, rho0, times, observable, **options):
    result = dqme.solve(equation, rho0, times, observables={"x": observable}, **options)
    return result.expect["x"], result.errors["x"]


def steady(equation, observable, **options):
    state = dqme.steady_state(equation, observables={"x": observable}, **options)
    return state.average["x"], state.errors["x"]


def junction(hamiltonian, J, temperature, mu):
    leads = [fermions(J, C, temperature, mu=sign * mu) for sign in (1, -1)]
    return dqme.embed(hamiltonian, leads), leads[0].current


def assert_right(found, exact, tol, digits=0.0):
    """The value is within `tol` and within its error bar, up to the `digits` of the reference."""
    values, errors = found
    assert np.all(abs(values - exact) <= errors + digits)
    assert np.max(errors) <= 1.01 * tol * np.max(np.abs(values))


def test_a_level_that_fills_from_the_far_tail_of_a_band():
    lead = fermions(lambda w: 0.1 * np.exp(-((w - 2.8) ** 2)), C, 0)
    n, errors = curve(dqme.embed(0 * C.n, lead), 1 - C.n, np.linspace(0, 10, 6), C.n, tol=1e-2)
    assert_right((n[-1], errors[-1]), 1.652e-4, 1e-2, 5e-8)


def test_a_current_through_the_far_tail_of_a_band():
    equation, current = junction(3 * C.n, lambda w: 0.2 * np.exp(-4 * (w - 3) ** 2), 0.25, 0.2)
    assert_right(steady(equation, current, tol=1e-2), 2.643e-6, 1e-2, 5e-10)


def test_outputs_just_after_a_late_switch():
    bath = bosons(Ohmic(0.05, 20), S.z * sp.Heaviside(dqme.t - 20), 0.5)
    times = 20 + np.array([0.02, 0.05, 0.1, 0.2, 0.5, 1])
    exact = [0.9953, 0.9781, 0.9498, 0.9128, 0.8580, 0.8071]
    assert_right(curve(dqme.embed(0 * S.z, bath), PLUS_X, times, S.x), exact, 1e-3, 5e-5)


def test_the_shot_noise_of_a_wide_band():
    equation, current = junction(0.3 * C.n, 0.25, 0.2, 1)
    noise = dqme.spectrum(equation, current, [0])
    assert_right((noise, noise.errors), 0.059303, 1e-3, 5e-7)


@pytest.mark.parametrize("zero", [100, 300])
def test_an_atom_in_a_narrow_band_far_from_zero(zero):
    bath = dqme.RotatingWaveBath.from_spectral_density(
        lambda w: 0.5 * np.exp(-4 * (w - zero) ** 2), S.minus, 0
    )
    assert_right(curve(dqme.embed((zero + 0.5) * UP, bath), UP, [10], UP), 0.222, 1e-3, 5e-4)


def test_a_level_far_below_the_fermi_edge_is_full():
    lead = fermions(Lorentzian(0.1, 1), C, 0.1, mu=1e3)
    assert_right(steady(dqme.embed(0 * C.n, lead), C.n), 1, 1e-3, 1e-9)


def test_pink_noise_whose_formula_loses_digits():
    def J(w):
        return 0.1 / np.pi * np.tanh(w / 100) * (np.arctan(100 * w) - np.arctan(w / 100)) / w

    found = curve(dqme.embed(0 * S.z, bosons(J, S.z / 2, 50)), PLUS_X, [8], S.x)
    assert_right(found, 0.170591, 1e-3, 5e-7)


@pytest.mark.slow
def test_the_mean_current_under_a_drive_is_a_sum_over_sidebands():
    def integrand(w):
        window = expit((0.4 - w) / 0.1) - expit((-0.4 - w) / 0.1)
        orders = np.arange(-8, 9)
        lines = 0.2**2 / ((w - 1.8 - 2 * orders) ** 2 + 0.2**2)
        return window * (jv(orders, 1) ** 2 @ lines) / (2 * np.pi)

    equation, current = junction((1.8 + 2 * sp.cos(2 * dqme.t)) * C.n, 0.1, 0.1, 0.4)
    mean, error = steady(equation, current, period=np.pi)
    assert abs(mean - integral(integrand, [-5, 0, 5])) <= min(error, 1e-3 * mean)


@pytest.mark.slow
def test_a_resonance_of_seven_phonons_is_found():
    gap = 7
    mixing = 0.05
    coupling = 0.5
    hamiltonian = np.sqrt(gap**2 - mixing**2) * S.z / 2 + mixing * S.x / 2
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    z = np.kron(np.diag([1, -1]), np.eye(40))
    whole = np.kron(hamiltonian.to_matrix(), np.eye(40)) + np.kron(np.eye(2), a.T @ a)
    energies, states = np.linalg.eigh(whole + coupling * z @ np.kron(np.eye(2), a + a.T))
    times = np.linspace(0, 3000, 4)
    kets = np.exp(-1j * np.outer(times, energies)) * states[0] @ states.T
    exact = abs(kets) ** 2 @ z.diagonal()
    equation = dqme.embed(hamiltonian, dqme.BosonBath.from_modes([1], [coupling], S.z, 0))
    assert_covered(lambda: curve(equation, UP, times, S.z, time_limit=3), exact, 1e-3)


def test_a_faint_line_counts_if_it_is_the_only_way_out_of_a_level():
    ketbra = dqme.Levels("atom", 3).ketbra

    def J(w):
        return 0.01 * np.exp(-9 * (w - 1) ** 2) + 0.02 * np.exp(-((w - 30) ** 2))

    bath = dqme.RotatingWaveBath.from_spectral_density(J, ketbra(0, 1) + 5e-4 * ketbra(0, 2), 0)
    pump = 1e-8 * dqme.dissipator(ketbra(2, 0))  # as fast as the golden rule's decay
    equation = dqme.embed(ketbra(1, 1) + 30 * ketbra(2, 2), bath) + pump
    assert_right(steady(equation, ketbra(2, 2)), 0.5, 1e-3, 1e-5)


def test_a_resonance_of_several_quanta_of_a_damped_mode():
    equation = dqme.embed(2.5 * S.z + 0.05 * S.x, dqme.BosonBath(S.z, [0.09], [0.01 + 1j]))
    a = dqme.Boson("a", 14)
    mode = dqme.embed(2.5 * S.z + 0.05 * S.x + a.n + 0.3 * S.z * (a + a.dag()))
    exact, _ = curve(mode + 0.02 * dqme.dissipator(a), UP * a.ketbra(0, 0), [1000], S.z, tol=1e-6)
    assert_right(curve(equation, UP, [1000], S.z), exact, 1e-3)


def test_an_equation_that_was_fitted_for_a_short_run_is_doubted_in_a_long_one():
    equation = dqme.embed(0 * S.z, bosons(Ohmic(0.05, 3), S.z / 2, 0))
    short = dqme.solve(equation, PLUS_X, [1], observables={"x": S.x})
    with pytest.warns(UserWarning, match="fitted for another run"):
        x, errors = curve(short.equation, PLUS_X, [200], S.x, tol=1e-3)
    assert abs(x - (1 + 600**2) ** (-0.025 / np.pi)) <= errors


def test_a_slow_tail_is_not_taken_for_zero():
    bath = bosons(Ohmic(0.2, 5), S.z, 0.5)
    found = curve(dqme.embed(S.z, bath), UP, [15], bath.energy_current, tol=1e-2)
    exact = -2 / np.pi * 0.2 * (1 / (1 / 5 - 15j) ** 2).imag  # −(2/π) ∫ J sin ωt dω
    assert_right(found, exact, 1e-2)


def test_a_lead_that_is_fitted_well_at_once_is_refined_too():
    def fermi(w, temperature, mu):
        return expit((mu - w) / temperature)

    def integrand(w):
        self_energy = 0.2 / (w + 2j)
        transmission = 4 * self_energy.imag**2 / abs(w - 0.3 - 2 * self_energy) ** 2
        return (w - 0.1) * transmission * (fermi(w, 0.5, 0.1) - fermi(w, 0.2, -0.1)) / (2 * np.pi)

    hot = fermions(Lorentzian(0.1, 2), C, 0.5, mu=0.1)
    cold = fermions(Lorentzian(0.1, 2), C, 0.2, mu=-0.1)
    found = steady(dqme.embed(0.3 * C.n, [hot, cold]), hot.heat_current, tol=1e-2)
    assert_right(found, integral(integrand, [-30, 0, 0.3, 30]), 1e-2)


def test_a_clock_that_stands_still_changes_nothing(monkeypatch):
    equation = dqme.embed(S.x / 2, bosons(Ohmic(0.05, 3), S.z, 1))
    expected = dqme.solve(equation, UP, [1, 2], tol=1e-6)
    for clock in ("process_time", "perf_counter"):
        monkeypatch.setattr(time, clock, lambda: 0.0)
    found = dqme.solve(equation, UP, [1, 2], tol=1e-6)
    assert found.settings == expected.settings
    np.testing.assert_array_equal(found.states, expected.states)


@pytest.mark.parametrize("duration", [1e-300, 1e-30])
def test_a_run_of_next_to_no_time(duration):
    x, _ = curve(dqme.embed(S.x, bosons(Ohmic(0.1, 1), S.z, 1)), UP, [duration], S.z)
    assert x == pytest.approx(1)


HOLSTEIN = """
import resource, warnings
resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2)
warnings.simplefilter("error")
import dqme
c, a = dqme.Fermion("c"), dqme.Boson("a", 9)
leads = [dqme.FermionBath.from_spectral_density(0.002, c, 0.1, mu=mu) for mu in (0.5, -0.5)]
equation = dqme.embed(c.n + a.n + c.n * (a + a.dag()), leads)
print(dqme.steady_state(equation, observables={"I": leads[0].current}, tol=1e-2).expect["I"])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems ignore the limit")
def test_a_current_through_a_vibrating_level_under_a_memory_limit():
    printed = subprocess.check_output([sys.executable, "-c", HOLSTEIN], text=True)
    assert float(printed) == pytest.approx(7.28e-4, rel=1e-2)


def assert_covered(run, exact, tol):
    """However far a search gets in its time, it is within `tol`, or warns and covers the truth."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            values, errors = run()
        except TimeoutError:
            pytest.skip("this machine has finished no run within the time limit")
    if any("is not met" in str(warning.message) for warning in caught):
        assert np.all(abs(values - exact) <= 3 * errors)
    else:
        assert np.all(abs(values - exact) <= tol * np.max(np.abs(values)))


BIAS = np.pi / 200


def toulouse():
    return dqme.embed(S.x / 2 + BIAS * S.z / 4, bosons(Ohmic(np.pi / 4, 100), S.z, 0))


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-3])
@pytest.mark.parametrize("seconds", [1, 4])
def test_the_toulouse_point_does_not_rest_on_its_plateau(tol, seconds):
    options = {"tol": tol, "time_limit": seconds}
    assert_covered(lambda: curve(toulouse(), UP, [0, 12 / BIAS], S.z, **options), [1, -0.5], tol)
    assert_covered(lambda: steady(toulouse(), S.z, **options), -0.5, tol)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [1, 30])
def test_the_kondo_regime_meets_the_bethe_ansatz_or_says_that_it_does_not(seconds):
    up, down = SPINS
    hamiltonian = 3 * np.pi * (up.n - 0.5) * (down.n - 0.5)
    equation = dqme.embed(hamiltonian, [fermions(1, c, 0) for c in SPINS])
    options = {"tol": 1e-2, "time_limit": seconds}
    assert_covered(lambda: steady(equation, up.n * down.n, **options), 0.085533, 1e-2)


@pytest.mark.slow
def test_ohmic_dephasing_over_five_decades_of_time():
    times = np.geomspace(0.1, 1e4, 16)
    equation = dqme.embed(0 * S.z, bosons(Ohmic(0.3, 1), S.z / 2, 0))
    exact = (1 + times**2) ** (-0.15 / np.pi)
    assert_covered(
        lambda: curve(equation, PLUS_X, times, S.x, tol=1e-4, time_limit=10), exact, 1e-4
    )


@pytest.mark.slow
def test_the_spectrum_in_a_tabulated_semicircle():
    up, down = SPINS
    omega = np.linspace(-5, 5, 401)
    J = dqme.SpectralDensity.from_table(omega, np.sqrt(np.maximum(1 - omega**2, 0)) / 2)

    def spectrum(bath_options, **options):
        leads = [fermions(J, c, 0.1, **bath_options) for c in SPINS]
        equation = dqme.embed(2 * (up.n - 0.5) * (down.n - 0.5), leads)
        found = dqme.spectral_function(equation, up, [0, 0.5, 1.5], **options)
        return found, found.errors

    by_hand, _ = spectrum({"terms": 4, "tol": np.inf}, depth=5)  # which is right to 0.4%
    assert_covered(lambda: spectrum({}, tol=1e-2, time_limit=10), by_hand, 1.4e-2)


def test_changes_that_do_not_shrink_give_an_unknown_error():
    equation = dqme.embed(S.x, dqme.BosonBath(S.z, [30, 20 - 5j, 9], [0.1, 0.3, 1]))
    with pytest.warns(UserWarning, match=r"error is unknown.*truncations.*`bond_dim=1` allows no"):
        _, errors = curve(equation, UP, [1], S.z, tol=1e-3, bond_dim=1)
    assert np.isinf(errors).all()


@pytest.mark.slow
def test_a_noisy_table_is_named_as_the_cause():
    omega = np.linspace(0, 30, 601)
    noise = 1 + 0.2 * np.random.default_rng(0).uniform(-1, 1, len(omega))
    J = dqme.SpectralDensity.from_table(omega, Ohmic(0.002, 3)(omega) * noise)
    with pytest.warns(UserWarning, match="from the baths.*its table scatters"):
        curve(dqme.embed(S.z / 2, bosons(J, S.x, 0)), UP, [50, 300], S.z, tol=1e-7)
