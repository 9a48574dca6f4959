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
from dqme.algebra.symmetry import Mirror
from dqme.compile.fock import indexing
from dqme.compile.fock.depths import NamedDepth, whole_costs
from dqme.compile.local.factors import Cutoff, mode_sizes
from dqme.compile.truncation import largest

Slot = tuple[Mode, bool]
"""A dissipaton, and whether it is on the right of ρ̃."""

Ladder = tuple[tuple[int, int, int], ...]
"""A product of b†^p b^q, each given as (slot, p, q), in the order of the slots."""

SMALLER = 'lower `depth` or `n_max`, use fewer exponentials, or use `method="mps"`'
"""The cure for a hierarchy that is too large."""

_UNLIMITED = 10**100
_BYTES_PER_ADO = 256  # the least that any solver takes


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
    """The occupations n with n_s ≤ n_max_s and Σ n_s/depth_s ≤ 1, in lexicographic order.

    Each is an auxiliary density operator (ADO), and ADO 0 is the vacuum. The slots are the bosonic
    dissipatons, then the fermionic ones on the left of ρ̃, then those on its right.

    Args:
        dissipatons: The modes.
        n_max: The most quanta in each bosonic one.
        depth: One depth for all, or one for each by name, as `named_depths` gives them.
        parts: Among how many processes the ADOs are shared.

    Attributes:
        size: The number of ADOs.
        slots: The number of each slot.
        depths: The depth as it was given.
        depth: The most dissipatons in any ADO that it allows.
        is_complete: Whether nothing is cut off.

    Raises:
        ValueError: If neither `n_max` nor `depth` truncates a bosonic dissipaton, or the memory
            cannot hold a process's ADOs.
    """

    def __init__(
        self, dissipatons: Iterable[Mode], n_max: Cutoff, depth: NamedDepth, parts: int = 1
    ) -> None:
        modes = sorted(dissipatons)
        bosons = [mode for mode in modes if not mode.is_fermionic]
        fermions = [mode for mode in modes if mode.is_fermionic]
        if bosons and n_max is None and depth is None:
            raise ValueError(
                f"the bosonic dissipaton {bosons[0].name!r} needs a truncation: give `depth`, the "
                "most dissipatons in all, or `n_max`, the most quanta in each"
            )
        slots = [(mode, False) for mode in bosons + fermions] + [(mode, True) for mode in fermions]
        self.slots: dict[Slot, int] = {slot: i for i, slot in enumerate(slots)}
        self.n_max = n_max
        self.depths = depth
        self._parts = parts
        self.depth = largest(depth)
        if isinstance(depth, dict):
            depths = [depth[mode.name] for mode, _ in slots]
            costs, budget = whole_costs(depths)
        else:
            self.depth = None if depth is None else whole_number(depth, "depth", 0)
            self.depths = self.depth
            budget = _UNLIMITED if self.depth is None else self.depth
            depths = [budget] * len(slots)
            costs = [1] * len(slots)
        sizes = mode_sizes(modes, max(int(max(depths, default=1)), 1) if n_max is None else n_max)
        caps = [min(sizes[mode] - 1, int(d)) for (mode, _), d in zip(slots, depths, strict=True)]
        dearest = sum(cap * cost for cap, cost in zip(caps, costs, strict=True))
        self.is_complete = not bosons and all(caps) and dearest <= budget
        if dearest <= budget:
            costs = [1] * len(slots)
            budget = sum(caps)
            self._require_room(prod(cap + 1 for cap in caps))
        self._require_room(budget)
        self._count(caps, costs, budget)

    def _count(self, caps: list[int], costs: list[int], budget: int) -> None:
        # Python's integers, since a basis that will be refused can outgrow 64 bits.
        within = np.ones(budget + 1, dtype=object)
        totals = []
        for cap, cost in zip(caps[::-1], costs[::-1], strict=True):
            padded = np.append(within, np.zeros(-len(within) % cost, dtype=object))
            totals.append(padded.reshape(-1, cost).cumsum(axis=0).ravel()[: budget + 1])
            within = totals[-1].copy()
            within[(cap + 1) * cost :] -= totals[-1][: -(cap + 1) * cost]
        self.size = int(within[-1])
        self._require_room(self.size)
        self._within = within
        table = np.array(totals[::-1], dtype=np.int64).reshape(len(caps), budget + 1)
        self.counts = indexing.Counts(table, *np.array([caps, costs], dtype=np.int64))

    def _require_room(self, ados: int) -> None:
        job = f"a hierarchy of {Decimal(ados):.3g} or more auxiliary operators"
        require_memory(_BYTES_PER_ADO * ados // self._parts, job, SMALLER)

    @property
    def caps(self) -> Array:
        """The most quanta in each slot."""
        return self.counts.caps

    def _shape(self) -> tuple[object, ...]:
        totals, caps, costs = self.counts
        return tuple(self.slots), totals.shape, caps.tobytes(), costs.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FockBasis) and self._shape() == other._shape()

    def __hash__(self) -> int:
        return hash(self._shape())

    def partners(self, mirror: Mirror | None) -> Array | None:
        """Return the slot that `mirror` exchanges each with, if that keeps the ADOs the same."""
        if mirror is None:
            return None
        partners = np.arange(len(self.slots))
        for mode, (other, _) in mirror.items():
            slot = self.slots[mode, False]
            partner = self.slots[other, mode.is_fermionic]
            partners[slot] = partner
            partners[partner] = slot
        is_symmetric = all(np.array_equal(row[partners], row) for row in self.counts[1:])
        return partners if is_symmetric else None

    def node(self, left: Mapping[Mode, int], right: Mapping[Mode, int]) -> int | None:
        """Return the ADO with these occupations on each side, or `None` if it is cut off."""
        occupations = {self.slots[mode, False]: n for mode, n in left.items()}
        occupations |= {self.slots[mode, True]: n for mode, n in right.items()}
        totals, caps, costs = self.counts
        ado = 0
        room = totals.shape[1] - 1
        for slot, count in sorted(occupations.items()):
            if count > caps[slot] or count * costs[slot] > room:
                return None
            ado += int(totals[slot, room] - totals[slot, room - count * costs[slot]])
            room -= count * costs[slot]
        return ado

    def weigh(self, weights: Array, ados: Array | None = None) -> Array:
        """Return the complex Σ_s n_s·weights[s] for `ados`, by default for all."""
        ados = np.arange(self.size) if ados is None else ados.astype(np.int64)
        sums = np.zeros(len(ados), dtype=complex)
        work = np.empty(len(self.slots), dtype=np.int64)
        indexing.weigh(self.counts, ados, weights.astype(complex), work, sums)
        return sums

    @cached_property
    def levels(self) -> Array:
        """The tier of each ADO: the number of its dissipatons."""
        return self.weigh(np.ones(len(self.slots))).real.astype(np.int64)

    def moved(self, ados: Array, basis: "FockBasis", origins: Array | None = None) -> Array:
        """Return the indices of `ados` in another `basis`, or −1 where it lacks them.

        Slot s there takes the occupation of slot `origins[s]` here. By default each dissipaton
        keeps its own, and those that only `basis` has are empty.
        """
        if origins is None:
            origins = np.array([self.slots.get(slot, -1) for slot in basis.slots], dtype=np.int64)
        ados = ados.astype(np.int64)
        work = np.empty((3, max(len(self.slots), len(origins))), dtype=np.int64)
        indexing.move(self.counts, basis.counts, origins, work, ados)
        return ados

    def most_links(self, ladders: Iterable[Ladder]) -> int:
        """Return an upper bound on the number of links of `ladders`."""
        costs = self.counts.costs.tolist()
        total = 0
        for ladder in ladders:
            created = sum(p * costs[slot] for slot, p, _ in ladder)
            absorbed = sum(q * costs[slot] for slot, _, q in ladder)
            if (span := max(created, absorbed)) < len(self._within):
                total += self._within[-1 - span]
        return total

    def links(self, ladders: Sequence[Ladder], ados: Array | None = None) -> Links:
        """Return what each of `ladders` does to `ados` or to all, Jordan-Wigner signs included."""
        first_on_side: dict[bool, int] = {}
        string_starts = [
            first_on_side.setdefault(right, slot) if mode.is_fermionic else slot
            for (mode, right), slot in self.slots.items()
        ]
        ados = np.arange(self.size) if ados is None else ados
        bound = min(self.most_links(ladders), len(ados) * len(ladders))
        starts = np.zeros(len(ados) + 1, dtype=np.int64)
        targets = np.empty(bound, np.int32 if self.size < 2**31 else np.int64)
        columns = np.empty(bound, np.int32), targets, np.empty(bound)
        indexing.link(
            self.counts,
            ados,
            np.array(string_starts, dtype=np.int64),
            np.array([0, *accumulate(map(len, ladders))], dtype=np.int64),
            np.array([f for ladder in ladders for f in ladder], dtype=np.int64).reshape(-1, 3),
            np.empty((3, len(self.slots)), dtype=np.int64),
            starts,
            *columns,
        )
        return Links(starts, *(column[: starts[-1]] for column in columns))
