"""The real Liouvillian in matrix-free form: links between ADOs, and the stencils that they apply.

A link adds weight · S · (source ADO) to its target ADO. The matrices S, the stencils, are few
and small, so a product reads 16 bytes for each link and not for each entry of the Liouvillian.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.backends.sparse.operator.folding import Folding
from dqme.backends.sparse.operator.intrinsics import LANES, aligned_zeros
from dqme.backends.sparse.operator.placement import Placement
from dqme.compile.fock import FockTables
from dqme.compile.fock.tables import ROUND_OFF, Entries, expand

# How a run is applied. Links go one by one, or in bundles whose ADOs are interleaved on the fly
# because the stencil is large. A wide link stands for one link in each lane, and adds either to
# the product or to the thread's scratch, from which a later run adds it in transposed. A link from
# the halo has no stencil, and adds a single entry.
SINGLE, BUNDLED, WIDE, WIDE_TO_SCRATCH, TRANSPOSED, FROM_HALO = range(6)

# Beside an entry of a stencil in a single link: one in a wide link, one in a bundle, and fetching
# the weights of a wide link.
_WIDE_COST = 4.0
_BUNDLE_COST = 1.5
_WIDE_LINK_COST = 10.0

_RUN_FIELDS = (
    *("first_link", "last_link", "first_entry", "last_entry", "channel", "method"),
    *("target_length", "target_stride", "source_length", "source_stride"),
)
RUN = np.dtype((np.record, [(name, np.uint64) for name in _RUN_FIELDS]))
"""The links into one block that share a stencil, and the channel whose amplitude scales them."""


class Plan(NamedTuple):
    """The tables of a product.

    Attributes:
        diagonal: The real diagonal that the decay of the dissipatons gives.
        blocks: For each block, its first position and first run. A last row closes them.
        runs: The runs, block by block.
        links: The positions of the target and the source of each link.
        weights: The weight of each link.
        wide_links: Those of the first lane of each wide link, and its row of `wide_weights`.
        wide_weights: Rows with a weight for each lane.
        stencils: The offsets into the target and the source of each stencil entry, by target.
        values: The value of each stencil entry.
        scratch: How many numbers a thread needs to work in.
        halo: Room for the entries that a product reads from other processes.
    """

    diagonal: Array
    blocks: Array
    runs: Array
    links: Array
    weights: Array
    wide_links: Array
    wide_weights: Array
    stencils: Array
    values: Array
    scratch: int
    halo: Array = np.zeros(0)

    def work(self) -> int:
        """Return the cost of a product, in multiply-adds of one number or one group of lanes."""
        links = self.runs["last_link"] - self.runs["first_link"]
        return len(self.diagonal) + int(
            links @ (self.runs["last_entry"] - self.runs["first_entry"])
        )


class _Parts(NamedTuple):
    """The real matrices that the terms split into, ordered by term."""

    terms: Array
    channels: Array
    is_mirrored: Array
    entries: Entries


def real_matrices(
    folding: Folding, entries: Entries, channels: Array
) -> Iterator[tuple[int, bool, Entries]]:
    """Split f·S into Re f·S + Im f·iS, and each of these matrices M into Re M + (Im M)π.

    Each comes with 0 for Re f or 1 for Im f, and with whether it acts on the mirror image π.
    """
    for quadrature, values in enumerate((entries.values, folding.times_i(entries))):
        is_used = channels[entries.terms, quadrature] >= 0
        for is_mirrored, real in ((False, values.real), (True, values.imag)):
            kept = is_used & (abs(real) > ROUND_OFF * abs(values))
            yield quadrature, is_mirrored, Entries(*(a[kept] for a in (*entries[:3], real)))


def _real_parts(folding: Folding, entries: Entries, channels: Array) -> _Parts:
    pieces = []
    for quadrature, is_mirrored, part in real_matrices(folding, entries, channels):
        terms, rows, columns, values = part
        columns = folding.element_mirror[columns] if is_mirrored else columns
        pieces.append((4 * terms + 2 * quadrature + is_mirrored, rows, columns, values))
    kinds, rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    order = np.lexsort((rows, kinds))
    kinds, parts = np.unique(kinds[order], return_inverse=True)
    entries = Entries(parts, rows[order], columns[order], values[order])
    return _Parts(kinds // 4, channels[kinds // 4, kinds // 2 % 2], kinds % 2 == 1, entries)


def build_plan(
    tables: FockTables, folding: Folding, entries: Entries, placement: Placement, channels: Array
) -> Plan:
    """Return the plan for `entries`, as `Folding.entries` gives them.

    `channels[k]` numbers the amplitudes Re f and Im f of term k, with −1 for one that is zero.
    """
    parts = _real_parts(folding, entries, channels)
    rates = tables.basis.weigh(tables.rates)
    numbers, targets, sources, weights = _real_links(tables, folding, placement, parts, rates)

    shapes = len(placement.offsets)
    keys = (numbers * shapes + placement.shapes[targets]) * shapes + placement.shapes[sources]
    kinds, stencil_of = _distinct(keys)
    part_of = kinds // shapes**2
    target_shapes = kinds // shapes % shapes
    source_shapes = kinds % shapes
    starts = np.searchsorted(parts.entries.terms, np.arange(len(parts.terms) + 1))
    owners, own = expand(starts, part_of)
    offsets = []  # into the target and the source, of the entries that both of them hold
    for held, elements in (
        (target_shapes, parts.entries.rows),
        (source_shapes, parts.entries.columns),
    ):
        offsets.append(placement.offsets.take((held * folding.width)[owners] + elements[own]))
        inside = np.flatnonzero(offsets[-1] >= 0)
        owners, own, *offsets = (array[inside] for array in (owners, own, *offsets))
    bounds = np.searchsorted(owners, np.arange(len(kinds) + 1))

    # One run for each stencil, to be copied into the blocks that use it.
    patterns = np.zeros(len(kinds), dtype=RUN)
    sizes = np.diff(bounds)
    patterns["first_entry"] = bounds[:-1]
    patterns["last_entry"] = bounds[1:]
    patterns["channel"] = parts.channels[part_of]
    for side, own_shapes in (("target", target_shapes), ("source", source_shapes)):
        patterns[f"{side}_length"] = placement.lengths[own_shapes]
        patterns[f"{side}_stride"] = np.where(own_shapes % 2, LANES, 1)
    copied = placement.lengths[target_shapes] + placement.lengths[source_shapes]

    kept = np.flatnonzero(sizes[stencil_of])
    blocks = placement.blocks[targets[kept]]
    count = max(len(kinds), 1)
    keys = blocks * count + stencil_of[kept]
    targets = placement.bases[targets[kept]]
    longest = np.diff(placement.block_starts).max()
    order = np.argsort(keys * longest + (targets - placement.block_starts[blocks]))
    keys = keys[order]
    targets = targets[order]
    kept = kept[order]
    sources = placement.bases[sources[kept]]
    weights = weights[kept]

    # Links that join the same lanes, or lanes equally far apart, can go together.
    single_costs = np.minimum(sizes, _BUNDLE_COST * (sizes / LANES + copied))
    fewest = np.where(
        target_shapes & source_shapes & 1,
        (_WIDE_COST * sizes + _WIDE_LINK_COST) / np.maximum(single_costs, 1),
        np.inf,
    )
    reaches = placement.size - LANES * placement.lengths[source_shapes]
    is_single, wide_keys, wide_links, wide_weights = _widened(
        keys, targets, sources, weights, fewest, reaches
    )

    single_runs, single_keys = _runs(keys[is_single], patterns)
    links = single_runs["last_link"] - single_runs["first_link"]
    size = sizes[single_keys % count]
    cost = _BUNDLE_COST * (np.ceil(links / LANES) * size + links * copied[single_keys % count])
    single_runs["method"] = np.where(is_bundled := cost < links * size, BUNDLED, SINGLE)
    wide_runs, wide_keys = _runs(wide_keys, patterns)
    wide_runs["method"] = WIDE
    blocks = np.append(wide_keys, single_keys) // count
    order = np.argsort(blocks, kind="stable")
    first_runs = np.searchsorted(blocks[order], np.arange(len(placement.block_starts)))
    return Plan(
        placement.spread(-rates.real),
        np.column_stack([placement.block_starts, first_runs]),
        np.concatenate([wide_runs, single_runs], dtype=RUN)[order],
        np.column_stack([targets[is_single], sources[is_single]]).astype(np.uint32),
        weights[is_single],
        wide_links,
        wide_weights,
        np.column_stack(offsets).astype(np.uint32),
        parts.entries.values[own],
        LANES * int(copied[single_keys[is_bundled] % count].max(initial=0)),
    )


def with_halo(plan: Plan, channels: Array, rows: Array, columns: Array, values: Array) -> Plan:
    """Return `plan` with further entries, whose `columns` are places in its halo."""
    starts = plan.blocks[:, 0]
    count = channels.max(initial=0) + 1
    keys = (starts.searchsorted(rows, "right") - 1) * count + channels
    order = np.lexsort((rows, keys))
    patterns = np.zeros(count, dtype=RUN)
    patterns["channel"] = np.arange(count)
    patterns["method"] = FROM_HALO
    runs, keys = _runs(keys[order], patterns)
    runs["first_link"] += len(plan.links)
    runs["last_link"] += len(plan.links)
    blocks = keys // count
    links = np.column_stack([rows, columns]).astype(np.uint32)
    first_runs = plan.blocks[:, 1] + blocks.searchsorted(np.arange(len(starts)))
    return plan._replace(
        blocks=np.column_stack([starts, first_runs]),
        runs=np.insert(plan.runs, plan.blocks[blocks + 1, 1], runs),
        links=np.concatenate([plan.links, links[order]]),
        weights=np.concatenate([plan.weights, values[order]]),
        halo=np.zeros(columns.max(initial=-1) + 1),
    )


def _distinct(keys: Array) -> tuple[Array, Array]:
    """Return what `np.unique` does with its inverse, but without sorting keys that are few."""
    if (top := keys.max(initial=0)) > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    is_present = np.zeros(top + 1, dtype=bool)
    is_present[keys] = True
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[keys]


def _widened(
    keys: Array, targets: Array, sources: Array, weights: Array, fewest: Array, reaches: Array
) -> tuple[Array, Array, Array, Array]:
    """Return which sorted links stay single, and the keys, rows and weights of the wide links.

    For each stencil, a wide link must stand for the `fewest` links that make it pay, and its
    source must be within `reaches` of the vector's start, so that all its lanes can be read.
    """
    lanes = targets % LANES
    targets = targets - lanes
    sources = sources - lanes
    is_first = np.ones(len(keys), dtype=bool)
    is_first[1:] = (np.diff(keys) | np.diff(targets) | np.diff(sources)) != 0
    firsts = np.flatnonzero(is_first)
    counts = np.diff(firsts, append=len(keys))
    stencils = keys[firsts] % max(len(fewest), 1)
    pays = (counts >= fewest[stencils]) & (sources[firsts] >= 0)
    pays &= sources[firsts] <= reaches[stencils]
    firsts = firsts[pays]
    is_wide = pays.repeat(counts)
    rows = np.arange(len(firsts))
    wide_weights = aligned_zeros(len(firsts), LANES)
    wide_weights[rows.repeat(counts[pays]), lanes[is_wide]] = weights[is_wide]
    links = np.column_stack([targets[firsts], sources[firsts], rows]).astype(np.uint32)
    return ~is_wide, keys[firsts], links, wide_weights


def _runs(keys: Array, patterns: Array) -> tuple[Array, Array]:
    """Return a run for each of the sorted links' distinct block·stencils + stencil, and those."""
    cuts = np.flatnonzero(np.diff(keys, prepend=-1, append=-2))
    runs = patterns[keys[cuts[:-1]] % max(len(patterns), 1)]
    runs["first_link"] = cuts[:-1]
    runs["last_link"] = cuts[1:]
    return runs, keys[cuts[:-1]]


def _real_links(
    tables: FockTables, folding: Folding, placement: Placement, parts: _Parts, rates: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the part, target, source and weight of each link between ADOs within reach."""
    links = tables.links
    is_live = placement.shapes > 0
    last = len(tables.ladders)
    sources = links.sources
    kept = is_live[links.targets] & is_live[sources]
    rotating = np.flatnonzero(is_live & (abs(rates.imag) > ROUND_OFF * abs(rates)))
    terms = np.append(links.terms[kept], np.full(len(rotating), last))
    own, numbers = expand(np.searchsorted(parts.terms, np.arange(last + 2)), terms)
    sources = np.append(sources[kept], rotating)[own]
    return (
        numbers,
        np.append(links.targets[kept], rotating)[own],
        np.where(parts.is_mirrored[numbers], folding.ado_mirror[sources], sources),
        np.append(links.weights[kept], rates.imag[rotating])[own],
    )
