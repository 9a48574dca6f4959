"""A sum of products as an MPO with as few channels as its terms allow.

At every bond channel 0 has seen only identities so far, and the last channel will see only
identities from here on. The channels between them carry the terms that cross the bond.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.algebra import Superoperator
from dqme.backends.mps.arithmetic import ROUND_OFF
from dqme.backends.mps.chain import Chain, PlacedProduct
from dqme.backends.mps.sites import LocalProduct, Site
from dqme.compile.local.products import driven_products

_DONE = -1  # the tail of a term that has no factor left
_Key = tuple[int, LocalProduct]
"""The number of an amplitude, 0 being the constant 1, and the product that it multiplies."""


class CoreEntries(NamedTuple):
    """The non-zero entries of a core: the channel on each side, the place, and the amplitude."""

    before: Array
    after: Array
    rows: Array
    columns: Array
    amplitudes: Array
    values: Array


class MPOCore(NamedTuple):
    """Σ_k weights[v, k, w] · keys[k] from channel v to channel w, or its real part if `is_real`."""

    site: Site
    keys: list[_Key]
    weights: Array
    is_real: bool = False

    def entries(self, quanta: int) -> CoreEntries:
        """Return the entries in the site's basis with that many `quanta`."""
        size = self.site.size(quanta)
        (height, _, width) = self.weights.shape
        shape = (height, width, size, size, 1 + max(amplitude for amplitude, _ in self.keys))
        places = []
        values = []
        for k, (amplitude, product) in enumerate(self.keys):
            matrix = self.site.matrix(product, quanta)
            v, w = self.weights[:, k].nonzero()
            index = (v[:, None], w[:, None], matrix.rows, matrix.columns, amplitude)
            places.append(np.ravel_multi_index(index, shape).ravel())
            values.append(np.outer(self.weights[v, k, w], matrix.values).ravel())
        unique, inverse = np.unique(np.concatenate(places), return_inverse=True)
        parts = np.concatenate(values)
        sums = np.bincount(inverse, parts.real)
        if not self.is_real:
            sums = sums + 1j * np.bincount(inverse, parts.imag)
        kept = abs(sums) > ROUND_OFF * np.bincount(inverse, abs(parts))
        before, after, rows, columns, amplitudes = np.unravel_index(unique[kept], shape)
        return CoreEntries(before, after, rows, columns, amplitudes, sums[kept])

    @property
    def most_raised(self) -> int:
        """The most quanta that one key adds to the site."""
        return max(sum(f.p - f.q for f, _ in product if f) for _, product in self.keys)

    def traced(self, quanta: int) -> Array:
        """Return the trace over the site of what the core gives, by channel, level and channel."""
        entries = self.entries(quanta)
        (height, _, width) = self.weights.shape
        result = np.zeros((height, self.site.size(quanta), width), dtype=complex)
        parts = entries.values * self.site.trace(quanta)[entries.rows]
        np.add.at(result, (entries.before, entries.columns, entries.after), parts)
        return result

    def times(self, core: Array, quanta: int) -> Array:
        """Return the product with a state's core, by channel, bond, level, channel and bond."""
        entries = self.entries(quanta)
        (height, _, width) = self.weights.shape
        left, size, right = core.shape
        result = np.zeros((height, size, width, left, right), dtype=complex)
        parts = entries.values[:, None, None] * core.transpose(1, 0, 2)[entries.columns]
        np.add.at(result, (entries.before, entries.rows, entries.after), parts)
        return result.transpose(0, 3, 1, 2, 4)


def build_mpo(
    sites: Sequence[Site], terms: Iterable[tuple[int, PlacedProduct]], span: range
) -> list[MPOCore]:
    """Return the cores on `span` of a sum of products, each with the number of its amplitude."""
    # What is left of a term is numbered once for all the terms that end alike.
    numbers: dict[tuple[int, LocalProduct, int], int] = {}
    starts = defaultdict(list)
    for amplitude, (coefficient, ((position, head), *others)) in terms:
        tail = _DONE
        for where, product in reversed(others):
            tail = numbers.setdefault((where, product, tail), len(numbers))
        starts[position].append((0, (amplitude, head), tail, coefficient))
    tails = list(numbers)
    cores = []
    pending: list[tuple[int, int, complex]] = []
    height = 2
    for position in span:
        site = sites[position]
        moves = starts[position]
        for channel, tail, value in pending:
            where, product, rest = tails[tail]
            product, rest = (product, rest) if where == position else (site.identity, tail)
            moves.append((channel, (0, product), rest, value))
        core, pending = _core(site, height, moves)
        cores.append(core)
        height = core.weights.shape[2]
    return cores


def static_mpo(chain: Chain, superoperator: Superoperator) -> tuple[range, list[MPOCore]]:
    """Return the sites that a `superoperator` without drives spans, and its cores there."""
    terms = [(0, chain.place(product)) for _, product in driven_products(superoperator)]
    positions = [position for _, term in terms for position, _ in term.factors] or [0]
    span = range(min(positions), max(positions) + 1)
    return span, build_mpo(chain.sites, terms, span)


def _core(
    site: Site, height: int, moves: list[tuple[int, _Key, int, complex]]
) -> tuple[MPOCore, list[tuple[int, int, complex]]]:
    """Return the core that takes each move from its channel, and what each new channel owes."""
    keys = {(0, site.identity): 0}
    rows: dict[tuple[int, int], int] = {}
    columns = {_DONE: 0}
    places = [
        (
            rows.setdefault((channel, keys.setdefault(key, len(keys))), len(rows)),
            columns.setdefault(tail, len(columns)),
        )
        for channel, key, tail, _ in moves
    ]
    table = np.zeros((len(rows), len(columns)), dtype=complex)
    for place, move in zip(places, moves, strict=True):
        table[place] += move[3]
    chosen, mixing = _spanning_rows(table[:, 1:])
    shape = (height, len(keys), len(chosen) + 2)
    require_memory(128 * prod(shape), f"the operator on {site.mode!r}", "use fewer levels")
    weights = np.zeros(shape, dtype=complex)
    weights[0, 0, 0] = weights[-1, 0, -1] = 1
    for (channel, key), row in rows.items():
        weights[channel, key, 1:] += *mixing[row], table[row, 0]
    owed = table[chosen, 1:]
    tails = list(columns)[1:]
    pending = [(i + 1, tails[j], owed[i, j]) for i, j in np.argwhere(owed).tolist()]
    return MPOCore(site, list(keys), weights), pending


def _spanning_rows(table: Array) -> tuple[Array, Array]:
    """Return rows that span the others, and the X with table = X · table[rows].

    Unlike singular vectors, such rows keep the cores sparse.
    """
    if not table.any():
        return np.zeros(0, int), np.zeros((len(table), 0))
    widths = abs(table).max(axis=0)
    scaled = table[:, widths > 0] / widths[widths > 0]
    norms = np.linalg.norm(scaled, axis=1)
    scaled /= np.where(norms > 0, norms, 1)[:, None]
    triangle, order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)
    rank = np.count_nonzero(abs(triangle.diagonal()) > 10 * ROUND_OFF)
    mixing = np.zeros((len(table), rank), dtype=table.dtype)
    mixing[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    mixing[abs(mixing) < ROUND_OFF] = 0
    return order[:rank], mixing * norms[:, None] / norms[order[:rank]]


def real_part(cores: list[MPOCore]) -> list[MPOCore]:
    """Return the real part of an MPS, in real arithmetic."""
    doubled = []
    for core in cores:
        # Each channel splits into its real and its imaginary part; the outer ones are real.
        weights = np.kron(core.weights, np.array([[1, -1j], [1j, 1]])[:, None])
        weights = np.delete(np.delete(weights, [1, -1], axis=0), [1, -1], axis=2)
        doubled.append(core._replace(weights=weights, is_real=True))
    return _reversed(_merged(_reversed(_merged(doubled))))


def _reversed(cores: list[MPOCore]) -> list[MPOCore]:
    return [core._replace(weights=core.weights[::-1, :, ::-1].T) for core in reversed(cores)]


def _merged(cores: list[MPOCore]) -> list[MPOCore]:
    """Remove the channels whose past is a combination of that of others."""
    merged = []
    carried = np.eye(2)
    for core in cores:
        weights = np.tensordot(carried, core.weights, 1)
        bounds = np.tensordot(abs(carried), abs(core.weights), 1)
        probes = _probes(core, 2 + weights.shape[2])
        table, bound = (
            np.einsum("vkw,kj->wvj", a, b).real[1:-1].reshape(-1, len(a) * b.shape[1])
            for a, b in ((weights, probes), (bounds, abs(probes)))
        )
        chosen, mixing = _spanning_rows(np.where(abs(table) > ROUND_OFF * bound, table, 0))
        weights[abs(weights) <= ROUND_OFF * bounds] = 0
        merged.append(core._replace(weights=weights[:, :, [0, *(chosen + 1), -1]]))
        carried = scipy.linalg.block_diag(1, mixing.T, 1)
    return merged


def _probes(core: MPOCore, count: int) -> Array:
    """Return random real linear functions of each key, which show how the keys depend."""
    powers = [sum(f.p + f.q for f, _ in product if f) for _, product in core.keys]
    quanta = 1 + max(powers)
    rng = np.random.default_rng(0)
    before, after = rng.normal(size=(2, core.site.size(quanta), count))
    amplitudes = rng.normal(size=(1 + max(amplitude for amplitude, _ in core.keys), count))
    probes = []
    for amplitude, product in core.keys:
        rows, columns, values = core.site.matrix(product, quanta)
        probes.append(amplitudes[amplitude] * (values @ (before[rows] * after[columns])))
    return np.array(probes)
