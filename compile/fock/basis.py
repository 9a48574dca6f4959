"""The truncated Fock basis of the dissipatons."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from itertools import accumulate
from math import prod
from typing import NamedTuple

import numpy as np

from dqme._support.checks import whole_number
from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.algebra import Mode
from dqme.compile.fock import ranking
from dqme.compile.local.factors import Cutoff, mode_sizes

Slot = tuple[Mode, bool]
"""A dissipaton, and whether it is on the right of ρ̃."""

Ladder = tuple[tuple[int, int, int], ...]
"""A product of b†^p b^q, each given as (slot, p, q), in the order of the slots."""

SMALLER = "lower `depth` or `n_max`, or use fewer exponentials"
"""The cure for a hierarchy that is too large."""


class Links(NamedTuple):
    """The non-zero ⟨target|ladder|source⟩. Those of source n are `starts[n]:starts[n + 1]`."""

    starts: Array
    terms: Array
    targets: Array
    weights: Array

    @property
    def sources(self) -> Array:
        """The source of each link."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


class FockBasis:
    """The occupations n with n_s ≤ caps[s] and Σ n_s ≤ depth, in lexicographic order.

    Each is a node of the hierarchy, and node 0 is the vacuum. The slots are the bosonic
    dissipatons, then the fermionic ones on the left of ρ̃, then those on its right.

    Raises:
        ValueError: If neither `n_max` nor `depth` truncates a bosonic dissipaton.
    """

    def __init__(self, dissipatons: Iterable[Mode], n_max: Cutoff, depth: int | None) -> None:
        modes = sorted(dissipatons)
        bosons = [mode for mode in modes if not mode.is_fermionic]
        fermions = [mode for mode in modes if mode.is_fermionic]
        if bosons and n_max is None and depth is None:
            raise ValueError(
                f"the bosonic dissipaton {bosons[0].name!r} needs a truncation: give `depth`, the "
                "most dissipatons in all, or `n_max`, the most quanta in each"
            )
        self.n_max = n_max
        self.depth = None if depth is None else whole_number(depth, "depth", 0)
        sizes = mode_sizes(modes, max(self.depth or 0, 1) if n_max is None else n_max)
        slots = [(mode, False) for mode in bosons + fermions] + [(mode, True) for mode in fermions]
        self.slots: dict[Slot, int] = {slot: i for i, slot in enumerate(slots)}
        caps = [sizes[mode] - 1 for mode, _ in slots]
        self.top = sum(caps) if self.depth is None else min(self.depth, sum(caps))
        """The highest level."""
        self.is_complete = not bosons and self.top == sum(caps)
        """Whether nothing is cut off."""
        self._require_room(prod(cap + 1 for cap in caps) if self.top == sum(caps) else self.top)
        self.caps = np.array([min(cap, self.top) for cap in caps], dtype=np.int64)
        # Python's integers, since a basis that will be refused can outgrow 64 bits.
        counts, totals = [1] * (self.top + 1), []
        for cap in self.caps.tolist()[::-1]:
            total = list(accumulate(counts))
            counts = [t - (total[r - cap - 1] if r > cap else 0) for r, t in enumerate(total)]
            totals.append(total)
        self.size = counts[-1]
        self._require_room(self.size)
        self._up_to_level = counts
        self._totals = np.array(totals[::-1], dtype=np.int64).reshape(len(slots), self.top + 1)

    @staticmethod
    def _require_room(nodes: int) -> None:
        job = f"a hierarchy of {Decimal(nodes):.3g} or more auxiliary operators"
        require_memory(256 * nodes, job, SMALLER)

    def node(self, left: Mapping[Mode, int], right: Mapping[Mode, int]) -> int | None:
        """Return the node with these occupations on each side, or `None` if it is cut off."""
        counts = {self.slots[mode, False]: n for mode, n in left.items()}
        counts |= {self.slots[mode, True]: n for mode, n in right.items()}
        node, room = 0, self.top
        for slot, count in sorted(counts.items()):
            if count > min(room, self.caps[slot]):
                return None
            node += int(self._totals[slot, room] - self._totals[slot, room - count])
            room -= count
        return node

    def weigh(self, weights: Array, nodes: Array | None = None) -> Array:
        """Return the complex Σ_s n_s·weights[s] for `nodes`, by default for all."""
        nodes = np.arange(self.size) if nodes is None else nodes.astype(np.int64)
        sums = np.zeros(len(nodes), dtype=complex)
        ranking.weigh(self._totals, nodes, weights.astype(complex), np.empty_like(self.caps), sums)
        return sums

    @cached_property
    def levels(self) -> Array:
        """The number of dissipatons in each node."""
        return self.weigh(np.ones(len(self.slots))).real.astype(np.int64)

    def moved(self, nodes: Array, basis: "FockBasis", origins: Array | None = None) -> Array:
        """Return the ranks of `nodes` in another `basis`, or −1 where it lacks them.

        Slot s there takes the occupation of slot `origins[s]` here, by default of slot s.
        """
        origins = np.arange(len(self.slots)) if origins is None else origins
        nodes, work = nodes.astype(np.int64), np.empty((2, len(self.slots)), dtype=np.int64)
        ranking.move(self._totals, basis._totals, basis.caps, origins, work, nodes)
        return nodes

    def most_links(self, ladders: Iterable[Ladder]) -> int:
        """Return an upper bound on the number of links of `ladders`."""
        spans = (max(sum(f[1] for f in ladder), sum(f[2] for f in ladder)) for ladder in ladders)
        return sum(self._up_to_level[self.top - span] for span in spans if span <= self.top)

    def links(self, ladders: Sequence[Ladder]) -> Links:
        """Return what each of `ladders` does to each node, Jordan-Wigner signs included."""
        first_on_side: dict[bool, int] = {}
        string_starts = [
            first_on_side.setdefault(right, slot) if mode.is_fermionic else slot
            for (mode, right), slot in self.slots.items()
        ]
        bound = self.most_links(ladders)
        starts = np.zeros(self.size + 1, dtype=np.int64)
        columns = np.empty(bound, np.int32), np.empty(bound, np.int32), np.empty(bound)
        ranking.link(
            self._totals,
            self.caps,
            np.array(string_starts, dtype=np.int64),
            np.array([0, *accumulate(map(len, ladders))], dtype=np.int64),
            np.array([f for ladder in ladders for f in ladder], dtype=np.int64).reshape(-1, 3),
            np.empty((2, len(self.slots)), dtype=np.int64),
            starts,
            *columns,
        )
        return Links(starts, *(column[: starts[-1]] for column in columns))
