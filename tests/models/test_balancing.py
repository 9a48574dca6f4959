"""A balanced basis is the same physics, and needs fewer auxiliary density operators."""

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import rho
from dqme.algebra.equation import FitRequirements
from dqme.models.balancing import Basis, balanced, in_basis, in_basis_of
from dqme.models.balancing.depths import depths_for

s = dqme.Spin("s")
c = dqme.Fermion("c")
UP = [1, 0]
TIMES = [0.5, 2]
RUN = FitRequirements(duration=2)
ETA = [0.3 - 0.1j, 0.1 + 0.05j, -0.08 + 0.02j, 0.04j]
GAMMA = [1.0, 1.5 + 0.7j, 1.5 - 0.7j, 0.4 + 2j]
PLUS = ([0.2 + 0.1j, -0.05j, 0.1], [1 - 0.3j, 2 + 0.5j, 0.6])
MINUS = ([0.25, 0.1 - 0.03j], [1 + 0.3j, 2 - 0.5j])


def spin_boson(strength):
    density = dqme.Ohmic(np.pi * strength / 2, 10)
    bath = dqme.BosonBath.from_spectral_density(density, s.z, 0)
    return dqme.embed(s.x / 2, bath)


def depths(equation, threshold):
    values = depths_for(equation.basis.hankel, threshold)
    return dict(zip(equation.hankel_values, values.tolist(), strict=True))


def with_terminator():
    bath = dqme.BosonBath(0.6 * s.x + 0.3 * s.y + 0.2, ETA, GAMMA)
    bath.terminator = 0.03
    return s.z / 2 + 0.2 * s.x, [bath]


def driven():
    bath = dqme.BosonBath(sp.cos(dqme.t) * s.x + 0.4 * s.z, ETA, GAMMA)
    return s.z / 2 + sp.sin(2 * dqme.t) * s.y, [bath]


def correlated():
    mixing = np.array([[1, 0.4 + 0.2j], [0.4 - 0.2j, 0.7]])
    bath = dqme.CorrelatedBath([s.x, s.z], mixing[:, :, None] * ETA[:3], GAMMA[:3])
    return s.z / 2 + 0.2 * s.y, [bath]


def rotating_beside_a_plain_bath():
    rotating = dqme.RotatingWaveBath((1 + 0.5j) * s.minus, *PLUS, *MINUS)
    return s.z / 2 + 0.2 * s.x, [rotating, dqme.BosonBath(s.z, ETA[:2], GAMMA[:2])]


def superconductor():
    up = dqme.Fermion("c")
    down = dqme.Fermion("d")
    options = {"phase": 0.7, "broadening": 0.3, "terms": 2, "tol": np.inf}
    lead = dqme.SuperconductingLead(dqme.Lorentzian(0.3, 2), 1, (up, down), 0.5, **options)
    return 0.2 * up.n + 0.5 * up.n * down.n, [lead]


def leads_and_phonons():
    left = dqme.FermionBath((0.8 + 0.3j) * c, *PLUS, *MINUS, mu=0.3)
    right = dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.2, 2), c, 0.5, terms=2)
    return 0.4 * c.n, [left, right, dqme.BosonBath(c.n, ETA[:2], GAMMA[:2])]


MODELS = [
    with_terminator,
    driven,
    correlated,
    rotating_beside_a_plain_bath,
    leads_and_phonons,
    superconductor,
]


@pytest.mark.filterwarnings("ignore:.*(depth|terms|physical)")
@pytest.mark.parametrize("model", MODELS)
def test_a_uniform_depth_gives_the_same_physics(model):
    hamiltonian, baths = model()
    plain = dqme.embed(hamiltonian, baths).fitted(duration=2)
    mixed = balanced(plain, RUN)
    observables = {"energy": hamiltonian}
    for k, bath in enumerate(baths):
        observables |= {f"heat {k}": bath.heat_current, f"coupling {k}": bath.coupling_energy}
    start = np.eye(2 ** len(plain.system_modes))[0]
    job = {"observables": observables, "depth": 2, "rtol": 1e-10}

    expected = dqme.solve(plain, start, TIMES, **job).expect
    found = dqme.solve(mixed, start, TIMES, **job).expect

    assert set(mixed.dissipatons).isdisjoint(plain.dissipatons)
    assert mixed.faults() == []
    assert mixed.mirror() is not None
    for name, values in expected.items():
        assert found[name].dtype == values.dtype
        np.testing.assert_allclose(found[name], values, atol=1e-8)


def test_strong_coupling_at_zero_temperature_takes_few_operators():
    plain = spin_boson(0.8).fitted(tol=1e-4, duration=20)
    mixed = balanced(plain, FitRequirements(20))
    exact = [0.8999, 0.8517, 0.8059, 0.7481]

    errors = []
    for threshold in (1e-5, 1e-6, 1e-7):
        depth = depths(mixed, threshold)
        result = dqme.solve(mixed, UP, [2, 5, 10, 20], observables={"z": s.z}, depth=depth)
        errors.append(abs(result.expect["z"] - exact).max())

    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-3
    assert result.solver.unknowns < 10_000


@pytest.mark.parametrize(
    ("density", "temperature", "is_better"),
    [
        (dqme.Ohmic(0.8, 10), 0, True),
        (dqme.Ohmic(0.3, 10, 0.5), 0, True),
        (dqme.Brownian(0.1, 1, 0.1), 0.1, False),
        (dqme.Drude(0.25, 0.25), 2, False),
    ],
)
def test_it_is_preferred_where_exponentials_are_alike(density, temperature, is_better):
    bath = dqme.BosonBath.from_spectral_density(density, s.z, temperature)
    plain = dqme.embed(s.x / 2, bath).fitted(tol=1e-3, duration=20)
    assert balanced(plain, FitRequirements(20)).is_better is is_better


def test_the_basis_does_not_depend_on_the_unit_or_the_zero_of_energy():
    def lead_and_phonons(unit, zero):
        eta_plus, gamma_plus = map(np.array, PLUS)
        eta_minus, gamma_minus = map(np.array, MINUS)
        plus = unit**2 * eta_plus, unit * (gamma_plus - 1j * zero)
        minus = unit**2 * eta_minus, unit * (gamma_minus + 1j * zero)
        phonons = dqme.BosonBath(c.n, unit**2 * np.array(ETA), unit * np.array(GAMMA))
        baths = [dqme.FermionBath(c, *plus, *minus), phonons]
        equation = dqme.embed(unit * ((0.4 + zero) * c.n + 7 * zero), baths)
        return balanced(equation, FitRequirements(2 / unit))

    usual = lead_and_phonons(1, 0).basis
    moved = lead_and_phonons(1e6, 50).basis
    np.testing.assert_allclose(moved.hankel, usual.hankel, rtol=1e-6)
    np.testing.assert_allclose(moved.transform, usual.transform, rtol=1e-5, atol=1e-8)


def test_round_off_in_a_fit_does_not_move_the_basis():
    (bath,) = spin_boson(0.5).fitted(tol=1e-5, duration=20).baths
    first, second = (
        balanced(dqme.embed(s.x / 2, dqme.BosonBath(s.z, bath.eta, bath.gamma * factor)), RUN)
        for factor in (1, 1 + 1e-15)
    )
    for key, value in first.rhs.terms.items():
        assert second.rhs.terms[key] == pytest.approx(value, rel=1e-6, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*(depth|terms|physical)")
def test_green_functions_and_steady_currents_are_the_same():
    lead = dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.3, 2), c, 0.2, mu=0.5, terms=3)
    drain = dqme.FermionBath(c, [0.05], [1], [0.15], [1])
    plain = dqme.embed(0.2 * c.n, [lead, drain]).fitted()
    mixed = balanced(plain, FitRequirements(np.inf))

    def answers(equation):
        by_bath = {lead: 2, drain: 1}
        steady = dqme.steady_state(equation, observables={"I": lead.current}, depth=by_bath)
        density = dqme.spectral_function(equation, c, [-0.3, 0.4], depth=2)
        return [steady.expect["I"], *density]

    np.testing.assert_allclose(answers(mixed), answers(plain), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*(depth|terms|physical)")
@pytest.mark.parametrize("model", [with_terminator, leads_and_phonons])
def test_observables_and_added_terms_may_hold_the_plain_dissipatons(model):
    hamiltonian, baths = model()
    plain = dqme.embed(hamiltonian, baths).fitted(duration=2)
    mixed = balanced(plain, RUN)
    first, second = baths[0].dissipatons("b")[:2]
    pair = first * rho * second.dag() if baths[0].fields[0].is_odd else first * second * rho
    loss = -0.3 * first.n * rho - 0.2 * second.dag() * first * rho
    scaled = mixed.rescaled({mixed.dissipatons[0]: 2 - 1j})

    def answer(equation):
        job = {"observables": {"pair": pair, "heat": baths[0].heat_current}, "depth": 2}
        with pytest.warns(UserWarning, match="Hermiticity"):
            return list(dqme.solve(equation + loss, UP, TIMES, **job, rtol=1e-10).expect.values())

    expected = answer(plain)
    np.testing.assert_allclose(answer(mixed), expected, atol=1e-8)
    np.testing.assert_allclose(answer(scaled), expected, atol=1e-8)


def test_a_product_of_plain_and_balanced_dissipatons_is_refused():
    mixed = balanced(dqme.embed(s.x, dqme.BosonBath(s.z, ETA, GAMMA)), RUN)
    product = dqme.BosonDissipaton("b_0") * dqme.BosonDissipaton("x_0").dag()
    with pytest.raises(ValueError, match="both plain and balanced"):
        mixed.resolve(product)


@pytest.mark.filterwarnings("ignore:.*(depth|physical|exponents differ)")
@pytest.mark.parametrize(
    "baths",
    [
        [dqme.BosonBath(s.x, ETA, GAMMA)],
        [dqme.BosonBath(s.z, 2 * np.array(ETA), GAMMA)],
        [dqme.BosonBath(s.z, ETA, GAMMA), dqme.BosonBath(s.y, [0.1, 0.05j], [1, 2])],
    ],
)
def test_another_equation_follows_a_state_into_its_basis(baths):
    before = dqme.embed(s.x / 2, dqme.BosonBath(s.z, ETA, GAMMA))
    after = dqme.embed(s.y + s.z, baths)

    def quench(first):
        state = dqme.solve(first, UP, [1], depth=3, keep_final_state=True, rtol=1e-10).final_state
        return dqme.solve(in_basis_of(after, first), state, [2], depth=3, rtol=1e-10).states

    np.testing.assert_allclose(quench(balanced(before, RUN)), quench(before), atol=1e-8)


def test_a_stored_basis_gives_the_same_equation_and_another_is_refused():
    plain = dqme.embed(s.x, dqme.BosonBath(s.z, ETA, GAMMA))
    mixed = balanced(plain, RUN)
    other = balanced(plain, FitRequirements(0.1))

    assert in_basis(plain, Basis(*(array.copy() for array in mixed.basis))) == mixed
    assert in_basis_of(mixed, mixed + dqme.dissipator(s.minus)) is mixed
    for unlike in (other, plain):
        with pytest.raises(ValueError, match="another basis"):
            in_basis_of(mixed, unlike)


@pytest.mark.filterwarnings("ignore:.*(n_max|rank|bond)")
def test_an_mps_and_qubits_take_a_balanced_equation():
    plain = dqme.embed(s.x / 2, dqme.BosonBath(s.z, [0.05 - 0.02j, 0.03], [1, 2]))
    mixed = balanced(plain, RUN)
    expected = dqme.solve(plain, UP, TIMES, depth=6).states

    by_mps = dqme.solve(mixed, UP, TIMES, method="mps", n_max=3).states
    by_qubits = dqme.solve(dqme.encode(mixed, n_max=3), UP, TIMES).states

    np.testing.assert_allclose(by_mps, expected, atol=2e-4)
    np.testing.assert_allclose(by_qubits, expected, atol=2e-4)


def test_a_rotating_wave_bath_still_conserves_its_quanta():
    plain = dqme.embed(
        s.z / 2, dqme.RotatingWaveBath(s.minus, [0.1, 0.05j], [1 - 0.3j, 2 + 0.5j], *MINUS)
    )
    mixed = balanced(plain, RUN)
    unknowns = [dqme.solve(e, UP, [0.1], depth=2).solver.unknowns for e in (plain, mixed)]
    assert unknowns[1] == unknowns[0]


def test_where_it_does_not_apply():
    b = dqme.BosonDissipaton("b")
    by_hand = dqme.Equation(-b.n * rho - 1j * (b + b.dag()) * dqme.commutator(s.z, rho))
    symbolic = dqme.embed(s.x, dqme.BosonBath(s.z, [sp.Symbol("eta")], [1]))
    undamped = dqme.embed(s.x, dqme.BosonBath.from_modes([1], [0.2], s.z, 0))
    bath = dqme.BosonBath(s.z, ETA, GAMMA)
    quadratic = dqme.embed(s.x + s.z * bath.field**2, bath)

    for equation in (by_hand, symbolic, quadratic, dqme.embed(s.x), spin_boson(0.1)):
        assert balanced(equation, RUN) is None
    assert balanced(undamped, FitRequirements(np.inf)) is None
    assert balanced(undamped, RUN) is not None


@pytest.mark.parametrize("tunnelling", [0, 0.2])
def test_a_slow_system_leaves_the_free_decay_a_contraction(tunnelling):
    bath = dqme.BosonBath.from_spectral_density(dqme.Ohmic(0.6 * np.pi, 5, s=3), s.z / 2, 0)
    plain = dqme.embed(tunnelling * s.x, bath).fitted(tol=1e-6, duration=10)
    transform = balanced(plain, FitRequirements(10)).basis.transform
    rates = [term.gamma for term in plain.baths[0].terms]

    decay = np.linalg.solve(transform, np.diag(rates) @ transform)

    assert np.linalg.eigvalsh(decay + decay.conj().T)[0] / 2 > -1 / 10


def test_the_default_search_uses_it_and_its_run_can_be_repeated():
    equation = spin_boson(0.5)
    observables = {"z": s.z, "coupling": equation.baths[0].coupling_energy}
    job = UP, [2, 5, 10, 20]

    found = dqme.solve(equation, *job, observables=observables, tol=1e-2)
    again = dqme.solve(found.equation, *job, observables=observables, **found.settings)

    assert found.equation.dissipatons[0].name == "x_0"
    np.testing.assert_allclose(found.expect["z"], [0.7190, 0.4364, 0.1992, 0.0464], atol=7e-3)
    np.testing.assert_allclose(again.expect["coupling"], found.expect["coupling"], rtol=1e-12)


def test_a_final_state_goes_on_in_its_own_basis():
    equation = spin_boson(0.5)
    first = dqme.solve(equation, UP, [2], tol=1e-2, keep_final_state=True)
    job = first.final_state, [3]

    searched = dqme.solve(equation, *job, observables={"z": s.z})
    by_hand = dqme.solve(first.equation, *job, observables={"z": s.z}, **first.settings)

    assert first.equation.dissipatons[0].name == "x_0"
    assert searched.expect["z"] == pytest.approx([0.4364], abs=5e-3)
    assert by_hand.expect["z"] == pytest.approx([0.4364], abs=2e-2)


def test_a_bath_that_is_uncoupled_now_counts_as_it_did_in_an_earlier_run():
    bath = dqme.BosonBath(s.z, ETA, GAMMA)
    earlier = dqme.embed(s.x, bath)
    uncoupled = dqme.embed(s.x, bath.with_coupling(0))

    alone = balanced(earlier, FitRequirements(3))
    after = balanced(uncoupled, FitRequirements(1, earlier=((earlier, RUN),)))

    assert balanced(uncoupled, RUN) is None
    np.testing.assert_allclose(after.basis.hankel, alone.basis.hankel)


def test_a_mode_that_a_symmetry_hides_from_one_field_stays_real():
    site = dqme.Levels("site", 3)
    correlations = np.array([[1, 0.3, 0.3], [0.3, 1, 0.6], [0.3, 0.6, 1]])
    couplings = [site.ketbra(k, k) for k in range(3)]
    bath = dqme.CorrelatedBath(couplings, correlations[:, :, None] * ETA[:3], GAMMA[:3])

    mixed = balanced(dqme.embed(0 * couplings[0], bath), RUN)

    assert mixed.faults() == []
    assert all(partner == mode for mode, (partner, _) in mixed.mirror().items())
