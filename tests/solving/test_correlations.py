import numpy as np
import pytest
import qutip
import scipy.sparse.linalg
import scipy.special
import sympy as sp
from qutip.solver.heom import FermionicBath, HEOMSolver

import dqme
from dqme import correlation, spectral_function, spectrum, steady_state
from dqme.algebra import Equation, Fermion, Levels, Spin, dissipator, rho, t
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.sparse.stationary.resolvent import Resolvent
from dqme.models import BosonBath, embed, spin_boson
from tests.reference import QUTIP_OPTIONS, bosonic_twin, complex_normal, dense_generator
from tests.solving.test_steady import lead, phonons

s = Spin("s")
c = Fermion("c")
d = Fermion("d")
TIMES = np.linspace(0, 4, 9)
FREQUENCIES = np.linspace(-4, 4, 201)


@pytest.mark.parametrize("unit", [1, 1e13, 1e-13])
def test_the_resonant_levels_spectral_function(unit):
    leads = [lead(c, 0.2, 1.1, terms=3, unit=unit), lead(c, 0.3, -0.4, terms=3, unit=unit)]
    values = spectral_function(embed(0.3 * unit * c.n, leads), c, unit * FREQUENCIES, depth=2)
    green = 1 / (FREQUENCIES - 0.3 - 0.5 * 3 / (FREQUENCIES + 3j))
    np.testing.assert_allclose(unit * values, -green.imag / np.pi, atol=1e-8)


def test_a_lindblad_reservoir_broadens_the_level_beside_an_exact_lead():
    equation = embed(0.3 * c.n, lead(c, 0.4, 0.8, terms=2))
    equation += 0.5 * dissipator(c) + 0.1 * dissipator(c.dag())
    green = 1 / (FREQUENCIES - 0.3 - 0.4 * 3 / (FREQUENCIES + 3j) + 0.3j)
    values = spectral_function(equation, c, FREQUENCIES)
    np.testing.assert_allclose(values, -green.imag / np.pi, atol=1e-8)


def test_addition_and_removal_spectra_are_in_detailed_balance():
    equation = embed(0.3 * c.n, lead(c, 0.4, 0.8))
    w = FREQUENCIES[::10]
    steady = steady_state(equation, depth=3)
    both = 2 * np.pi * spectral_function(equation, c, w, rho0=steady)
    filled = scipy.special.expit((0.8 - w) / 0.5)
    np.testing.assert_allclose(spectrum(equation, c, -w, rho0=steady), both * filled, atol=1e-6)
    added = spectrum(equation, c.dag(), w, rho0=steady)
    np.testing.assert_allclose(added, both * (1 - filled), atol=1e-6)


@pytest.fixture(scope="module")
def impurity():
    """An interacting impurity out of equilibrium, with QuTiP's steady state and odd solver."""

    def hamiltonian(up, down):
        flip = (0.2 + 0.3j) * up.dag() * down
        n = up.dag() * up
        m = down.dag() * down
        return -0.7 * n - 1.1 * m + 2 * n * m + flip + flip.dag()

    modes = [qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)]
    leads = [lead(c, 0.3, 0.6, terms=2), lead(d, 0.2, -0.3, terms=2)]
    baths = [
        FermionicBath(mode, b.eta_plus, b.gamma_plus, b.eta_minus, b.gamma_minus)
        for mode, b in zip(modes, leads, strict=True)
    ]
    even, odd = (
        HEOMSolver(hamiltonian(*modes), baths, 3, odd_parity=parity, options=QUTIP_OPTIONS)
        for parity in (False, True)
    )
    steady = even.steady_state()[1]
    operators = np.array([steady.extract(label).full() for label in steady.labels])
    return embed(hamiltonian(c, d), leads), modes[0].full(), operators, odd


def test_an_interacting_greens_function_agrees_with_qutips_odd_parity(impurity):
    equation, matrix, operators, odd = impurity
    start = (matrix.conj().T @ operators).swapaxes(1, 2).ravel()  # QuTiP stacks columns
    generator = odd.rhs(0).data_as("csr_matrix")
    states = scipy.sparse.linalg.expm_multiply(generator, start, 0, TIMES[-1], len(TIMES))
    values = correlation(equation, c, c.dag(), TIMES, depth=3)
    np.testing.assert_allclose(values, states[:, :16] @ matrix.ravel(), atol=1e-7)


def test_an_interacting_spectral_function_agrees_with_qutips_odd_parity(impurity):
    equation, matrix, operators, odd = impurity
    generator = odd.rhs(0).data_as("csr_matrix")
    w = FREQUENCIES[::25]
    identity = scipy.sparse.eye_array(generator.shape[0])

    def transform(a, b, frequency):
        start = (b @ operators).swapaxes(1, 2).ravel()
        x = scipy.sparse.linalg.spsolve((generator + 1j * frequency * identity).tocsc(), -start)
        return (x[:16] @ a.ravel()).real / np.pi

    expected = [transform(matrix, matrix.T, x) + transform(matrix.T, matrix, -x) for x in w]
    values = spectral_function(equation, c, FREQUENCIES, depth=3)[::25]
    np.testing.assert_allclose(values, expected, atol=1e-8)


def test_the_absorption_line_under_pure_dephasing():
    q = Levels("q", 2)
    energy = 1.5
    eta = 0.4 - 0.15j
    gamma = 0.8
    equation = embed(energy * q.ketbra(1, 1), BosonBath(q.ketbra(1, 1), [eta], [gamma]))
    dipole = q.ketbra(0, 1) + q.ketbra(1, 0)
    options = {"rho0": q.ketbra(0, 0), "depth": 16}
    weight = eta / gamma**2
    exact = np.exp(-1j * energy * TIMES - weight * (np.exp(-gamma * TIMES) + gamma * TIMES - 1))
    values = correlation(equation, dipole, dipole, TIMES, **options)
    np.testing.assert_allclose(values, exact, atol=1e-7)
    n = np.arange(30)[:, None]
    poles = 1 / (1j * (energy - FREQUENCIES) + gamma * (weight + n))
    line = 2 * (np.exp(weight) * (-weight) ** n / scipy.special.factorial(n) * poles).sum(0).real
    np.testing.assert_allclose(spectrum(equation, dipole, FREQUENCIES, **options), line, atol=1e-7)


def test_even_functions_agree_with_a_dense_eigendecomposition():
    rng = np.random.default_rng(5)
    q = Levels("q", 3)
    h, coupling, a, b = complex_normal(rng, 4, 3, 3)
    equation = embed(
        q.operator(h + h.conj().T) / 4, phonons(q.operator(coupling + coupling.conj().T) / 4)
    )
    generator, shape = dense_generator(equation, 2)
    rates, modes = np.linalg.eig(generator)
    modes3 = modes.reshape(3, shape[0] // 3, 3, -1)
    steady = modes3[..., abs(rates).argmin()]
    kicked = np.tensordot(b, steady / steady[:, 0].trace(), 1)
    amplitudes = np.linalg.solve(modes, kicked.ravel())

    def residues(operator):
        return np.einsum("ij,jik->k", operator, modes3[:, 0]) * amplitudes

    expected = np.exp(np.outer(TIMES, rates)) @ residues(a)
    np.testing.assert_allclose(correlation(equation, a, b, TIMES, n_max=2), expected, atol=1e-7)
    decaying = abs(rates) > 1e-10
    for broadening in (0, 0.3):
        poles = -1 / (rates[decaying] + 1j * FREQUENCIES[:, None] - broadening)
        expected = 2 * (poles @ residues(b.conj().T)[decaying]).real
        values = spectrum(equation, b, FREQUENCIES, n_max=2, broadening=broadening)
        np.testing.assert_allclose(values, expected, atol=1e-7 * expected.max())


@pytest.mark.parametrize("broadening", [0, 0.3])
def test_a_spectrum_that_begins_with_a_run_in_time(broadening):
    s = dqme.Spin("s")
    w = np.linspace(-3, 3, 7)
    bath = dqme.BosonBath(s.z, [0.02 - 0.01j, 0.01, 0.3], [1 + 1j, 1 - 1j, 20])
    equation = dqme.embed(s.x + 0.3 * s.z, bath)
    options = {"rho0": steady_state(equation, depth=6), "broadening": broadening}
    values = spectrum(equation, s.plus, w, **options)
    expected = np.array([spectrum(equation, s.plus, x, **options) for x in w])  # one needs no run
    assert not np.array_equal(values, expected)
    np.testing.assert_allclose(values, expected, atol=1e-7 * expected.max())


def test_many_frequencies_take_few_solves(monkeypatch):
    shifts = []
    solve = Resolvent.solve

    def counted(self, source, **options):
        shifts.append(options.get("shift"))
        return solve(self, source, **options)

    monkeypatch.setattr(Resolvent, "solve", counted)
    equation = bosonic_twin(1).equation
    w = np.linspace(-6, 6, 2001)
    operator = Levels("s", 3).ketbra(0, 2)
    steady = steady_state(equation, depth=2)
    values = spectrum(equation, operator, w, rho0=steady)
    assert len(shifts) < 80
    for i in (3, 777, 1234):
        alone = spectrum(equation, operator, w[i], rho0=steady)
        assert alone == pytest.approx(values[i], abs=1e-8 * values.max())


def test_a_driven_correlation_starts_from_the_given_state():
    values = correlation(embed(sp.cos(t) * s.z), s.minus, s.plus, TIMES, rho0=(1 - s.z) / 2)
    np.testing.assert_allclose(values, np.exp(-2j * np.sin(TIMES)), atol=1e-7)


def test_an_operator_that_annihilates_the_state_gives_zero():
    equation = embed(s.z) + dissipator(s.minus)
    assert not correlation(equation, s.plus, s.minus, TIMES, rho0=(1 - s.z) / 2).any()
    assert abs(spectrum(equation, s.minus, FREQUENCIES)).max() < 1e-15
    assert abs(spectrum(equation, 1, FREQUENCIES)).max() < 1e-15


def test_a_line_without_width_needs_a_broadening():
    equation = embed(s.z)
    ground = (1 - s.z) / 2
    w = np.array([1.0, 2.0, 3.0])
    with pytest.raises(RuntimeError, match="`broadening`"):
        spectrum(equation, s.x, w, rho0=ground)
    values = spectrum(equation, s.x, w, rho0=ground, broadening=0.1)
    np.testing.assert_allclose(values, 0.2 / ((w - 2) ** 2 + 0.01))


def test_a_failed_truncation_warns():
    equation = spin_boson(temperature=5, terms=2).equation
    with pytest.warns(UnphysicalWarning, match="leaves the physical range"):
        correlation(equation, s.z, s.z, np.arange(11), n_max=3)


def test_a_negative_spectrum_warns():
    """The noise spectrum of this bath is negative below ω = −2.5."""
    equation = embed(s.z / 2, BosonBath(s.x, [0.1 - 0.04j], [1.0]))
    with pytest.warns(UnphysicalWarning, match="negative at the frequency -6"):
        spectrum(equation, s.z, [-6, -10], depth=6)


def test_refusals():
    bath = lead(c, 0.3, 0, terms=2)
    equation = embed(c.n, bath)
    with pytest.raises(ValueError, match="`operator` must be an operator on the system"):
        spectrum(equation, rho * c, TIMES)
    with pytest.raises(ValueError, match="must not follow an odd number"):
        correlation(equation, c, [c.dag(), bath.current], [1, 1])
    with pytest.raises(ValueError, match="either even or odd"):
        correlation(equation, c, c + c.n, TIMES)
    with pytest.raises(ValueError, match="sorted"):
        correlation(equation, c, c.dag(), [1, 0])
    with pytest.raises(ValueError, match="must be odd"):
        spectral_function(equation, c.n, FREQUENCIES)
    with pytest.raises(TypeError, match="real numbers"):
        spectrum(equation, c, [1j])
    for frequencies in ([], [np.nan]):
        with pytest.raises(ValueError, match=r"non-empty|finite"):
            spectrum(equation, c, frequencies)
    with pytest.raises(ValueError, match="non-negative"):
        spectrum(equation, c, [0], broadening=-1)
    with pytest.raises(ValueError, match="must not depend on the time"):
        spectrum(embed(t * c.n, bath), c, [0], rho0=c.n)
    with pytest.raises(ValueError, match="not unique"):
        spectrum(Equation(dissipator(s.z)), s.x, [0])


@pytest.mark.parametrize("broadening", [0, 0.1])
@pytest.mark.parametrize("last", [-1j, 0])
def test_a_spectrum_subtracts_the_mean_of_the_mixture_that_rho0_conserves(broadening, last):
    """Under pure dephasing a diagonal O only has the line of its variance, at ω = 0."""
    m = dqme.Levels("m", 3)
    w = np.array([-0.5, 0.2, 1])
    values = np.array([1, 0.3 + 2j, last])
    weights = np.array([0.2, 0.5, 0.3])
    equation = embed(0, dqme.BosonBath(m.operator(np.diag([0, 1, 3])), [0.1 - 0.05j], [1]))
    options = {"rho0": np.diag(weights), "broadening": broadening, "depth": 3}
    variance = weights @ abs(values - weights @ values) ** 2
    exact = 2 * variance * broadening / (w**2 + broadening**2)
    np.testing.assert_allclose(
        dqme.spectrum(equation, np.diag(values), w, **options), exact, atol=1e-6
    )
