import subprocess
import sys

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse.linalg
import scipy.special
import sympy as sp
from qutip.solver.heom import HEOMSolver

from dqme import BosonDissipaton, solve, sparse_matrix, steady_state
from dqme.algebra import Equation, Fermion, Levels, Spin, commutator, dissipator, rho, t
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.sparse.solver import SparseBackend, fock_basis
from dqme.backends.sparse.stationary import preconditioner
from dqme.backends.sparse.stationary.resolvent import Effort
from dqme.backends.sparse.steady import PseudoInverse, stationary
from dqme.compile import encode
from dqme.compile.truncation import Truncation
from dqme.models import BosonBath, FermionBath, Lorentzian, embed, exciton_dimer, spin_boson
from tests.reference import bosonic_twin, complex_normal, dense_generator, fermionic_twin, hermitian

s = Spin("s")
c = Fermion("c")
d = Fermion("d")


def lead(coupling, gamma, mu, *, terms=8, unit=1.0):
    J = Lorentzian(gamma * unit, 3 * unit)
    options = {"mu": mu * unit, "terms": terms, "method": "pade", "tol": np.inf}
    return FermionBath.from_spectral_density(J, coupling, 0.5 * unit, **options)


def phonons(coupling, strength=0.1):
    return BosonBath(coupling, strength * np.array([1 - 0.4j, 0.3]), [1.0, 4.0])


ONLY_GMRES = Effort(iteration_cost=0, longest_lu=0)
ONLY_LU = Effort(iteration_cost=1e9, longest_lu=np.inf)
either_solver = pytest.mark.parametrize("effort", [ONLY_GMRES, ONLY_LU], ids=["GMRES", "LU"])


def solved(equation, depth, effort, rho0=None):
    """Return the reduced steady state, as the linear solver finds it with this `effort`."""
    truncation = Truncation(depth=depth)
    start = None if rho0 is None else SparseBackend().prepare(equation, rho0, truncation)
    return stationary(equation, fock_basis(equation, truncation), [], start, effort=effort).reduced


def test_driven_decay_is_not_transposed():
    q = Levels("q", 2)
    equation = embed((q.ketbra(0, 1) + q.ketbra(1, 0)) / 2) + dissipator(q.ketbra(0, 1))
    steady = steady_state(equation, observables={"p": q.ketbra(1, 1), "rho01": q.ketbra(1, 0)})
    np.testing.assert_allclose(steady.state, np.array([[2, 1j], [-1j, 1]]) / 3, atol=1e-14)
    assert steady.expect == pytest.approx({"p": 1 / 3, "rho01": 1j / 3}, abs=1e-14)
    assert type(steady.expect["p"]) is float
    assert "p = 0.333333" in repr(steady)


@pytest.mark.parametrize("unit", [1, 1e13, 1e-13])
def test_the_resonant_level_carries_landauers_current(unit):
    level = 0.3
    rates = (0.2, 0.35)
    potentials = (1.1, -0.6)
    left, right = (
        lead(c, g, mu, terms=12, unit=unit) for g, mu in zip(rates, potentials, strict=True)
    )

    def integrand(w):
        green = 1 / (w - level - sum(rates) * 3 / (w + 3j))
        transmission = 4 * np.prod(rates) * (9 / (w**2 + 9)) ** 2 * abs(green) ** 2
        filled = scipy.special.expit((np.array(potentials) - w) / 0.5)
        return transmission * (filled[0] - filled[1]) / (2 * np.pi)

    landauer = scipy.integrate.quad(integrand, -30, 30, epsabs=1e-13, limit=200)[0]
    currents = {"left": left.current, "right": right.current}
    steady = steady_state(embed(level * unit * c.n, [left, right]), observables=currents, depth=2)
    assert steady.expect["left"] / unit == pytest.approx(landauer, rel=1e-8)
    assert steady.expect["right"] / unit == pytest.approx(-landauer, rel=1e-8)


@either_solver
@pytest.mark.parametrize("twin", [bosonic_twin, lambda seed: fermionic_twin(seed, phonon=True)])
def test_random_models_agree_with_qutip(twin, effort):
    model = twin(3)
    expected = HEOMSolver(model.qutip_hamiltonian, model.qutip_baths, 2).steady_state()[0].full()
    np.testing.assert_allclose(solved(model.equation, 2, effort), expected, atol=1e-10)


def test_an_encoded_equation_gives_the_dense_null_vector():
    equation = spin_boson().equation
    generator, shape = dense_generator(equation, 2)
    reduced = scipy.linalg.null_space(generator).reshape(shape)[:: shape[0] // 2]
    for version in (equation, equation.rescaled({equation.dissipatons[0]: 1e6j})):
        steady = steady_state(encode(version, n_max=2))
        np.testing.assert_allclose(steady.state, reduced / reduced.trace(), atol=1e-11)


def test_a_tolerance_chooses_the_depth():
    equation = embed(s.z + s.x, phonons(s.z, 1))
    observables = {"z": s.z, "zero": 0 * s.y}
    exact = steady_state(equation, observables=observables, depth=25).expect["z"]
    steady = steady_state(equation, observables=observables, tol=1e-5)
    assert abs(steady.expect["z"] - exact) < steady.errors["z"] < 1e-5 * abs(exact)
    assert steady.basis.depth < 15
    with pytest.raises(ValueError, match="without `n_max` or `depth`"):
        steady_state(equation, tol=1e-5, depth=3)


def test_a_run_from_the_steady_state_stays_there():
    left = lead(c, 0.2, 1, terms=3)
    right = lead(c, 0.4, -1, terms=3)
    equation = embed(0.3 * c.n, [left, right])
    observables = {"n": c.n, "I": left.current}
    steady = steady_state(equation, observables=observables, depth=3)
    run = solve(equation, steady, [0, 1, 3], observables=observables)
    for name, value in steady.expect.items():
        np.testing.assert_allclose(run.expect[name], value, rtol=1e-7)
    assert not hasattr(steady.apply(c), "expect")


def test_a_lindblad_reservoir_beside_an_exact_lead():
    """Loss and gain act as a flat band with the constant filling gain/(loss + gain)."""
    level = 0.3
    gamma = 0.4
    mu = 0.8
    loss = 0.5
    gain = 0.15
    bath = lead(c, gamma, mu, terms=12)
    equation = embed(level * c.n, bath) + loss * dissipator(c) + gain * dissipator(c.dag())

    def density(w):
        green = 1 / (w - level - gamma * 3 / (w + 3j) + 0.5j * (loss + gain))
        inflow = 2 * gamma * 9 / (w**2 + 9) * scipy.special.expit((mu - w) / 0.5) + gain
        return abs(green) ** 2 * inflow / (2 * np.pi)

    n = scipy.integrate.quad(density, -np.inf, np.inf, epsabs=1e-12, epsrel=1e-12)[0]
    steady = steady_state(equation, observables={"n": c.n, "I": bath.current}, depth=2)
    assert steady.expect == pytest.approx({"n": n, "I": loss * n - gain * (1 - n)}, rel=1e-7)


def test_a_hierarchy_beyond_lu_is_solved_without_it(monkeypatch):
    monkeypatch.setattr(preconditioner, "splu", None)
    leads = [lead(mode, 0.4, mu, terms=4) for mode in (c, d) for mu in (0.5, -0.5)]
    equation = embed(-1.5 * (c.n + d.n) + 4 * c.n * d.n, leads)
    into = {"left": leads[0].current, "right": leads[1].current}
    steady = steady_state(equation, observables=into, depth=4)
    assert len(steady.values) > 40_000
    assert abs(steady.apply(equation.rhs).values).max() < 1e-12
    assert steady.expect["left"] == pytest.approx(-steady.expect["right"], rel=1e-11)
    assert steady.expect["left"] > 0.01


def sparse_null_state(equation, size, depth):
    matrix = sparse_matrix(equation, depth=depth).tolil()
    matrix[0] = 0
    matrix[0, : size**2] = np.eye(size).ravel()
    source = np.eye(1, matrix.shape[0])[0]
    return scipy.sparse.linalg.spsolve(matrix.tocsc(), source)[: size**2].reshape(size, size)


def test_a_system_too_large_for_dense_blocks():
    rng = np.random.default_rng(1)
    q = Levels("q", 11)
    equation = embed(
        q.operator(hermitian(rng, 11) / 4), phonons(q.operator(hermitian(rng, 11) / 4))
    )
    expected = sparse_null_state(equation, 11, 2)
    np.testing.assert_allclose(solved(equation, 2, ONLY_GMRES), expected, atol=1e-11)


def test_a_stalled_iteration_turns_to_lu_or_raises():
    equation = spin_boson(lam=0.5, zeta=0.05).equation
    expected = sparse_null_state(equation, 2, 8)
    short_rounds = Effort(iteration_cost=1, iterations=2, longest_round=2)
    np.testing.assert_allclose(solved(equation, 8, short_rounds), expected, atol=1e-9)
    with pytest.raises(RuntimeError, match="does not converge"):
        solved(equation, 8, short_rounds._replace(longest_lu=0))
    longer_rounds = Effort(iterations=2, longest_lu=0)  # all that is left to several ranks
    np.testing.assert_allclose(solved(equation, 8, longer_rounds), expected, atol=1e-9)


def test_a_barely_damped_mode_is_factorised_with_the_system(monkeypatch):
    sizes = []
    splu = preconditioner.splu

    def recorded(matrix, **options):
        sizes.append(matrix.shape[0])
        return splu(matrix, **options)

    monkeypatch.setattr(preconditioner, "splu", recorded)
    bath = BosonBath(s.z, [0.8, 0.1, -0.01, -0.002], [0.03 + 1j, 0.03 - 1j, 3, 9])
    equation = embed((s.x + s.z) / 2, bath)
    reduced = solved(equation, 10, Effort(first_bet=10, rounds=5))
    assert 0 < max(sizes) < sparse_matrix(equation, depth=10).shape[0] / 4
    np.testing.assert_allclose(reduced, sparse_null_state(equation, 2, 10), atol=1e-9)


@pytest.mark.parametrize("strength", [1e-4, 1])
def test_dissipatons_that_feed_each_other_are_solved_without_a_full_lu(strength, monkeypatch):
    monkeypatch.setattr(preconditioner, "splu", None)
    bath = BosonBath(s.z, strength * np.array([0.5 - 0.1j, 0.3, 0.2]), [0.4, 1.5, 5])
    equation = embed(s.x + 0.3 * s.z + 0.2 * s.y, bath)
    b = BosonDissipaton("b")
    hops = sum(0.3 * (b[k].dag() * b[k + 1] - b[k + 1].dag() * b[k]) for k in range(2))
    mixed = Equation(equation.rhs + hops * rho)
    expected = sparse_null_state(mixed, 2, 7)
    np.testing.assert_allclose(solved(mixed, 7, ONLY_GMRES), expected, atol=1e-9)


def dark_state():
    q = Levels("q", 3)
    bright = 0.6 * q.ketbra(0, 1) + 0.8j * q.ketbra(0, 2)
    return embed(q.ketbra(0, 0), phonons(bright + bright.dag()))


DEGENERATE = {
    "dephasing": lambda: embed(s.z, phonons(s.z)),
    "rotated dephasing": lambda: embed(s.z + 0.7 * s.y, phonons(s.z + 0.7 * s.y)),
    "coherence": lambda: Equation(dissipator(s.x)),
    "closed": lambda: embed(s.z + s.x),
    "nothing": lambda: Equation(0 * commutator(s.z, rho)),
    "decoupled level": lambda: embed(c.n + d.n + c.n * d.n, lead(c, 0.2, 0, terms=2)),
    "number": lambda: exciton_dimer().equation,
    "dark state": dark_state,
}


@either_solver
@pytest.mark.parametrize("name", DEGENERATE)
def test_a_steady_state_that_is_not_unique_is_refused(name, effort):
    for unit in (1, 1e13, 1e-13):
        with pytest.raises(ValueError, match="not unique"):
            solved(Equation(unit * DEGENERATE[name]().rhs), 3, effort)


def test_rho0_chooses_a_conserved_number():
    model = exciton_dimer(energies=(1.0, 2.0))
    options = {"observables": model.observables, "depth": 4}
    steady = steady_state(model.equation, rho0=model.rho0, **options)
    late = solve(model.equation, model.rho0, [150], **options)
    np.testing.assert_allclose(steady.state, late.states[0], atol=1e-7)
    mixed = steady_state(model.equation, rho0=np.eye(3) / 3, **options)
    late = solve(model.equation, np.eye(3) / 3, [150], **options)
    np.testing.assert_allclose(mixed.state, late.states[0], atol=1e-7)


@pytest.mark.parametrize("unit", [1e-13, 1, 1e13])
def test_a_level_with_two_ways_to_decay_fills_both(unit):
    q = Levels("q", 3)
    equation = Equation(unit * (3 * dissipator(q.ketbra(0, 2)) + dissipator(q.ketbra(1, 2))))
    steady = steady_state(equation, rho0=[0, 0, 1])
    np.testing.assert_allclose(steady.state, np.diag([0.75, 0.25, 0]), atol=1e-12)


@either_solver
@pytest.mark.parametrize("name", DEGENERATE)
def test_rho0_leads_to_the_mean_of_its_run_over_all_time(name, effort):
    equation = DEGENERATE[name]()
    matrix = sparse_matrix(equation, depth=2).toarray()
    modes = equation.system_modes
    size = np.prod([mode.size for mode in modes])
    ket = complex_normal(np.random.default_rng(5), size)
    rho0 = np.outer(ket, ket.conj()) / np.vdot(ket, ket)
    if modes[0].is_fermionic:
        rho0 = np.diag(rho0.diagonal())
    right = scipy.linalg.null_space(matrix, rcond=1e-11)
    left = scipy.linalg.null_space(matrix.T, rcond=1e-11).T
    projector = (right @ np.linalg.solve(left @ right, left))[: size**2, : size**2]
    expected = (projector @ rho0.ravel()).reshape(size, size)
    np.testing.assert_allclose(solved(equation, 2, effort, rho0), expected, atol=1e-9)


@pytest.mark.parametrize(("lifetime", "dephasing"), [(1e5, 0), (1e5, 0.37), (1e9, 0)])
def test_a_long_lived_qubit_relaxes_beside_a_spin_that_never_does(lifetime, dephasing):
    """At 5 GHz, in units of ns."""
    other = Spin("w")
    decay = (dissipator(s.minus) + dissipator(s.plus) / 4) / lifetime + dephasing * dissipator(s.z)
    equation = embed(5 * np.pi * s.z + 0.1 * s.z * other.z) + decay
    rho0 = [(1 + 0.6 * s.z + 0.8 * s.x) / 2, (1 + 0.3 * other.z) / 2]
    steady = steady_state(equation, rho0=rho0, observables={"qubit": s.z, "other": other.z})
    assert steady.expect == pytest.approx({"qubit": -0.6, "other": 0.3}, abs=1e-7)


def test_the_pseudo_inverse_gives_the_integral_of_a_relaxation():
    equation = embed(s.z + 0.5 * s.x, phonons(s.z))
    steady = steady_state(equation, depth=3)
    integral = PseudoInverse(equation, steady, 1e-12)([steady.apply(s.x * rho * s.x)] * 2)
    matrix = sparse_matrix(equation, depth=3)
    everywhere = np.arange(matrix.shape[0])
    source = 2 * (steady.apply(s.x * rho * s.x).at(everywhere) - steady.at(everywhere))
    np.testing.assert_allclose(matrix @ integral.at(everywhere), -source, atol=1e-11)
    assert abs(integral.auxiliary().trace()) < 1e-11


CRAMPED = """
import resource, dqme
c, a = dqme.Fermion("c"), dqme.Boson("a", 9)
leads = [
    dqme.FermionBath.from_spectral_density(0.002, c, 0.1, mu=mu, terms=4)
    for mu in (0.5, -0.5)
]
equation = dqme.embed(c.n + a.n + c.n * (a + a.dag()), leads)
dqme.steady_state(equation, depth=2)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 700_000_000,) * 2)
for depth in range(3, 9):
    try:
        print(dqme.steady_state(equation, depth=depth))
    except ValueError as error:
        print(error)
        break
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_hierarchy_beyond_the_address_space_is_refused_with_its_size():
    printed = subprocess.check_output([sys.executable, "-Wignore", "-c", CRAMPED], text=True)
    assert "depth=3" in printed
    assert " unknowns needs " in printed.splitlines()[-1]


@either_solver
@pytest.mark.parametrize(
    ("hamiltonian", "coupling", "strength"), [(s.z, s.x, 1e-11), (s.z + 1e-3 * s.x, s.z, 1e-3)]
)
def test_slow_relaxation_is_not_taken_for_conservation(hamiltonian, coupling, strength, effort):
    bath = phonons(coupling, strength)
    up, down = (np.sum(bath.eta / (bath.gamma + 2j * sign)).real for sign in (1, -1))
    z = solved(embed(hamiltonian, bath), 3, effort).diagonal().real @ [1, -1]
    assert z == pytest.approx((up - down) / (up + down), rel=1e-7 + 10 * strength)


def test_accuracy_lost_to_round_off_is_reported():
    equation = embed(s.z + 0.7 * s.x + 0.2 * s.y) + 1e-12 * dissipator(s.minus)
    with pytest.warns(UserWarning, match="accurate to only"):
        steady_state(equation)


@pytest.mark.parametrize("unit", [1e-13, 1, 1e13])
def test_rates_of_the_wrong_sign_warn_although_the_state_looks_physical(unit):
    equation = embed(unit * (s.x + 0.3 * s.y)) - unit * dissipator(s.minus)
    with pytest.warns(UnphysicalWarning, match="signs of the rates"):
        assert np.linalg.eigvalsh(steady_state(equation).state).min() > 0


def test_an_unphysical_steady_state_warns():
    with pytest.warns(UnphysicalWarning, match="raise `n_max`"):
        steady_state(embed(s.z, BosonBath(s.x, [0.1 - 0.2j], [1.0])), depth=2)


def test_refusals():
    equation = embed(s.z, phonons(s.x))
    with pytest.raises(ValueError, match="must not depend on the time"):
        steady_state(embed(sp.cos(t) * s.z, phonons(s.x)), depth=2)
    with pytest.raises(ValueError, match=r"no steady state.*trace"):
        steady_state(equation - s.z * rho * s.z, depth=2)
    with pytest.raises(ValueError, match="unbound: e"):
        steady_state(embed(sp.Symbol("e", real=True) * s.z))
    with pytest.raises(ValueError, match="unknown mode"):
        steady_state(equation, observables={"n": c.n}, depth=2)
    with pytest.raises(ValueError, match="GB"):
        steady_state(equation, depth=10**6)
    with pytest.raises(TypeError, match="must be an `Equation`"):
        steady_state(spin_boson())
