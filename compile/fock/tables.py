"""A superoperator as Σ f(t) · (ladder monomial on dissipatons) ⊗ (matrix on the system)."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.algebra import Superoperator
from dqme.algebra.coefficients import numeric_function, t
from dqme.algebra.monomials import is_odd, split_dissipatons
from dqme.compile.fock.basis import SMALLER, FockBasis, Ladder, Links
from dqme.compile.local.merging import fewest_drives
from dqme.compile.local.products import driven_products
from dqme.compile.local.space import SystemSpace, Triplets

ROUND_OFF = 8 * float(np.finfo(float).eps)
"""A sum this far below its summands is zero."""

# The peak memory, with all the copies that sorting and adding up make:
_BYTES_PER_SUMMAND = 200
_BYTES_PER_LINK = 120
_BYTES_PER_ENTRY = 80


class Entries(NamedTuple):
    """The non-zero entries of a stack of matrices, sorted by term, row and column."""

    terms: Array
    rows: Array
    columns: Array
    values: Array


class Kronecker(NamedTuple):
    """The part `value` · `ket` ⊗ `bra` of a term. Equal factors are the very same object."""

    value: complex
    ket: Triplets
    bra: Triplets


def expand(starts: Array, groups: Array) -> tuple[Array, Array]:
    """Return all pairs (i, j) with j in `starts[groups[i]]:starts[groups[i] + 1]`."""
    return ranges(starts[groups], starts[groups + 1])


def ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """Return all pairs (i, j) with j in `first[i]:last[i]`."""
    lengths = last - first
    owners = np.repeat(np.arange(len(first)), lengths)
    return owners, np.arange(len(owners)) + (first + lengths - np.cumsum(lengths))[owners]


def add_up(places: Array, summands: Array) -> tuple[Array, Array]:
    """Return the distinct `places`, ascending, and the sum at each, unless it cancels."""
    places, inverse = np.unique(places, return_inverse=True)
    # Each part cancels by itself, or large energies would leave their round-off beside a slow rate.
    real, imaginary = (_sums(inverse, part) for part in (summands.real, summands.imag))
    sums = real + 1j * imaginary
    kept = abs(sums) > ROUND_OFF * np.bincount(inverse, abs(summands))
    return places[kept], sums[kept]


def _sums(groups: Array, summands: Array) -> Array:
    sums = np.bincount(groups, summands)
    return np.where(abs(sums) > ROUND_OFF * np.bincount(groups, abs(summands)), sums, 0)


class FockTables:
    """A superoperator Σ_k f_k(t) B_k ⊗ S_k − Σ_s γ_s n_s on a Fock basis.

    The entry ⟨i|ρ̃_ado|j⟩ of a system of dimension d has the index (ado·d + i)·d + j.

    Attributes:
        ladders: The monomial B_k of each term.
        functions: The f_k of each term, which is 1 if it is static.
        factors: Each S_k as a sum of Kronecker products.
        identity: The factor that leaves its side alone.
        rates: The complex decay rate γ_s of each slot.
    """

    def __init__(self, superoperator: Superoperator, space: SystemSpace, basis: FockBasis) -> None:
        self.space = space
        self.basis = basis
        self.rates = np.zeros(len(basis.slots), dtype=complex)
        groups: dict[tuple[Ladder, Any], list[Kronecker]] = {}
        matrix = cache(space.entries)
        for function, (value, ket, bra) in fewest_drives(driven_products(superoperator)):
            (left, left_bath), (right, right_bath) = map(split_dissipatons, (ket, bra))
            baths = ((False, left_bath), (True, right_bath))
            factors = [(basis.slots[f.mode, side], f.p, f.q) for side, bath in baths for f in bath]
            ladder = tuple(sorted(factors))
            if not left and not right and [f[1:] for f in ladder] == [(1, 1)] and function == 1:
                self.rates[ladder[0][0]] -= value
            else:
                sides = matrix(left, is_odd(left_bath)), matrix(right, is_odd(right_bath))
                groups.setdefault((ladder, function), []).append(Kronecker(value, *sides))
        self.ladders = [ladder for ladder, _ in groups]
        self.functions = [function for _, function in groups]
        self.factors = list(groups.values())
        self.identity = matrix((), False)

    @property
    def elements(self) -> int:
        """The number d² of elements in an ADO."""
        return self.space.dimension**2

    @cached_property
    def peaks(self) -> list[complex]:
        """The largest entry among the Kronecker products of each term."""
        distinct = {id(side): side for term in self.factors for _, *both in term for side in both}
        top = {k: v[abs(v).argmax()] if len(v) else 0 for k, (_, _, v) in distinct.items()}
        products = ((c * top[id(a)] * top[id(b)] for c, a, b in term) for term in self.factors)
        return [complex(max(own, key=abs)) for own in products]

    @cached_property
    def entries(self) -> Entries:
        """The matrices S_k, on the d² elements of an ADO."""
        d = self.space.dimension
        size = self.elements
        count = sum(len(a[0]) * len(b[0]) for group in self.factors for _, a, b in group)
        job = f"the Liouvillian of a system of dimension {d:,}"
        require_memory(
            _BYTES_PER_SUMMAND * count, job, 'use fewer modes or levels, or use `method="mps"`'
        )
        keys = [np.zeros(0, np.int64)]
        summands = [np.zeros(0, complex)]
        for term, group in enumerate(self.factors):
            for value, (a_row, a_column, a), (b_row, b_column, b) in group:
                outer = ((term * size + a_row * d) * size + a_column * d)[:, None]
                keys.append((outer + (b_row * size + b_column)).ravel())
                summands.append((value * a[:, None] * b).ravel())
        places, values = add_up(np.concatenate(keys), np.concatenate(summands))
        return Entries(places // size**2, places // size % size, places % size, values)

    @cached_property
    def links(self) -> Links:
        """What each ladder monomial does to each ADO."""
        size = self.basis.most_links(self.ladders)
        job = f"linking {self.basis.size:,} auxiliary operators"
        require_memory(_BYTES_PER_LINK * size, job, SMALLER)
        return self.basis.links(self.ladders)

    @property
    def is_static(self) -> bool:
        """Whether no term depends on the time."""
        return all(function == 1 for function in self.functions)

    def _terms(self, time: float | None) -> Iterator[tuple[Array, Array, Array, Entries]]:
        """Yield the targets, sources, weights and system entries of each term at `time`."""
        if self.is_static:
            factors = np.ones(len(self.functions), dtype=complex)
        elif time is None:
            raise ValueError("the equation depends on the time, so its matrix needs a `time`")
        else:
            factors = numeric_function(self.functions, [t])(time)
        links = self.links
        sources = self.links.sources
        order = np.argsort(links.terms, kind="stable")
        numbers = np.arange(len(factors) + 1)
        link_starts = np.searchsorted(links.terms[order], numbers)
        starts = np.searchsorted(self.entries.terms, numbers)
        for term, factor in enumerate(factors):
            own = order[link_starts[term] : link_starts[term + 1]]
            entries = Entries(*(array[starts[term] : starts[term + 1]] for array in self.entries))
            yield links.targets[own], sources[own], factor * links.weights[own], entries

    def matrix(self, indices: Array | None = None, *, time: float | None = None) -> Any:
        """Return the complex CSR matrix at `time`, between the sorted `indices` or all."""
        size = self.elements
        total = self.basis.size * self.elements
        kept = total if indices is None else len(indices)
        sizes = np.bincount(self.entries.terms, minlength=len(self.ladders)).tolist()
        count = sum(
            n * self.basis.most_links([b]) for n, b in zip(sizes, self.ladders, strict=True)
        )
        job = f"a sparse matrix of dimension {kept:,}"
        num_entries = kept + count * kept // total
        require_memory(8 * total + _BYTES_PER_ENTRY * num_entries, job, SMALLER)
        indices = np.arange(total) if indices is None else indices
        position: Array = np.full(total, -1, dtype=np.int32 if kept < 2**31 else np.int64)
        position[indices] = np.arange(kept)
        diagonal = position[indices]
        parts = [(-self.basis.weigh(self.rates)[indices // size], diagonal, diagonal)]
        for targets, sources, weights, entries in self._terms(time):
            rows = position[np.add.outer(targets * np.int64(size), entries.rows)]
            columns = position[np.add.outer(sources * np.int64(size), entries.columns)]
            inside = (rows >= 0) & (columns >= 0)
            parts.append((np.outer(weights, entries.values)[inside], rows[inside], columns[inside]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=(kept, kept))
        matrix.eliminate_zeros()
        return matrix

    def apply(self, indices: Array, values: Array) -> tuple[Array, Array]:
        """Return the sorted indices and values of the product with such a sparse vector."""
        size = self.elements
        ados, elements = np.divmod(indices, size)
        vector = scipy.sparse.csr_array((values, (ados, elements)), shape=(self.basis.size, size))
        result = scipy.sparse.diags_array(-self.basis.weigh(self.rates)) @ vector
        for targets, sources, weights, entries in self._terms(None):
            ladder = scipy.sparse.csr_array((weights, (targets, sources)), (self.basis.size,) * 2)
            system = (entries.values, (entries.columns, entries.rows))
            result = result + ladder @ vector @ scipy.sparse.csr_array(system, (size, size))
        result.sum_duplicates()
        result.eliminate_zeros()
        product = result.tocoo()
        return product.row * np.int64(size) + product.col, product.data
