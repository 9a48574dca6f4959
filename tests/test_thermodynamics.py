import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad, simpson
from scipy.special import expit

import dqme
from dqme.models.fitting.decomposition import Decomposition
from tests.reference import complex_normal

s = dqme.Spin("s")
c = dqme.Fermion("c")
d = dqme.Fermion("d")
SPIN = 0.5 * s.z + 0.3 * s.y
ORBITALS = 0.3 * c.n - 0.2 * d.n + 0.4j * (c.dag() * d - d.dag() * c)


def fitted_with(bath, gamma, amplitudes, terminator):
    """A bath with a terminator of our choosing."""
    arrays = (np.array(array, dtype=complex) for array in (gamma, amplitudes, terminator))
    gamma, amplitudes, terminator = arrays
    return bath.with_fit(Decomposition(gamma, amplitudes, "given", None, terminator))


def bosons(white):
    drude = dqme.BosonBath(s.x, [0.2 - 0.05j], [1.5])
    other = dqme.BosonBath(s.z + 0.5 * s.y, [0.1, 0.02 - 0.01j], [1 + 1j, 1 - 1j])
    if white:
        drude = fitted_with(drude, [1.5], [[0.2 - 0.05j]], [0.06 - 0.03j])
        other = fitted_with(other, [2], [[0.1 - 0.02j]], [0.04 + 0.02j])
    return SPIN, [drude, other], [0.6, 0.8j], 4


def several_channels(white):
    eta = 0.03 * complex_normal(np.random.default_rng(0), 2, 2, 1) + 0.2 * np.eye(2)[:, :, None]
    wave = dqme.RotatingWaveBath(s.minus, [0.03 + 0.01j], [1 - 1j], [0.1], [1 + 1j])
    if white:
        wave = fitted_with(wave, [1 + 1j], [[0.1, 0.03]], [0.05 + 0.02j, 0.01 - 0.03j])
    return SPIN, [dqme.CorrelatedBath([s.x, s.z], eta, [2]), wave], [0.6, 0.8j], 4


def leads(white):
    first = dqme.FermionBath(c, [0.1 + 0.02j], [1 - 0.3j], [0.15 - 0.04j], [1 + 0.3j])
    second = dqme.FermionBath(c + 0.5j * d, [0.2], [2], [0.05 + 0.01j], [2])
    if white:
        first = fitted_with(first, [1 + 0.3j], [[0.1, 0.15]], [0.05 + 0.02j, 0.08 - 0.03j])
        second = fitted_with(second, [2], [[0.2, 0.05]], [0.07 - 0.01j, 0.02 + 0.04j])
    return ORBITALS + 0.7 * c.n * d.n, [first, second], [0, 0.6, 0.8j, 0], 4


@pytest.mark.parametrize("white", [False, True])
@pytest.mark.parametrize("model", [bosons, several_channels, leads])
def test_the_first_law_holds_along_a_run(model, white):
    hamiltonian, baths, start, depth = model(white)
    observables = {
        "energy": hamiltonian + sum(bath.coupling_energy for bath in baths),
        "inflow": sum(bath.energy_current for bath in baths),
    }
    times = np.linspace(0, 1.5, 151)
    equation = dqme.embed(hamiltonian, baths)
    result = dqme.solve(equation, start, times, observables=observables, depth=depth, rtol=1e-11)
    energy = result.expect["energy"]
    inflow = result.expect["inflow"]
    assert np.isrealobj(inflow)
    assert abs(energy[-1] - energy[0]) > 0.01
    assert simpson(inflow, x=times) == pytest.approx(energy[-1] - energy[0], abs=1e-8)


def test_the_first_law_holds_with_default_settings():
    bath = dqme.BosonBath.from_spectral_density(dqme.Drude(0.05, 1), s.x, 0.5)
    observables = {"energy": SPIN + bath.coupling_energy, "heat": bath.heat_current}
    times = 2 * np.linspace(0, 1, 201) ** 2
    found = dqme.solve(dqme.embed(SPIN, bath), [1, 0], times, observables=observables).expect
    assert found["heat"][0] == pytest.approx(-2 * 0.05, rel=1e-2)
    change = found["energy"][-1] - found["energy"][0]
    assert simpson(found["heat"], x=times) == pytest.approx(change, abs=1e-7)


def test_the_first_law_counts_the_work_of_drives_and_couplings():
    t = dqme.t
    bath = dqme.BosonBath(sp.sin(dqme.t) * s.z, [0.2 - 0.05j], [1])
    bath = fitted_with(bath, [1], [[0.2 - 0.05j]], [0.05 - 0.04j])
    hamiltonian = s.x + sp.cos(2 * t) * s.z
    (field,) = bath.fields
    power = -2 * sp.sin(2 * t) * s.z + sp.cos(t) * s.z * dqme.algebra.BathOperator.of(field)
    observables = {"energy": hamiltonian + bath.coupling_energy, "rate": power + bath.heat_current}
    times = np.linspace(0, 2, 201)
    equation = dqme.embed(hamiltonian, bath)
    result = dqme.solve(equation, [1, 0], times, observables=observables, depth=4, rtol=1e-11)
    energy = result.expect["energy"]
    assert np.isrealobj(energy)
    assert simpson(result.expect["rate"], x=times) == pytest.approx(
        energy[-1] - energy[0], abs=1e-7
    )


@pytest.mark.parametrize("odd", [False, True])
def test_a_terminator_is_the_limit_of_a_fast_dissipaton(odd):
    kappa = np.array([0.05 + 0.02j, 0.08 - 0.03j])
    make, q = (dqme.FermionBath, c) if odd else (dqme.RotatingWaveBath, s.minus)
    hamiltonian = ORBITALS if odd else SPIN
    bath = make(q, [], [], [], [])
    other = make(q, [0.1], [1], [0.02], [1])
    values = []
    for fit in (([2e3], [2e3 * kappa], [0, 0]), ([], np.zeros((0, 2)), kappa)):
        equation = dqme.embed(hamiltonian, [fitted_with(bath, *fit), other])
        heat = {"heat": bath.energy_current}
        steady = dqme.steady_state(equation, observables=heat, depth=3)
        noise = dqme.spectrum(equation, bath.current, [0, 0.7], depth=3)
        values.append([steady.expect["heat"], *noise])
    np.testing.assert_allclose(*values, rtol=3e-3)
    with pytest.raises(ValueError, match="terminator"):
        dqme.spectrum(equation, bath.energy_current, [0], depth=3)


SIDES = (0.5, 0.1), (0.2, -0.1)


def landauer(weight, width=2):
    """(1/2π) ∫ weight(ω, transmission, f₁, f₂) dω through the level 0.3."""

    def integrand(w):
        sigma = 0.1 * width / (w + 1j * width)
        transmission = 4 * sigma.imag**2 / abs(w - 0.3 - 2 * sigma) ** 2
        return weight(w, transmission, *(expit((mu - w) / T) for T, mu in SIDES)) / (2 * np.pi)

    return quad(integrand, -30, 30, points=[0.3], epsabs=1e-13, limit=200)[0]


def level_between_leads(width=2):
    band = dqme.Lorentzian(0.1, width)
    leads = [dqme.FermionBath.from_spectral_density(band, c, T, mu=mu) for T, mu in SIDES]
    return dqme.embed(0.3 * c.n, leads), leads[0]


def test_flows_through_a_level_match_landauer():
    equation, lead = level_between_leads()
    flows = {"particles": lead.current, "energy": lead.energy_current, "heat": lead.heat_current}
    found = dqme.steady_state(equation, observables=flows, tol=1e-4).expect
    assert list(found.values()) == pytest.approx([0.0195303, 0.0076044, 0.0056514], rel=1e-4)
    assert landauer(lambda w, t, f, g: w * t * (f - g)) == pytest.approx(0.0076044, rel=1e-5)


def test_the_first_law_is_exact_with_two_fitted_leads():
    equation, _ = level_between_leads()
    observables = {
        "energy": 0.3 * c.n + sum(lead.coupling_energy for lead in equation.baths),
        "inflow": sum(lead.energy_current for lead in equation.baths),
    }
    nodes, weights = np.polynomial.legendre.leggauss(60)  # which resolve the fastest dissipaton
    times = [0, *(nodes + 1), 2]
    found = dqme.solve(equation, [1, 0], times, observables=observables, depth=2, rtol=1e-12).expect
    change = found["energy"][-1] - found["energy"][0]
    assert weights @ found["inflow"][1:-1] == pytest.approx(change, rel=1e-9)


def test_the_heat_current_of_a_smooth_band_starts_at_zero():
    def band(w):
        return 0.1 * np.exp(-(((w + 0.38) / 1.5) ** 2))

    lead = dqme.FermionBath.from_spectral_density(band, c, 0, mu=-0.98)
    times = np.linspace(0, 4.3, 5)
    result = dqme.solve(
        dqme.embed(0.08 * c.n, lead), [1, 0], times, observables={"Q": lead.heat_current}
    )
    assert result.expect["Q"][0] == 0 and abs(result.expect["Q"]).max() > 5e-3


def test_the_noise_through_a_level_matches_landauer():
    equation, lead = level_between_leads()
    expected = landauer(lambda w, t, f, g: t * (f * (1 - f) + g * (1 - g) + (1 - t) * (f - g) ** 2))
    assert dqme.spectrum(equation, lead.current, 0, tol=1e-4) == pytest.approx(expected, rel=1e-4)


def test_a_wide_band_is_fitted_far_enough_for_its_energy_current():
    equation, lead = level_between_leads(width=1e3)
    found = dqme.steady_state(equation, observables={"J": lead.energy_current}, depth=2).expect["J"]
    assert found == pytest.approx(landauer(lambda w, t, f, g: w * t * (f - g), 1e3), rel=1e-2)


@pytest.mark.slow
def test_the_heat_of_pure_dephasing_is_right_from_the_first_instant():
    bath = dqme.BosonBath.from_spectral_density(dqme.Ohmic(0.1, 5), s.z, 0.3)
    times = np.arange(9) / 5
    found = dqme.solve(dqme.embed(s.z, bath), [1, 0], times, observables={"J": bath.heat_current})
    expected = -0.4 / np.pi * 125 * times / (1 + 25 * times**2) ** 2
    np.testing.assert_allclose(found.expect["J"], expected, atol=1e-3 * abs(expected).max())


@pytest.mark.slow
def test_heat_through_an_oscillator_matches_landauer():
    a = dqme.Boson("a", 9)
    density = dqme.Drude(0.02, 2)
    temperatures = (0.5, 0.25)
    q = (a + a.dag()) / np.sqrt(2)
    baths = [dqme.BosonBath.from_spectral_density(density, q, T) for T in temperatures]

    def integrand(w):
        response = 1 / (1 - w**2 - 2 * 2 * 0.02 * 2 / (2 - 1j * w))
        hot, cold = (1 / np.expm1(w / T) for T in temperatures)
        return 2 / np.pi * w * (density(w) * abs(response)) ** 2 * (hot - cold)

    expected = quad(integrand, 0, 30, points=[0.96], epsabs=1e-14, limit=200)[0]
    flows = {"hot": baths[0].heat_current, "cold": baths[1].heat_current}
    found = dqme.steady_state(dqme.embed(a.n, baths), observables=flows, tol=1e-4).expect
    assert [found["hot"], -found["cold"]] == pytest.approx([expected] * 2, rel=1e-4)


def test_a_lead_needs_its_chemical_potential_for_heat():
    exponents = c, [0.1], [1], [0.1], [1]
    with pytest.raises(ValueError, match="chemical potential"):
        dqme.FermionBath(*exponents).heat_current  # noqa: B018
    lead = dqme.FermionBath(*exponents, mu=0.4).with_coupling(d)
    assert lead.heat_current == lead.energy_current - 0.4 * lead.current


def test_pure_dephasing_displaces_each_mode():
    density = dqme.Drude(0.1, 1)
    omega = np.array([0.3, 1, 40])
    times = np.array([0, 1.3, 4])
    bath = dqme.BosonBath.from_spectral_density(density, s.z, 0.5, terms=2, method="pade")
    found = dqme.absorbed_energy(dqme.embed(s.z, bath), [0.6, 0.8], times, bath, omega, depth=2)
    expected = 2 * density(omega) * (1 - np.cos(np.outer(times, omega))) / (np.pi * omega)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["bosons", "channels", "lead"])
def test_the_absorbed_energy_adds_up_to_the_energy_current(kind):
    pair = [1 + 1j, 1 - 1j]
    weights = np.multiply.outer([[1, 0.3j], [-0.3j, 0.5]], [0.1, 0.02])
    hamiltonian, start, bath = {
        "bosons": (SPIN, [1, 0], dqme.BosonBath(s.x, [0.1, 0.02], pair)),
        "channels": (SPIN, [1, 0], dqme.CorrelatedBath([s.x, s.z], weights, pair)),
        "lead": (0.6 * c.n, [0, 1], dqme.FermionBath(c, [0.05], pair[:1], [0.1], pair[1:])),
    }[kind]
    equation = dqme.embed(hamiltonian, bath)
    times = np.linspace(0, 2, 41)
    flow = dqme.solve(equation, start, times, observables={"J": bath.energy_current}, depth=4)
    omega = np.linspace(-80 * (kind == "lead"), 80, 801)
    density = dqme.absorbed_energy(equation, start, [2], bath, omega, depth=4)[0]
    assert simpson(density, x=omega) == pytest.approx(-simpson(flow.expect["J"], x=times), rel=1e-3)


def test_the_absorbed_energy_counts_a_terminator_as_the_fast_term_that_it_stands_for():
    white = dqme.BosonBath(s.x, [0.1 - 0.04j], [1])
    white.terminator = 0.05
    fast = dqme.BosonBath(s.x, [0.1 - 0.04j, 0.05 * 300], [1, 300])
    found, expected = (
        dqme.absorbed_energy(dqme.embed(SPIN, b), [1, 0], [2], b, [0.5, 1.5], depth=3, tol=1e-2)
        for b in (white, fast)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-2)


def test_a_lead_at_a_symbolic_site_keeps_its_currents():
    size = sp.Symbol("N", integer=True)
    exponents = ([0.1], [1], [0.2], [1])
    values = []
    for site in (size - 1, 1):
        lead = dqme.FermionBath(c[site], *exponents, mu=0.1)
        equation = dqme.embed(0.3 * c[1].n, lead).subs({size: 2})
        result = dqme.solve(equation, [1, 0], [1], observables={"heat": lead.heat_current})
        values.append(result.expect["heat"][0])
    assert values[0] == pytest.approx(values[1])


def test_the_absorbed_energy_refuses_a_start_that_is_correlated_with_the_bath():
    bath = dqme.BosonBath(s.x, [0.1 - 0.04j], [1])
    equation = dqme.embed(SPIN, bath)
    with pytest.raises(ValueError, match="must not be a saved or steady state"):
        dqme.absorbed_energy(equation, dqme.steady_state(equation, depth=2), [1], bath, [1])
