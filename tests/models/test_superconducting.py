"""Superconducting leads, against the Green's functions of an orbital without interactions."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad

import dqme
from dqme import Lorentzian, SuperconductingLead

UP = dqme.Fermion("up")
DOWN = dqme.Fermion("down")
SPINS = (UP, DOWN)
leads = dqme.FermionBath.from_spectral_density


@pytest.mark.slow
@pytest.mark.parametrize(("broadening", "exact"), [(None, 0.259045), (0.01, 0.256997)])
def test_the_pair_amplitude_beside_a_normal_lead(broadening, exact):
    superconductor = SuperconductingLead(0.5, 1, SPINS, 0.05, broadening=broadening)
    equation = dqme.embed(0, [superconductor, *(leads(0.1, c, 0.05) for c in SPINS)])
    steady = dqme.steady_state(equation, observables={"pair": DOWN * UP}, tol=5e-3)
    assert steady.expect["pair"] == pytest.approx(exact, rel=5e-3)


@pytest.mark.slow
def test_the_josephson_current():
    left, right = (SuperconductingLead(0.5, 1, SPINS, 0.05, phase=p) for p in (0, np.pi / 2))
    currents = {"left": left.current, "right": right.current}
    steady = dqme.steady_state(dqme.embed(0, [left, right]), observables=currents, tol=1e-2)
    assert steady.expect == pytest.approx({"left": 0.291257, "right": -0.291257}, rel=1e-2)


@pytest.mark.slow
def test_the_andreev_level():
    equation = dqme.embed(0, SuperconductingLead(0.5, 1, SPINS, 0.1, broadening=0.01))
    omega = np.linspace(0.3, 0.4, 21)
    found = dqme.spectral_function(equation, UP, omega, tol=2e-2)
    z = omega + 0.01j
    root = np.sqrt(1 - z**2)
    exact = -sum(1 / (omega + 0.5 * (z + sign) / root) for sign in (1, -1)).imag / (2 * np.pi)
    assert found == pytest.approx(exact, abs=2e-2 * exact.max())
    curvature, slope, _ = np.polyfit(omega[8:12], 1 / found[8:12], 2)
    assert -slope / (2 * curvature) == pytest.approx(0.347810, rel=1e-2)


@pytest.mark.slow
def test_an_uneven_band_with_a_phase():
    band = Lorentzian(0.4, 1.5, 0.8)
    phase = 0.9
    lead = SuperconductingLead(
        band, 0.7, SPINS, 0.5, phase=phase, broadening=0, terms=4, tol=np.inf
    )

    # C⁻(t) of the field that couples to c↑, from the coherence factors of each state of the band.
    def integrand(xi, t):
        energy = np.hypot(xi, 0.7)
        empty = 1 / (1 + np.exp(-energy / 0.5))
        particle = (1 + xi / energy) / 2 * empty * np.exp(-1j * energy * t)
        hole = (1 - xi / energy) / 2 * (1 - empty) * np.exp(1j * energy * t)
        return band(xi) / np.pi * (particle + hole)

    true = lead.mixing[:2, :2] @ lead.source.reference.correlation(np.array([1.0]))[0]
    exact = quad(integrand, -300, 300, (1,), complex_func=True, limit=500)[0]
    assert true.sum() / 2 == pytest.approx(exact, abs=1e-5)

    observables = {"pair": DOWN * UP, "I": lead.current}
    equation = dqme.embed(0.2 * (UP.n + DOWN.n), lead)
    observables["dN/dt"] = equation.adjoint(UP.n + DOWN.n)
    real = SuperconductingLead(band, 0.7, SPINS, 0.5, broadening=0, terms=4, tol=np.inf)
    found, unturned = (
        dqme.solve(e, [1, 0, 0, 0], [0.5], observables=o, depth=2).expect
        for e, o in [
            (equation, observables),
            (dqme.embed(equation.hamiltonian, real), {"pair": DOWN * UP}),
        ]
    )
    assert found["I"] == pytest.approx(found["dN/dt"], abs=1e-9)
    assert abs(found["pair"]) > 1e-3
    assert found["pair"] == pytest.approx(np.exp(1j * phase) * unturned["pair"], abs=1e-7)


def test_without_a_gap_a_winding_phase_is_a_chemical_potential():
    winding = SuperconductingLead(0.2, 0, SPINS, 0.5, phase=-2 * sp.Rational(3, 5) * dqme.t)
    normal = [leads(0.2, c, 0.5, mu=0.6) for c in SPINS]
    currents = []
    for baths in [winding], normal:
        equation = dqme.embed(0.3 * (UP.n + DOWN.n), baths).fitted(
            tol=3e-3, duration=3, resolution=1
        )
        current = {"I": sum(bath.current for bath in baths)}
        result = dqme.solve(equation, [0, 1, 0, 0], [1, 3], observables=current, depth=2)
        currents.append(result.expect["I"])
    assert currents[0] == pytest.approx(currents[1], abs=1e-3)
    assert currents[1].min() > 0.01


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0.5, 1, UP, 0.1), {}, "the pair"),
        ((0.5, -1, SPINS, 0.1), {}, "`gap` must be non-negative"),
        ((0.5, 1, (UP, UP.n), 0.1), {}, "odd in fermions"),
        ((0.5, 1, SPINS, 0.1), {"broadening": -1}, "`broadening` must be non-negative"),
        ((0.5, 1, SPINS, 0.1), {"phase": 1j}, "`phase` must be a real number"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SuperconductingLead(*arguments, **options)
