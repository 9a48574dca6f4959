import numpy as np
import pytest

from dqme.compile.fock import FockBasis
from dqme.compile.fock.partition import FockShare, Partition
from tests.backends.sparse.equations import chain

EQUATION = chain(0, sites=2, terms=3)
LADDERS = [((slot, p, 1 - p),) for slot in range(6) for p in (0, 1)]


def triples(sources, links, targets):
    return {*zip(sources[links.sources], links.terms, targets, strict=True)}


@pytest.mark.parametrize(("depth", "parts"), [(5, 2), (5, 7), (1, 12)])
def test_the_shares_hold_each_node_and_link_once(depth, parts):
    basis = FockBasis(EQUATION.dissipatons, None, depth)
    partition = Partition(EQUATION, basis, parts)
    nodes = np.arange(basis.size)
    owners = partition.owners(nodes)
    found = []
    assert owners[0] == 0
    assert np.bincount(owners).max() <= basis.size / parts + 2
    np.testing.assert_array_equal(
        owners, owners[basis.moved(nodes, basis, np.array([1, 0, 2, 4, 3, 5]))]
    )
    for part in range(parts):
        share = FockShare(partition, part)
        np.testing.assert_array_equal(share.members, np.flatnonzero(owners == part))
        inner = share.links(LADDERS)
        outer = share.leaving_links(LADDERS)
        assert part not in owners[outer.targets]
        found += triples(share.members, inner, share.members[inner.targets])
        found += triples(share.members, outer, outer.targets)
    links = basis.links(LADDERS)
    assert sorted(found) == sorted(triples(nodes, links, links.targets))


@pytest.mark.slow
def test_a_share_of_more_than_four_billion_nodes_needs_no_list_of_them():
    equation = chain(0, sites=4, terms=7)
    basis = FockBasis(equation.dissipatons, None, 12, parts=2**20)
    share = FockShare(Partition(equation, basis, 2**17), 2**17 - 2)
    assert share.members[0] > 2**32
    assert 0.5 < share.size * 2**17 / basis.size < 2
    links = share.leaving_links([((0, 0, 1),)])
    np.testing.assert_array_equal(
        basis.weigh(np.ones(28), links.targets) + 1, share.levels[links.sources]
    )
