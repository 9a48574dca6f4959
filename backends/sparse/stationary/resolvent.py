"""Linear systems (𝓛 + s)x = b, on the part of a hierarchy that one state can reach."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dqme._support.jit import Array
from dqme._support.memory import TooLargeError, require_memory
from dqme._support.progress import check_deadline
from dqme.backends.sparse.stationary.gmres import BYTES_PER_ITERATION, LinearMap, gmres
from dqme.backends.sparse.stationary.grouping import groupings
from dqme.backends.sparse.stationary.incomplete import (
    IncompleteLU,
    drop_tolerances,
)
from dqme.backends.sparse.stationary.preconditioner import ContinuedFraction, preconditioner_bytes
from dqme.backends.sparse.stationary.unknowns import ITERATIONS, Unknowns
from dqme.compile.fock.basis import SMALLER

_ROUND_OFF = 4 * float(np.finfo(float).eps)
_NUDGE = 1e-10  # of the system's fastest rate: keeps a preconditioner regular if A is singular
_GAIN = 1e-9  # the most that one round is asked to lower the residual by
_OVERSHOOT = 4  # a round aims this far below the target, so that one more is seldom needed
_SHORTFALL = 1e3  # a round that misses its aim by this factor calls for stronger means
_HARD = 8.0  # coupling over damping, from which many more iterations are likely
_MIXED_LU_SHARE = 0.01  # of the longest LU: where incomplete ones fail, a plain basis is cheaper
_HARD_BET = 4  # by which such coupling raises the first bet


class Effort(NamedTuple):
    """How the work is shared between GMRES and LU, which costs Σ n³ for tiers of n unknowns.

    Attributes:
        iterations: The iterations in a round of GMRES, at first.
        longest_round: The most iterations in a round.
        rounds: The most rounds.
        iteration_cost: What an iteration costs for each entry of the matrix, in the unit of LU.
        first_bet: An LU that costs fewer iterations than this is taken at once.
        longest_lu: The greatest cost of an LU. The default is about ten minutes.
    """

    iterations: int = ITERATIONS
    longest_round: int = 4 * ITERATIONS
    rounds: int = 100
    iteration_cost: float = 100
    first_bet: int = 50
    longest_lu: float = 2e12


DEFAULT_EFFORT = Effort()


class Resolvent:
    """Solves (A + s)x = b to round-off, or raises.

    A = 𝓛 − σ|e⟩⟨tr|, with e a population and σ the system's fastest rate. That moves the zero
    eigenvalue of the steady state to −σ, and changes nothing on traceless states.

    Args:
        unknowns: The space of x, with an equation that does not depend on the time.
        keeps_trace: Whether 𝓛 does. If not, A = 𝓛.
        effort: How to share the work.

    Attributes:
        matrix: A.
        rate: σ.
        populations: The unknowns that sum to the trace.
        growth: The mean real part of the eigenvalues of 𝓛. If it is positive, some mode grows.

    Raises:
        TooLargeError: If the iteration and its preconditioner would not fit the memory.
    """

    def __init__(
        self, unknowns: Unknowns, keeps_trace: bool = True, effort: Effort = DEFAULT_EFFORT
    ) -> None:
        self.unknowns = unknowns
        self._ranks = unknowns.ranks
        self.effort = effort
        self._iterations = min(effort.iterations, unknowns.count)
        self.populations = unknowns.populations if keeps_trace else unknowns.populations[:0]
        self.matrix = unknowns.matrix()
        needed = preconditioner_bytes(self.matrix, unknowns.ados)
        needed += self._round_bytes(self._iterations)
        require_memory(needed, f"solving for {unknowns.count:,} unknowns", SMALLER)

        self.rate = self._largest_entry(unknowns.vacuum) or self._largest_entry(slice(None)) or 1.0
        self.growth = self._ranks.total(self.matrix.local.diagonal().real.sum()) / unknowns.count
        first_row = np.repeat(self.populations[:1], len(self.populations))
        border = (np.full(len(first_row), self.rate), (first_row, self.populations))
        self.matrix.local -= scipy.sparse.csr_array(border, self.matrix.local.shape)
        self._magnitudes = abs(self.matrix)

        is_alone = self._ranks.size == 1  # or coarser groups would lie across the ranks
        self._groupings = groupings(unknowns.tables, unknowns.ados, coarser=is_alone)
        self._drop_tolerances = drop_tolerances(unknowns.tables) if is_alone else []
        self._preconditioner: ContinuedFraction | IncompleteLU | None = None
        self._prepared: tuple[complex, LinearMap] | None = None
        self._wasted = 0  # iterations in rounds that have fallen short
        is_hard = self._groupings[0].excess > _HARD
        self._coarsen(effort.first_bet * (_HARD_BET if is_hard else 1))

    def _largest_entry(self, rows: slice) -> float:
        parts = (self.matrix.local, self.matrix.remote)
        own = max(abs(part[rows].data).max(initial=0) for part in parts)
        return float(max(self._ranks.collect(own)))

    def _round_bytes(self, iterations: int) -> int:
        return BYTES_PER_ITERATION * iterations * len(self.unknowns.tiers)

    def source(self) -> Array:
        """Return the b for which Ax = b says that 𝓛x = 0 and tr x = 1."""
        source = np.zeros(len(self.unknowns.tiers), dtype=complex)
        source[self.populations[:1]] = -self.rate
        return source

    def round_off(self, x: Array, source: Array, shift: complex = 0) -> float:
        """Return the norm below which the residual of `x` is only round-off."""
        summands = self._magnitudes @ abs(x) + abs(shift * x) + abs(source)
        return _ROUND_OFF * self._ranks.norm(summands)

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

        def shifted(vector: Array) -> Array:
            return self.matrix @ vector + shift * vector if shift else self.matrix @ vector

        x = np.zeros_like(source) if guess is None else guess
        ranks = self._ranks
        previous = np.inf
        gain = 1.0
        for _ in range(self.effort.rounds):
            check_deadline()
            residual = source - shifted(x)
            error = ranks.norm(residual)
            target = max(atol, self.round_off(x, source, shift))
            if error <= target or suffices(x):
                return x
            is_stalled = not error < previous / 2
            if is_stalled or error > _SHORTFALL * gain * previous:
                self._wasted += self._iterations
                is_stronger = (
                    self._drop_less() or self._coarsen(self._wasted, is_stalled) or self._lengthen()
                )
                if is_stalled and not is_stronger:
                    break
            gain = max(_GAIN, target / error / _OVERSHOOT)
            previous = error
            x = x + gmres(shifted, self.inverse(shift), residual, gain, self._iterations, ranks)
        alone = "solve it without `comm`; " if ranks.size > 1 else ""
        raise RuntimeError(
            f"the linear solver does not converge on {self.unknowns.count:,} unknowns, as can "
            f"happen with strong coupling to a barely damped mode; {alone}lower `depth` or "
            "`n_max`, or follow the dynamics in time"
        )

    def _forget_preconditioner(self) -> None:
        self._preconditioner = None
        self._prepared = None
        self._wasted = 0

    def _drop_less(self) -> bool:
        """Turn to the next stronger incomplete LU, if there is one."""
        if len(self._drop_tolerances) < 2:
            return False
        del self._drop_tolerances[0]
        self._forget_preconditioner()
        return True

    def _coarsen(self, iterations: int, is_needed: bool = False) -> bool:
        """Turn to the coarsest grouping that costs fewer `iterations`, or the next if needed."""
        longest = self.effort.longest_lu * (_MIXED_LU_SHARE if self._drop_tolerances else 1)
        budget = min(iterations * self.effort.iteration_cost * self.matrix.local.nnz, longest)
        first = self._groupings[0]
        while len(self._groupings) > 1:
            coarser = self._groupings[1]
            if coarser.cost > (longest if is_needed else budget):
                break
            if not _fits(coarser.num_bytes + self._round_bytes(self._iterations)):
                break
            del self._groupings[0]
            self._drop_tolerances.clear()
            self._forget_preconditioner()
            is_needed = False
        return self._groupings[0] is not first

    def _lengthen(self) -> bool:
        """Double the iterations of a round, if that is allowed and fits the memory of all ranks."""
        longer = min(2 * self._iterations, self.effort.longest_round, self.unknowns.count)
        if longer <= self._iterations:
            return False
        if not all(self._ranks.collect(_fits(self._round_bytes(longer)))):
            return False
        self._iterations = longer
        return True

    def inverse(self, shift: complex) -> LinearMap:
        """Return an approximate inverse of A + `shift`."""
        if self._prepared is None or self._prepared[0] != shift:
            self._prepared = None  # frees the old one first
            self._preconditioner = self._preconditioner or self._new_preconditioner()
            self._prepared = shift, self._preconditioner.inverse(shift - _NUDGE * self.rate)
        return self._prepared[1]

    def _new_preconditioner(self) -> ContinuedFraction | IncompleteLU:
        if self._drop_tolerances:
            return IncompleteLU(self.matrix, self.unknowns.tiers, self._drop_tolerances[0])
        grouping = self._groupings[0]
        return ContinuedFraction(self.matrix, grouping.tiers, grouping.groups)


def _fits(num_bytes: float) -> bool:
    try:
        require_memory(num_bytes, "a stronger solver", SMALLER)
    except TooLargeError:
        return False
    return True
