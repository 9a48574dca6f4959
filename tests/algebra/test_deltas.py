from functools import reduce
from operator import mul

import numpy as np
import pytest
import sympy as sp

from dqme.algebra import Boson, Fermion, Levels, Spin, Sum, anticommutator, commutator, rho

i, j, k, m, N = sp.symbols("i j k m N", integer=True)
g = sp.IndexedBase("g")
h = sp.IndexedBase("h")
a = Boson("a", 5)
c = Fermion("c")
d = Fermion("d")
s = Spin("s")
levels = Levels("l", 3)
SITES = (i, 0, N - 1)


def test_commutators_give_deltas():
    assert commutator(a[k], a[j].dag()) == sp.KroneckerDelta(k, j)
    both = sp.KroneckerDelta(j, k) * sp.KroneckerDelta(m, 2)
    assert anticommutator(c[k + 1, m], c[j + 1, 2].dag()) == both
    assert commutator(s[k].x, s[j].y) == 2j * sp.KroneckerDelta(j, k) * s[k].z
    assert commutator(c[k], 2 * c[1].n) == 2 * sp.KroneckerDelta(k, 1) * c[k]
    assert not commutator(a[2 * k], a[2 * j + 1].dag()).terms
    assert not anticommutator(c[k], d[j].dag()).terms


def test_a_delta_collapses_a_sum_and_remembers_its_range():
    result = commutator(c[k], Sum(g[i] * c[i].n, SITES))
    assert result == g[k] * c[k]
    assert result != 0
    assert str(result) == "g[k] c[k] for 0 ≤ k < N"
    assert result.subs({k: 1, N: 2, g: [3, 5]}) == 5 * c[1]
    assert result.subs({k: 2, N: 2, g: [3, 5]}) == 0
    assert Sum(sp.KroneckerDelta(i, k) * g[i] * s[i].z, SITES) == g[k] * s[k].z


def test_the_ends_of_a_chain_show_and_a_ring_has_none():
    chain = Sum(c[i].dag() * c[i + 1], (i, 0, N - 2))
    result = commutator(c[k], chain + chain.dag())
    assert str(result) == "[k < N - 1] c[k + 1] + [1 ≤ k] c[k - 1] for 0 ≤ k < N"
    assert result != c[k + 1] + c[k - 1]
    ring = Sum(c[i].dag() * c[(i + 1) % N], SITES)
    assert str(commutator(c[k], ring.dag())) == "c[Mod(k - 1, N)] for 0 ≤ k < N"


def test_a_delta_may_point_before_the_first_site():
    result = commutator(c[0], Sum(c[i + 1].dag() * c[i] + c[i].dag() * c[i + 1], (i, m, N)))
    assert result.subs({m: 0, N: 2}) == c[1]
    assert result.subs({m: 1, N: 2}) == 0


def test_conservation_laws_cancel_term_by_term():
    limits = [(index, 0, N - 1) for index in (i, j, k, m)]
    interaction = Sum(h[i, j, k, m] * c[i].dag() * c[j].dag() * c[k] * c[m], *limits)
    assert not commutator(Sum(c[i].n, SITES), interaction).terms
    exchange = Sum(s[j].x * s[j + 1].x + s[j].y * s[j + 1].y, (j, 0, N - 2))
    assert not commutator(Sum(s[i].z, SITES), exchange).terms
    assert not Sum(c[i] * c[j], *limits[:2]).terms


LETTERS = {
    "bosons": [lambda n: a[n], lambda n: a[n].dag(), lambda n: a[n].n, lambda n: a[n] ** 2],
    "fermions": [lambda n: c[n], lambda n: c[n].dag(), lambda n: c[n].n, lambda n: d[n].dag()],
    "spins": [lambda n: s[n].x, lambda n: s[n].y, lambda n: s[n].z],
    "levels": [lambda n, p=p, q=q: levels[n].ketbra(p, q) for p, q in ((0, 0), (0, 1), (1, 0))],
}
LETTERS["mixed"] = [letter for kind in LETTERS.values() for letter in kind[:2]]
PLACES = [
    *[lambda v: v[i], lambda v: v[j], lambda v: v[k]] * 2,
    *(lambda v: v[i] + 1, lambda v: v[m], lambda v: 1, lambda v: (v[j] + 1) % v[N]),
]
RANGES = [lambda v: (0, v[N] - 1), lambda v: (1, v[N] - 2), lambda v: (0, v[j] - 1)]


def random_sum(rng, letters):
    """A double sum as a function of its indices: by `Sum` for symbols, by loops for numbers."""
    word = [(rng.choice(letters), rng.choice(PLACES)) for _ in range(rng.integers(1, 4))]
    inner = rng.choice(RANGES)
    outer = rng.choice(RANGES[:2])
    sums = rng.integers(3)

    def summand(v):
        return reduce(mul, (letter(place(v)) for letter, place in word), h[v[i], v[j]])

    def build(v):
        if v[N] is N:
            limits = [(i, *inner(v)), (j, *outer(v))][:sums]
            return Sum(summand(v), *limits) if limits else summand(v)
        points = [v]
        for index, ends in [(i, inner), (j, outer)][:sums][::-1]:
            points = [p | {index: n} for p in points for n in range(ends(p)[0], ends(p)[1] + 1)]
        return sum(map(summand, points), 0 * s.z)

    return build


@pytest.mark.parametrize("kind", LETTERS)
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 14))]
)
def test_indexed_algebra_equals_the_same_algebra_with_numbers(kind, seed):
    rng = np.random.default_rng([seed, len(LETTERS[kind]), len(kind)])
    first = random_sum(rng, LETTERS[kind])
    second = random_sum(rng, LETTERS[kind])

    def results(values):
        x = first(values)
        y = second(values)
        return commutator(x, y), y.dag() * x, x * rho * y.dag()

    indexed = results({index: index for index in (i, j, k, m, N)})
    for size in (1, 2, 3):
        values = dict(zip((i, j, k, m), rng.integers(size + 1, size=4).tolist(), strict=True))
        values[N] = size
        for result, expected in zip(indexed, results(values), strict=True):
            assert result.subs(values) == expected
