import numpy as np
import pytest
import sympy as sp

from dqme.algebra import Boson, BosonDissipaton, Fermion, Levels, Operator, Spin, Sum, exp

j, k, N = sp.symbols("j k N", integer=True)
s = Spin("s")
b = BosonDissipaton("b")
c = Fermion("c")
g = sp.IndexedBase("g")
LOWERING = Operator({tuple(next(iter(b[n].terms))[0] for n in range(60)): 1})


@pytest.mark.parametrize(
    "build",
    [
        lambda: Sum(c[k].n, (k, 0, 10**9)),
        lambda: Sum(c[j].n * c[k].n, (j, 0, k), (k, 0, 10**5)),
        lambda: Sum(c[k].n, (k, 0, N)).subs({N: 10**400}),
        lambda: (sp.Sum(g[k], (k, 0, N)) * s.z).subs({N: 10**9}),
        lambda: (b + b.dag()) ** 10**6,
        lambda: b.n**10**6,
        lambda: (s.x + s.z) ** 10**9,
        lambda: (g[0] * s.x + g[1] * s.z) ** 10**9,
        lambda: Sum(c[k].n, (k, 0, N)) ** 10**6,
        lambda: b**10**6 * b.dag() ** 10**6,
        lambda: LOWERING * LOWERING.dag(),
        lambda: Levels("l", 10**10).ketbra(0, 0) == 1,
        lambda: c[k + 10**9] == c[k],
        lambda: exp(Boson("a", 10**7).n),
    ],
)
def test_absurd_sizes_are_refused_with_their_size(build):
    with pytest.raises(ValueError, match=r"needs .*\d.* (GB|products)"):
        build()


def test_what_only_looks_large_is_done():
    assert s.x**10**9 == 1
    assert (s.x * s[1].y) ** (10**9 + 1) == s.x * s[1].y
    assert c.n**10**9 == c.n
    assert b**10**9 * b == b ** (10**9 + 1)
    assert Sum(s.z, (k, 1, 10**9)) == 10**9 * s.z


def test_powers_match_those_of_matrices():
    operator = 0.3j * s.x + 0.8 * s.z * c.n + 0.2 * c + 0.4 * c.dag()
    for exponent in (0, 1, 2, 7, 50):
        expected = np.linalg.matrix_power(operator.to_matrix(), exponent)
        np.testing.assert_allclose((operator**exponent).to_matrix(), expected, atol=1e-12)


def test_a_power_does_not_overflow_in_silence():
    with pytest.raises(ValueError, match="range of floats"):
        (1.1 * s.x) ** 10**9
