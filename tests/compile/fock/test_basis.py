from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from dqme import BosonDissipaton, FermionDissipaton
from dqme.compile.fock import FockBasis

A = BosonDissipaton("a").mode
B = BosonDissipaton("b").mode
F = FermionDissipaton("f").mode


def occupations(caps, depth):
    return [n for n in product(*(range(cap + 1) for cap in caps)) if sum(n) <= depth]


@pytest.mark.parametrize(
    ("n_max", "depth", "caps"),
    [(2, None, (2, 2, 1, 1)), (None, 3, (3, 3, 1, 1)), ({"a": 1, "b": 4}, 3, (1, 3, 1, 1))],
)
def test_nodes_are_the_occupations_in_lexicographic_order(n_max, depth, caps):
    basis = FockBasis([F, B, A], n_max, depth)
    listed = occupations(caps, depth or 99)
    assert [basis.node({A: a, B: b, F: f}, {F: g}) for a, b, f, g in listed] == [*range(basis.size)]
    weights = np.array([1, 10j, 100, 1000])
    np.testing.assert_array_equal(basis.weigh(weights), np.array(listed) @ weights)
    assert basis.node({A: 4}, {}) is None


@pytest.mark.parametrize("depths", [(5, 2, 3), (2.5, 11, 1), (4, 0, 1.5), (13, 7, 0.5)])
def test_each_dissipaton_spends_a_share_of_its_own_depth(depths):
    basis = FockBasis([A, B, F], None, dict(zip("abf", depths, strict=True)))
    shares = [1 / Fraction(depth) if depth else 2 for depth in (*depths, depths[2])]
    listed = [n for n in occupations((13, 13, 1, 1), 99) if np.dot(n, shares) <= 1]
    assert [basis.node({A: a, B: b, F: f}, {F: g}) for a, b, f, g in listed] == [*range(basis.size)]
    weights = np.array([1, 100j, 1e4, 1e5])
    np.testing.assert_array_equal(basis.weigh(weights), np.array(listed) @ weights)

    links = basis.links([((0, 1, 0), (1, 0, 1))])  # a†b
    moves = [(n, (n[0] + 1, n[1] - 1, *n[2:])) for n in listed]
    expected = [(listed.index(n), listed.index(m)) for n, m in moves if m in listed]
    assert list(zip(links.sources, links.targets, strict=True)) == expected


def test_moving_to_another_truncation():
    old = occupations((3, 3), 3)
    new = occupations((2, 2), 4)
    moved = FockBasis([A, B], None, 3).moved(np.arange(len(old)), FockBasis([A, B], 2, None))
    assert moved.tolist() == [new.index(n) if n in new else -1 for n in old]
    wider = FockBasis([B], None, 3).moved(np.arange(4), FockBasis([A, B, F], None, 2))
    assert wider.tolist() == [
        *(occupations((2, 2, 1, 1), 2).index((0, n, 0, 0)) for n in range(3)),
        -1,
    ]


@pytest.mark.parametrize(("n_max", "depth"), [(3, None), (None, 30), (None, 10**12)])
def test_an_astronomical_basis_is_refused_with_its_size(n_max, depth):
    modes = [BosonDissipaton(f"b{k}").mode for k in range(1000)]
    with pytest.raises(ValueError, match=r"hierarchy of \S+ or more .* GB of memory"):
        FockBasis(modes, n_max, depth)
