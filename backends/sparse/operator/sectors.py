"""Which entries of the hierarchy an initial state can ever reach.

A sector is a set of elements of a node that the system's own terms mix. The search runs over
pairs of a node and a sector, so it finds every conserved charge without being told of any.
"""

import numpy as np

from dqme._support.jit import Array, lean_kernel
from dqme._support.memory import require_memory
from dqme.backends.sparse.operator.folding import Folding
from dqme.compile.fock import FockTables
from dqme.compile.fock.basis import SMALLER
from dqme.compile.fock.tables import Entries


class Sectors:
    """The sectors of a node, and the moves between them that the terms make.

    Attributes:
        labels: The sector of each element of a node.
        mirror: The image of each sector under the mirror.
        move_starts: Where the moves of each term·count + sector begin.
        destinations: The sector that each move leads to.
    """

    def __init__(self, tables: FockTables, folding: Folding, entries: Entries) -> None:
        self._tables = tables
        self._folding = folding
        terms = len(tables.ladders)
        on_site = np.array([not ladder for ladder in tables.ladders] + [False])[entries.terms]
        edges = np.array([entries.rows[on_site], entries.columns[on_site]])
        rows, columns = np.hstack([edges, folding.element_mirror[edges]])
        self.labels = labels = components(rows, columns, folding.width)
        count = int(labels.max()) + 1
        nodes = tables.basis.size
        job = f"searching {nodes:,} auxiliary operators of {count:,} sectors each"
        require_memory(count * (12 * nodes + 16 * terms), job, SMALLER)
        self.mirror = np.empty(count, dtype=np.int64)
        self.mirror[labels] = labels[folding.element_mirror]
        moves = (entries.terms * count + labels[entries.columns]) * count + labels[entries.rows]
        moves = np.sort(moves)
        origins, self.destinations = np.divmod(moves[np.diff(moves, prepend=-1) > 0], count)
        self.move_starts = np.searchsorted(origins, np.arange(terms * count + 1))

    def seeded(self, coordinates: Array) -> Array:
        """Return, for each node and sector, whether it holds one of the real `coordinates`."""
        reached = np.zeros((self._tables.basis.size, len(self.mirror)), dtype=bool)
        nodes, elements = np.divmod(coordinates, self._folding.width)
        reached[nodes, self.labels[elements]] = True
        return reached

    def flood(self, reached: Array) -> None:
        """Add to `reached` all that the terms lead to from there, and the mirror images."""
        pending = np.empty(reached.size, dtype=np.int64)
        _flood(*self._tables.links[:3], self.move_starts, self.destinations, pending, reached)
        reached |= reached.take(self.mirror, axis=1).take(self._folding.node_mirror, axis=0)


def components(rows: Array, columns: Array, size: int) -> Array:
    """Return the component of each vertex of a graph. SciPy's routine takes 0.1 s to import."""
    roots = np.arange(size)
    _join(np.ascontiguousarray(rows), np.ascontiguousarray(columns), roots)
    return np.asarray(np.cumsum(roots == np.arange(size))[roots] - 1)


@lean_kernel
def _join(rows: Array, columns: Array, roots: Array) -> None:
    """Point each vertex at the first of its component."""
    for edge in range(len(rows)):
        a = rows[edge]
        b = columns[edge]
        while roots[a] != roots[b]:
            if roots[a] < roots[b]:
                a, b = b, a
            above = roots[a]
            roots[a] = roots[b]
            a = above
    for vertex in range(len(roots)):
        roots[vertex] = roots[roots[vertex]]


@lean_kernel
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
        node = pending[top] // count
        sector = pending[top] % count
        for link in range(starts[node], starts[node + 1]):
            origin = terms[link] * count + sector
            for move in range(move_starts[origin], move_starts[origin + 1]):
                if not reached[targets[link], destinations[move]]:
                    reached[targets[link], destinations[move]] = True
                    pending[top] = targets[link] * count + destinations[move]
                    top += 1
