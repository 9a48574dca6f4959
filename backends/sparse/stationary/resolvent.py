"""Linear systems (𝓛 + s)x = b, on the part of a hierarchy that one state can reach."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from dqme._support.jit import Array
from dqme._support.memory import available_memory
from dqme._support.progress import check_deadline
from dqme.backends.sparse.stationary.gmres import LinearMap, gmres
from dqme.backends.sparse.stationary.grouping import groupings
from dqme.backends.sparse.stationary.preconditioner import ContinuedFraction
from dqme.backends.sparse.stationary.unknowns import Unknowns

_ROUND_OFF = 4 * float(np.finfo(float).eps)
_NUDGE = 1e-10  # of the system's fastest rate: keeps a preconditioner regular if A is singular
_ITERATIONS = 60  # in one round, which holds two vectors for each
_GAIN = 1e-9  # the most that one round is asked to lower the residual by
_SHORTFALL = 1e3  # a round that misses its aim by this factor calls for stronger means
_ROUNDS = 100
_LONGEST_ROUND = 240
# LU costs about Σ n_l³ for levels of n_l unknowns. In that unit:
_ITERATION_COST = 100  # for each entry of the matrix
_LONGEST_LU = 2e12  # about ten minutes
_FIRST_BET = 50  # iterations: an LU that costs fewer is taken at once
_HARD = 8.0  # coupling over damping, from which many more iterations are likely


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
        self.unknowns = unknowns
        self._ranks = unknowns.ranks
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

        # Groups would lie across the ranks.
        self._groupings = groupings(unknowns.tables, unknowns.nodes, coarser=self._ranks.size == 1)
        self._fraction: ContinuedFraction | None = None
        self._prepared: tuple[complex, LinearMap] | None = None
        self._iterations = min(_ITERATIONS, unknowns.count)
        self._wasted = 0  # iterations in rounds that have fallen short
        self._coarsen(_FIRST_BET * (4 if self._groupings[0].excess > _HARD else 1))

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

        x = np.zeros_like(source) if guess is None else guess
        ranks = self._ranks
        previous = np.inf
        gain = 1.0
        for _ in range(_ROUNDS):
            check_deadline()
            residual = source - product(x)
            error = ranks.norm(residual)
            summands = self._magnitudes @ abs(x) + abs(shift * x) + abs(source)
            target = max(atol, _ROUND_OFF * ranks.norm(summands))
            if error <= target or suffices(x):
                return x
            is_stalled = not error < previous / 2
            if is_stalled or error > _SHORTFALL * gain * previous:
                self._wasted += self._iterations
                if not (self._coarsen(self._wasted, is_stalled) or self._lengthen()) and is_stalled:
                    break
            gain = max(_GAIN, target / error / 4)
            previous = error
            x = x + gmres(product, self.inverse(shift), residual, gain, self._iterations, ranks)
        alone = "solve it without `comm`; " if ranks.size > 1 else ""
        raise RuntimeError(
            f"the linear solver does not converge on {self.unknowns.count:,} unknowns, as can "
            f"happen with strong coupling to a barely damped mode; {alone}lower `depth` or "
            "`n_max`, or follow the dynamics in time"
        )

    def _coarsen(self, iterations: int, is_needed: bool = False) -> bool:
        """Turn to the coarsest grouping that costs fewer `iterations`, or the next if needed."""
        budget = iterations * _ITERATION_COST * self.matrix.local.nnz
        first = self._groupings[0]
        while len(self._groupings) > 1:
            coarser = self._groupings[1]
            if coarser.cost > (_LONGEST_LU if is_needed else min(budget, _LONGEST_LU)):
                break
            if coarser.num_bytes > 2**24 and coarser.num_bytes > available_memory():
                break
            del self._groupings[0]
            self._fraction = None
            self._prepared = None
            self._wasted = 0
            is_needed = False
        return self._groupings[0] is not first

    def _lengthen(self) -> bool:
        """Double the iterations of a round, if that is allowed and fits the memory of all ranks."""
        longer = min(2 * self._iterations, _LONGEST_ROUND, self.unknowns.count)
        fits = 32 * longer * len(self.unknowns.levels) < available_memory()
        if is_longer := longer > self._iterations and all(self._ranks.collect(fits)):
            self._iterations = longer
        return is_longer

    def inverse(self, shift: complex) -> LinearMap:
        """Return an approximate inverse of A + `shift`."""
        if self._prepared is None or self._prepared[0] != shift:
            # Frees the old one.
            self._prepared = None
            (groups, levels, *_) = self._groupings[0]
            self._fraction = self._fraction or ContinuedFraction(self.matrix, levels, groups)
            self._prepared = shift, self._fraction.inverse(shift - _NUDGE * self.rate)
        return self._prepared[1]
