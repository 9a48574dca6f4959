from functools import reduce

import numpy as np
import pytest

import dqme
from dqme.compile.local.space import density_matrix
from dqme.compile.local.states import state_factors

s = dqme.Spin("s")
c = dqme.Fermion("c")
SMALL = dqme.embed(s[0].x + s[1].x + c[0].n + c[1].n)
PAIR = (c[0].n + c[1].n - 2 * c[0].n * c[1].n + 1j * c[0].dag() * c[1] - 1j * c[1].dag() * c[0]) / 2


def test_a_list_is_the_product_of_its_operators():
    factors = [(1 + s[1].y) / 2, PAIR, s[0].ketbra(1, 1)]
    expected = density_matrix(SMALL, factors[0] * factors[1] * factors[2])
    np.testing.assert_allclose(density_matrix(SMALL, factors), expected)
    for rho0 in factors, factors[0] * factors[1] * factors[2]:
        parts = state_factors(SMALL, rho0)
        assert [part.space.dimension for part in parts] == [4, 2, 2]
        np.testing.assert_allclose(reduce(np.kron, [part.matrix for part in parts]), expected)


def test_a_long_product_needs_no_matrix_of_the_whole():
    equation = dqme.embed(sum(s[i].x for i in range(60)))
    parts = state_factors(equation, [s[i].ketbra(i % 2, i % 2) for i in range(59)] + [0.5])
    assert [part.matrix[0, 0] for part in parts] == [1, 0] * 29 + [1, 0.5]


@pytest.mark.parametrize("convert", [density_matrix, state_factors])
@pytest.mark.parametrize(
    ("rho0", "message"),
    [
        ([PAIR, s[0].ketbra(0, 0)], "trace 1, but has 2; it says nothing of the mode s_1"),
        ([PAIR, c[0].n], "different modes, but 2 hold"),
        ([PAIR, s[0].ketbra(0, 0), (1 + 3 * s[1].z) / 2], "positive"),
    ],
)
def test_bad_factors_are_refused(convert, rho0, message):
    with pytest.raises(ValueError, match=message):
        convert(SMALL, rho0)
