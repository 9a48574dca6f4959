import numpy as np
import pytest
import qutip
import scipy.linalg
import sympy as sp
from qutip.solver.heom import HEOMSolver
from sympy.utilities.lambdify import implemented_function

import dqme
from dqme import BosonBath, FermionBath, anticommutator, commutator, dissipator, embed, rho, solve
from tests.reference import (
    QUTIP_OPTIONS,
    bosonic_twin,
    complex_normal,
    fermionic_twin,
    hermitian,
    qutip_bosonic,
    random_density_matrix,
)

s = dqme.Spin("s")
c = dqme.Fermion("c")
UP = (1 + s.z) / 2
TIMES = np.linspace(0, 2, 5)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("make", "depth"),
    [(bosonic_twin, 3), (fermionic_twin, 3), (lambda seed: fermionic_twin(seed, phonon=True), 2)],
    ids=["bosonic", "fermionic", "mixed"],
)
def test_random_models_equal_qutip_at_equal_depth(make, depth, seed):
    twin = make(seed)
    states = solve(twin.equation, twin.rho0, TIMES, depth=depth).states
    np.testing.assert_allclose(states, twin.qutip_states(TIMES, depth), atol=1e-7, rtol=0)


def test_the_papers_bosonic_equation_typed_by_hand():
    b = dqme.BosonDissipaton("b")
    k = sp.Symbol("k")
    K = sp.Symbol("K")
    gamma, zeta, xi = map(sp.IndexedBase, ("gamma", "zeta", "xi"))
    h = s.z + sp.Symbol("V", real=True) * s.y
    q = s.z + s.x / 2
    typed = dqme.Equation(
        -sp.I * commutator(h, rho)
        - dqme.Sum(gamma[k] * b[k].n * rho, (k, 0, K - 1))
        - sp.I * dqme.Sum(zeta[k] * (b[k].dag() + b[k]) * commutator(q, rho), (k, 0, K - 1))
        + dqme.Sum(xi[k] * b[k].dag() * anticommutator(q, rho), (k, 0, K - 1))
    )
    eta = sp.symbols("eta:3")
    rates = [1 + 2 * sp.I, 1 - 2 * sp.I, sp.Symbol("nu", positive=True)]
    bar = [eta[1].conjugate(), eta[0].conjugate(), eta[2].conjugate()]
    zetas = [sp.sqrt((x + y) / 2) for x, y in zip(eta, bar, strict=True)]
    xis = [(x - y) / (2 * sp.I * z) for x, y, z in zip(eta, bar, zetas, strict=True)]
    values = {K: 3, gamma: rates, zeta: zetas, xi: xis}
    assert typed.subs(values) == embed(h, [BosonBath(q, eta, rates)])


def test_the_papers_fermionic_equation_typed_by_hand():
    b = dqme.FermionDissipaton("b")[0]
    h = 0.3 * c.n
    eta_plus = 0.4 + 0.1j
    eta_minus = 0.2 - 0.3j
    gamma = 1 + 2j
    zeta_plus = (eta_plus * eta_minus.conjugate()) ** 0.25
    zeta_minus = (eta_minus * eta_plus.conjugate()) ** 0.25
    xi_plus = eta_plus / zeta_plus
    xi_minus = eta_minus / zeta_minus
    typed = dqme.Equation(
        -1j * commutator(h, rho)
        - (gamma.conjugate() * b.n * rho + gamma * rho * b.n)
        - 1j
        * (
            zeta_minus * (c.dag() * b * rho - b * rho * c.dag())
            + zeta_plus * (c * rho * b.dag() - rho * b.dag() * c)
            + xi_plus * c.dag() * rho * b
            - xi_plus.conjugate() * b.dag() * rho * c
            - xi_minus * c * b.dag() * rho
            + xi_minus.conjugate() * rho * b * c.dag()
        )
    )
    assert typed == embed(
        h, [FermionBath(c, [eta_plus], [gamma], [eta_minus], [gamma.conjugate()])]
    )


@pytest.mark.parametrize("unit", [1, 1e13, 1e-13])
@pytest.mark.parametrize(
    ("eta", "gamma", "expected"),
    [([0.5, -0.2j], [1, 2], [0.056701, 0.291693]), ([0.3], [0.5 + 1j], [0.035412, 0.233946])],
    ids=["vanishing zeta", "missing partner"],
)
def test_bosonic_corners(eta, gamma, expected, unit):
    bath = BosonBath(s.z, np.multiply(eta, unit**2), np.multiply(gamma, unit))
    result = solve(
        embed(unit * (s.x + s.z), [bath]), UP, np.arange(3) / unit, observables={"z": s.z}, depth=12
    )
    np.testing.assert_allclose(result.expect["z"][1:], expected, atol=1e-6)


def test_branch_of_the_fourth_root():
    lead = FermionBath(c, [0.4, 0.1], [1, 2], [0.4, -0.1], [1, 2])
    result = solve(embed(0.3 * c.n, [lead]), 1 - c.n, [0, 2], observables={"n": c.n})
    assert result.expect["n"][-1] == pytest.approx(0.531601, abs=1e-6)


def test_an_empty_band_and_exponents_without_partners():
    """With C⁺ = 0 one particle decays as into a damped level."""
    lead = FermionBath(c, [], [], [0.5], [1 + 0.7j])
    result = solve(embed(0.3 * c.n, [lead]), c.n, TIMES, observables={"n": c.n})
    one_particle = -1j * np.array([[0.3, 0.5**0.5], [0.5**0.5, 0.7 - 1j]])
    expected = [abs(scipy.linalg.expm(one_particle * time)[0, 0]) ** 2 for time in TIMES]
    np.testing.assert_allclose(result.expect["n"], expected, atol=1e-7)


@pytest.mark.parametrize(
    "baths",
    [[BosonBath(s.z, [0.05], [1])] * 2, [BosonBath(s.z, [0.05, 0.05], [1, 1])]],
    ids=["two baths", "one bath"],
)
def test_equal_exponents(baths):
    result = solve(embed(0, baths), (1 + s.x) / 2, [0, 1], depth=8)
    assert result.states[-1, 0, 1] == pytest.approx(0.431581, abs=1e-6)


def test_a_bath_without_weight_leaves_the_system_alone():
    result = solve(embed(s.x, BosonBath(s.z, [0], [1])), UP, TIMES, observables={"z": s.z}, n_max=1)
    np.testing.assert_allclose(result.expect["z"], np.cos(2 * TIMES), atol=1e-7)


def test_real_exponentials_are_pseudomodes():
    """Appendix A of arXiv:2401.17255."""
    eta = [0.1, 0.05]
    gamma = [1, 2]
    h = s.z + 0.7 * s.y
    q = s.z + 0.5 * s.x
    a = dqme.Boson("a", 7)
    coupling = sum(np.sqrt(eta[k]) * (a[k] + a[k].dag()) * q for k in range(2))
    lindblad = embed(h + coupling) + sum(2 * gamma[k] * dissipator(a[k]) for k in range(2))
    observables = {"x": s.x, "y": s.y, "z": s.z}
    start = UP * a[0].ketbra(0, 0) * a[1].ketbra(0, 0)
    pseudomodes = solve(lindblad, start, TIMES, observables=observables)
    dissipatons = solve(
        embed(h, BosonBath(q, eta, gamma)), UP, TIMES, observables=observables, depth=12
    )
    for name in observables:
        np.testing.assert_allclose(dissipatons.expect[name], pseudomodes.expect[name], atol=1e-6)


def test_a_driven_spin_with_a_lindblad_term_matches_qutip():
    eta = [0.2 - 0.1j, 0.1]
    gamma = [1 + 1j, 2]
    t = dqme.t
    pulse = 2 * sp.exp(-((t - 1) ** 2)) * sp.cos(3 * t)
    equation = embed(s.z + pulse * s.y, [BosonBath(s.z, eta, gamma)]) + 0.3 * dissipator(s.minus)
    hamiltonian = qutip.QobjEvo([qutip.sigmaz(), [qutip.sigmay(), sp.lambdify(t, pulse)]])
    generator = qutip.liouvillian(hamiltonian, [0.3**0.5 * qutip.sigmam()])
    solver = HEOMSolver(
        generator, qutip_bosonic(qutip.sigmaz(), eta, gamma), 4, options=QUTIP_OPTIONS
    )
    expected = [state.full() for state in solver.run(qutip.fock_dm(2, 0), TIMES).states]
    np.testing.assert_allclose(
        solve(equation, UP, TIMES, depth=4).states, expected, atol=1e-6, rtol=0
    )


def test_a_rotating_wave_bath_is_the_damped_jaynes_cummings_model():
    strength = 1.5
    width = 0.6
    detuning = 0.4
    bath = dqme.RotatingWaveBath(s.minus, [], [], [strength], [width + 1j * (2 - detuning)])
    states = solve(embed(s.z, bath), np.array([0.6, 0.8j]), TIMES, depth=4).states
    rate = width - 1j * detuning
    root = np.sqrt(rate**2 - 4 * strength)
    shape = np.cosh(root * TIMES / 2) + rate / root * np.sinh(root * TIMES / 2)
    amplitude = 0.6 * np.exp(-rate * TIMES / 2 - 2j * TIMES) * shape
    np.testing.assert_allclose(states[:, 0, 0], abs(amplitude) ** 2, atol=1e-7)
    np.testing.assert_allclose(states[:, 0, 1], amplitude * -0.8j, atol=1e-7)


def test_a_warm_rotating_wave_bath_is_a_thermal_pseudomode():
    occupation = 0.1
    a = dqme.Boson("a", 12)
    bath = dqme.RotatingWaveBath(
        s.minus, [0.2 * occupation], [1 - 2j], [0.2 * (1 + occupation)], [1 + 2j]
    )
    exchange = 0.2**0.5 * s.plus * a
    lindblad = embed(s.z + s.y + 2 * a.n + exchange + exchange.dag())
    lindblad += 2 * (1 + occupation) * dissipator(a) + 2 * occupation * dissipator(a.dag())
    thermal = a.operator(qutip.thermal_dm(13, occupation))
    expected = solve(lindblad, UP * thermal, TIMES, observables={"x": s.x}).expect["x"]
    result = solve(embed(s.z + s.y, bath), UP, TIMES, observables={"x": s.x}, depth=10)
    np.testing.assert_allclose(result.expect["x"], expected, atol=1e-6)


def test_cross_correlations_with_a_complex_phase():
    """One damped mode with F_u = g_u a + h.c. is a rotating-wave bath on L = Σ g*_u Q_u."""
    rng = np.random.default_rng(0)
    levels = dqme.Levels("l", 3)
    h, *couplings = (levels.operator(hermitian(rng, 3)) for _ in range(3))
    g = 0.2 * complex_normal(rng, 2)
    rate = 1 + 0.8j
    rho0 = random_density_matrix(rng, 3)
    correlated = dqme.CorrelatedBath(couplings, np.outer(g, g.conj())[..., None], [rate])
    jump = g[0].conjugate() * couplings[0] + g[1].conjugate() * couplings[1]
    rotating = dqme.RotatingWaveBath(jump, [], [], [1], [rate])
    states = [solve(embed(h, bath), rho0, TIMES, depth=5).states for bath in (correlated, rotating)]
    np.testing.assert_allclose(*states, atol=1e-7)
    np.testing.assert_allclose(correlated.correlation(-1.0), correlated.correlation(1.0).conj().T)


def test_coupling_energy_of_pure_dephasing():
    eta = np.array([0.3 - 0.2j, 0.1j])
    gamma = np.array([1 + 1j, 2])
    bath = BosonBath(s.z, eta, gamma)
    result = solve(embed(s.z, bath), UP, TIMES, observables={"E": bath.coupling_energy}, depth=3)
    integral = (eta / gamma) @ (1 - np.exp(-np.outer(gamma, TIMES)))
    np.testing.assert_allclose(result.expect["E"], 2 * integral.imag, atol=1e-7)


def test_the_currents_add_up_to_the_change_of_charge():
    twin = fermionic_twin(3)
    charge = dqme.Fermion("c0").n + dqme.Fermion("c1").n
    observables = {"N": charge, "I": twin.baths[0].current + twin.baths[1].current}
    times = [0, 0.999, 1, 1.001]
    values = solve(twin.equation, twin.rho0, times, observables=observables, rtol=1e-11).expect
    assert values["I"][2] == pytest.approx((values["N"][3] - values["N"][1]) / 0.002, abs=1e-6)


def test_dissipatons_avoid_the_names_of_the_system():
    site = dqme.Spin("b")[0]
    assert [mode.name for mode in embed(site.x, BosonBath(site.z, [1], [1])).modes] == [
        "b_0",
        "bb_0",
    ]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: embed(s.x + 1e-6 * s.plus), "`hamiltonian` must be Hermitian"),
        (lambda: embed(1e-20 * s.plus), "`hamiltonian` must be Hermitian"),
        (lambda: embed(c + c.dag()), "fermion parity"),
        (lambda: embed(dqme.BosonDissipaton("b").n), "system alone"),
        (lambda: BosonBath(s.plus, [1], [1]), "`coupling` must be Hermitian"),
        (lambda: BosonBath(s.z, [1], [-1]), "grow"),
        (lambda: BosonBath(s.z, [np.nan], [1]), "finite"),
        (lambda: BosonBath(s.z, [1, 2], [1]), "same length"),
        (lambda: FermionBath(c.n, [1], [1], [1], [1]), "odd in fermions"),
        (lambda: FermionBath(c, [1], [1], [1], [1]).correlation(0, 0), "sigma"),
        (lambda: dqme.CorrelatedBath([s.x, s.z], np.ones((1, 1, 1)), [1]), "row and a column"),
        (
            lambda: embed(c.n).resolve(FermionBath(c, [1], [1], [1], [1]).current),
            "not in this equation",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_current_of_a_lead_that_is_given_twice_is_refused():
    lead = FermionBath(c, [0.2], [1], [0.1], [1])
    with pytest.raises(ValueError, match="in it twice"):
        solve(embed(c.n, [lead, lead]), 1 - c.n, [1], observables={"I": lead.current})
    twin = lead.with_coupling(c)
    observables = {"I": lead.current + twin.current, "n": c.n}
    times = [0.999, 1, 1.001]
    values = solve(embed(c.n, [lead, twin]), 1 - c.n, times, observables=observables).expect
    assert values["I"][1] == pytest.approx(np.gradient(values["n"], times)[1], rel=1e-5)


def test_a_complex_envelope_without_its_conjugate_warns_in_both_backends():
    envelope = implemented_function("envelope", lambda time: 0.01 * np.exp(1j * time))(dqme.t)
    equation = embed(s.z + envelope * s.x)
    with pytest.warns(UserWarning, match="Hermiticity.*envelope"):
        solve(equation, UP, TIMES)
    with pytest.warns(UserWarning, match="Hermiticity.*envelope"):
        dqme.lcu_trotter(dqme.encode(equation), UP, dt=0.1, steps=5)
    drive = envelope * s.plus
    ramp = sp.Piecewise((sp.sqrt(dqme.t - 1), dqme.t > 1), (0, True))
    assert embed(drive + drive.dag() + ramp * s.z).faults(span=(0, 2)) == []


@pytest.mark.parametrize(("eta", "gamma"), [(0.1, 2), (0.1 - 0.05j, 1)])
def test_a_state_of_another_bath_warns(eta, gamma):
    before = embed(s.x, BosonBath(s.z, [0.1], [1]))
    after = embed(s.x, BosonBath(s.z, [eta], [gamma]))
    state = solve(before, UP, TIMES, depth=3, keep_final_state=True).final_state
    with pytest.warns(UserWarning, match="exponents differ"):
        solve(after, state, TIMES)


def test_a_state_of_the_same_baths_in_another_order_warns():
    baths = [BosonBath(q, [0.1], [1]) for q in (s.x, s.z)]
    state = solve(embed(s.x, baths), UP, TIMES, depth=3, keep_final_state=True).final_state
    with pytest.warns(UserWarning, match="order or exponents differ"):
        solve(embed(s.x, baths[::-1]), state, TIMES)
