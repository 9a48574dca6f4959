"""Green's functions, self-energies and cross-spectra."""

from pathlib import Path

import numpy as np
import pytest

import dqme
from dqme import dissipator, embed, greens_function, self_energy, spectrum
from tests.test_docs import blocks

s = dqme.Spin("s")
c = dqme.Fermion("c")
d = dqme.Fermion("d")
Z = np.array([0.3, -1 + 0.2j, 0.1j * np.pi, 5j])


def lead(mode, mu=0.0):
    return dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.3, 2), mode, 0.5, mu=mu)


def hybridisation(z):
    return 0.3 * 2 / (z + 2j)


def test_two_free_orbitals_with_a_complex_hopping():
    h = np.array([[0.4, 0.3 - 0.5j], [0.3 + 0.5j, -0.2]])
    hopping = h[0, 1] * c.dag() * d
    equation = embed(0.4 * c.n - 0.2 * d.n + hopping + hopping.dag(), lead(c, mu=0.3))
    found = greens_function(equation, [c, d], Z)
    exact = np.linalg.inv([z * np.eye(2) - h - np.diag([hybridisation(z), 0]) for z in Z])
    np.testing.assert_allclose(found, exact, atol=1e-3 * abs(exact).max())
    assert found.errors.shape == (4, 2, 2)
    alone = greens_function(found.equation, d, Z[1], **found.settings)
    assert alone.shape == () and alone == pytest.approx(found[1, 1, 1], abs=1e-6)


def test_a_boson_has_the_commutator():
    a = dqme.Boson("a", 14)
    mode = embed(1.3 * a.n) + 0.5 * dissipator(a) + 0.1 * dissipator(a.dag())
    np.testing.assert_allclose(greens_function(mode, a, Z), 1 / (Z - 1.3 + 0.2j), atol=1e-6)


@pytest.mark.parametrize("phonons", [[], [dqme.BosonBath(c.n, [0.2 - 0.1j], [1])]])
def test_the_self_energy_solves_dysons_equation(phonons):
    leads = [dqme.FermionBath(mode, [0.4], [2], [0.2], [2]) for mode in (c, d)]
    equation = embed(-0.4 * c.n - 0.7 * d.n + 1.5 * c.n * d.n, leads + phonons)
    options = {"depth": 8}
    g = greens_function(equation, c, Z, **options)
    dyson = Z + 0.4 - hybridisation(Z) - 1 / g
    np.testing.assert_allclose(self_energy(equation, c, Z, **options), dyson, atol=1e-5)


def test_the_self_energy_of_orbitals_that_mix():
    leads = [dqme.FermionBath(mode, [0.4], [2], [0.2], [2]) for mode in (c, d)]
    hopping = (0.3 - 0.5j) * c.dag() * d
    equation = embed(0.4 * c.n + hopping + hopping.dag() + 1.5 * c.n * d.n, leads)
    free = np.multiply.outer(Z - hybridisation(Z), np.eye(2)) - [[0.4, 0.3 - 0.5j], [0.3 + 0.5j, 0]]
    dyson = free - np.linalg.inv(greens_function(equation, [c, d], Z))
    np.testing.assert_allclose(self_energy(equation, [c, d], Z), dyson, atol=1e-6)


def test_a_cross_spectrum_is_the_transform_of_the_correlation_over_all_times():
    equation = embed(s.x + 0.4 * s.z, dqme.BosonBath(s.z, [0.3 - 0.1j], [1])) + dissipator(s.minus)
    a = s.minus + 0.3j * s.z
    b = s.x + (0.2 - 0.5j) * s.plus
    omega = np.array([-2.0, 0, 0.7])
    steady = dqme.steady_state(equation, observables={"a": a.dag(), "b": b}, depth=5)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    times = 20 * (nodes + 1)
    means = steady.expect["a"] * steady.expect["b"]
    later = dqme.correlation(equation, a.dag(), b, times, rho0=steady) - means
    earlier = dqme.correlation(equation, b, dqme.rho * a.dag(), times, rho0=steady) - means
    phases = np.exp(1j * np.outer(omega, times))
    exact = 20 * (phases @ (weights * later) + phases.conj() @ (weights * earlier))
    np.testing.assert_allclose(spectrum(equation, (a, b), omega, depth=5), exact, atol=1e-6)


@pytest.mark.slow
def test_the_currents_of_two_leads_are_anticorrelated_at_zero_frequency():
    left, right = (dqme.FermionBath.from_spectral_density(0.25, c, 0.2, mu=mu) for mu in (1, -1))
    cross = spectrum(embed(0.3 * c.n, [left, right]), (left.current, right.current), 0.0)
    assert cross == pytest.approx(-0.0593029, rel=2e-3)


@pytest.mark.slow
def test_the_dmft_loop_of_the_manual_meets_exact_diagonalisation():
    page = Path(__file__).parents[2] / "docs" / "greens-functions.md"
    names = {"np": np, "dqme": dqme, "up": c, "down": d}
    exec(blocks(page, "python")[-1], names)
    g = names["dmft"](2, 0.1, [4] * 3 + [6] * 5 + [8] * 2)
    np.testing.assert_allclose(g.imag, [-0.71677, -0.56982, -0.45779], rtol=1e-2)


def test_refusals():
    level = embed(c.n + d.n) + dissipator(c) + dissipator(d)
    with pytest.raises(ValueError, match=r"Im z ≥ 0"):
        greens_function(level, c, [1j, -1j])
    with pytest.raises(TypeError, match="`z` must be complex numbers"):
        greens_function(level, c, "1j")
    with pytest.raises(ValueError, match="all even or all odd"):
        greens_function(level, [c, d.n], 1j)
    with pytest.raises(ValueError, match="annihilator of a fermion"):
        self_energy(level, c.n, 1j)
    with pytest.raises(ValueError, match="`interaction` must be given"):
        self_energy(dqme.Equation(level.rhs), c, 1j)
    with pytest.raises(ValueError, match="one operator or a pair"):
        spectrum(level, (c, d, c), 0)
