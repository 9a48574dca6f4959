"""The ADOs of a hierarchy, shared out among processes.

Each process gets a stretch of the lexicographic order, with about as many unknowns as any other.
Its ADOs then agree in their first slots, and only the links of those slots lead elsewhere. An ADO
goes with its mirror image, since the solver stores the two as one.
"""

from collections.abc import Iterable, Iterator, Sequence
from math import comb

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation
from dqme.compile.fock.basis import FockBasis, Ladder, Links

_SAMPLES_PER_PART = 4096
_LEAST_LOAD = 1 / 16  # an ADO has links even if it holds nothing
_CHUNK = 2**22  # ADOs or links at a time


class Partition:
    """Who owns which ADO of `basis`, among `parts` processes. It stores one number for each."""

    def __init__(self, equation: Equation, basis: FockBasis, parts: int) -> None:
        self.basis = basis
        partners = basis.partners(equation.mirror()) if parts > 1 else None
        self._partners = np.arange(len(basis.slots)) if partners is None else partners
        count = min(basis.size, _SAMPLES_PER_PART * parts, _CHUNK)
        sample = (np.arange(count) * (basis.size / count)).astype(np.int64)
        leaders = np.sort(np.minimum(sample, self._images(sample)))
        before = np.append(0, _loads(equation, basis, leaders).cumsum())
        # Rounded up, so that the first process has the vacuum even if there are few ADOs.
        places = before.searchsorted(np.linspace(0, before[-1], parts + 1))
        self._cuts = np.append(leaders, basis.size)[places]

    def _images(self, ados: Array) -> Array:
        return self.basis.moved(ados, self.basis, self._partners)

    def owners(self, ados: Array) -> Array:
        """Return the process that holds each of `ados`."""
        distinct, inverse = np.unique(ados, return_inverse=True)
        leaders = np.minimum(distinct, self._images(distinct))
        return np.asarray(np.searchsorted(self._cuts, leaders, "right")[inverse] - 1)

    def ados(self, part: int) -> Array:
        """Return the ADOs of one process, ascending."""
        found = [np.zeros(0, np.int64)]
        start, end = self._cuts[part : part + 2]
        for first in range(start, end, _CHUNK):
            ados = np.arange(first, min(first + _CHUNK, end))
            images = self._images(ados)
            found += [ados[ados <= images], images[ados < images]]
        return np.sort(np.concatenate(found))


def _loads(equation: Equation, basis: FockBasis, ados: Array) -> Array:
    """Return about how many unknowns `ados` hold, up to a factor, if fermions are conserved.

    An ADO with q more fermionic dissipatons on one side holds only the elements with q fewer
    fermions of the system on that side.
    """
    orbitals = sum(mode.is_fermionic for mode in equation.system_modes)
    charges = [mode.is_fermionic * (1 - 2 * is_right) for mode, is_right in basis.slots]
    excess = abs(basis.weigh(np.array(charges), ados).real).astype(int)
    shares = [
        comb(2 * orbitals, orbitals + q) / comb(2 * orbitals, orbitals)
        for q in range(excess.max() + 1)
    ]
    return np.asarray(np.maximum(shares, _LEAST_LOAD)[excess])


class FockShare(FockBasis):
    """The ADOs of one process as a basis of their own, with only the links among them.

    Attributes:
        partition: The partition of the whole basis.
        members: The number in the whole basis of each ADO.
    """

    def __init__(self, partition: Partition, part: int) -> None:
        self.partition = partition
        self.members = partition.ados(part)
        whole = partition.basis
        self.slots = whole.slots
        self.n_max = whole.n_max
        self.depth = whole.depth
        self.depths = whole.depths
        self.counts = whole.counts
        self.is_complete = whole.is_complete
        self.size = len(self.members)
        self._whole = whole

    def numbers(self, ados: Array) -> Array:
        """Return the number here of each of the `ados` of the whole basis, or −1."""
        if self.size == self._whole.size:
            return ados
        if not self.size:
            return np.full(len(ados), -1)
        places = np.searchsorted(self.members, ados).clip(max=self.size - 1)
        return np.where(self.members[places] == ados, places, -1)

    def own_indices(self, indices: Array, elements: int) -> tuple[Array, Array]:
        """Return which `indices` of the whole hierarchy lie here, and what they are called here."""
        ados = self.numbers(indices // elements)
        return ados >= 0, (ados * elements + indices % elements)[ados >= 0]

    def whole_indices(self, indices: Array, elements: int) -> Array:
        """Return what the whole hierarchy calls the entries at `indices`."""
        return np.asarray(self.members[indices // elements] * elements + indices % elements)

    def weigh(self, weights: Array, ados: Array | None = None) -> Array:
        """Return the complex Σ_s n_s·weights[s] for `ados`, by default for all."""
        return self._whole.weigh(weights, self.members if ados is None else self.members[ados])

    def moved(self, ados: Array, basis: FockBasis, origins: Array | None = None) -> Array:
        """Return the numbers of `ados` in this share once their slots are exchanged, or −1."""
        assert basis is self
        return self.numbers(self._whole.moved(self.members[ados], self._whole, origins))

    def most_links(self, ladders: Iterable[Ladder]) -> int:
        """Return about how many links `ladders` have here, at most."""
        return -(-self._whole.most_links(ladders) * self.size // self._whole.size)

    def links(self, ladders: Sequence[Ladder], ados: Array | None = None) -> Links:
        """Return the links that stay within the share."""
        assert ados is None
        return self._joined(self._links(ladders, leaving=False))

    def leaving_links(self, ladders: Sequence[Ladder]) -> Links:
        """Return the links to other shares, with targets as the whole basis numbers them."""
        return self._joined(self._links(ladders, leaving=True))

    def _links(self, ladders: Sequence[Ladder], leaving: bool) -> Iterator[tuple[Array, ...]]:
        step = max(_CHUNK // max(len(ladders), 1), 1)
        members = self.members[: 0 if leaving and self.size == self._whole.size else None]
        for first in range(0, max(len(members), 1), step):
            links = self._whole.links(ladders, members[first : first + step])
            numbers = self.numbers(links.targets).astype(np.int32)
            kept = (numbers < 0) == leaving
            counts = np.diff(np.append(0, kept.cumsum())[links.starts])
            targets = links.targets if leaving else numbers
            yield counts, links.terms[kept], targets[kept], links.weights[kept]

    @staticmethod
    def _joined(chunks: Iterable[tuple[Array, ...]]) -> Links:
        counts, *columns = map(np.concatenate, zip(*chunks, strict=True))
        return Links(np.append(0, counts.cumsum()), *columns)
