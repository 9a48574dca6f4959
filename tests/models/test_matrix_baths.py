"""Leads and bosonic baths with a complex matrix of spectral densities."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.special import expit

import dqme
from dqme import Lorentzian
from tests.models.fitting.helpers import ORBITAL as C

ORBITALS = [C[0], C[1]]
LEVELS = np.array([[0.3, 0.2 - 0.25j], [0.2 + 0.25j, -0.4]])
HAMILTONIAN = sum(LEVELS[i, j] * C[i].dag() * C[j] for i, j in np.ndindex(2, 2))
# Two bands whose matrices do not commute, so that no basis makes J diagonal.
BANDS = [(0.5, 1.5), (-0.8, 1.0)]
MATRICES = [
    np.array([[0.2, 0.05 + 0.1j], [0.05 - 0.1j, 0.1]]),
    np.array([[0.05, -0.06j], [0.06j, 0.15]]),
]
FLAT = np.array([[0.1, 0.03 - 0.08j], [0.03 + 0.08j, 0.12]])
leads = dqme.FermionBath.from_spectral_density


def hybridisation(w):
    return sum(
        M * width**2 / ((w - centre) ** 2 + width**2)
        for M, (centre, width) in zip(MATRICES, BANDS, strict=True)
    )


def greens_function(w):
    """That of the orbitals between the lead with two bands and the flat one."""
    bands = zip(MATRICES, BANDS, strict=True)
    self_energy = sum(M * width / (w - centre + 1j * width) for M, (centre, width) in bands)
    return np.linalg.inv(w * np.eye(2) - LEVELS - self_energy + 1j * FLAT)


def landauer():
    """Return ⟨c†_j c_i⟩, and the particles and the energy that leave the lead with two bands."""

    def integrand(w):
        G = greens_function(w)
        left = expit((0.6 - w) / 0.5)
        right = expit((-0.3 - w) / 0.8)
        lesser = G @ (left * hybridisation(w) + right * FLAT) @ G.conj().T / np.pi
        flow = 2 / np.pi * np.trace(hybridisation(w) @ G @ FLAT @ G.conj().T) * (left - right)
        return np.append(lesser, [flow, w * flow])

    return quad_vec(integrand, -np.inf, np.inf, epsabs=1e-8)[0]


def junction():
    left = leads(hybridisation, ORBITALS, 0.5, mu=0.6)
    right = leads(FLAT, ORBITALS, 0.8, mu=-0.3)
    observables = {f"{i}{j}": C[j].dag() * C[i] for i, j in np.ndindex(2, 2)}
    observables |= {"I": left.current, "E": left.energy_current}
    observables |= {"I right": right.current, "E right": right.energy_current}
    return dqme.embed(HAMILTONIAN, [left, right]), observables


def for_numbers(w):
    return hybridisation(float(w)).tolist()


def as_table():
    omega = np.sinh(np.linspace(-7, 7, 1500))
    return dqme.SpectralDensity.from_table(omega, [hybridisation(w) for w in omega])


def test_a_complex_lead_agrees_with_the_greens_functions():
    equation, observables = junction()
    fitted = equation.fitted(tol=3e-3, counts_energy=True)
    # Without interactions, two dissipatons are exact for these observables.
    steady = dqme.steady_state(fitted, observables=observables, depth=2)
    found = [*steady.expect.values()]
    exact = landauer()
    assert found == pytest.approx([*exact, *-exact[-2:]], abs=3e-4)
    assert np.add(found[4:6], found[6:]) == pytest.approx(0, abs=1e-7)


@pytest.mark.slow
def test_the_search_meets_its_tolerance_with_a_complex_lead():
    equation, observables = junction()
    steady = dqme.steady_state(equation, observables=observables, tol=1e-2)
    assert [*steady.expect.values()][:6] == pytest.approx(landauer(), rel=1e-2)
    omega = np.linspace(-1.5, 1.5, 7)
    found = dqme.spectral_function(equation, C[0] + 1j * C[1], omega, tol=1e-2)
    probe = np.array([1, 1j])
    exact = [-(probe @ greens_function(w) @ probe.conj()).imag / np.pi for w in omega]
    assert found == pytest.approx(exact, abs=1e-2 * max(exact))


@pytest.mark.slow
@pytest.mark.parametrize(
    "J", [hybridisation, for_numbers, as_table()], ids=["arrays", "numbers", "table"]
)
def test_every_form_of_the_matrix_gives_its_correlation_functions(J):
    lead = leads(J, ORBITALS, 0.5, mu=0.6, tol=1e-3)
    assert lead.source.is_data == isinstance(J, dqme.SpectralDensity)

    def integrand(w):
        filled = expit((0.6 - w) / 0.5)
        wave = np.exp(-0.7j * w) / np.pi
        return np.array(
            [(1 - filled) * hybridisation(w) * wave, filled * hybridisation(w).T / wave / np.pi**2]
        )

    minus, plus = quad_vec(integrand, -300, 300, epsabs=1e-5)[0]
    assert lead.correlation(0.7, -1) == pytest.approx(minus, abs=3e-4)
    assert lead.correlation(0.7, 1) == pytest.approx(plus, abs=3e-4)
    assert lead.correlation(-0.7, 1) == pytest.approx(plus.conj().T, abs=3e-4)
    figure = lead.plot()
    plt.close(figure)
    (error,) = (line for line in figure.axes[1].lines if line.get_label() == "error")
    assert error.get_ydata().max() < 3e-3


@pytest.mark.slow
def test_a_matrix_of_rank_one_is_a_lead_on_one_combination():
    x = np.array([0.8, 0.3 - 0.5j])
    band = Lorentzian(0.2, 1.5, 0.3)
    rows = [[lambda w, a=a, b=b: a * b.conjugate() * band(w) for b in x] for a in x]
    matrix = leads(rows, ORBITALS, 0.5, mu=0.2, terms=2, tol=np.inf)
    single = leads(band, x[0].conj() * C[0] + x[1].conj() * C[1], 0.5, mu=0.2, terms=2, tol=np.inf)
    assert matrix.num_dissipatons == 2
    hamiltonian = HAMILTONIAN + 2 * C[0].n * C[1].n
    results = []
    for lead in matrix, single:
        observables = {"I": lead.current, "Q": lead.heat_current, "E": lead.coupling_energy}
        equation = dqme.embed(hamiltonian, lead)
        result = dqme.solve(equation, [0, 1, 0, 0], [1, 3], observables=observables, depth=4)
        results.append(np.append(result.states, [*result.expect.values()]))
    assert results[0] == pytest.approx(results[1], abs=1e-6)


def test_the_first_law_holds_at_all_times_for_any_fit():
    lead = leads(hybridisation, ORBITALS, 0.5, mu=0.6, terms=2, tol=np.inf)
    hamiltonian = HAMILTONIAN + 2 * C[0].n * C[1].n
    equation = dqme.embed(hamiltonian, lead)
    balances = {
        "energy": equation.adjoint(hamiltonian + lead.coupling_energy),
        "energy current": lead.energy_current,
        "number": equation.adjoint(C[0].n + C[1].n),
        "current": lead.current,
    }
    found = dqme.solve(equation, [0, 0.6, 0.8j, 0], [0.5, 2], observables=balances, depth=3).expect
    assert found["energy"] == pytest.approx(found["energy current"], abs=1e-9)
    assert found["number"] == pytest.approx(found["current"], abs=1e-9)


@pytest.mark.parametrize(
    ("J", "couplings", "message"),
    [
        ([[0.1, 0.05j], [0.05j, 0.1]], ORBITALS, "Hermitian"),
        ([[0.1, 0.2j], [-0.2j, 0.1]], ORBITALS, "negative eigenvalue"),
        (FLAT, [C[0]], "a row and a column for each of the 1"),
        (0.1, ORBITALS, "is a single spectral density"),
        (FLAT, C, "a list of couplings"),
        (as_table(), C, "a list of couplings"),
        (FLAT, [C[0], C[1].n], "odd in fermions"),
    ],
)
def test_a_lead_that_makes_no_sense_is_refused(J, couplings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        leads(J, couplings, 1)


def chiral(w):
    """A bath whose modes reach the second coupling with a delay."""
    phase = np.exp(0.7j * w)
    return (
        0.15
        * w
        * np.exp(-(w**2) / 4)
        * np.array([[1 + 0 * w, 0.9 * phase], [0.9 / phase, 1 + 0 * w]])
    )


def constant(w):
    return CORRELATIONS * dqme.Ohmic(0.03, 0.7, 3)(w)


CORRELATIONS = np.array([[1, 0.3 + 0.8j], [0.3 - 0.8j, 2]])
GRID = np.linspace(0, 12, 600)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exact", "J", "options"),
    [
        (chiral, chiral, {}),
        (chiral, dqme.SpectralDensity.from_table(GRID, np.moveaxis(chiral(GRID), 2, 0)), {}),
        (constant, dqme.Ohmic(0.03, 0.7, 3), {"correlations": CORRELATIONS}),
    ],
    ids=["function", "table", "correlations"],
)
def test_a_complex_correlated_bath_gives_the_phases_of_displaced_oscillators(exact, J, options):
    x = dqme.Levels("x", 2)
    couplings = [x.ketbra(0, 0), x.ketbra(1, 1)]
    bath = dqme.CorrelatedBath.from_spectral_density(J, couplings, 0.5, **options)
    times = np.array([1.0, 2, 4])
    equation = dqme.embed(0 * couplings[0], bath).fitted(tol=1e-3, duration=4, resolution=1)
    found = dqme.solve(equation, [0.6, 0.8], times, depth=4).states[:, 0, 1]

    def integrand(w):
        """Of g_uv(t) = ∫∫ C_uv, over both times in order."""
        n = 1 / np.expm1(w / 0.5)
        ramp = (1 - np.exp(-1j * w * times) - 1j * w * times) / (np.pi * w**2)
        return (n + 1) * exact(w)[..., None] * ramp + n * exact(w).T[..., None] * ramp.conj()

    g = quad_vec(integrand, 1e-4, 20, epsabs=1e-6)[0]
    coherence = 0.48 * np.exp(-g[0, 0] - g[1, 1].conj() + g[1, 0] + g[0, 1].conj())
    assert found == pytest.approx(coherence, abs=1e-3)
