"""Linear systems (𝓛 + s)x = b, on the part of a hierarchy that one state can reach."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from dqme._support.jit import Array
from dqme._support.memory import available_memory, require_memory
from dqme.algebra import Equation, Superoperator
from dqme.backends.sparse.operator.generator import Generator
from dqme.backends.sparse.stationary.gmres import gmres
from dqme.backends.sparse.stationary.preconditioner import ContinuedFraction, Inverse, factorised
from dqme.compile.fock import HierarchyState, readout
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
    eigenvalue of the steady state to −σ, and changes nothing on traceless states. The unknowns are
    sorted by level, and balanced as in `Generator`.

    Args:
        equation: The equation, which must not depend on the time.
        seed: A state, whose reach is the space of the unknowns.
        keeps_trace: Whether 𝓛 does. If not, A = 𝓛.

    Attributes:
        matrix: A.
        rate: σ.
        populations: The unknowns that sum to the trace.
        vacuum: The unknowns of the reduced state.
        growth: The mean real part of the eigenvalues of 𝓛. If it is positive, some mode grows.
    """

    def __init__(self, equation: Equation, seed: HierarchyState, keeps_trace: bool = True) -> None:
        self._generator = generator = Generator(equation, seed.basis, [seed])
        indices, d = generator.indices(), generator.tables.space.dimension
        require_memory(
            32 * _ITERATIONS * len(indices), f"solving for {len(indices):,} unknowns", SMALLER
        )
        levels = seed.basis.levels[indices // d**2]
        order = np.argsort(levels, kind="stable")
        self.indices, self._scales = indices[order], generator.scale(indices[order])
        self._nodes = self.indices // d**2
        self._starts = np.append(np.unique(levels[order], return_index=True)[1], len(indices))
        self.vacuum = slice(np.count_nonzero(levels == 0))
        diagonal = np.flatnonzero(self.indices[self.vacuum] % (d + 1) == 0)
        self.populations = diagonal if keeps_trace else diagonal[:0]

        matrix = generator.tables.matrix(indices)[order][:, order]
        scales = scipy.sparse.diags_array(self._scales), scipy.sparse.diags_array(1 / self._scales)
        matrix = scales[1] @ matrix @ scales[0]
        rates = (abs(part.data).max(initial=0) for part in (matrix[self.vacuum], matrix))
        self.rate = float(next(filter(None, rates), 1.0))
        self.growth = float(matrix.diagonal().real.mean())
        first = np.repeat(self.populations[:1], len(self.populations))
        border = (np.full(len(first), self.rate), (first, self.populations))
        self.matrix = (matrix - scipy.sparse.csr_array(border, matrix.shape)).tocsr()
        self._magnitudes = abs(self.matrix)

        sizes = np.diff(self._starts).astype(float)
        self._lu_cost, self._lu_bytes = (sizes**3).sum(), 50 * (sizes**2).sum()
        self._is_direct = self._lu_cost < _ITERATION_COST * 50 * self.matrix.nnz
        self._prepared: tuple[complex, Any, Inverse] | None = None

    def vector(self, state: HierarchyState) -> Array:
        """Return the unknowns of `state`."""
        return np.asarray(state.at(self.indices) / self._scales)

    def state(self, vector: Array) -> HierarchyState:
        """Return the state whose unknowns are `vector`, made exactly Hermitian if the seed is."""
        generator, order = self._generator, np.argsort(self.indices)
        entries = self.indices[order], (vector * self._scales)[order]
        state = HierarchyState(generator.equation, generator.tables.basis, *entries)
        return generator.state(generator.vector(state))

    def weights(self, superoperator: Superoperator) -> Array:
        """Return the w for which w·x = tr_S ⟨0|Sρ̃|0⟩."""
        tables, order = self._generator.tables, np.argsort(self.indices)
        _, _, indices, values = readout.expectation(superoperator, tables.space, tables.basis)
        places = order[np.searchsorted(self.indices, indices, sorter=order) % len(order)]
        weights = np.zeros(len(order), dtype=complex)
        np.add.at(weights, places, np.where(self.indices[places] == indices, values, 0))
        return np.asarray(weights * self._scales)

    def source(self) -> Array:
        """Return the b for which Ax = b says that 𝓛x = 0 and tr x = 1."""
        source = np.zeros(len(self.indices), dtype=complex)
        source[self.populations[0]] = -self.rate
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
        x = np.zeros_like(source) if guess is None else guess
        matrix, inverse = self._prepare(shift)
        previous = np.inf
        for rounds in range(_ROUNDS):
            residual = source - matrix @ x
            error = np.linalg.norm(residual)
            summands = self._magnitudes @ abs(x) + abs(shift * x) + abs(source)
            target = max(atol, _ROUND_OFF * float(np.linalg.norm(summands)))
            if error <= target or suffices(x):
                return x
            is_stalled = not error < previous / 2
            spent = _ITERATION_COST * _ITERATIONS * (rounds - 1) * matrix.nnz
            if (is_stalled or spent > self._lu_cost) and self._turn_direct():
                matrix, inverse = self._prepare(shift)
            elif is_stalled:
                break
            gain = max(_GAIN, float(target / error) / 4)
            x = x + gmres(matrix, inverse, residual, gain, _ITERATIONS)
            previous = float(error)
        raise RuntimeError(
            f"the linear solver does not converge on {len(x):,} unknowns, as can happen with "
            f"strong coupling to a barely damped mode: {SMALLER}, or follow the dynamics in time"
        )

    def _turn_direct(self) -> bool:
        """Switch to LU for good, if that is new and affordable."""
        if self._is_direct or self._lu_cost > _LONGEST_LU or self._lu_bytes > available_memory():
            return False
        self._is_direct, self._prepared = True, None
        return True

    def _prepare(self, shift: complex) -> tuple[Any, Inverse]:
        """Return A + `shift`, and an approximate inverse of it, up to a factor."""
        if self._prepared is None or self._prepared[0] != shift:
            self._prepared = None  # frees the old one first
            identity = scipy.sparse.eye_array(len(self.indices), format="csr")
            matrix = self.matrix + shift * identity
            nudged = matrix / self.rate - _NUDGE * identity
            if self._is_direct:
                self._prepared = shift, matrix, factorised(nudged)
            else:
                self._prepared = shift, matrix, ContinuedFraction(nudged, self._starts, self._nodes)
        return self._prepared[1:]
