"""Baths are fitted anew for the system, and those that must stay are judged by it."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
import sympy as sp
from scipy.linalg import expm

import dqme
from benchmarks.survey_models import integral
from dqme import Brownian, Drude, Lorentzian, Ohmic
from dqme.sweeps.fingerprint import fingerprint
from tests.models.fitting.helpers import ORBITAL as C, SPIN as S

UP = S.ketbra(0, 0)
TIMES = np.linspace(0, 8, 9)
bosons = dqme.BosonBath.from_spectral_density
fermions = dqme.FermionBath.from_spectral_density


def cold_qubit(gap=1, **options):
    return dqme.embed(gap * S.z / 2, bosons(Ohmic(0.002, 50), S.x, 0.3, **options))


def values(equation, rho0, observable, times=TIMES, **options):
    return dqme.solve(equation, rho0, times, observables={"x": observable}, **options).expect["x"]


@pytest.mark.parametrize("options", [{"tol": 1e-2}, {"method": "esprit"}])
def test_a_bath_without_terms_is_refitted(options):
    steady = dqme.steady_state(cold_qubit(**options), depth=2)
    assert steady.state[0, 0] == pytest.approx(0.03649, rel=0.01)


def test_a_bath_with_terms_stays_and_draws_one_warning():
    equation = cold_qubit(terms=3)
    with pytest.warns(
        UserWarning, match=r"terms=3 is wrong.*frequency -?[01].* .*leave out"
    ) as caught:
        steady = dqme.steady_state(dqme.encode(equation, n_max=1))
    assert len(caught) == 1 and steady.equation == equation
    dqme.steady_state(cold_qubit(terms=3, tol=np.inf), depth=1)


def test_a_pole_expansion_keeps_its_method_and_gets_the_terms_that_it_needs():
    lead = fermions(Lorentzian(0.01, 10), C, 0.03, method="pade", tol=0.3)
    (fitted,) = dqme.embed(0.3 * C.n, lead).fitted().baths
    assert fitted.decomposition.method == "pade"
    assert fitted.num_dissipatons > lead.num_dissipatons


def test_the_fit_follows_symbols_and_added_terms():
    gap = sp.Symbol("gap", real=True)
    for equation in (
        cold_qubit(gap).subs({"gap": 1}),
        cold_qubit(20) + 1j * dqme.commutator(9.5 * S.z, dqme.rho),
    ):
        assert dqme.steady_state(equation, depth=2).state[0, 0] == pytest.approx(0.03649, rel=0.01)


def test_naming_a_dissipaton_keeps_the_baths_own_exponents():
    bath = bosons(Brownian(0.4, 1, 1), S.z, 0.5)
    equation, given = (
        dqme.embed(S.x, b) for b in (bath, dqme.BosonBath(S.z, bath.eta, bath.gamma))
    )
    first = values(given, UP, dqme.BosonDissipaton("b")[0], depth=4)
    assert values(equation, UP, bath.dissipatons()[0], depth=4) == pytest.approx(first, abs=1e-7)


def test_the_result_repeats_its_run():
    bath = bosons(Ohmic(0.1, 5), S.z, 0.5)
    observables = {"z": S.z, "QF": bath.coupling_energy}
    first = dqme.solve(dqme.embed(S.x, bath), UP, TIMES, observables=observables, tol=1e-2)
    again = dqme.solve(first.equation, UP, TIMES, observables=observables, **first.settings)
    for name in observables:
        assert again.expect[name] == pytest.approx(first.expect[name], abs=1e-12)


def test_the_unit_of_energy_does_not_matter():
    def run(unit):
        bath = bosons(Ohmic(0.05, 20 * unit), S.z, 0.3 * unit)
        return values(dqme.embed(unit * (S.x + S.z), bath), UP, S.z, TIMES / unit, depth=4)

    assert run(1e12) == pytest.approx(run(1), abs=1e-4)
    assert run(1e-12) == pytest.approx(run(1), abs=1e-4)


@pytest.mark.parametrize(
    ("J", "temperature"), [(Ohmic(0.05, 30), 0), (Ohmic(0.3, 5, s=3), 0), (Drude(0.1, 3), 0.05)]
)
def test_the_fitted_spectrum_is_nowhere_noticeably_negative(J, temperature):
    (bath,) = dqme.embed(S.x + S.z, bosons(J, S.z, temperature)).fitted().baths
    omega = np.sinh(np.linspace(-12, 12, 20_001))
    spectrum = (1 / (bath.gamma - 1j * omega[:, None]) @ bath.eta).real + bath.terminator
    assert spectrum.min() > -0.01 * spectrum.max()


def test_what_is_fast_costs_no_dissipaton():
    equation = dqme.embed(S.z / 2, bosons(Drude(0.01, 1000), S.z, 1000))
    result = dqme.solve(equation, (1 + S.x) / 2, TIMES, observables={"x": S.x}, depth=3)
    assert not result.equation.dissipatons
    assert result.expect["x"] == pytest.approx(np.cos(TIMES) * np.exp(-0.08 * TIMES), abs=1e-3)


def test_a_level_fills_from_a_flat_band():
    lead = fermions(0.1, C, 0.2, mu=0.4)
    observables = {"n": C.n, "I": lead.current}
    result = dqme.solve(dqme.embed(C.n, lead), 1 - C.n, TIMES, observables=observables, tol=1e-3)

    def filled(t):
        def integrand(w):
            amplitude = (1 - np.exp((1j * (w - 1) - 0.1) * t)) / (w - 1 + 0.1j)
            return 0.1 / np.pi * abs(amplitude) ** 2 / (1 + np.exp((w - 0.4) / 0.2))

        return (
            integral(integrand, np.arange(-200, 10, 4)) + 0.1 / np.pi * (1 + np.exp(-0.2 * t)) / 201
        )

    exact = np.array([filled(t) for t in TIMES[1:]])
    assert result.expect["n"][1:] == pytest.approx(exact, abs=1e-3 * exact.max())
    slope = (filled(3.001) - filled(2.999)) / 0.002
    assert result.expect["I"][3] == pytest.approx(slope, abs=3e-4)


def test_a_quench_from_a_saved_state_is_right_at_the_new_frequency():
    steady = dqme.steady_state(cold_qubit(0.2), tol=1e-2)
    result = dqme.solve(cold_qubit(1), steady, [0, 5000], observables={"up": UP}, tol=1e-3)
    assert result.expect["up"][0] == pytest.approx(steady.state[0, 0].real, rel=1e-2)
    assert result.expect["up"][1] == pytest.approx(0.03649, abs=2e-4)
    with pytest.raises(ValueError, match="was found with others"):
        dqme.solve(dqme.embed(S.z, bosons(Drude(1, 1), S.x, 1)), steady, [1])


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_bath_can_be_added_after_two_quenches(is_fitted):
    probe = dqme.Spin("probe")
    eta = 0.03 - 0.01j
    first = bosons(Ohmic(0.02, 10), S.x, 0.3)
    second = dqme.BosonBath(probe.z, [eta], [1])
    exponent = eta.real * (np.pi - 1 + np.exp(-np.pi))  # of the dephasing, at t = π
    if is_fitted:
        density = Drude(0.01, 1)
        second = bosons(density, probe.z, 2)
        exponent = integral(
            lambda w: density(w) / np.tanh(w / 4) * np.sinc(w / 2) ** 2 * np.pi / 2, [0, 10, 100]
        )
    state = [UP, (1 + probe.x) / 2]
    for h in (S.z / 2, 4 * S.z + S.x):
        equation = dqme.embed(h + probe.z, first)
        state = dqme.solve(equation, state, [np.pi], depth=2, keep_final_state=True).final_state
    assert len(state.equation.baths) == 2  # the second quench has corrected the first fit

    both = dqme.embed(h + probe.z, [first, second])
    dephased = values(both, state, probe.x, [np.pi], depth=4)
    assert dephased == pytest.approx(np.exp(-4 * exponent), abs=2e-3)
    with_probe, alone = (values(e, state, S.z, [1], depth=4) for e in (both, equation))
    assert with_probe == pytest.approx(alone, abs=1e-4)


def test_a_drive_opens_lines_at_the_rabi_frequency():
    def run(**options):
        bath = bosons(Ohmic(0.05, 2, s=3), S.z / 2, 0.1, **options)
        equation = dqme.embed(0.5 * S.z + sp.cos(dqme.t) * S.x, bath)
        return values(equation, UP, S.z, 4 * TIMES, depth=3)

    assert run() == pytest.approx(run(terms=12), abs=4e-3)


def test_a_long_chain_is_fitted_from_its_neighbourhood():
    hopping = sum(0.5 * (C[i].dag() * C[i + 1] + C[i + 1].dag() * C[i]) for i in range(49))
    (lead,) = dqme.embed(hopping, fermions(0.1, C[0], 0.1)).fitted(duration=100).baths
    omega = np.linspace(-1, 1, 41)
    poles = 1 / (lead.gamma_minus - 1j * omega[:, None]) @ lead.eta_minus
    emission = (poles + lead.decomposition.terminator[0]).real
    assert emission == pytest.approx(0.1 / (1 + np.exp(-omega / 0.1)), abs=2e-3)


def test_arithmetic_on_bath_observables_is_that_of_operators():
    bath = dqme.BosonBath(S.x, [0.2 - 0.05j], [1])
    equation = dqme.embed(S.z / 2, bath)
    energy = bath.coupling_energy
    power = values(equation, UP, 1j * dqme.commutator(energy, S.z / 2), [1], depth=10)
    assert power == pytest.approx([-0.184439], abs=1e-6) and np.isrealobj(power)

    # Against one undamped mode, in the space of the spin and the mode.
    mode = dqme.BosonBath.from_modes([1.3], [0.2], S.x, 0)
    a = qutip.destroy(12).full()
    x, y, z = (np.kron(sigma.full(), np.eye(12)) for sigma in qutip.jmat(0.5))
    coupling = 2 * x @ np.kron(np.eye(2), 0.2 * (a + a.T))
    ket = expm(-2j * (z + 1.3 * np.kron(np.eye(2), a.T @ a) + coupling))[:, 0]
    found = values(
        dqme.embed(S.z / 2, mode), UP, (mode.coupling_energy + S.y) ** 3 * S.z, [2], depth=9
    )
    matrix = np.linalg.matrix_power(coupling + 2 * y, 3) @ (2 * z)
    assert found == pytest.approx([ket.conj() @ matrix @ ket], abs=1e-6)


def test_the_square_of_a_field_is_refused_beside_a_terminator():
    bath = bosons(Drude(0.1, 5), S.x, 1)
    with pytest.raises(ValueError, match="holds a bath's field twice"):
        values(dqme.embed(S.z, bath), UP, bath.coupling_energy**2, depth=3)


@pytest.mark.parametrize("temperature", [None, 0.7])
def test_an_environment_from_a_power_spectrum_keeps_its_own_correlation_function(temperature):
    environment = qutip.BosonicEnvironment.from_power_spectrum(
        lambda w: 0.3 * np.exp(-(w**2) / 2), wMax=12, T=temperature
    )
    bath = dqme.BosonBath.from_environment(environment, S.z)
    assert bath.correlation(1) == pytest.approx(0.07259, abs=2e-4)
    exponent = [integral(lambda u, t=t: (t - u) * np.exp(-(u**2) / 2), [0, t]) for t in TIMES]
    coherence = values(dqme.embed(0 * S.z, bath), (1 + S.x) / 2, S.x, tol=1e-3)
    assert coherence == pytest.approx(
        np.exp(-1.2 / np.sqrt(2 * np.pi) * np.array(exponent)), abs=1e-3
    )


@pytest.mark.parametrize("as_table", [False, True])
def test_a_given_correlation_function_is_refitted(as_table):
    def correlation(t):
        return 0.002 * 25 / np.pi / (1 + 5j * t) ** 2

    times = np.append(0, np.geomspace(1e-3, 400, 3000))
    given = (times, correlation(times)) if as_table else correlation
    equation = dqme.embed(S.z / 2, dqme.BosonBath.from_correlation_function(given, S.x))
    true = dqme.embed(S.z / 2, bosons(Ohmic(0.002, 5), S.x, 0))
    found, wanted = (values(e, UP, UP, 40 * TIMES, tol=1e-3) for e in (equation, true))
    assert found == pytest.approx(wanted, abs=1e-3)


def test_spontaneous_emission_into_a_rotating_wave_bath():
    J = Ohmic(0.1, 2)
    omega, step = np.linspace(0, 30, 601, retstep=True)
    omega += step / 2
    hamiltonian = np.diag([1, *omega])
    hamiltonian[0, 1:] = hamiltonian[1:, 0] = np.sqrt(J(omega) * step / np.pi)
    energies, states = np.linalg.eigh(hamiltonian)
    exact = abs(np.exp(-1j * np.outer(TIMES, energies)) @ states[0] ** 2) ** 2
    bath = dqme.RotatingWaveBath.from_spectral_density(J, S.minus, 0)
    assert values(dqme.embed(S.z / 2, bath), UP, UP, tol=1e-3) == pytest.approx(exact, abs=1e-3)


FIRST = Ohmic(0.03, 2)
SECOND = Brownian(0.02, 1, 0.5)


@pytest.mark.parametrize(
    ("J", "options", "difference"),
    [
        (FIRST, {"correlations": [[1, -0.3], [-0.3, 0.5]]}, 2.1 * FIRST),
        (lambda w: FIRST(w) * np.array([[1, 0.4], [0.4, 2]]), {}, 2.2 * FIRST),
        ([[FIRST + SECOND, SECOND], [SECOND, 2 * SECOND]], {}, FIRST + SECOND),
    ],
)
def test_correlated_dephasing_feels_the_difference_of_the_fields(J, options, difference):
    x = dqme.Levels("x", 2)
    couplings = [x.ketbra(0, 0), x.ketbra(1, 1)]
    bath = dqme.CorrelatedBath.from_spectral_density(J, couplings, 0.5, **options)
    found = values(dqme.embed(couplings[0], bath), [0.6, 0.8], x.ketbra(0, 1), tol=1e-3)

    def exponent(t):
        def integrand(w):
            return difference(w) / np.tanh(w) * (1 - np.cos(w * t)) / (np.pi * w**2)

        return integral(integrand, [0, 1, 3, 10, 60])

    assert abs(found) == pytest.approx([0.48 * np.exp(-exponent(t)) for t in TIMES], abs=5e-4)


@pytest.mark.parametrize(
    ("J", "options"),
    [
        (FIRST, {"correlations": [[2, 0.3], [0.3, 0.5]]}),
        ([[FIRST + SECOND, SECOND], [SECOND, 2 * SECOND]], {}),
    ],
)
def test_a_correlated_bath_is_plotted_over_its_own_true_curves(J, options):
    figure = dqme.CorrelatedBath.from_spectral_density(J, [S.x, S.z], 0.5, **options).plot()
    plt.close(figure)
    (error,) = (line for line in figure.axes[1].lines if line.get_label() == "error")
    assert error.get_ydata().max() < 3e-3


def test_one_density_for_all_couplings_costs_one_bath():
    bath = dqme.CorrelatedBath.from_spectral_density(FIRST, [S[i].z for i in range(3)], 1, terms=4)
    assert bath.num_dissipatons == 4


@pytest.mark.parametrize(
    ("J", "message"),
    [
        ([[FIRST, FIRST], [0, FIRST]], "symmetric"),
        ([[FIRST, 2 * FIRST], [2 * FIRST, FIRST]], "positive matrix"),
        ([[FIRST]], "a row and a column"),
    ],
)
def test_a_matrix_that_is_no_spectral_density_is_refused(J, message):
    with pytest.raises(ValueError, match=message):
        dqme.CorrelatedBath.from_spectral_density(J, [S.x, S.z], 1)


def test_baths_that_were_encoded_before_their_system_was_known_are_judged_once_it_is():
    encoded = dqme.encode(cold_qubit(sp.Symbol("gap", real=True)), n_max=1).bind(gap=1)
    with pytest.warns(UserWarning, match="free symbols, is wrong") as caught:
        dqme.steady_state(encoded)
    assert len(caught) == 1


def test_a_terminator_can_be_set_by_hand():
    bath = dqme.BosonBath(S.z, [0.1], [1])
    plain = dqme.embed(S.x, bath)
    bath.terminator = 0.3
    assert dqme.embed(S.x, bath) == plain + 0.6 * dqme.dissipator(S.z)
    (fitted,) = cold_qubit().fitted().baths
    fitted.terminator = 0.3
    assert fitted.terminator == 0.3


def test_a_fitted_equation_is_judged_again_when_its_system_changes():
    changed = cold_qubit().fitted() - 1j * dqme.commutator(10 * S.z, dqme.rho)
    with pytest.warns(UserWarning, match="fitted before the equation changed"):
        dqme.steady_state(changed, depth=2)


def test_a_sweep_tells_equations_apart_by_added_terms_in_dissipatons():
    equation = dqme.embed(S.x, dqme.BosonBath(S.z, [0.1], [1]))
    b = dqme.BosonDissipaton("b")[0]
    first, second = (equation - rate * b.n * dqme.rho for rate in (1, 2))
    assert fingerprint(first) != fingerprint(second)
