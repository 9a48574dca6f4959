"""Where each reachable coordinate lies in a vector.

ADOs that hold the same elements are interleaved, `LANES` at a time, so that one vector
instruction applies an entry of the system's Liouvillian to all of them. The ADOs left over follow,
one after another. An ADO and its mirror image always share a lane. ADOs are ordered by tier,
which puts the sources of a run side by side.
"""

from typing import Protocol

import numpy as np

from dqme._support.jit import Array
from dqme.backends.sparse.operator.intrinsics import LANES
from dqme.compile.fock.tables import expand

# A block is long enough to pay for its runs, and short enough for the cache and for the threads.
_SHORTEST_BLOCK = 2048
_LONGEST_BLOCK = 8192
_FEWEST_BLOCKS = 16


class Positions(Protocol):
    """Where the real coordinates, each given as ado·width + element, lie in a vector."""

    size: int

    def locate(self, coordinates: Array) -> Array:
        """Return the position of each coordinate, or −1 if it has none."""

    def coordinates(self) -> Array:
        """Return every coordinate that has a position, ascending."""


class Placement:
    """Coordinate (ADO, element) lies at `bases[ado] + offsets[shapes[ado], element]`.

    Attributes:
        size: The length of a vector.
        offsets: For each shape of ADO, where its elements lie, or −1 for those it lacks.
        lengths: The number of elements in each shape.
        shapes: The shape of each ADO. Shape 0 is empty, and odd shapes are interleaved.
        bases: Where each ADO begins.
        block_starts: Where each block begins. One thread at a time writes a block.
        blocks: The block of each ADO.
    """

    def __init__(
        self,
        reached: Array,
        sectors: Array,
        ado_mirror: Array,
        tiers: Array,
        ados_per_block: int,
    ) -> None:
        ados = np.flatnonzero(reached.any(axis=1))
        words = np.ascontiguousarray(np.packbits(reached[ados], axis=1))
        keys = words.view(f"V{words.shape[1]}").ravel()
        _, examples, inverse = np.unique(keys, return_index=True, return_inverse=True)
        held = reached[ados[examples]][:, sectors]
        patterns = np.zeros(len(reached), dtype=np.int64)
        patterns[ados] = inverse

        leaders = np.minimum(ados, ado_mirror[ados])
        groups = 3 * patterns[leaders] + np.sign(ados - ado_mirror[ados]) + 1
        order = np.lexsort((leaders, tiers[ados], groups))
        ados = ados[order]
        groups = groups[order]
        places = np.arange(len(ados)) - np.searchsorted(groups, groups)
        is_wide = places < np.bincount(groups)[groups] // LANES * LANES
        order = np.argsort(~is_wide, kind="stable")
        lanes = (places % LANES * is_wide)[order]
        ados = ados[order]
        is_wide = is_wide[order]

        lengths = held.sum(axis=1)[patterns[ados]]
        starts = np.cumsum(lengths) - lengths * (1 + lanes)
        self.size = int(lengths.sum())
        self.bases, self.shapes, self.blocks = np.zeros((3, len(reached)), dtype=np.int64)
        self.bases[ados] = starts + lanes
        self.shapes[ados] = 2 * patterns[ados] + 2 - is_wide
        self.offsets = np.full((2 * len(held) + 1, len(sectors)), -1)
        for first, stride in ((1, LANES), (2, 1)):
            self.offsets[first::2] = np.where(held, stride * (held.cumsum(axis=1) - 1), -1)
        self.lengths = np.count_nonzero(self.offsets >= 0, axis=1)
        wanted = max(_LONGEST_BLOCK, ados_per_block * self.size // max(len(ados), 1))
        block = max(_SHORTEST_BLOCK, min(wanted, self.size // _FEWEST_BLOCKS))
        is_first = np.diff(starts // block, prepend=-1) > 0
        self.blocks[ados] = np.cumsum(is_first) - 1
        self.block_starts = np.concatenate([[0], starts[is_first][1:], [self.size]])
        self._ados = ados

    def locate(self, coordinates: Array) -> Array:
        """Return the position of each ado·width + element, or −1 if it is out of reach."""
        ados, elements = np.divmod(coordinates, self.offsets.shape[1])
        offsets = self.offsets[self.shapes[ados], elements]
        return np.where(offsets < 0, -1, self.bases[ados] + offsets)

    def coordinates(self) -> Array:
        """Return every ado·width + element that has a position, ascending."""
        shapes, elements = np.nonzero(self.offsets >= 0)
        ados, own = expand(np.searchsorted(shapes, np.arange(len(self.offsets) + 1)), self.shapes)
        return np.asarray(ados * self.offsets.shape[1] + elements[own])

    def spread(self, values: Array) -> Array:
        """Return the vector that has, at each position, the one of `values` for its ADO."""
        is_wide = self.shapes[self._ados] % 2 == 1
        wide = self._ados[is_wide].reshape(-1, LANES)
        narrow = self._ados[~is_wide]
        lengths = self.lengths[self.shapes]
        interleaved = np.repeat(values[wide], lengths[wide[:, 0]], axis=0)
        return np.append(interleaved, np.repeat(values[narrow], lengths[narrow]))
