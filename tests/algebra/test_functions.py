import math

import numpy as np
import pytest
import qutip
import scipy.linalg
import sympy as sp

from dqme.algebra import (
    Boson,
    BosonDissipaton,
    Fermion,
    Levels,
    Spin,
    apply,
    as_operator,
    exp,
    rho,
    t,
)
from tests.reference import complex_normal, dense_operator, hermitian

a = Boson("a", 2)
c = Fermion("c")
s = Spin("s")
levels = Levels("l", 3)
theta = sp.Symbol("theta", real=True)
MIXED = 0.3j * a.dag() * c[0] * s.y + (1 - 2j) * c[1].dag() * c[0] * a**2 + c[1].n + 0.5


def test_matrices_follow_the_order_of_the_modes():
    for modes in (None, [c[1], s, levels, c[0], a]):
        sizes = {mode: mode.size for mode in ([m.mode for m in modes] if modes else MIXED.modes)}
        np.testing.assert_allclose(MIXED.to_matrix(modes), dense_operator(MIXED, sizes))
    assert MIXED.trace() == pytest.approx(np.trace(MIXED.to_matrix()))
    assert (theta * s.plus).to_matrix() == sp.Matrix([[0, theta], [0, 0]])


def test_a_superoperators_matrix_acts_on_the_flattened_state():
    left = MIXED.to_matrix()
    right = (MIXED * s.plus).to_matrix()
    state = complex_normal(np.random.default_rng(0), *left.shape)
    matrix = (MIXED * rho * MIXED * s.plus).to_matrix()
    np.testing.assert_allclose(matrix @ state.ravel(), (left @ state @ right).ravel(), atol=1e-12)


def test_functions_match_scipy():
    rng = np.random.default_rng(1)
    modes = [c[0], c[1], s]
    matrix = complex_normal(rng, 8, 8)
    result = exp(as_operator(matrix, modes)).to_matrix()
    np.testing.assert_allclose(result, scipy.linalg.expm(matrix), atol=1e-12)
    matrix = hermitian(rng, 8)
    for cos in (math.cos, np.cos, sp.cos):
        result = apply(cos, as_operator(matrix, modes)).to_matrix()
        np.testing.assert_allclose(result, scipy.linalg.cosm(matrix), atol=1e-12)


def test_displaced_and_thermal_states_match_qutip():
    mode = Boson("a", 11)
    alpha = 0.7 - 0.4j
    shift = exp(alpha * mode.dag() - np.conj(alpha) * mode)
    np.testing.assert_allclose(shift.to_matrix(), qutip.displace(12, alpha).full(), atol=1e-12)
    weights = exp(-5 * mode.n)
    expected = qutip.thermal_dm(12, 1 / math.expm1(5)).full()
    np.testing.assert_allclose((weights / weights.trace()).to_matrix(), expected, rtol=1e-10)


def test_round_off_leaves_no_terms_and_no_unit_matters():
    assert set(exp(-0.5j * np.pi * s.x).terms) == set(s.x.terms)
    projector = (1 + 0.6 * s.x + 0.8 * s.z) / 2
    for unit in (1e-30, 1, 1e30):
        root = apply(math.sqrt, unit * projector).to_matrix()
        np.testing.assert_allclose(root, math.sqrt(unit) * projector.to_matrix())


def test_symbols_may_multiply_commuting_parts():
    generator = -sp.I * theta * (s.x + 2 * s.z) - sp.I * t * a.n + 0.3 * c.n
    values = {theta: 0.7, t: 1.3}
    expected = scipy.linalg.expm(generator.subs(values).to_matrix())
    np.testing.assert_allclose(exp(generator).subs(values).to_matrix(), expected, atol=1e-12)
    assert apply(lambda x: sp.cos(theta * x), s.x) == sp.cos(theta)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: exp(theta * s.x + s.z), "give values for theta"),
        (lambda: exp(1000 * s.z), "range of floats"),
        (lambda: exp(s.x * rho), "holds rho"),
        (lambda: exp(BosonDissipaton("b").n), "modes of the system"),
        (lambda: apply(math.cos, s.plus), "must be Hermitian"),
        (lambda: apply(math.cos, theta * s.x), "unbound: theta"),
        (lambda: apply(np.log, s.z), "eigenvalue -1"),
        (lambda: MIXED.to_matrix([s, a]), "lack Fermion"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
