from functools import reduce
from operator import matmul, mul

import numpy as np
import pytest
import sympy as sp

from dqme.algebra import (
    Boson,
    BosonDissipaton,
    Fermion,
    FermionDissipaton,
    Levels,
    Operator,
    Spin,
    anticommutator,
    commutator,
    dissipator,
    rho,
)
from dqme.algebra.fields import BathOperator, Field
from tests.reference import complex_normal, dense_monomial, dense_operator

s = Spin("s")
a = Boson("a", 7)
b = BosonDissipaton("b")
c = Fermion("c")
f = FermionDissipaton("f")
levels = Levels("l", 3)
SIZES = {mode.mode: mode.mode.size for mode in (a, c[0], c[1], levels, s, f)}
LETTERS = [
    *(s.x, s.y, s.z, s.plus),
    *(a, a.dag(), a.ketbra(0, 1), a.ketbra(1, 1)),
    *(c[0], c[0].dag(), c[1], c[1].dag(), f, f.dag()),
    *(levels.ketbra(0, 0), levels.ketbra(0, 2), levels.ketbra(2, 1)),
]
LOW = np.arange(np.prod(list(SIZES.values()))) < 2 * 48  # at most one quantum, far from the cutoff


def dense(operator):
    return dense_operator(operator, SIZES)


MATRICES = [dense(letter) for letter in LETTERS]


def random_polynomial(rng):
    """An operator, and the same sum of products multiplied out as matrices."""
    words = rng.integers(len(LETTERS), size=(3, 3))
    weights = complex_normal(rng, 3)
    return tuple(
        sum(
            w * reduce(times, (letters[i] for i in word))
            for w, word in zip(weights, words, strict=True)
        )
        for times, letters in ((mul, LETTERS), (matmul, MATRICES))
    )


@pytest.mark.parametrize("seed", range(5))
def test_products_and_adjoints_match_dense_matrices(seed):
    rng = np.random.default_rng(seed)
    (x, x_matrix) = random_polynomial(rng)
    (y, y_matrix) = random_polynomial(rng)
    product = dense(x * y)
    np.testing.assert_allclose(product[:, LOW], (x_matrix @ y_matrix)[:, LOW], atol=1e-9)
    np.testing.assert_allclose(dense((x * y).dag()), product.conj().T, atol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_exact_products_are_associative_and_reverse_under_the_adjoint(seed):
    picks = np.random.default_rng(seed).integers(len(LETTERS), size=(3, 4))
    x, y, z = (LETTERS[i] * LETTERS[j] + sp.I * LETTERS[k] * LETTERS[m] / 3 for i, j, k, m in picks)
    assert (x * y) * z == x * (y * z)
    assert (x * y).dag() == y.dag() * x.dag()
    assert (x * rho * y).dag() == y.dag() * rho * x.dag()
    assert z * (x * rho * y) * z == (z * x) * rho * (y * z)


def test_canonical_relations():
    assert c[1] * c[0] + c[0] * c[1] == 0
    assert anticommutator(c[0], f) == 0
    assert anticommutator(c[0], c[0].dag()) == 1
    assert commutator(b, b.dag()) == 1
    assert commutator(c[0], b) == 0
    assert s.x * s.y == sp.I * s.z
    assert commutator(s.plus, s.minus) == s.z
    assert sum(levels.ketbra(i, i) for i in range(3)) == 1
    assert s.x != s.y
    assert s.x != s.x * rho


def test_adjoint_conjugates_symbols():
    theta = sp.Symbol("theta", real=True)
    g = sp.Symbol("g")
    assert (sp.exp(sp.I * theta) * g * b).dag() == sp.exp(-sp.I * theta) * sp.conjugate(g) * b.dag()


def test_bosons_are_normal_ordered_before_they_are_cut_off():
    three = Boson("a", 2)
    matrix = dense_operator(three**2 * three.dag() ** 2, {three.mode: 3})
    np.testing.assert_allclose(matrix, np.diag([2, 6, 12]))


def test_spin_matrices():
    sizes = {s.mode: 2}
    np.testing.assert_array_equal(dense_operator(s.plus, sizes), [[0, 1], [0, 0]])
    np.testing.assert_array_equal(dense_monomial(next(iter(s.z.terms)), sizes), np.diag([1, -1]))


def test_small_terms_add_up():
    (coefficient,) = sum([1e-9 * s.x] * 1000).terms.values()
    assert coefficient == pytest.approx(1e-6, rel=1e-12)
    assert 1e-300 * s.x != 0
    assert (1 + 1e-14) * s.x != s.x


def test_exact_numbers_stay_exact_and_floats_stay_plain():
    assert list((s.x / 3).terms.values()) == [sp.Rational(1, 3)]
    (value,) = (sp.I * np.float64(0.5) * s.x * sp.sqrt(2)).terms.values()
    assert type(value) is complex


def test_dissipator():
    jump = (1 + 2j) * s.minus
    expected = 5 * (s.minus * rho * s.plus - anticommutator(s.plus * s.minus, rho) / 2)
    assert dissipator(jump) == expected


def test_substitution_is_simultaneous_and_takes_names():
    x, y = sp.symbols("x y")
    operator = x * s.x + y * s.y
    assert operator.subs({x: y, y: x}) == y * s.x + x * s.y
    assert operator.subs({"x": 2, "y": 0}) == 2 * s.x
    assert operator.subs({x: 0, y: 0}).modes == (s.mode,)


def test_modes_sort_naturally_and_are_known_by_name():
    assert [m.name for m in (f + c[10] + c[2] + s.z).modes] == ["c_2", "c_10", "s", "f"]
    assert Fermion("c_2") == c[2]
    assert {Spin("s"): 1, b: 2} == {s: 1, BosonDissipaton("b"): 2}
    assert type(c + 0) is Operator


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rho * rho, ValueError, "linear in rho"),
        (lambda: rho**2, ValueError, "linear in rho"),
        (lambda: s.x * rho + s.z, ValueError, "s.z has no rho"),
        (lambda: rho + 1, ValueError, "linear in rho"),
        (lambda: rho * b, ValueError, "left of rho"),
        (lambda: (b * rho).dag(), ValueError, "left of rho"),
        (lambda: Spin("c").z * c, ValueError, "two different modes are named 'c'"),
        (lambda: Levels("l", 4).ketbra(0, 1) + levels.ketbra(0, 1), ValueError, "named 'l'"),
        (lambda: float("nan") * s.x, ValueError, "finite"),
        (lambda: sp.oo * s.x, ValueError, "finite"),
        (lambda: s.x**-1, ValueError, "power"),
        (lambda: s.x / s.y, TypeError, "divided by a number"),
        (lambda: np.eye(2) * s.x, TypeError, "matrix"),
        (lambda: s.x * "2", TypeError, "multiply"),
        (lambda: levels.ketbra(0, 3), ValueError, "below 3"),
        (lambda: levels.operator(np.eye(2)), ValueError, "shape"),
        (lambda: Boson("a", 2.5), TypeError, "whole number"),
        (lambda: Spin(""), ValueError, "empty"),
        (lambda: (sp.Symbol("x") * s.x).subs({"x": "1 + 1"}), TypeError, "must be a number"),
        (lambda: (sp.Symbol("x", real=True) * s.x).subs({"x": 1j}), ValueError, "must be real"),
        (lambda: (s.x / sp.Symbol("x")).subs({"x": 0}), ValueError, "not finite"),
    ],
)
def test_refusals(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_numpy_truth_values_and_long_doubles_are_numbers():
    assert sum((n == 1) * c[n].n for n in np.arange(3)) == c[1].n
    assert [type(value) for value in (np.longdouble(0.5) * s.x).terms.values()] == [float]


@pytest.mark.parametrize("part", [s.z, BathOperator.of(Field("bath", "F", "F"))])
def test_an_unsigned_integer_is_subtracted_without_wrapping(part):
    assert part - np.uint8(1) == part + -1 == -(np.uint8(1) - part)


def test_a_bare_mode_and_a_bad_index_are_refused_with_the_cause():
    with pytest.raises(TypeError, match="of type Spin; take one of its operators"):
        dissipator(s)
    with pytest.raises(TypeError, match="an index of c must be a whole number or a symbol"):
        c["up"]
