"""Which entries of the hierarchy an initial state can ever reach.

A sector is a set of elements of an ADO that the system's own terms mix. The search runs over
pairs of an ADO and a sector, so it finds every conserved charge without being told of any.
"""

import numpy as np

from dqme._support.jit import Array, lean_kernel
from dqme._support.memory import require_memory
from dqme.backends.sparse.operator.folding import Folding
from dqme.compile.fock import FockTables
from dqme.compile.fock.basis import SMALLER
from dqme.compile.fock.tables import Entries

# For each sector: the flags and the stack of the search, and the table of moves.
_BYTES_PER_PAIR = 12
_BYTES_PER_TERM = 16


class Sectors:
    """The sectors of an ADO, and the moves between them that the terms make.

    Attributes:
        labels: The sector of each element of an ADO.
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
        labels = components(rows, columns, folding.width)
        self.labels = labels
        count = int(labels.max()) + 1
        ados = tables.basis.size
        job = f"searching {ados:,} auxiliary operators of {count:,} sectors each"
        require_memory(count * (_BYTES_PER_PAIR * ados + _BYTES_PER_TERM * terms), job, SMALLER)
        self.mirror = np.empty(count, dtype=np.int64)
        self.mirror[labels] = labels[folding.element_mirror]
        moves = (entries.terms * count + labels[entries.columns]) * count + labels[entries.rows]
        moves = np.sort(moves)
        origins, self.destinations = np.divmod(moves[np.diff(moves, prepend=-1) > 0], count)
        self.move_starts = np.searchsorted(origins, np.arange(terms * count + 1))

    def seeded(self, coordinates: Array) -> Array:
        """Return, for each ADO and sector, whether it holds one of the real `coordinates`."""
        reached = np.zeros((self._tables.basis.size, len(self.mirror)), dtype=bool)
        ados, elements = np.divmod(coordinates, self._folding.width)
        reached[ados, self.labels[elements]] = True
        return reached

    def flood(self, reached: Array) -> None:
        """Add to `reached` all that the terms lead to from there, and the mirror images."""
        pending = np.empty(reached.size, dtype=np.int64)
        _flood(*self._tables.links[:3], self.move_starts, self.destinations, pending, reached)
        reached |= reached.take(self.mirror, axis=1).take(self._folding.ado_mirror, axis=0)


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
    ados, count = reached.shape
    top = 0
    for ado in range(ados):
        for sector in range(count):
            if reached[ado, sector]:
                pending[top] = ado * count + sector
                top += 1
    while top:
        top -= 1
        ado = pending[top] // count
        sector = pending[top] % count
        for link in range(starts[ado], starts[ado + 1]):
            origin = terms[link] * count + sector
            for move in range(move_starts[origin], move_starts[origin + 1]):
                if not reached[targets[link], destinations[move]]:
                    reached[targets[link], destinations[move]] = True
                    pending[top] = targets[link] * count + destinations[move]
                    top += 1
