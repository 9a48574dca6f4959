"""The links that lead from the ADOs of one rank to those of the others."""

from collections.abc import Callable

import numpy as np

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.ranks import Ranks
from dqme.backends.sparse.operator.sectors import Sectors
from dqme.compile.fock import FockTables
from dqme.compile.fock.basis import SMALLER
from dqme.compile.fock.partition import FockShare
from dqme.compile.fock.tables import Entries, expand

_BYTES_PER_ENTRY = 150  # with its copies on the way to another rank


class Boundary:
    """The links of `tables` that leave its share. Every method involves all `ranks`."""

    def __init__(self, tables: FockTables, ranks: Ranks) -> None:
        share = tables.basis
        assert isinstance(share, FockShare)
        ranks.require_same("equation", np.append(tables.rates, np.sort(abs(tables.entries.values))))
        self._share = share
        self._ranks = ranks
        self._count = len(tables.ladders)
        links = share.leaving_links(tables.ladders)
        self._links = links
        self._sources = links.sources
        self._owners = share.partition.owners(links.targets)

    def reach(self, sectors: Sectors, reached: Array) -> Array:
        """Return, for each ADO and sector, whether those `reached` on any rank lead there."""
        count = reached.shape[1]
        links = self._links
        told = np.zeros_like(reached)
        while True:
            sectors.flood(reached)
            own, origins = np.nonzero((reached & ~told)[self._sources])
            if not self._ranks.total(len(own)):
                return reached
            told = reached.copy()
            pairs, moves = expand(sectors.move_starts, links.terms[own] * count + origins)
            news = links.targets[own[pairs]], sectors.destinations[moves]
            ados, destinations = self._ranks.deliver(self._owners[own[pairs]], *news)
            reached[self._share.numbers(ados), destinations] = True

    def incoming(self, entries: Entries, width: int, number: Callable[[Array], Array]) -> Entries:
        """Return the entries of the Liouvillian that other ranks' ADOs add to those of this one.

        Args:
            entries: The matrix of each term, on the `width` elements of an ADO.
            width: The number of those.
            number: Gives, for each ado·width + element of this rank, its number in the whole
                vector, or −1 if it has none. These are the columns of the result, and its rows are
                ado·width + element.
        """
        links = self._links
        parts = []
        order = np.argsort(links.terms, kind="stable")
        cuts = links.terms[order].searchsorted(np.arange(self._count + 1))
        for term in range(self._count):
            own = order[cuts[term] : cuts[term + 1]]
            inside = np.flatnonzero(entries.terms == term)
            require_memory(_BYTES_PER_ENTRY * len(own) * len(inside), "linking the ranks", SMALLER)
            sources = np.add.outer(self._sources[own] * np.int64(width), entries.columns[inside])
            columns = number(sources.ravel()).reshape(sources.shape)
            i, j = np.nonzero(columns >= 0)
            rows = links.targets[own[i]] * np.int64(width) + entries.rows[inside[j]]
            values = links.weights[own[i]] * entries.values[inside[j]]
            terms = np.full(len(i), term, dtype=np.int32)
            parts.append((self._owners[own[i]], terms, rows, columns[i, j], values))
        empty = [np.zeros(0, kind) for kind in (np.int64, np.int32, np.int64, np.int64)]
        joined = map(np.concatenate, zip([*empty, entries.values[:0]], *parts, strict=True))
        terms, rows, columns, values = self._ranks.deliver(*joined)
        return Entries(terms, self._share.own_indices(rows, width)[1], columns, values)
