import pickle

import numpy as np
import pytest
import sympy as sp

from dqme.algebra import BosonDissipaton, Equation, Fermion, Spin, Sum, Superoperator, rho

j, k, K = sp.symbols("j k K", integer=True)
gamma = sp.IndexedBase("gamma")
h = sp.IndexedBase("h")
b = BosonDissipaton("b")
c = Fermion("c")
s = Spin("s")
DECAY = Sum(gamma[k] * b[k].dag() * b[k] * rho, (k, 0, K - 1))


def test_a_sum_prints_as_a_sum():
    assert str(DECAY) == "Σ_{k=0..K - 1} gamma[k] b[k]† b[k] ρ"
    assert DECAY.to_latex().startswith(r"\sum_{k=0}^{K - 1}")
    assert DECAY.free_symbols == {gamma, K}


def test_size_and_array_may_come_in_any_order():
    rates = [1, 2.5 + 1j]
    expected = b[0].n * rho + (2.5 + 1j) * b[1].n * rho
    together = DECAY.subs({K: 2, gamma: np.array(rates)})
    assert isinstance(together, Superoperator)
    assert together == expected
    assert DECAY.subs({K: 2}).subs({"gamma": rates}) == expected
    assert DECAY.subs({gamma: rates}).subs({"K": 2}) == expected


def test_double_sum_is_normal_ordered_where_indices_meet():
    matrix = np.arange(9).reshape(3, 3) + 1j
    operator = Sum(h[j, k] * c[j] * c[k].dag(), (j, 0, K - 1), (k, 0, K - 1))
    expected = sum(matrix[m, n] * c[m] * c[n].dag() for m, n in np.ndindex(3, 3))
    assert operator.subs({K: 3, h: matrix}) == expected


def test_inner_limit_may_hold_the_outer_index():
    pairs = Sum(s[j].z * s[k].z, (j, 0, k - 1), (k, 0, K - 1)).subs({K: 3})
    assert pairs == s[0].z * s[1].z + s[0].z * s[2].z + s[1].z * s[2].z


def test_shifted_indices_and_products_of_sums():
    hop = Sum(gamma[k + 1] * c[k].dag() * c[k + 1], (k, 0, K - 2))
    values = {K: 3, gamma: [0, 2j, 3]}
    explicit = 2j * c[0].dag() * c[1] + 3 * c[1].dag() * c[2]
    assert (hop * hop.dag()).subs(values) == explicit * explicit.dag()
    assert (hop**2).subs(values) == explicit**2
    assert hop.subs(values | {K: 1}) == 0


def test_a_free_index_is_not_captured():
    number = Sum(c[k].n, (k, 0, K - 1))
    assert (k * c[k] * number).subs({k: 1, K: 2}) == c[1] * (c[0].n + c[1].n)
    assert Sum(c[k] * number, (k, 0, 1)).subs({K: 2}) == (c[0] + c[1]) * (c[0].n + c[1].n)


def test_equality_sees_through_the_way_a_sum_is_written():
    number = Sum(c[k].n, (k, 0, K - 1))
    assert number == K - Sum(c[j - 1] * c[j - 1].dag(), (j, 1, K))
    assert number != Sum(c[k].n, (k, 1, K - 1))
    assert c[j] * c[k].dag() != -c[k].dag() * c[j]


def test_a_sympy_sum_in_a_coefficient_expands_too():
    shift = sp.Sum(gamma[j], (j, 0, K - 1)) * s.z
    assert shift.subs({K: 2, gamma: [1, 2]}) == 3 * s.z


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DECAY.subs({K: 3, gamma: [1, 2]}), r"gamma\[2\] is outside"),
        (lambda: Sum(gamma[k - 1] * s.z, (k, 0, 1)).subs({gamma: [1, 2]}), r"gamma\[-1\]"),
        (lambda: Sum(c[k - 1].n, (k, 0, 1)), "index of c"),
        (lambda: DECAY.subs({K: 2.5}), "integer"),
        (lambda: DECAY.subs({K: 2, gamma: 1}), "must be an array"),
        (lambda: rho * b[k], "left of rho"),
        (lambda: DECAY + c[k].n, "linear in rho"),
        (lambda: Equation(DECAY).modes, "give values for K, gamma"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_sympys_own_indices_matrices_and_products_serve():
    i = sp.Idx("i")
    assert Sum(gamma[i] * c[i].n, (i, 0, K)).subs({K: 1, gamma: [2, 3]}) == 2 * c[0].n + 3 * c[1].n
    hopping = Sum(h[j, k] * c[j].dag() * c[k], (j, 0, 1), (k, 0, 1))
    assert hopping.subs({h: sp.Matrix([[0, 5], [0, 0]])}) == 5 * c[0].dag() * c[1]
    assert (sp.Product(gamma[k], (k, 0, K)) * s.x).subs({K: 1, gamma: [2, 3]}) == 6 * s.x


def test_sympys_sum_points_to_ours():
    with pytest.raises(ValueError, match=r"not operators such as c\[k\]† c\[k\]: use `dqme.Sum`"):
        sp.Sum(c[k].n, (k, 0, K))
    assert sp.latex(DECAY) == DECAY.to_latex()


def test_sums_that_differ_only_at_a_late_index_are_unequal():
    for weight in (sp.Piecewise((1, k < 9), (2, True)), 1 + sp.KroneckerDelta(k, 9)):
        assert Sum(weight * c[k].n, (k, 0, K)) != Sum(c[k].n, (k, 0, K))


def test_a_value_given_by_name_leaves_the_index_of_a_sum_alone():
    expression = pickle.loads(pickle.dumps(k * Sum(k * c[k].n, (k, 0, K))))
    assert expression.subs({"k": 5}).subs({K: 2}) == 5 * (c[1].n + 2 * c[2].n)
