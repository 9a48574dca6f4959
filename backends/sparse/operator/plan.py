"""The real generator in matrix-free form: links between nodes, and the stencils that they apply.

A link adds weight · S · (source node) to its target node. The matrices S, the stencils, are few
and small, so a product reads 16 bytes for each link and not for each entry of the generator.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dqme._support.jit import Array
from dqme.backends.sparse.operator.folding import Folding
from dqme.backends.sparse.operator.intrinsics import LANES
from dqme.backends.sparse.operator.placement import Placement
from dqme.compile.fock import FockTables
from dqme.compile.fock.tables import ROUND_OFF, Entries, expand

# How a run is applied: link by link; to groups of interleaved nodes, each given by its first lane;
# or to bundles of links, whose nodes are interleaved on the fly because the stencil is large.
SINGLE, INTERLEAVED, BUNDLED = range(3)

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
        stencils: The offsets into the target and the source of each stencil entry, by target.
        values: The value of each stencil entry.
        scratch: How many numbers a thread needs for bundles.
    """

    diagonal: Array
    blocks: Array
    runs: Array
    links: Array
    weights: Array
    stencils: Array
    values: Array
    scratch: int

    def work(self) -> int:
        """Return the cost of a product, in multiply-adds of one number or one group of lanes."""
        links = self.runs["last_link"] - self.runs["first_link"]
        return len(self.diagonal) + int(
            links @ (self.runs["last_entry"] - self.runs["first_entry"])
        )

    def matrix(self, amplitudes: Array) -> Any:
        """Return the generator as a real CSR matrix."""
        runs, size = {name: self.runs[name].astype(int) for name in _RUN_FIELDS}, len(self.diagonal)
        owners = np.repeat(np.arange(len(self.runs)), runs["last_link"] - runs["first_link"])
        weights = self.weights * amplitudes[runs["channel"][owners]]
        links, lanes = expand(
            np.array([0, 1, 0, LANES]), 2 * (runs["method"] == INTERLEAVED)[owners]
        )
        bounds = np.column_stack([runs["first_entry"], runs["last_entry"]]).ravel()
        own, entries = expand(bounds, 2 * owners[links])
        places = (self.links[links] + lanes[:, None])[own] + self.stencils[entries]
        values = weights[links][own] * self.values[entries]
        matrix = scipy.sparse.csr_array((values, tuple(places.T)), shape=(size, size))
        return matrix + scipy.sparse.diags_array(self.diagonal)


class _Parts(NamedTuple):
    """The real matrices that the terms split into, ordered by term."""

    terms: Array
    channels: Array
    is_mirrored: Array
    entries: Entries


def _real_parts(entries: Entries, channels: Array, element_mirror: Array) -> _Parts:
    """Split f·S into Re f·S + Im f·iS, and each of these matrices M into Re M + (Im M)π."""
    pieces = []
    for quadrature, values in enumerate((entries.values, 1j * entries.values)):
        is_used = channels[entries.terms, quadrature] >= 0
        for mirrored, real in enumerate((values.real, values.imag)):
            kept = is_used & (abs(real) > ROUND_OFF * abs(values))
            columns = element_mirror[entries.columns[kept]] if mirrored else entries.columns[kept]
            kinds = 4 * entries.terms[kept] + 2 * quadrature + mirrored
            pieces.append((kinds, entries.rows[kept], columns, real[kept]))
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
    parts = _real_parts(entries, channels, folding.element_mirror)
    rates = tables.basis.weigh(tables.rates)
    numbers, targets, sources, weights = _real_links(tables, folding, placement, parts, rates)

    # The system's own terms join whole groups of lanes, so the first lane stands for all.
    on_site = np.array([not ladder for ladder in tables.ladders] + [False])[parts.terms]
    is_wide = on_site[numbers] & (placement.shapes[targets] % 2 == 1)
    kept = np.flatnonzero(~is_wide | (placement.bases[targets] % LANES == 0))
    shapes = len(placement.offsets)
    keys = (numbers * shapes + placement.shapes[targets]) * shapes + placement.shapes[sources]
    kinds, stencil_of = np.unique(keys[kept], return_inverse=True)
    part_of, target_shapes = kinds // shapes**2, kinds // shapes % shapes
    starts = np.searchsorted(parts.entries.terms, np.arange(len(parts.terms) + 1))
    owners, own = expand(starts, part_of)
    rows = placement.offsets[target_shapes[owners], parts.entries.rows[own]]
    columns = placement.offsets[kinds[owners] % shapes, parts.entries.columns[own]]
    inside = (rows >= 0) & (columns >= 0)
    bounds = np.searchsorted(owners[inside], np.arange(len(kinds) + 1))

    is_used = np.diff(bounds)[stencil_of] > 0
    kept, stencil_of = kept[is_used], stencil_of[is_used]
    run_keys = placement.blocks[targets[kept]] * len(kinds) + stencil_of
    order = np.argsort(run_keys, kind="stable")
    kept, run_keys = kept[order], run_keys[order]
    cuts = np.flatnonzero(np.diff(run_keys, prepend=-1, append=-2))
    blocks, stencil_of = np.divmod(run_keys[cuts[:-1]], max(len(kinds), 1))
    runs, heads = np.zeros(len(blocks), dtype=RUN), kept[cuts[:-1]]
    runs["first_link"], runs["last_link"] = cuts[:-1], cuts[1:]
    runs["first_entry"], runs["last_entry"] = bounds[stencil_of], bounds[stencil_of + 1]
    runs["channel"] = parts.channels[part_of[stencil_of]]
    for side, nodes in (("target", targets[heads]), ("source", sources[heads])):
        runs[f"{side}_length"] = placement.lengths[placement.shapes[nodes]]
        runs[f"{side}_stride"] = np.where(placement.shapes[nodes] % 2, LANES, 1)
    count, size = np.diff(cuts), np.diff(bounds)[stencil_of]
    copied = runs["target_length"] + runs["source_length"]
    pays = 1.5 * np.ceil(count / LANES) * size + 1.5 * count * copied < count * size
    runs["method"] = np.select([is_wide[heads], pays], [INTERLEAVED, BUNDLED], SINGLE)
    first_runs = np.searchsorted(blocks, np.arange(len(placement.block_starts)))
    bases = placement.bases.astype(np.uint32)
    return Plan(
        placement.spread(-rates.real),
        np.column_stack([placement.block_starts, first_runs]),
        runs,
        np.column_stack([bases[targets[kept]], bases[sources[kept]]]),
        weights[kept],
        np.column_stack([rows[inside], columns[inside]]).astype(np.uint32),
        parts.entries.values[own[inside]],
        LANES * int(copied[runs["method"] == BUNDLED].max(initial=0)),
    )


def _real_links(
    tables: FockTables, folding: Folding, placement: Placement, parts: _Parts, rates: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the part, target, source and weight of each link between nodes within reach."""
    links, is_live, last = tables.links, placement.shapes > 0, len(tables.ladders)
    sources = links.sources
    kept = is_live[links.targets] & is_live[sources]
    rotating = np.flatnonzero(is_live & (abs(rates.imag) > ROUND_OFF * abs(rates)))
    terms = np.append(links.terms[kept], np.full(len(rotating), last))
    own, numbers = expand(np.searchsorted(parts.terms, np.arange(last + 2)), terms)
    sources = np.append(sources[kept], rotating)[own]
    return (
        numbers,
        np.append(links.targets[kept], rotating)[own],
        np.where(parts.is_mirrored[numbers], folding.node_mirror[sources], sources),
        np.append(links.weights[kept], rates.imag[rotating])[own],
    )
