"""Linear systems (𝓛 + s)x = b, on the part of a hierarchy that one state can reach."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from dqme._support.jit import Array
from dqme._support.memory import available_memory, require_memory
from dqme._support.progress import check_deadline
from dqme.backends.sparse.stationary.gmres import LinearMap, gmres
from dqme.backends.sparse.stationary.preconditioner import ContinuedFraction, factorised
from dqme.backends.sparse.stationary.unknowns import Unknowns
from dqme.compile.fock.basis import SMALLER

_ROUND_OFF = 4 * float(np.finfo(float).eps)
_NUDGE = 1e-10  # of the system's fastest rate: keeps a preconditioner regular if A is singular
_ITERATIONS = 60  # in one round, which holds two vectors for each
_GAIN = 1e-9  # the most that one round is asked to lower the residual by
_ROUNDS = 100
# LU costs about Σ n_l³ for levels of n_l unknowns. In that unit:
_ITERATION_COST = 100  # for each entry of the matrix
_LONGEST_LU = 2e12  # about ten minutes


class Resolvent:
    """Solves (A + s)x = b to round-off, or raises.

    A = 𝓛 − σ|e⟩⟨tr|, with e a population and σ the system's fastest rate. That moves the zero
    eigenvalue of the steady state to −σ, and changes nothing on traceless states.

    Args:
        unknowns: The space of x, with an equation that does not depend on the time.
        keeps_trace: Whether 𝓛 does. If not, A = 𝓛.

    Attributes:
        matrix: A.
        rate: σ.
        populations: The unknowns that sum to the trace.
        growth: The mean real part of the eigenvalues of 𝓛. If it is positive, some mode grows.
    """

    def __init__(self, unknowns: Unknowns, keeps_trace: bool = True) -> None:
        self.unknowns, self._ranks = unknowns, unknowns.ranks
        job = f"solving for {unknowns.count:,} unknowns"
        require_memory(32 * _ITERATIONS * len(unknowns.levels), job, SMALLER)
        self.populations = unknowns.populations[: None if keeps_trace else 0]
        self.matrix = matrix = unknowns.matrix()
        for rows in (unknowns.vacuum, slice(None)):
            largest = (abs(m[rows].data).max(initial=0) for m in (matrix.local, matrix.remote))
            if rate := max(self._ranks.collect(max(largest))):
                break
        self.rate = float(rate or 1)
        self.growth = self._ranks.total(matrix.local.diagonal().real.sum()) / unknowns.count
        first = np.repeat(self.populations[:1], len(self.populations))
        border = (np.full(len(first), self.rate), (first, self.populations))
        matrix.local -= scipy.sparse.csr_array(border, matrix.local.shape)
        self._magnitudes = abs(matrix)

        sizes = np.bincount(unknowns.levels).astype(float)
        self._lu_cost = (sizes**3).sum() if self._ranks.size == 1 else np.inf
        self._lu_bytes = 50 * (sizes**2).sum()
        self._is_direct = self._lu_cost < _ITERATION_COST * 50 * matrix.local.nnz
        self._prepared: tuple[complex, LinearMap] | None = None

    def source(self) -> Array:
        """Return the b for which Ax = b says that 𝓛x = 0 and tr x = 1."""
        source = np.zeros(len(self.unknowns.levels), dtype=complex)
        source[self.populations[:1]] = -self.rate
        return source

    def solve(
        self,
        source: Array,
        *,
        shift: complex = 0,
        guess: Array | None = None,
        atol: float = 0.0,
        suffices: Callable[[Array], bool] = lambda x: False,
    ) -> Array:
        """Refine `guess` until the residual is below `atol` or round-off, or x `suffices`.

        Raises:
            RuntimeError: If the iteration stalls and LU is out of reach.
        """

        def product(vector: Array) -> Array:
            return self.matrix @ vector + shift * vector if shift else self.matrix @ vector

        x, ranks, previous = np.zeros_like(source) if guess is None else guess, self._ranks, np.inf
        iterations = min(_ITERATIONS, self.unknowns.count)
        for rounds in range(_ROUNDS):
            check_deadline()
            residual = source - product(x)
            error = ranks.norm(residual)
            summands = self._magnitudes @ abs(x) + abs(shift * x) + abs(source)
            target = max(atol, _ROUND_OFF * ranks.norm(summands))
            if error <= target or suffices(x):
                return x
            is_stalled = not error < previous / 2
            spent = _ITERATION_COST * _ITERATIONS * (rounds - 1) * self.matrix.local.nnz
            if (is_stalled or spent > self._lu_cost) and not self._turn_direct() and is_stalled:
                break
            gain = max(_GAIN, target / error / 4)
            x = x + gmres(product, self.inverse(shift), residual, gain, iterations, ranks)
            previous = error
        alone = "use one rank, which can turn to LU, or " if ranks.size > 1 else ""
        raise RuntimeError(
            f"the linear solver does not converge on {self.unknowns.count:,} unknowns, as can "
            f"happen with strong coupling to a barely damped mode: {SMALLER}, or {alone}follow "
            "the dynamics in time"
        )

    def _turn_direct(self) -> bool:
        """Switch to LU for good, if that is new and affordable."""
        if self._is_direct or self._lu_cost > _LONGEST_LU or self._lu_bytes > available_memory():
            return False
        self._is_direct, self._prepared = True, None
        return True

    @cached_property
    def _fraction(self) -> ContinuedFraction:
        return ContinuedFraction(self.matrix, self.unknowns.levels, self.unknowns.nodes)

    def inverse(self, shift: complex) -> LinearMap:
        """Return an approximate inverse of A + `shift`."""
        if self._prepared is None or self._prepared[0] != shift:
            self._prepared, nudged = None, shift - _NUDGE * self.rate  # frees the old one first
            if self._is_direct:
                self._prepared = shift, factorised(self.matrix.local, nudged)
            else:
                self._prepared = shift, self._fraction.inverse(nudged)
        return self._prepared[1]
