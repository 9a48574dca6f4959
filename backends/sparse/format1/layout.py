"""Where release 0.1.0 kept each entry of a hierarchy in its real vector. This code is frozen."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dqme._support.jit import Array
from dqme.algebra.bundles import unbundled
from dqme.algebra.coefficients import split_time
from dqme.algebra.monomials import adjoint, is_odd, split_dissipatons
from dqme.algebra.scalars import to_plain
from dqme.compile.fock import HierarchyState
from dqme.compile.local.space import SystemSpace

LANES = 16
ROUND_OFF = 8 * float(np.finfo(float).eps)


def members(starts: Array, groups: Array) -> tuple[Array, Array]:
    """Return all pairs (i, j) with j in `starts[groups[i]]:starts[groups[i] + 1]`."""
    lengths = starts[groups + 1] - starts[groups]
    owners = np.repeat(np.arange(len(groups)), lengths)
    return owners, np.arange(len(owners)) + (starts[groups + 1] - np.cumsum(lengths))[owners]


class ReleasedLayout:
    """The terms, scales, mirror and positions of a run from `seed`."""

    def __init__(self, seed: HierarchyState) -> None:
        self.equation = seed.equation
        self.basis = seed.basis
        self.space = SystemSpace(seed.equation.system_modes)
        self.elements = self.space.dimension**2
        self._tabulate()
        self._balance()
        self._fold(seed)
        self.links = self.basis.links(self.ladders)
        self._place(*self._reach(seed))

    def _tabulate(self) -> None:
        """Find the `rates`, and the `entries` on the system of each ladder and function."""
        slots = self.basis.slots
        d = self.space.dimension
        size = self.elements
        self.rates = np.zeros(len(slots), dtype=complex)
        groups: dict[Any, list[tuple[Array, Array]]] = {}
        for sandwich, coefficient in self.equation.rhs.terms.items():
            sides = (left, on_left), (right, on_right) = list(map(split_dissipatons, sandwich))
            ladder = [(slots[f.mode, False], f.p, f.q) for f in on_left]
            ladder += [(slots[f.mode, True], f.q, f.p) for f in on_right]
            a, b = (self.space.entries(monomial, is_odd(bath)) for monomial, bath in sides)
            keys = (a.rows * size + a.columns)[:, None] * d + (b.columns * size + b.rows)
            for function, constant in split_time(unbundled(coefficient)).items():
                value = to_plain(constant) * adjoint(on_right)[1]
                if function == 1 and not left + right and [f[1:] for f in ladder] == [(1, 1)]:
                    self.rates[ladder[0][0]] -= value
                else:
                    summand = keys.ravel(), (value * a.values[:, None] * b.values).ravel()
                    groups.setdefault((tuple(sorted(ladder)), function), []).append(summand)
        self.ladders = [b for b, _ in groups]
        self.functions = [f for _, f in groups]
        stack = [(i * size**2 + k, v) for i, group in enumerate(groups.values()) for k, v in group]
        keys, parts = map(np.concatenate, zip((np.zeros(0, int), np.zeros(0)), *stack, strict=True))
        keys, inverse = np.unique(keys, return_inverse=True)
        values = np.bincount(inverse, parts.real) + 1j * np.bincount(inverse, parts.imag)
        kept = abs(values) > ROUND_OFF * np.bincount(inverse, abs(parts))
        keys = keys[kept]
        self.entries: tuple[Array, ...]
        self.entries = keys // size**2, keys // size % size, keys % size, values[kept]

    def _balance(self) -> None:
        """Find the `scales` of the dissipatons, and their `partners` under the mirror, if any."""
        strongest = np.zeros((len(self.rates), 2), dtype=complex)
        for term, ladder in enumerate(self.ladders):
            values = self.entries[3][self.entries[0] == term]
            if len(values) and len(ladder) == 1 and ladder[0][1] + ladder[0][2] == 1:
                place = ladder[0][:2]
                strongest[place] = max(strongest[place], values[abs(values).argmax()], key=abs)
        self.scales = scales = np.ones(len(self.rates), dtype=complex)
        for slot, (absorbing, creating) in enumerate(strongest):
            strength = np.sqrt(abs(absorbing * creating)) or abs(self.rates[slot])
            if strength and (absorbing or creating):
                scales[slot] = 1j * strength / absorbing if absorbing else 1j * creating / strength
        mirror = self.equation.mirror()
        partners = np.arange(len(scales))
        caps = self.basis.counts.caps
        for mode, (other, factor) in (mirror or {}).items():
            slot = self.basis.slots[mode, False]
            partner = self.basis.slots[other, mode.is_fermionic]
            partners[slot] = partner
            partners[partner] = slot
            if slot == partner:
                scales[slot] = abs(scales[slot]) / np.sqrt(complex(factor))
            elif slot < partner:
                scales[partner] = scales[slot].conjugate() / complex(factor)
        self.partners = partners if mirror is not None and (caps[partners] == caps).all() else None

    def _fold(self, seed: HierarchyState) -> None:
        """Find the mirror of ADOs and elements, and scale the `entries`."""
        d = self.space.dimension
        size = self.elements
        ados = np.arange(self.basis.size)
        self.ado_scales = np.exp(self.basis.weigh(np.log(self.scales)))
        self.element_mirror: Array = np.arange(size).reshape(d, d).T.ravel()
        is_hermitian = self.partners is not None
        if is_hermitian:
            self.ado_mirror = self.basis.moved(ados, self.basis, self.partners)
            own, image = self._pairs(seed.indices)
            z = seed.values / self.scale(own)
            mirrored = seed.at(image) / self.scale(image)
            is_hermitian = abs(z - mirrored.conj()).max() <= 1e-12 * abs(z).max()
        factors = np.ones(len(self.ladders), dtype=complex)
        for term, ladder in enumerate(self.ladders):
            for slot, p, q in ladder:
                factors[term] *= self.scales[slot] ** (q - p)
        diagonal = np.arange(size)
        (terms, rows, columns, values) = self.entries
        stacks = [
            (terms, rows, columns, values * factors[terms]),
            (np.full(size, len(factors)), diagonal, diagonal, np.full(size, -1j)),
        ]
        if not is_hermitian:
            self.ado_mirror = ados
            self.element_mirror = np.roll(np.arange(2 * size), size)
            stacks += [(k, i + size, j + size, v.conj()) for k, i, j, v in stacks]
        self.entries = tuple(map(np.concatenate, zip(*stacks, strict=True)))
        self.on_site = np.array([not ladder for ladder in self.ladders] + [False])

    def _reach(self, seed: HierarchyState) -> tuple[Array, Array]:
        """Return which sectors of each ADO the seed reaches, and the sector of each element."""
        (terms, rows, columns, _) = self.entries
        width = len(self.element_mirror)
        edges = np.array([rows, columns])[:, self.on_site[terms]]
        edges = np.hstack([edges, self.element_mirror[edges]])
        graph = scipy.sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (width, width))
        count, sectors = connected_components(graph, directed=False)
        count = np.int64(count)
        sectors = sectors.astype(np.int64)
        moves = np.unique((terms * count + sectors[columns]) * count + sectors[rows])
        starts = np.searchsorted(moves // count**2, np.arange(len(self.ladders) + 1))
        links, own = members(starts, self.links.terms)
        ados, elements = np.divmod(np.concatenate(self._pairs(seed.indices)), width)
        root = self.basis.size * count
        seeded = np.unique(ados * count + sectors[elements])
        sources = self.links.sources[links] * count + moves[own] // count % count
        targets = self.links.targets[links] * count + moves[own] % count
        ends = np.append(sources, np.full(len(seeded), root)), np.append(targets, seeded)
        graph = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), (root + 1, root + 1))
        reached = np.zeros((self.basis.size, count), dtype=bool)
        reached.flat[breadth_first_order(graph, root, return_predecessors=False)[1:]] = True
        sector_mirror = np.empty(count, dtype=np.int64)
        sector_mirror[sectors] = sectors[self.element_mirror]
        return reached | reached[self.ado_mirror][:, sector_mirror], sectors

    def _place(self, reached: Array, sectors: Array) -> None:
        """Put element e of ADO n at `bases[n] + offsets[shapes[n], e]`, and cut the blocks."""
        ados = np.flatnonzero(reached.any(axis=1))
        words = np.ascontiguousarray(np.packbits(reached[ados], axis=1))
        keys = words.view(f"V{words.shape[1]}").ravel()
        _, examples, inverse = np.unique(keys, return_index=True, return_inverse=True)
        held = reached[ados[examples]][:, sectors]
        patterns = np.zeros(len(reached), np.int64)
        patterns[ados] = inverse
        leaders = np.minimum(ados, self.ado_mirror[ados])
        groups = 3 * patterns[leaders] + np.sign(ados - self.ado_mirror[ados]) + 1
        order = np.lexsort((leaders, self.basis.levels[ados], groups))
        ados = ados[order]
        groups = groups[order]
        ranks = np.arange(len(ados)) - np.searchsorted(groups, groups)
        is_wide = ranks < np.bincount(groups)[groups] // LANES * LANES
        order = np.argsort(~is_wide, kind="stable")
        ados, is_wide, lanes = ados[order], is_wide[order], (ranks % LANES * is_wide)[order]

        lengths = held.sum(axis=1)[patterns[ados]]
        starts = np.cumsum(lengths) - lengths * (1 + lanes)
        self.size = int(lengths.sum())
        self.bases, self.shapes, self.blocks = np.zeros((3, len(reached)), dtype=np.int64)
        self.bases[ados] = starts + lanes
        self.shapes[ados] = 2 * patterns[ados] + 2 - is_wide
        self.offsets = np.full((2 * len(held) + 1, len(sectors)), -1)
        for first, stride in ((1, LANES), (2, 1)):
            self.offsets[first::2] = np.where(held, stride * (held.cumsum(axis=1) - 1), -1)
        sizes = np.bincount(self.entries[0])
        is_dense = any(n > 4 * len(sectors) for n, b in zip(sizes, self.ladders, strict=False) if b)
        wanted = max(8192, 256 * is_dense * self.size // len(ados))
        is_first = np.diff(starts // max(2048, min(wanted, self.size // 16)), prepend=-1) > 0
        self.blocks[ados] = np.cumsum(is_first) - 1
        self.block_starts = np.append(starts[is_first], self.size)

    def scale(self, indices: Array) -> Array:
        """Return by what the complex entries at `indices` are divided."""
        return np.asarray(self.ado_scales[indices // self.elements])

    def _pairs(self, indices: Array) -> tuple[Array, Array]:
        (ados, own) = np.divmod(indices, self.elements)
        width = len(self.element_mirror)
        return ados * width + own, self.ado_mirror[ados] * width + self.element_mirror[own]

    def positions(self, indices: Array) -> list[Array]:
        """Return where Re z + Im z and Re z − Im z of complex entries lie, or −1."""
        places = (np.divmod(pair, len(self.element_mirror)) for pair in self._pairs(indices))
        found = ((ados, self.offsets[self.shapes[ados], own]) for ados, own in places)
        return [np.where(offsets < 0, -1, self.bases[ados] + offsets) for ados, offsets in found]

    def vector(self, state: HierarchyState) -> Array:
        """Return the real coordinates of the seed."""
        own, image = self.positions(state.indices)
        z = state.values / self.scale(state.indices)
        vector = np.zeros(self.size)
        vector[image] = z.real - z.imag
        vector[own] = z.real + z.imag
        return vector

    def state(self, vector: Array) -> HierarchyState:
        """Return the state whose real coordinates are `vector`."""
        indices = np.flatnonzero((self.offsets[:, : self.elements] >= 0)[self.shapes])
        own, image = self.positions(indices)
        values = ((1 + 1j) * vector[own] + (1 - 1j) * vector[image]) / 2 * self.scale(indices)
        return HierarchyState(self.equation, self.basis, indices, values)
