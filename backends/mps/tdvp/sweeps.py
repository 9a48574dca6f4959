"""The time-dependent variational principle (TDVP), with bonds and cutoffs that follow the state.

A sweep evolves each core in turn in the bases of all the others, and takes back on each bond what
would be counted twice (Lubich, Oseledets and Vandereycken, SIAM J. Numer. Anal. 53, 917). Where
the bases hold the state, that is exact for a step of any length.

The basis of a bond is the leading singular vectors, with two additions. Some spare directions, in
which the Liouvillian points, let it grow. And the trace over the sites behind the bond is kept
in it however little weight it has, so that the total trace is conserved and one site's
expectation values obey their exact equations of motion.
"""

from collections.abc import Sequence
from copy import copy
from functools import cache
from itertools import accumulate
from math import prod, sqrt
from operator import mul
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.backends.mps import arithmetic
from dqme.backends.mps.chain import MOST_QUANTA
from dqme.backends.mps.operators import MPOCore
from dqme.backends.mps.tdvp import kernels

LEAST_BOND_DIM = 12
"""Smaller bonds save no time, and a new bond needs room for its first correlations."""

# Each of these is a multiple of the accuracy that the MPS has at present.
_FULL_SHELL = 30  # a cutoff errs by the level above its top, which holds far less than the top
_EMPTY_SHELL = 0.1
_EXPONENTIAL_ERROR = 0.01
_UNSATURATED = 0.03  # the singular values that a bond keeps while another is at its limit

_ROUGHEST_ACCURACY = 1e-3  # that an exponential is asked for, since its error adds up in time
_TAIL_SHARE = 1 / 4  # of the weight that a full bond cuts off: what a step may add to it
_SPARE = 2  # directions in each bond, and one more for so many that are in use:
_USED_PER_SPARE = 8
_LAPACK_BLOCK = 64

_NOISE = 1e-15  # of a core, which round-off leaves in any level
_OVERFLOW = 1e-3  # of a core, in the last level that a dissipaton can have

MOST_ENTRIES = 2**16
"""Up to this size of ρ̃, full bonds and cutoffs with their long steps are the cheapest way."""


class DivergenceError(ArithmeticError):
    """The numbers have overflowed."""


class Coupling(NamedTuple):
    """A core of the liouvillian, as the kernels take it, with the `channels` of the bond ahead."""

    places: Array
    values: Array
    channels: int


class Sweeper:
    """An MPS, together with the Liouvillian as each of its bonds sees it.

    Args:
        liouvillian: The cores of the Liouvillian.
        cores: The MPS, with its weight in the first core.
        quanta: The quanta of each site, which never fall below `least_quanta`.
        threshold: The least relative weight that is worth keeping.
        bond_dim: The largest bond dimension.

    Attributes:
        cores: The MPS. Arrays are replaced and never changed.
        quanta: The present quanta of each site.
        is_exact: Whether the MPS holds every state, so that a static step makes no error.
        tail: The largest of the last singular values at the bonds that `bond_dim` limits.
        stiffness: About the largest rate that the last step has met on a bond.
        overflows: Whether a dissipaton has had weight at `MOST_QUANTA`.
    """

    def __init__(
        self,
        liouvillian: Sequence[MPOCore],
        cores: Sequence[Array],
        quanta: Sequence[int],
        least_quanta: Sequence[int],
        threshold: float,
        bond_dim: float,
    ) -> None:
        self._liouvillian = liouvillian
        self._dtype = cores[0].dtype
        self._threshold = threshold
        self._bond_dim = bond_dim
        sites = [part.site for part in liouvillian]
        tops = [top for site in sites for top in site.tops]
        self._is_small = MOST_QUANTA not in tops and prod(top + 1 for top in tops) <= MOST_ENTRIES
        self._strides = [max(part.most_raised, 1) for part in liouvillian]  # as for a term in b†²
        self._least_quanta = [
            sum(site.tops) if self._is_small else min(max(count, stride), sum(site.tops))
            for site, count, stride in zip(sites, least_quanta, self._strides, strict=True)
        ]
        self.quanta = list(map(max, quanta, self._least_quanta))
        self.cores = [
            arithmetic.padded(core, part.site.size(count))
            for core, part, count in zip(cores, liouvillian, self.quanta, strict=True)
        ]
        sizes = [core.shape[1] for core in self.cores]
        self.is_exact = self._is_small and all(
            min(prod(sizes[:i]), prod(sizes[i:])) <= bond_dim for i in range(len(sizes))
        )
        self.tail = 0.0
        self.stiffness = 0.0
        self.overflows = False
        self._tails = [0.0] * len(cores)
        self._entries = cache(lambda i, count: liouvillian[i].entries(count))
        self._couplings: dict[tuple[int, int, bool], Coupling] = {}
        self._amplitudes: Array | None = None
        self._rng = np.random.default_rng(0)
        # On each bond, these are for the side that does not hold the core with the weight.
        self._environments = [np.zeros((1, 1, 1), self._dtype)] * (len(cores) + 1)
        self._traces = [np.ones(1, self._dtype)] * (len(cores) + 1)

    @property
    def accuracy(self) -> float:
        """The error allowed to a step at each site. It stays below the `tail`, which it feeds."""
        return max(self._threshold, _TAIL_SHARE * self.tail)

    def stepped(self, time: float, amplitudes: Array) -> Self:
        """Return the sweeper after a sweep there and one back, each with a row of `amplitudes`.

        Raises:
            DivergenceError: If the numbers overflow.
        """
        new = self._copy()
        new.stiffness = 0.0
        for is_back, values in zip((False, True), amplitudes, strict=True):
            if new._amplitudes is None or not np.array_equal(values, new._amplitudes):
                new._amplitudes = values
                new._couplings = {}
                for i in new._order(not is_back)[:-1]:
                    new._pass(i, _facing(new.cores[i], not is_back), not is_back)
            new._sweep(time / 2, is_back)
        return new

    def _copy(self) -> Self:
        new = copy(self)
        new.cores = [*self.cores]
        new.quanta = [*self.quanta]
        new._tails = [*self._tails]
        new._environments = [*self._environments]
        new._traces = [*self._traces]
        return new

    def _order(self, is_back: bool) -> range:
        return range(len(self.cores))[:: -1 if is_back else 1]

    def _sweep(self, time: float, is_back: bool) -> None:
        order = self._order(is_back)
        rooms = [*accumulate((self.cores[i].shape[1] for i in order[:0:-1]), mul, initial=1)]
        core = _facing(self.cores[order[0]], is_back)
        for i, room in zip(order, reversed(rooms), strict=True):
            blocks = self._environments[i + (not is_back)]
            ahead = _matrix(np.ascontiguousarray(blocks.swapaxes(1, 2)))
            core = self._evolved(i, core, ahead, time, is_back)
            if i == order[-1]:
                self.cores[i] = _facing(core, is_back)
                break
            basis = self._basis(i, core, room, is_back)
            self.cores[i] = _facing(basis, is_back)
            behind = self._pass(i, basis, is_back)
            bond = (_matrix(basis).conj().T @ _matrix(core))[:, None]
            if time:
                bond = self._taken_back(bond, behind, ahead, time)
            core = _facing(self.cores[i + order.step], is_back)
            core = (bond[:, 0] @ core.reshape(len(core), -1)).reshape(len(bond), *core.shape[1:])
        self.tail = max(self._tails)

    def _advanced(
        self, i: int, core: Array, ahead: Array, time: float, is_back: bool, faintest: float
    ) -> Array:
        """Return `core` after `time`, accurately even in levels with the weight `faintest`."""
        behind = self._environments[i + is_back]
        coupling = self._coupling(i, is_back)
        return self._exponential(core, behind, coupling, ahead, time, faintest)[0]

    def _taken_back(self, bond: Array, behind: Array, ahead: Array, time: float) -> Array:
        """Return the matrix on a `bond` as it was `time` ago, for the next core to advance."""
        passing = _passing(len(behind) + 1, self._dtype)
        bond, rate = self._exponential(bond, behind, passing, ahead, -time)
        self.stiffness = max(self.stiffness, rate)
        return bond

    def _coupling(self, i: int, is_back: bool) -> Coupling:
        if (key := (i, self.quanta[i], is_back)) not in self._couplings:
            entries = self._entries(i, self.quanta[i])
            shape = self._liouvillian[i].weights.shape
            sides = [entries.before, shape[2] - 1 - entries.after][:: -1 if is_back else 1]
            assert self._amplitudes is not None
            self._couplings[key] = Coupling(
                np.column_stack([*sides, entries.rows, entries.columns]),
                (entries.values * self._amplitudes[entries.amplitudes]).astype(self._dtype),
                shape[0 if is_back else 2],
            )
        return self._couplings[key]

    def _exponential(
        self,
        core: Array,
        behind: Array,
        coupling: Coupling,
        ahead: Array,
        time: float,
        faintest: float = 1,
    ) -> tuple[Array, float]:
        vectors = kernels.MOST_VECTORS + 4 * coupling.channels
        job = f"an MPS of bond dimension {len(core)}"
        require_memory(vectors * core.nbytes, job, arithmetic.SMALLER)
        accuracy = min(self.accuracy, _ROUGHEST_ACCURACY)
        tol = max(min(_EXPONENTIAL_ERROR, faintest) * accuracy, _NOISE)
        left = behind.reshape(-1, len(core))
        core, rate = kernels.evolve(core, left, coupling.places, coupling.values, ahead, time, tol)
        if rate == np.inf:
            raise DivergenceError
        return core, rate

    def _evolved(self, i: int, core: Array, ahead: Array, time: float, is_back: bool) -> Array:
        """Return the core after `time`, with as many quanta as it then needs."""
        site = self._liouvillian[i].site
        while time:
            # Levels are judged without their discount, which would hide a strongly displaced mode.
            # The exponential must be as exact, or its own error would pass for weight up there.
            count = self.quanta[i]
            stride = self._strides[i]
            faintest = site.discount**-count if site.grows else 1
            evolved = self._advanced(i, core, ahead, time, is_back, faintest)
            if not site.grows:
                return evolved
            edges = (site.size(max(count - depth, 0)) for depth in (stride, stride + 1))
            norm = _norm(evolved) or 1
            top, top_two = (_norm(evolved[:, edge:]) / norm for edge in edges)
            is_occupied = top > max(_OVERFLOW * faintest, _NOISE / _OVERFLOW)
            self.overflows |= count >= MOST_QUANTA and is_occupied
            scale = max(self.accuracy * faintest, _NOISE)
            is_idle = top < _EMPTY_SHELL * scale and top_two < _FULL_SHELL * scale / 2
            if is_idle and count > self._least_quanta[i]:
                self.quanta[i] -= 1
                return arithmetic.padded(evolved, site.size(count - 1))
            if top <= _FULL_SHELL * scale or count == sum(site.tops):
                return evolved
            self.quanta[i] = min(count + stride, sum(site.tops))
            core = arithmetic.padded(core, site.size(self.quanta[i]))
        return core

    def _acted(self, i: int, core: Array, is_back: bool) -> Array:
        """Return each channel's operator behind the next bond, but the identity, times `core`."""
        places, values, channels = self._coupling(i, is_back)
        height, size, width = core.shape
        crossing = np.empty((height, size, channels - 1, width), core.dtype)
        done = np.empty_like(core)
        left = self._environments[i + is_back].reshape(-1, height)
        kernels.act_from_left(core, left, places, values, crossing, done)
        crossing[:, :, -1] = done  # in place of the identity, which shifts the channels by one
        return crossing.reshape(height * size, channels - 1, width)

    def _directions(self, i: int, core: Array, is_back: bool) -> Array:
        """Return where `core` is heading, by row, channel and column. Its bond grows there."""
        return self._acted(i, core, is_back)

    def _trace(self, i: int, is_back: bool) -> Array:
        site = self._liouvillian[i].site
        return (self._traces[i + is_back][:, None] * site.trace(self.quanta[i])).ravel()

    def _pass(self, i: int, basis: Array, is_back: bool) -> Array:
        """Carry 𝓛 and the trace across a site, and return the new environment."""
        acted = self._acted(i, basis, is_back)
        width = basis.shape[2]
        columns = _matrix(basis)
        blocks = (columns.conj().T @ acted.reshape(len(acted), -1)).reshape(width, -1, width)
        # `_acted` counts the channels from the side ahead, and the environment from behind.
        order = (np.arange(blocks.shape[1])[::-1] - 1) % blocks.shape[1]
        environment = np.ascontiguousarray(blocks.swapaxes(0, 1)[order])
        trace = self._trace(i, is_back) @ columns
        self._traces[i + (not is_back)] = trace / (_norm(trace) or 1)
        self._environments[i + (not is_back)] = environment
        return environment

    def _basis(self, i: int, core: Array, room: int, is_back: bool) -> Array:
        """Return the basis of the bond ahead of `core`, beyond which there are `room` states."""
        matrix = _matrix(core)
        bond = i - is_back
        self._tails[bond] = 0.0
        norm = _norm(matrix)
        fewest = max(LEAST_BOND_DIM, room * self._is_small)
        if len(matrix) <= min(fewest, self._bond_dim):
            return np.eye(len(matrix), dtype=core.dtype).reshape(*core.shape[:2], -1)
        if (
            room <= core.shape[2] <= self._bond_dim
        ):  # all that lies ahead is known, so nothing is lost
            return np.ascontiguousarray(_orthonormal(matrix)).reshape(*core.shape[:2], -1)
        # The second vector keeps all that is seen when the sites ahead are traced out.
        kept = [self._trace(i, is_back).conj(), matrix @ self._traces[i + (not is_back)]]
        kept = kept if self._bond_dim > 2 * len(kept) else []
        count = len(kept)
        basis = _orthonormal(np.column_stack([*kept, matrix]))
        vectors, weights, _ = arithmetic.svd(basis[:, count:].conj().T @ matrix)
        least = max(self._threshold, _UNSATURATED * self.tail) * norm
        needed = count + int(np.count_nonzero(weights > least))
        roomy = max(needed + _SPARE + needed // _USED_PER_SPARE, fewest)
        wanted = int(min(roomy, self._bond_dim, len(matrix)))
        if needed >= wanted and wanted < len(matrix):
            self._tails[bond] = weights[wanted - count - 1] / norm
        others = vectors[:, : min(wanted, core.shape[2] + count // 2) - count]
        basis = np.hstack([basis[:, :count], basis[:, count:] @ others])
        if wanted > basis.shape[1]:
            acted = self._directions(i, core, is_back)
            sizes = np.linalg.norm(acted, axis=(0, 2))[:, None, None]
            mixing = self._rng.normal(size=(*acted.shape[1:], wanted - basis.shape[1]))
            spare = np.tensordot(acted, mixing / np.where(sizes > 0, sizes, 1), 2)
            basis = _orthonormal(np.hstack([basis, spare]))
        return np.ascontiguousarray(basis).reshape(*core.shape[:2], -1)


def _facing(core: Array, is_back: bool) -> Array:
    """Return `core` with the bond that the sweep comes from first, or turn it back."""
    return np.ascontiguousarray(core.T if is_back else core)


def _matrix(core: Array) -> Array:
    return core.reshape(-1, core.shape[2])


def _norm(array: Array) -> float:
    return sqrt(np.vdot(array, array).real)


def _orthonormal(matrix: Array) -> Array:
    """Return the Q of a QR decomposition. The libraries' wrappers slow a run by up to 30%."""
    factor, expand = _householder(matrix.dtype)
    work = _LAPACK_BLOCK * matrix.shape[1]
    packed, scalars, _, _ = factor(matrix, work)
    return np.asarray(expand(packed[:, : min(matrix.shape)], scalars, work)[0])


@cache
def _householder(dtype: np.dtype[np.generic]) -> Any:
    return scipy.linalg.get_lapack_funcs(("geqrf", "orgqr"), dtype=dtype)


@cache
def _passing(channels: int, dtype: np.dtype[np.generic]) -> Coupling:
    """Return the coupling of a bond, where every channel just goes on."""
    own = np.arange(channels)
    zeros = np.zeros(channels, int)
    return Coupling(
        np.column_stack([own, own[::-1], zeros, zeros]), np.ones(channels, dtype), channels
    )
