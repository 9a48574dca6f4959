"""The tables from which release 0.1.0 took the digest of a run. This code is frozen."""

import numpy as np
import sympy as sp

from dqme._support.jit import Array
from dqme.backends.sparse.format1.layout import LANES, ROUND_OFF, ReleasedLayout, members


def plan_arrays(layout: ReleasedLayout, drives: list[sp.Expr]) -> tuple[Array, ...]:
    """Return the tables of that release's product with the Liouvillian."""
    kinds, parts, part_rows, part_columns, values, channels = _real_parts(layout, drives)
    rates = layout.basis.weigh(layout.rates)
    shapes = layout.shapes
    offsets = layout.offsets
    numbers, targets, sources, weights = _real_links(layout, kinds, rates)

    is_wide = layout.on_site[kinds // 4][numbers] & (shapes[targets] % 2 == 1)
    kept = np.flatnonzero(~is_wide | (layout.bases[targets] % LANES == 0))
    n = len(offsets)
    keys = (numbers * n + shapes[targets]) * n + shapes[sources]
    stencils, stencil_of = np.unique(keys[kept], return_inverse=True)
    owners, own = members(np.searchsorted(parts, np.arange(len(kinds) + 1)), stencils // n**2)
    rows = offsets[stencils[owners] // n % n, part_rows[own]]
    columns = offsets[stencils[owners] % n, part_columns[own]]
    inside = (rows >= 0) & (columns >= 0)
    bounds = np.searchsorted(owners[inside], np.arange(len(stencils) + 1))

    is_used = np.diff(bounds)[stencil_of] > 0
    run_keys = layout.blocks[targets[kept[is_used]]] * len(stencils) + stencil_of[is_used]
    order = np.argsort(run_keys, kind="stable")
    kept = kept[is_used][order]
    run_keys = run_keys[order]
    cuts = np.flatnonzero(np.diff(run_keys, prepend=-1, append=-2))
    blocks, stencil_of = np.divmod(run_keys[cuts[:-1]], max(len(stencils), 1))
    heads = kept[cuts[:-1]]
    lengths = np.count_nonzero(offsets >= 0, axis=1)
    ends = shapes[targets[heads]], shapes[sources[heads]]
    count = np.diff(cuts)
    size = np.diff(bounds)[stencil_of]
    copied = sum(lengths[e] for e in ends)
    pays = 1.5 * np.ceil(count / LANES) * size + 1.5 * count * copied < count * size
    methods = np.select([is_wide[heads], pays], [1, 2], 0)
    fields = [cuts[:-1], cuts[1:], bounds[stencil_of], bounds[stencil_of + 1]]
    fields += [channels[stencils[stencil_of] // n**2], methods]
    fields += [field for end in ends for field in (lengths[end], np.where(end % 2, LANES, 1))]

    ados, elements = np.nonzero((offsets >= 0)[shapes])
    diagonal = np.zeros(layout.size)
    diagonal[layout.bases[ados] + offsets[shapes[ados], elements]] = -rates.real[ados]
    first_runs = np.searchsorted(blocks, np.arange(len(layout.block_starts)))
    return (
        diagonal,
        np.column_stack([layout.block_starts, first_runs]),
        np.column_stack(fields).astype(np.uint64).view("V80").ravel(),
        layout.bases[np.column_stack([targets[kept], sources[kept]])].astype(np.uint32),
        weights[kept],
        np.column_stack([rows[inside], columns[inside]]).astype(np.uint32),
        values[own[inside]],
        np.asarray(LANES * int(np.asarray(copied)[methods == 2].max(initial=0))),
    )


def _real_parts(layout: ReleasedLayout, drives: list[sp.Expr]) -> tuple[Array, ...]:
    """Split the terms into real matrices, of the kind 4·term + 2·quadrature + is mirrored."""
    channels = np.tile([0, -1], (len(layout.functions) + 1, 1))
    for term, function in enumerate(layout.functions):
        if function != 1:
            first = 1 + 2 * drives.index(function)
            channels[term] = first, -1 if sp.sympify(function).is_real else first + 1
    (terms, rows, columns, entries) = layout.entries
    pieces = []
    for quadrature, values in enumerate((entries, 1j * entries)):
        for mirrored, real in enumerate((values.real, values.imag)):
            kept = (channels[terms, quadrature] >= 0) & (abs(real) > ROUND_OFF * abs(values))
            sources = layout.element_mirror[columns[kept]] if mirrored else columns[kept]
            kinds = 4 * terms[kept] + 2 * quadrature + mirrored
            pieces.append((kinds, rows[kept], sources, real[kept]))
    kinds, rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    order = np.lexsort((rows, kinds))
    kinds, parts = np.unique(kinds[order], return_inverse=True)
    own = channels[kinds // 4, kinds // 2 % 2]
    return kinds, parts, rows[order], columns[order], values[order], own


def _real_links(layout: ReleasedLayout, kinds: Array, rates: Array) -> tuple[Array, ...]:
    """Return the part, target, source and weight of each link between ADOs within reach."""
    links = layout.links
    is_live = layout.shapes > 0
    last = len(layout.ladders)
    kept = np.flatnonzero(is_live[links.targets] & is_live[links.sources])
    kept = kept[np.argsort(links.sources[kept], kind="stable")]
    rotating = np.flatnonzero(is_live & (abs(rates.imag) > ROUND_OFF * abs(rates)))
    terms = np.append(links.terms[kept], np.full(len(rotating), last))
    own, numbers = members(np.searchsorted(kinds // 4, np.arange(last + 2)), terms)
    sources = np.append(links.sources[kept], rotating)[own]
    return (
        numbers,
        np.append(links.targets[kept], rotating)[own],
        np.where(kinds[numbers] % 2 == 1, layout.ado_mirror[sources], sources),
        np.append(links.weights[kept], rates.imag[rotating])[own],
    )
