"""The counting statistics of a lead."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad
from scipy.special import expit

import dqme
from dqme import FermionBath, cumulants, embed

s = dqme.Spin("s")
c = dqme.Fermion("c")
d = dqme.Fermion("d")


def levitov_lesovik(transmission, left, right, order):
    """Return the cumulants of ∫ ln[1 + T((e^χ − 1)f(1 − g) + (e^−χ − 1)g(1 − f))] dω/2π."""
    chi, forth, back = sp.symbols("chi forth back")
    log = sp.log(1 + forth * (sp.exp(chi) - 1) + back * (sp.exp(-chi) - 1))

    def integral(n):
        density = sp.lambdify([forth, back], log.diff(chi, n).subs(chi, 0))

        def integrand(w):
            f, g = left(w), right(w)
            return density(transmission(w) * f * (1 - g), transmission(w) * g * (1 - f))

        return quad(integrand, -20, 20, points=[-1, 0, 1], limit=200)[0] / (2 * np.pi)

    return np.array([integral(n) for n in range(1, order + 1)])


@pytest.mark.slow
def test_a_level_between_wide_bands():
    leads = [FermionBath.from_spectral_density(0.25, c, 0.2, mu=mu) for mu in (1, -1)]
    found = cumulants(embed(0.3 * c.n, leads), leads[0])
    exact = [0.1625304, 0.0593029, 0.0100711, -0.0040575]
    np.testing.assert_allclose(found, exact, rtol=1e-2)
    assert (abs(found - exact) < found.errors).all() and found.errors.max() < 1e-3 * exact[0]


@pytest.mark.slow
def test_two_orbitals_that_a_lead_couples_to_with_a_phase():
    h = np.array([[0.4, 0.3 - 0.2j], [0.3 + 0.2j, -0.2]])
    hopping = h[0, 1] * c.dag() * d
    left = FermionBath.from_spectral_density(0.2, c + 0.5j * d, 0.7, mu=0.8)
    right = FermionBath.from_spectral_density(0.3, d, 1.0, mu=-0.5)
    equation = embed(0.4 * c.n - 0.2 * d.n + hopping + hopping.dag(), [left, right])
    widths = [0.4 * np.outer([1, -0.5j], [1, 0.5j]), np.diag([0, 0.6])]

    def transmission(w):
        g = np.linalg.inv(w * np.eye(2) - h + 0.5j * sum(widths))
        return np.trace(widths[0] @ g @ widths[1] @ g.conj().T).real

    sides = (lambda w: expit((0.8 - w) / 0.7)), (lambda w: expit(-0.5 - w))
    exact = levitov_lesovik(transmission, *sides, 3)
    np.testing.assert_allclose(cumulants(equation, left, 3, tol=1e-2), exact, atol=1e-2 * exact[1])


def test_what_leaves_one_lead_enters_the_other_with_interactions():
    left = FermionBath(c, [0.4], [2 + 0.5j], [0.1], [2 - 0.5j])
    right = FermionBath(d, [0.05], [1], [0.3], [1])
    hopping = (0.3 + 0.2j) * c.dag() * d
    equation = embed(c.n * d.n + hopping + hopping.dag(), [left, right])
    out, back = (cumulants(equation, lead, 5) for lead in (left, right))
    np.testing.assert_allclose(out, back * [-1, 1, -1, 1, -1], atol=1e-8)
    assert out[1] == pytest.approx(dqme.spectrum(equation, left.current, 0), rel=1e-6)


def test_the_photons_of_a_driven_atom_are_sub_poissonian():
    vacuum = dqme.RotatingWaveBath(s.minus, [], [], [500], [1000])  # nearly white, at the rate 1
    mean, noise = cumulants(embed(0.4 * s.x, vacuum), vacuum, 2)
    rabi = 0.8
    assert mean == pytest.approx(-(rabi**2) / (1 + 2 * rabi**2), rel=3e-3)
    assert noise / -mean == pytest.approx(1 - 6 * rabi**2 / (1 + 2 * rabi**2) ** 2, rel=1e-2)


def test_refusals():
    lead = FermionBath(c, [0.4], [2], [0.1], [2])
    phonons = dqme.BosonBath(c.n, [0.1], [1])
    equation = embed(c.n, [lead, phonons])
    with pytest.raises(ValueError, match="has a `current`"):
        cumulants(equation, phonons)
    with pytest.raises(ValueError, match="that `embed` was given"):
        cumulants(equation, lead.with_coupling(c))
    with pytest.raises(ValueError, match="`order` must be at least 1"):
        cumulants(equation, lead, 0)
    with pytest.raises(ValueError, match="must not depend on the time"):
        cumulants(embed(dqme.t * c.n, lead), lead)
    majorana = FermionBath(c + 0.5 * c.dag(), [0.4], [2], [0.1], [2])
    with pytest.raises(ValueError, match="Majorana"):
        cumulants(embed(c.n, majorana), majorana)
