"""Linear systems (𝓛 + s)x = −b for an MPS x, by sweeps as in the DMRG.

Each core in turn is solved for in the bases of all the others (the alternating linear scheme of
Holtz, Rohwedder and Schneider, SIAM J. Sci. Comput. 34, A683). The bases follow the state just as
they do in time. Unlike a step in time, such a step is not limited by the fastest dissipaton.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import check_deadline
from dqme.backends.mps import arithmetic
from dqme.backends.mps.tdvp import kernels
from dqme.backends.mps.tdvp.sweeps import Coupling, DivergenceError, Sweeper

# The bases change with the next sweep, so one core needs no more than a rough solution.
_CORE_RTOL = 0.03
_CORE_ITERATIONS = 20
_CHECK_EVERY = 4  # iterations
_WORST_CONDITION = 1e4  # of eigenvectors that may serve in a preconditioner
_LARGEST_DIAGONALISED = 256
_EXHAUSTED = 1e-7  # of a new vector: a smaller rest would not be orthogonal after one pass

_Map = Callable[[Array], Array]


class LinearSystem(NamedTuple):
    """The equation (𝓛 + `shift`)x = −`source`.

    Attributes:
        rate: A typical rate of 𝓛.
        keeps_trace: Whether 𝓛 does. Its zero eigenvalue is then moved to −`rate`.
        source: An MPS, which is traceless if the trace is kept. Without one, x keeps its trace.
        shift: s.
    """

    rate: float
    keeps_trace: bool
    source: Sequence[Array] | None = None
    shift: complex = 0


class LinearSweeper(Sweeper):
    """A sweeper that moves each core towards the solution of `system`.

    In bases that cut something off, 𝓛 has spurious slow and growing modes. So the move is damped
    as by Levenberg and Marquardt: it spares the modes that are too slow for the `time` of a sweep.
    """

    system: LinearSystem
    _overlaps: list[Array]  # on each bond, those of the basis with the source

    def solving(self, system: LinearSystem) -> Self:
        """Return a sweeper with the same MPS, for `system`. Its source must not change later."""
        if not hasattr(self, "system"):
            self._overlaps = [np.ones((1, 1))] * (len(self.cores) + 1)
        new = self._copy()
        new.system = system
        return new

    def _copy(self) -> Self:
        new = super()._copy()
        new._overlaps = [*self._overlaps]
        return new

    def _source_behind(self, i: int, size: int, is_back: bool) -> Array:
        """Return a core of the source with `size` levels, in the basis of the bond behind it."""
        assert self.system.source is not None
        core = arithmetic.padded(self.system.source[i], size)
        return np.tensordot(self._overlaps[i + is_back], core.T if is_back else core, 1)

    def _source(self, i: int, size: int, is_back: bool) -> Array:
        """Return the source in the bases around a core."""
        ahead = self._overlaps[i + (not is_back)]
        return np.asarray(self._source_behind(i, size, is_back) @ ahead.T)

    def _pass(self, i: int, basis: Array, is_back: bool) -> Array:
        if self.system.source is not None:
            source = self._source_behind(i, basis.shape[1], is_back)
            self._overlaps[i + (not is_back)] = np.tensordot(basis.conj(), source, ([0, 1], [0, 1]))
        return super()._pass(i, basis, is_back)

    def _directions(self, i: int, core: Array, is_back: bool) -> Array:
        directions = super()._directions(i, core, is_back)
        if self.system.source is None:
            return directions
        source = self._source(i, core.shape[1], is_back)
        return np.concatenate([directions, source.reshape(len(directions), 1, -1)], axis=1)

    def _taken_back(self, bond: Array, behind: Array, ahead: Array, time: float) -> Array:
        return bond

    def _advanced(
        self, i: int, core: Array, ahead: Array, time: float, is_back: bool, faintest: float
    ) -> Array:
        check_deadline()
        system = self.system
        coupling = self._coupling(i, is_back)
        vectors = 2 * _CORE_ITERATIONS + 4 * coupling.channels
        job = f"an MPS of bond dimension {len(core)}"
        require_memory(vectors * core.nbytes, job, arithmetic.SMALLER)
        behind = self._environments[i + is_back]
        liouvillian = _product(core, behind, coupling, ahead)
        trace = np.outer(self._trace(i, is_back), self._traces[i + (not is_back)]).ravel()
        trace_rate = system.rate * system.keeps_trace / (np.vdot(trace, trace).real or 1)

        def bordered(x: Array) -> Array:
            return np.asarray(liouvillian(x) - trace_rate * (trace @ x) * trace.conj())

        vector = core.ravel()
        if system.source is None:
            residual = liouvillian(vector)
        else:
            source = self._source(i, core.shape[1], is_back).ravel()
            residual = bordered(vector) + system.shift * vector + source
        if not np.isfinite(residual).all():
            raise DivergenceError
        inverse = _preconditioner(core, behind, coupling, ahead, system.shift - system.rate)

        def shifted(x: Array) -> Array:
            return np.asarray(bordered(x) + system.shift * x)

        solution = vector + _damped_solution(shifted, inverse, -residual, 1 / time)
        if system.source is None:
            solution *= (trace @ vector) / (trace @ solution)
        return np.asarray(solution.reshape(core.shape))


def _damped_solution(matrix: _Map, inverse: _Map, source: Array, damping: float) -> Array:
    """Return the x with the least ‖Ax − b‖² + `damping`²‖x‖², in the Krylov space of GMRES."""
    size = np.linalg.norm(source)
    if not size:
        return source
    span = np.zeros((_CORE_ITERATIONS + 1, len(source)), source.dtype)
    directions = np.zeros((_CORE_ITERATIONS, len(source)), source.dtype)
    hessenberg = np.zeros((_CORE_ITERATIONS + 1, _CORE_ITERATIONS), source.dtype)
    span[0] = source / size
    for count in range(1, _CORE_ITERATIONS + 1):
        known = directions[: count - 1]
        _, direction = _orthogonalised(inverse(span[count - 1]), known)
        image = None
        if direction is not None:
            directions[count - 1] = direction
            column, image = _orthogonalised(matrix(direction), span[:count])
            hessenberg[: count + 1, count - 1] = column
        if image is None or count % _CHECK_EVERY == 0:
            small = hessenberg[: count + 1, :count]
            damped = np.vstack([small, damping * np.eye(count)])
            first = np.eye(len(damped))[0]
            weights = np.linalg.lstsq(damped, first)[0]
            if image is None or np.linalg.norm(small @ weights - first[: count + 1]) < _CORE_RTOL:
                break
        span[count] = image
    return np.asarray(size * weights @ directions[:count])


def _orthogonalised(vector: Array, rows: Array) -> tuple[Array, Array | None]:
    """Return the coordinates of `vector` along orthonormal `rows` and one more row, and that row.

    There is no such row if they span the vector already.
    """
    length = np.linalg.norm(vector)
    overlaps = (rows @ vector.conj()).conj()
    rest = vector - overlaps @ rows
    norm = np.linalg.norm(rest)
    return np.append(overlaps, norm), rest / norm if norm > _EXHAUSTED * length else None


def _product(core: Array, behind: Array, coupling: Coupling, ahead: Array) -> _Map:
    """Return the Liouvillian as it acts on flattened arrays like `core`."""
    height, size, width = core.shape
    left = behind.reshape(-1, height)
    crossing = np.empty((height, size, len(ahead) // width, width), core.dtype)

    def product(vector: Array) -> Array:
        done = np.empty(core.shape, core.dtype)
        given = np.ascontiguousarray(vector).reshape(core.shape)
        kernels.act_from_left(given, left, coupling.places, coupling.values, crossing, done)
        return np.asarray(done.ravel() + (crossing.reshape(height * size, -1) @ ahead).ravel())

    return product


def _preconditioner(
    core: Array, behind: Array, coupling: Coupling, ahead: Array, shift: complex
) -> _Map:
    """Return the inverse of `shift` plus those terms of the Liouvillian that cross neither bond.

    They form a Kronecker sum of three small matrices, which holds all the fast decay.
    """
    _, size, width = core.shape
    is_on_site = ~coupling.places[:, :2].any(axis=1)
    on_site = np.zeros((size, size), core.dtype)
    np.add.at(on_site, tuple(coupling.places[is_on_site, 2:].T), coupling.values[is_on_site])
    rates, bases, duals = zip(*map(_modes, (behind[-1], on_site, ahead[-width:].T)), strict=True)
    sums = np.add.outer(np.add.outer(rates[0], rates[1]), rates[2])
    # A part may grow where the whole does not.
    inverses = 1 / (np.minimum(sums.real, 0) + 1j * sums.imag + shift)

    def inverse(vector: Array) -> Array:
        amplitudes = inverses * _kronecker_product(duals, vector.reshape(core.shape))
        result = _kronecker_product(bases, amplitudes).ravel()
        return result if np.iscomplexobj(core) else result.real

    return inverse


def _modes(matrix: Array) -> tuple[Array, Array, Array]:
    """Return λ, V and V⁻¹ for which V diag(λ) V⁻¹ is `matrix`, or is at least near it."""
    if len(matrix) > _LARGEST_DIAGONALISED:
        identity = np.eye(len(matrix))
        return matrix.diagonal(), identity, identity
    values, vectors = np.linalg.eig(matrix)
    if np.linalg.cond(vectors, 1) < _WORST_CONDITION:
        return values, vectors, np.linalg.inv(vectors)
    triangle, unitary = scipy.linalg.schur(matrix, output="complex")
    return triangle.diagonal(), unitary, unitary.conj().T


def _kronecker_product(matrices: Sequence[Array], core: Array) -> Array:
    """Return `core` with one of the `matrices` applied to each of its three axes."""
    first, middle, last = matrices
    acted = (first @ core.reshape(len(core), -1)).reshape(-1, core.shape[2]) @ last.T
    return np.asarray(middle @ acted.reshape(core.shape))
