"""Powers of a bath's field in the Hamiltonian."""

import numpy as np
import pytest
import qutip
import sympy as sp

import dqme
from dqme import Brownian, Drude
from tests.models.fitting.helpers import ORBITAL as C, SPIN as S

UP = S.ketbra(0, 0)
DOWN = S.ketbra(1, 1)
bosons = dqme.BosonBath.from_spectral_density


def polynomial(x, y, z, F):
    """A Hamiltonian in which no two couplings commute."""
    return 0.5 * z + 0.3 * x + 0.6 * y * F + (0.8 * x + 0.3 * z) * F**2 + 0.4 * z * F**3


def test_a_polynomial_matches_a_damped_oscillator():
    g, frequency, rate, n = 0.25, 1.3, 0.8, 0.2
    eta = g**2 * np.array([n + 1, n])
    bath = dqme.BosonBath(0, eta, rate / 2 + 1j * frequency * np.array([1, -1]))
    hamiltonian = polynomial(S.x, S.y, S.z, bath.field)
    observables = {"z": S.z, "H": hamiltonian, "coupling": bath.coupling_energy}
    times = [0, 1, 3]
    found = dqme.solve(dqme.embed(hamiltonian, bath), UP, times, observables=observables, depth=14)

    a = qutip.qeye(2) & qutip.destroy(20)
    x, y, z = (2 * sigma & qutip.qeye(20) for sigma in qutip.jmat(0.5))
    explicit = polynomial(x, y, z, g * (a + a.dag()))
    exact = qutip.mesolve(
        explicit + frequency * a.dag() * a,
        qutip.fock_dm(2, 0) & qutip.thermal_dm(20, n),
        times,
        [np.sqrt(rate * (n + 1)) * a, np.sqrt(rate * n) * a.dag()],
        e_ops=[z, explicit, explicit - 0.5 * z - 0.3 * x],
    )
    np.testing.assert_allclose([*found.expect.values()], exact.expect, atol=1e-5)


def test_the_heat_current_is_what_the_oscillator_loses():
    bath = dqme.BosonBath.from_modes([1.3], [0.2], 0, 0.5)
    equation = dqme.embed(polynomial(S.x, S.y, S.z, bath.field), bath)
    heat = {"heat": 2 * bath.heat_current}
    found = dqme.solve(equation, UP, [0, 1, 2], observables=heat, depth=14).expect["heat"]

    a = qutip.qeye(2) & qutip.destroy(20)
    x, y, z = (2 * sigma & qutip.qeye(20) for sigma in qutip.jmat(0.5))
    energy = 1.3 * a.dag() * a
    total = polynomial(x, y, z, 0.2 * (a + a.dag())) + energy
    start = qutip.fock_dm(2, 0) & qutip.thermal_dm(20, 1 / np.expm1(1.3 / 0.5))
    exact = qutip.mesolve(total, start, [0, 1, 2], e_ops=[2j * qutip.commutator(energy, total)])
    assert found == pytest.approx(exact.expect[0], abs=1e-5)


def quadratic_dephasing():
    bath = bosons(Brownian(0.5, 1, 1), 0, 0.5)
    return dqme.embed(0.5 * DOWN * bath.field**2, bath), bath


FREDHOLM = [0.813350 - 0.425946j, 0.341562 - 0.761543j]


@pytest.mark.slow
def test_quadratic_dephasing_meets_the_fredholm_determinant():
    result = dqme.solve(quadratic_dephasing()[0], (1 + S.x) / 2, [2, 5])
    assert 2 * result.states[:, 1, 0] == pytest.approx(FREDHOLM, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tol"), [("sparse", 1e-4), ("mps", 1e-2)])
def test_quadratic_dephasing_to_a_tolerance_on_both_solvers(method, tol):
    equation, bath = quadratic_dephasing()
    observables = {"coherence": 2 * S.ketbra(0, 1), "energy": bath.coupling_energy}
    result = dqme.solve(
        equation, (1 + S.x) / 2, [0, 2, 5], observables=observables, tol=tol, method=method
    )
    assert result.expect["coherence"] == pytest.approx([1, *FREDHOLM], abs=tol)
    assert np.isrealobj(result.expect["energy"])
    variance = bath.source.reference.correlation(np.zeros(1)).real.item()
    assert result.expect["energy"][0] == pytest.approx(variance / 4, rel=tol)


def test_a_linear_term_is_the_baths_own_coupling():
    free, coupled = (bosons(Drude(0.1, 3), q, 1) for q in (0, S.z))
    results = [
        dqme.solve(equation, UP, [1, 2], observables={"J": bath.heat_current}, depth=4).expect["J"]
        for equation, bath in [
            (dqme.embed(S.x + S.z * free.field, free), free),
            (dqme.embed(S.x, coupled), coupled),
        ]
    ]
    assert results[0] == pytest.approx(results[1], abs=1e-9)


def test_symbols_drives_and_the_baths_own_coupling_add_up():
    k = sp.Symbol("k", real=True)
    own = dqme.BosonBath(S.z, [0.1 - 0.02j], [1])
    free = own.with_coupling(0)
    symbolic = dqme.embed(S.x + k * sp.cos(dqme.t) * S.y * own.field**2, own)
    plain = dqme.embed(S.x + S.z * free.field + 0.7 * sp.cos(dqme.t) * S.y * free.field**2, free)
    assert symbolic.free_symbols == {k}
    assert not plain.faults()
    first, second = (
        dqme.solve(equation, UP, [2], depth=5).states
        for equation in (symbolic.subs({k: 0.7}), plain)
    )
    assert first == pytest.approx(second, abs=1e-7)


@pytest.mark.slow
def test_a_quench_of_the_nonlinear_term_equals_one_call():
    bath = bosons(Brownian(0.1, 1, 1), S.z, 1)
    term = 0.5 * S.x * bath.field**2
    whole = dqme.embed(S.x + sp.Heaviside(dqme.t - 1) * term, bath)
    expected = dqme.solve(whole, UP, [3], tol=1e-3).states
    state = dqme.solve(dqme.embed(S.x, bath), UP, [1], tol=1e-3, keep_final_state=True).final_state
    found = dqme.solve(dqme.embed(S.x + term, bath), state, [2], tol=1e-3, start=0).states
    assert found == pytest.approx(expected, abs=2e-3)


BATH = dqme.BosonBath(0, [0.1], [1])
OWN = BATH.with_coupling(S.z)
DRUDE = bosons(Drude(0.1, 1), 0, 1)
CLOSED = bosons(Brownian(0.1, 1, 1), 0, 1, terms=3, method="matsubara", terminator=True)
LEAD = dqme.FermionBath(C, [0.1], [1], [0.1], [1])


def heat(bath, observable):
    equation = dqme.embed(S.x * bath.field**2, bath)
    return dqme.solve(equation, UP, [1], observables={"J": observable}, depth=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dqme.embed(S.z * BATH.field**2), "that `embed` is given once"),
        (lambda: dqme.embed(S.z * BATH.field**2, [BATH, BATH]), "that `embed` is given once"),
        (lambda: dqme.embed(LEAD.coupling_energy, LEAD), "only the `field` of a `BosonBath`"),
        (lambda: dqme.embed(S.plus * BATH.field**2, BATH), "Hermitian"),
        (lambda: dqme.embed(BATH.field * OWN.field, [BATH, OWN]), "one bath only"),
        (lambda: dqme.embed(S.z * DRUDE.field**2, DRUDE), "needs a finite ⟨F²⟩"),
        (lambda: dqme.embed(S.z * CLOSED.field**2, CLOSED), "terminator"),
        (lambda: heat(OWN, OWN.heat_current), "give the bath the coupling 0"),
        (lambda: heat(BATH, S.z * BATH.heat_current), "only be scaled and added"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
