"""The product for a large system, from the factors of each A ⊗ B and never from its entries.

An ADO is a d×d matrix X, stored by rows, and A ⊗ B turns it into AXBᵀ. The lanes run along a row.
Then A is a stencil between rows, and each diagonal of B is a shift with a weight for each lane,
which is what a wide link does. Operators on a product of modes have few diagonals.

A block is a band of `LANES` rows. The imaginary part of a term acts on Xᵀ, and AXᵀBᵀ = (BXAᵀ)ᵀ: so
the band gets the transpose of `LANES` columns of BXAᵀ, which are collected in the scratch.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.backends.sparse.operator.intrinsics import LANES, aligned_zeros
from dqme.backends.sparse.operator.liouvillian import Liouvillian
from dqme.backends.sparse.operator.plan import RUN, TRANSPOSED, WIDE, WIDE_TO_SCRATCH, Plan
from dqme.compile.fock import FockTables, HierarchyState
from dqme.compile.fock.basis import SMALLER
from dqme.compile.fock.tables import ROUND_OFF, Kronecker, add_up, ranges
from dqme.compile.local.space import Triplets

_BYTES_PER_LINK = 100
_OUTLINE_DIGITS = 6  # to which matrices are sorted by their shape, before an exact comparison


class Sheets:
    """Real d×d matrices, one after another, with zeros wherever a shifted read may stray.

    An ADO has one such sheet, or two if its conjugate is beside it.
    """

    def __init__(self, count: int, dimension: int) -> None:
        self.count = count
        self.dimension = dimension
        self.bands = -(-dimension // LANES)
        # Rows that are a large power of two apart would compete for the same sets of the cache.
        self.pitch = LANES * self.bands + 8 * (self.bands % 4 == 0)
        self.area = dimension * self.pitch
        self.size = count * self.area + 2 * LANES

    def locate(self, coordinates: Array) -> Array:
        """Return the position of each coordinate."""
        rows, columns = np.divmod(coordinates, self.dimension)
        return np.asarray(LANES + rows * self.pitch + columns)

    def coordinates(self) -> Array:
        """Return all coordinates."""
        return np.arange(self.count * self.dimension**2)


class KroneckerLiouvillian(Liouvillian):
    """A Liouvillian that keeps every entry of every ADO, and uses the tensor structure of terms."""

    def _arrange(self, seeds: list[HierarchyState]) -> tuple[Sheets, Plan]:
        tables = self.tables
        folding = self.folding
        copies = folding.width // tables.elements
        sheets = Sheets(copies * tables.basis.size, tables.space.dimension)
        self._require_room(sheets.size)
        builder = _PlanBuilder(sheets)
        rates = tables.basis.weigh(tables.rates)
        for channel, factors, targets, sources, weights in self._terms(rates):
            for is_imaginary, ket, bra in _real_products(factors):
                if copies == 1:
                    origins = folding.ado_mirror[sources] if is_imaginary else sources
                    builder.add(channel, ket, bra, targets, origins, weights, is_imaginary)
                    continue
                for copy in (0, 1):  # the mirror swaps the two copies, and the second is conjugate
                    origins = 2 * sources + (copy ^ is_imaginary)
                    signed = -weights if copy and is_imaginary else weights
                    builder.add(channel, ket, bra, 2 * targets + copy, origins, signed, False)
        return sheets, builder.plan(-rates.real.repeat(copies))

    def _terms(self, rates: Array) -> Iterator[tuple[int, Any, Array, Array, Array]]:
        """Yield the channel, Kronecker factors, target ADOs, source ADOs and weights of terms."""
        tables = self.tables
        links = self.tables.links
        sources = self.tables.links.sources
        for term, scale in enumerate(self.folding.factors()):
            own = links.terms == term
            factors = _collected(tables, tables.factors[term])
            ends = links.targets[own].astype(np.int64), sources[own].astype(np.int64)
            for channel, phase in zip(self.channels[term], (1, 1j), strict=True):
                if channel >= 0:
                    scaled = [(a._replace(values=phase * scale * a.values), b) for a, b in factors]
                    yield channel, scaled, *ends, links.weights[own]
        ados = np.flatnonzero(abs(rates.imag) > ROUND_OFF * abs(rates))
        one = tables.identity
        yield 0, [(one._replace(values=-1j * one.values), one)], ados, ados, rates.imag[ados]


def _collected(tables: FockTables, parts: list[Kronecker]) -> list[tuple[Triplets, Triplets]]:
    """Return fewer pairs A, B with the same Σ A ⊗ B, by adding up those that share a factor.

    The algebra multiplies a jump LρL† out. Collecting by B and then by A makes it one pair again.
    """
    d = tables.space.dimension
    identity = tables.identity
    by_bra: dict[int, list[Kronecker]] = {}
    for part in parts:
        if part.ket is not identity:
            by_bra.setdefault(id(part.bra), []).append(part)
    by_ket: dict[object, tuple[Triplets, list[tuple[complex, Triplets]]]] = {
        None: (identity, [(value, bra) for value, ket, bra in parts if ket is identity])
    }
    for number, group in by_bra.items():
        rows, columns, values = ket = _sum([(value, ket) for value, ket, _ in group], d)
        if len(values):
            outline = (values / values[0]).round(_OUTLINE_DIGITS) + 0  # the sum leaves no −0
            key = rows.tobytes(), columns.tobytes(), outline.tobytes()
            known, bras = by_ket.setdefault(key, (ket, []))
            ratio = values[0] / known.values[0]
            if abs(values - ratio * known.values).max() <= ROUND_OFF * abs(values).max():
                bras.append((ratio, group[0].bra))
            else:
                by_ket[number] = ket, [(1, group[0].bra)]
    return [(ket, _sum(bras, d)) for ket, bras in by_ket.values() if bras]


def _sum(terms: list[tuple[complex, Triplets]], dimension: int) -> Triplets:
    """Return the sum of factor · matrix, without the entries that cancel."""
    places = np.concatenate([rows * dimension + columns for _, (rows, columns, _) in terms])
    places, values = add_up(places, np.concatenate([c * matrix.values for c, matrix in terms]))
    return Triplets(*np.divmod(places, dimension), values)


def _real_products(
    factors: list[tuple[Triplets, Triplets]],
) -> Iterator[tuple[bool, Triplets, Triplets]]:
    """Split Σ A ⊗ B into real products, and say of each if it is of the imaginary part."""

    def parts(matrix: Triplets) -> Iterator[tuple[int, Triplets]]:
        for power, values in enumerate((matrix.values.real, matrix.values.imag)):
            if (kept := abs(values) > ROUND_OFF * abs(matrix.values)).any():
                rows, columns = (index[kept].astype(np.int64) for index in matrix[:2])
                yield power, Triplets(rows, columns, values[kept])

    for ket, bra in factors:
        for (p, a), (q, b) in product(parts(ket), parts(bra)):
            yield p + q == 1, a._replace(values=-a.values) if p + q == 2 else a, b


class _PlanBuilder:
    """Collects the runs of real Kronecker products between sheets."""

    def __init__(self, sheets: Sheets) -> None:
        self._sheets = sheets
        self._parts: dict[str, list[Array]] = {
            "blocks": [],
            "runs": [],
            "links": [],
            "weights": [np.zeros((0, LANES))],
            "stencils": [np.zeros((0, 2), dtype=np.uint32)],
            "values": [np.zeros(0)],
        }

    def _count(self, name: str) -> int:
        return sum(map(len, self._parts[name]))

    def _keep(self, **parts: Array) -> None:
        for name, part in parts.items():
            self._parts[name].append(part)

    def add(
        self,
        channel: int,
        ket: Triplets,
        bra: Triplets,
        targets: Array,
        sources: Array,
        weights: Array,
        is_transposed: bool,
    ) -> None:
        """Add weight · AXBᵀ, or weight · AXᵀBᵀ, of each source sheet X to its target."""
        sheets = self._sheets
        bands = np.arange(self._sheets.bands + 1)
        down, along = (bra, ket) if is_transposed else (ket, bra)
        # The pieces of the diagonals: a group of lanes, and how far beside it their sources are.
        groups, lanes = np.divmod(along.rows, LANES)
        keys = (2 * groups + 1) * sheets.dimension + along.columns - along.rows
        keys, pieces = np.unique(keys, return_inverse=True)
        groups, shifts = np.divmod(keys, 2 * sheets.dimension)
        masks = np.zeros((len(keys), LANES))
        masks[pieces, lanes] = along.values
        starts = LANES * groups + shifts - sheets.dimension
        order = np.argsort(down.rows, kind="stable")
        rows, columns, values = (part[order] for part in down)
        offsets = [rows * (LANES if is_transposed else sheets.pitch), columns * sheets.pitch]

        # Each band has its own pieces and the whole stencil, or all pieces and its own rows.
        bounds = np.zeros((4, sheets.bands), dtype=np.int64)
        bounds[1] = len(keys)
        bounds[3] = len(rows)
        cuts = groups.searchsorted(bands) if is_transposed else rows.searchsorted(LANES * bands)
        bounds[2 * (not is_transposed) :][:2] = cuts[:-1], cuts[1:]
        (used,) = np.nonzero((bounds[0] < bounds[1]) & (bounds[2] < bounds[3]))
        link, band = (a.ravel() for a in np.meshgrid(np.arange(len(targets)), used, indexing="ij"))
        job = f"linking {len(targets):,} large auxiliary operators"
        num_links = len(link) * len(keys) // (sheets.bands if is_transposed else 1)
        require_memory(_BYTES_PER_LINK * num_links, job, SMALLER)
        run, piece = ranges(bounds[0, band], bounds[1, band])
        distinct, which = np.unique(weights, return_inverse=True)
        target = LANES + targets[link[run]] * sheets.area + LANES * groups[piece]
        if is_transposed:  # it goes to the start of the scratch
            target = np.zeros_like(target)
        source = LANES + sources[link[run]] * sheets.area + starts[piece]
        mask = self._count("weights") + which[link[run]] * len(keys) + piece

        runs = np.zeros(len(link), dtype=RUN)
        counts = (bounds[1] - bounds[0])[band]
        ends = self._count("links") + counts.cumsum()
        runs["first_link"] = ends - counts
        runs["last_link"] = ends
        runs["first_entry"], runs["last_entry"] = self._count("values") + bounds[2:, band]
        runs["channel"] = channel
        runs["method"] = WIDE_TO_SCRATCH if is_transposed else WIDE
        self._keep(
            blocks=targets[link] * sheets.bands + band,
            runs=runs,
            links=np.column_stack([target, source, mask]).astype(np.uint32),
            weights=np.multiply.outer(distinct, masks).reshape(-1, LANES),
            stencils=np.column_stack(offsets).astype(np.uint32),
            values=values,
        )

    def plan(self, diagonal: Array) -> Plan:
        """Return the plan, with the `diagonal` of each sheet."""
        sheets = self._sheets
        blocks = np.arange(sheets.count * sheets.bands)
        sheet, band = np.divmod(blocks, sheets.bands)
        starts = LANES + sheet * sheets.area + LANES * band * sheets.pitch
        runs = np.zeros(len(blocks), dtype=RUN)  # the last of each block
        runs["first_link"] = runs["last_link"] = self._count("links") + blocks
        runs["target_length"] = np.minimum(sheets.dimension - LANES * band, LANES)
        runs["source_length"] = sheets.dimension
        runs["target_stride"] = sheets.pitch
        runs["method"] = TRANSPOSED
        self._keep(blocks=blocks, runs=runs, links=np.tile(starts[:, None], 3).astype(np.uint32))

        whole = {
            name: np.concatenate(parts, dtype=parts[0].dtype) for name, parts in self._parts.items()
        }
        order = np.argsort(whole["blocks"], kind="stable")
        first_runs = whole["blocks"][order].searchsorted(np.arange(len(blocks) + 1))
        weights = aligned_zeros(*whole["weights"].shape)
        weights[:] = whole["weights"]
        return Plan(
            np.pad(diagonal.repeat(sheets.area), LANES),
            np.column_stack([np.concatenate([[0], starts[1:], [sheets.size]]), first_runs]),
            whole["runs"][order],
            np.zeros((0, 2), dtype=np.uint32),
            np.zeros(0),
            whole["links"],
            weights,
            whole["stencils"],
            whole["values"],
            LANES * sheets.dimension,
        )
