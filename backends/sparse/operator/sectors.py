"""Which entries of the hierarchy an initial state can ever reach.

A sector is a set of elements of a node that the system's own terms mix. The search runs over
pairs of a node and a sector, so it finds every conserved charge without being told of any.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dqme._support.jit import Array, kernel
from dqme._support.memory import require_memory
from dqme.backends.sparse.operator.folding import Folding
from dqme.compile.fock import FockTables
from dqme.compile.fock.basis import SMALLER
from dqme.compile.fock.tables import Entries


def find_sectors(tables: FockTables, folding: Folding, entries: Entries) -> Array:
    """Return the sector of each element of a node. The mirror maps sectors onto sectors."""
    on_site = np.array([not ladder for ladder in tables.ladders] + [False])[entries.terms]
    edges = np.array([entries.rows[on_site], entries.columns[on_site]])
    rows, columns = np.hstack([edges, folding.element_mirror[edges]])
    graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (folding.width,) * 2)
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def reach(
    tables: FockTables, folding: Folding, entries: Entries, sectors: Array, seeds: Array
) -> Array:
    """Return, for each node and sector, whether the real coordinates `seeds` lead there."""
    count, nodes, terms = int(sectors.max()) + 1, tables.basis.size, len(tables.ladders)
    job = f"searching {nodes:,} auxiliary operators of {count:,} sectors each"
    require_memory(count * (12 * nodes + 16 * terms), job, SMALLER)
    moves = (entries.terms * count + sectors[entries.columns]) * count + sectors[entries.rows]
    origins, destinations = np.divmod(np.unique(moves), count)
    move_starts = np.searchsorted(origins, np.arange(terms * count + 1))
    reached = np.zeros((nodes, count), dtype=bool)
    reached[seeds // folding.width, sectors[seeds % folding.width]] = True
    pending = np.empty(reached.size, dtype=np.int64)
    _flood(*tables.links[:3], move_starts, destinations, pending, reached)
    sector_mirror = np.empty(count, dtype=np.int64)
    sector_mirror[sectors] = sectors[folding.element_mirror]
    return np.asarray(reached | reached[folding.node_mirror][:, sector_mirror])


@kernel
def _flood(
    starts: Array,
    terms: Array,
    targets: Array,
    move_starts: Array,
    destinations: Array,
    pending: Array,
    reached: Array,
) -> None:
    nodes, count = reached.shape
    top = 0
    for node in range(nodes):
        for sector in range(count):
            if reached[node, sector]:
                pending[top] = node * count + sector
                top += 1
    while top:
        top -= 1
        node, sector = pending[top] // count, pending[top] % count
        for link in range(starts[node], starts[node + 1]):
            origin = terms[link] * count + sector
            for move in range(move_starts[origin], move_starts[origin + 1]):
                if not reached[targets[link], destinations[move]]:
                    reached[targets[link], destinations[move]] = True
                    pending[top] = targets[link] * count + destinations[move]
                    top += 1
