import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme.algebra.sampling import evaluator
from dqme.backends.sparse.operator.kronecker import KroneckerLiouvillian
from dqme.backends.sparse.operator.liouvillian import Liouvillian
from dqme.backends.sparse.operator.rotation import RotatedLiouvillian
from dqme.backends.sparse.operator.selection import fastest_liouvillian
from dqme.backends.sparse.operator.space import VectorSpace, one_product
from dqme.compile.fock import FockBasis, HierarchyState, readout
from dqme.compile.local.space import density_matrix
from tests.backends.sparse.equations import chain, lopsided
from tests.reference import complex_normal, fermionic_twin, hermitian


def liouvillian_for(equation, matrix, n_max=None, depth=None):
    basis = FockBasis(equation.dissipatons, n_max, depth)
    seed = HierarchyState.from_matrix(equation, basis, matrix)
    return Liouvillian(equation, basis, [seed]), seed


def rotating_drive():
    levels = dqme.Levels("s", 3)
    phase = sp.exp(2 * sp.I * dqme.t)
    drive = phase * levels.ketbra(0, 1)
    return chain(2) - 1j * dqme.commutator(drive + drive.dag(), dqme.rho)


def dense_coupling():
    rng = np.random.default_rng(3)
    levels = dqme.Levels("s", 6)
    hamiltonian, coupling = (levels.operator(hermitian(rng, 6) / 3) for _ in range(2))
    return dqme.embed(hamiltonian, [dqme.BosonBath(coupling, [0.2j, 0.3], [1 + 1j, 2])])


RNG = np.random.default_rng(7)
SCALES = [3e4j, 0.2 - 0.1j, -1e-3]
CASES = {
    "mirror": (lambda: chain(0), hermitian(RNG, 3), {"depth": 4}, 1),
    "scales": (
        lambda: (e := chain(0)).rescaled(dict(zip(e.dissipatons, SCALES, strict=False))),
        hermitian(RNG, 3),
        {"depth": 3},
        1,
    ),
    "unequal cutoffs": (
        lambda: chain(1, sites=2),
        hermitian(RNG, 2),
        lambda e: {"n_max": dict(zip(e.dissipatons, [1, 2, 3, 3], strict=True))},
        2,
    ),
    "not Hermitian": (lambda: chain(1), complex_normal(RNG, 3, 3), {"depth": 3}, 2),
    "dense coupling": (dense_coupling, hermitian(RNG, 6), {"depth": 5}, 1),
    "no mirror": (lambda: lopsided(1), hermitian(RNG, 4), {"n_max": 3}, 2),
    "driven": (rotating_drive, hermitian(RNG, 3), {"depth": 3}, 1),
    "driven, not Hermitian": (rotating_drive, complex_normal(RNG, 3, 3), {"depth": 3}, 2),
    "mixed": (
        lambda: fermionic_twin(3, phonon=True).equation,
        np.diag([1.0, 2, 3, 4]),
        {"depth": 3},
        1,
    ),
    "odd": (lambda: fermionic_twin(4).equation.odd_parity(), np.eye(4, k=2), {"depth": 3}, 2),
}


@pytest.mark.parametrize(("make", "matrix", "truncation", "numbers"), CASES.values(), ids=CASES)
def test_the_kernel_equals_the_scipy_matrix(make, matrix, truncation, numbers):
    equation = make()
    truncation = truncation(equation) if callable(truncation) else truncation
    liouvillian, seed = liouvillian_for(equation, matrix, **truncation)
    assert liouvillian.size == numbers * len(liouvillian.indices())
    np.testing.assert_allclose(
        liouvillian.state(liouvillian.vector(seed)).auxiliary(), matrix, atol=1e-14
    )

    plain = dqme.sparse_matrix(equation, time=0.4, **truncation)
    everywhere = np.arange(plain.shape[0])
    vector = np.random.default_rng(0).normal(size=liouvillian.size)
    product = applied(liouvillian, vector, 0.4)
    before, after = (liouvillian.state(v).at(everywhere) for v in (vector, product))
    scales = liouvillian.scale(everywhere)
    np.testing.assert_allclose(after / scales, plain @ before / scales, atol=1e-12)


def applied(liouvillian, vector, time):
    space = VectorSpace(liouvillian, 2)
    space.vectors[0] = vector
    if liouvillian.drives:
        space.workspace.amplitudes[1:] = evaluator(liouvillian.drives)(time).view(float)
    space.run(one_product, matvecs=1)
    return space.vectors[1]


def large_system():
    """27 levels with complex one- and two-sided terms, a drive, and an oscillating bath."""
    rng = np.random.default_rng(5)
    levels = dqme.Levels("s", 3)
    a = dqme.Boson("a", 8)
    x, y, z = (levels.operator(hermitian(rng, 3)) for _ in range(3))
    hop = (0.3 + 0.2j) * a * x * sp.exp(sp.I * dqme.t)
    bath = dqme.BosonBath(y + 1j * (a - a.dag()), [0.2 + 0.1j, 0.1], [1 + 2j, 1 - 2j])
    jump = (1 + 2j) * a.dag() * levels.ketbra(0, 1) + 0.5 * levels.ketbra(2, 1)
    return dqme.embed(a.n + z + hop + hop.dag(), [bath]) + 0.1 * dqme.dissipator(jump)


def nearly_equal_jumps():
    """27 levels, with terms whose left factors are proportional, or very nearly so."""
    rng = np.random.default_rng(8)
    levels = dqme.Levels("s", 3)
    a = dqme.Boson("a", 8)
    x = levels.operator(complex_normal(rng, 3, 3))
    sandwiches = [x * dqme.rho * a, 2j * x * dqme.rho * a.n]
    sandwiches.append((x + 1e-8 * levels.ketbra(1, 2)) * dqme.rho * a.dag())
    return dqme.Equation(sum(sandwiches) + dqme.dissipator(x * a))


def commuting_couplings():
    rng = np.random.default_rng(6)
    levels = dqme.Levels("s", 5)
    sites = np.linalg.eigh(hermitian(rng, 5))[1].T
    couplings = [levels.operator(np.outer(site, site.conj())) for site in sites]
    baths = [dqme.BosonBath(q, [0.2 - 0.1j, 0.1], [1 + 1j, 1 - 1j]) for q in couplings]
    equation = dqme.embed(sp.cos(dqme.t) * levels.operator(hermitian(rng, 5)), baths)
    return equation + dqme.dissipator(levels.ketbra(0, 3))


@pytest.mark.parametrize("draw", [hermitian, lambda rng, d: complex_normal(rng, d, d)])
@pytest.mark.parametrize(
    ("make", "d", "depth", "kind"),
    [
        (large_system, 27, 2, KroneckerLiouvillian),
        (nearly_equal_jumps, 27, 0, KroneckerLiouvillian),
        (commuting_couplings, 5, 3, RotatedLiouvillian),
    ],
)
def test_a_faster_form_equals_the_scipy_matrix(make, d, depth, kind, draw):
    equation = make()
    matrix = draw(np.random.default_rng(1), d)
    seed = HierarchyState.from_matrix(
        equation, FockBasis(equation.dissipatons, None, depth), matrix
    )
    liouvillian = fastest_liouvillian(equation, seed)
    assert type(liouvillian) is kind
    plain = dqme.sparse_matrix(equation, time=0.4, depth=depth)
    everywhere = np.arange(plain.shape[0])
    vector = liouvillian.vector(seed)
    expected = seed.at(everywhere)
    for _ in range(5):
        vector = applied(liouvillian, vector, 0.4)
        expected = plain @ expected
    size = abs(expected).max()
    np.testing.assert_allclose(
        liouvillian.state(vector).at(everywhere), expected, atol=1e-12 * size
    )
    reduced = readout.auxiliary(equation.resolve(1), liouvillian.tables.space, seed.basis)
    values = liouvillian.weights([reduced]) @ vector
    np.testing.assert_allclose(values, expected[: d * d], atol=1e-12 * size)


def test_a_jump_costs_what_its_own_entries_do():
    spins = [dqme.Spin(f"s{i}") for i in range(5)]

    def work(jump):
        equation = dqme.Equation(sum(jump(s) * dqme.rho * jump(s).dag() for s in spins))
        seed = HierarchyState.from_matrix(equation, FockBasis([], None, None), np.eye(32))
        return fastest_liouvillian(equation, seed).plan.work()

    assert work(lambda s: s.minus) < work(lambda s: s.x)  # though it has four terms, and not one


def test_only_the_reachable_states_are_kept():
    model = dqme.models.anderson()
    liouvillian, _ = liouvillian_for(model.equation, density_matrix(model.equation, model.rho0))
    assert liouvillian.size == 4900


def threaded_run(threads=None):
    if threads:
        os.environ["NUMBA_NUM_THREADS"] = str(threads)
    return dqme.solve(chain(5, sites=4), np.eye(4)[0], [0.5, 1], depth=5).states


@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork:DeprecationWarning")
def test_threads_callers_and_forks_change_no_digit(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = threaded_run()
    monkeypatch.setenv("NUMBA_NUM_THREADS", "5")
    with ThreadPoolExecutor(2) as callers:
        for states in callers.map(threaded_run, [None, None]):
            np.testing.assert_array_equal(states, alone)
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            np.testing.assert_array_equal(pool.apply_async(threaded_run, [3]).get(60), alone)
