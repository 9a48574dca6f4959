"""Steady states and spectra of an MPS, against the sparse solver and exact results."""

import numpy as np
import pytest
import sympy as sp

import dqme
from benchmarks import mps_steady
from dqme import dissipator, embed, spectral_function, spectrum, steady_state
from dqme.backends.mps.stationary.resolvent import interpolated
from tests.backends.mps.models import c, hop, lead, mixed, rotating_wave, s

METHODS = ("mps", "sparse")
SPIN_BOSON = embed(0.6 * s.x + 0.3 * s.y + 0.4 * s.z, dqme.BosonBath(s.z, [0.1 - 0.03j], [1.2]))


@pytest.mark.parametrize("model", [mixed, rotating_wave])
def test_the_steady_state_is_that_of_the_sparse_solver(model):
    equation, _, observable = model(np.random.default_rng(3))
    options = {"observables": {"o": observable}, "n_max": 2}
    mps, sparse = (steady_state(equation, method=method, **options) for method in METHODS)
    np.testing.assert_allclose(mps.state, sparse.state, atol=1e-7)
    assert mps.expect["o"] == pytest.approx(sparse.expect["o"], abs=1e-7)


def test_the_cutoffs_grow_as_the_steady_state_needs():
    equation = embed(s.x + 0.3 * s.z, dqme.BosonBath(s.z, [1 - 0.2j, 0.3], [0.7, 3]))
    expected = steady_state(equation, depth=25).state
    found = steady_state(equation, bond_dim=16, rtol=1e-6).state
    np.testing.assert_allclose(found, expected, atol=2e-5)


def test_a_conserved_quantity_is_refused_unless_rho0_fixes_it():
    equation = embed(s.z, dqme.BosonBath(s.z, [0.3 - 0.1j], [1.2]))
    options = {"method": "mps", "n_max": 4}
    with pytest.raises(ValueError, match="not unique"):
        steady_state(equation, **options)
    steady = steady_state(equation, rho0=[0.6, 0.8j], **options)
    np.testing.assert_allclose(steady.state, np.diag([0.36, 0.64]), atol=1e-6)


def test_rho0_chooses_between_two_sinks():
    q = dqme.Levels("q", 3)
    equation = dqme.Equation(3 * dissipator(q.ketbra(0, 2)) + dissipator(q.ketbra(1, 2)))
    steady = steady_state(equation, rho0=[0, 0, 1], method="mps")
    np.testing.assert_allclose(steady.state, np.diag([0.75, 0.25, 0]), atol=1e-6)


def test_a_long_lived_qubit_relaxes():
    equation = embed(5 * np.pi * s.z) + 1e-5 * (dissipator(s.minus) + dissipator(s.plus) / 4)
    steady = steady_state(equation, observables={"z": s.z}, method="mps")
    assert steady.expect["z"] == pytest.approx(-0.6, abs=1e-7)


def test_a_periodic_state_is_the_end_of_a_long_run():
    equation = embed(0.7 * s.x + 0.3 * sp.cos(2 * dqme.t) * s.z) + 2 * dissipator(s.minus)
    options = {"observables": {"z": s.z}, "period": np.pi, "rtol": 1e-5}
    mps, sparse = (steady_state(equation, method=method, **options) for method in METHODS)
    assert mps.expect["z"] == pytest.approx(sparse.expect["z"], abs=1e-4)
    assert mps.average["z"] == pytest.approx(sparse.average["z"], abs=1e-4)


def test_a_spectrum_leaves_out_the_mean():
    frequencies = np.linspace(-3, 3, 61)
    mps, sparse = (
        spectrum(SPIN_BOSON, s.plus, frequencies, n_max=3, method=method) for method in METHODS
    )
    np.testing.assert_allclose(mps, sparse, atol=1e-6 * sparse.max())


def test_a_narrow_line_reaches_its_height():
    equation = embed(0.5 * s[0].z + s[1].x) + 1e-3 * dissipator(s[0].minus) + dissipator(s[1].minus)
    values = spectrum(equation, s[0].plus, [1, 1.0005], method="mps", rtol=1e-5)
    np.testing.assert_allclose(values, [4000, 2000], rtol=1e-4)


def test_a_spectral_function_has_the_signs_of_the_fermions():
    rng = np.random.default_rng(1)
    equation = embed(hop(rng, c[0], c[1]) + 0.7 * c[0].n * c[1].n, lead(rng, c[0]))
    mps, sparse = (
        spectral_function(equation, c[1], [-1, 0, 0.4], method=method) for method in METHODS
    )
    np.testing.assert_allclose(mps, sparse, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_few_noisy_samples_find_a_narrow_line_between_them(seed):
    rng = np.random.default_rng(seed)
    poles = np.array([0.5, 1.0, 0.2, 0.02]) + 1j * rng.uniform(-4, 4, 4)
    shifts = 1j * np.linspace(-5, 5, 1001)
    exact = (np.array([1, 1, 0.3, 0.03]) / (poles - shifts[:, None])).sum(axis=1)
    asked = []

    def solve(shift, peak):
        asked.append(shift)
        return exact[shifts == shift][0] + 3e-5 * complex(*rng.normal(size=2)), 1e-4

    values, error = interpolated(solve, shifts)
    assert abs(values - exact).max() < error < 1e-3
    assert len(asked) < 40


@pytest.mark.slow
def test_a_chain_of_eight_carries_landauers_current():
    equation, current = mps_steady.chain()
    steady = steady_state(equation.fitted(tol=3e-3), observables={"I": current}, bond_dim=27)
    assert steady.expect["I"] == pytest.approx(mps_steady.CHAIN_CURRENT, rel=2e-3)


@pytest.mark.slow
def test_the_kondo_model_meets_the_bethe_ansatz():
    equation = mps_steady.anderson(2, slowest=0.02, fastest=1500)
    observables = {"pair": mps_steady.UP.n * mps_steady.DOWN.n}
    steady = steady_state(equation, observables=observables, bond_dim=45, rtol=1e-3)
    assert steady.expect["pair"] == pytest.approx(mps_steady.DOUBLE_OCCUPANCY[2], rel=1e-2)
