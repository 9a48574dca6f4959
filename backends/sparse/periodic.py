"""The state that one period of a driven equation leaves unchanged.

With P the Floquet propagator, the states x, Px, P²x, … of a run span a Krylov space, in which
Arnoldi's method looks for the state of trace 1 with the least ‖(1 − P)x‖. Most of the hierarchy
decays within a period, so it takes about one period for each slow mode, however slow that is.
Every conserved quantity keeps its ratio to the trace all over that space, so the answer is the
periodic state that x leads to.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import check_deadline
from dqme.algebra import Equation
from dqme.backends.common.backend import NOT_UNIQUE, Stationary, SteadyProblem
from dqme.backends.sparse.operator.liouvillian import Liouvillian
from dqme.backends.sparse.propagation import propagate
from dqme.compile.fock import FockBasis, HierarchyState, readout
from dqme.compile.fock.basis import SMALLER
from dqme.compile.local.space import SystemSpace

_FIRST_RTOL = 1e-10  # of one period, which will do unless a mode takes very many to relax
_FINEST_RTOL = 1e-14  # about what round-off leaves of one period
_MOST_VECTORS = 100
_RESTARTS = 10
_DRIFT_SAFETY = 4  # other conserved quantities may drift this much more than the trace
_RESOLVED = 30  # times the error of a period: a mode that loses less in one counts as conserved


class _FixedPoint(NamedTuple):
    """A `vector` x, its `residual` ‖(1 − P)x‖ with the error of P, and the least loss `gap`.

    The gap is the smallest singular value of 1 − P on the traceless states that were met.
    """

    vector: Array
    residual: float
    gap: float

    @property
    def error(self) -> float:
        """The estimated norm of the error of `vector`."""
        return self.residual / self.gap


class _FloquetMap:
    """The Floquet propagator P, on the real coordinates of all that `seed` can reach.

    Attributes:
        liouvillian: The coordinates.
        seed: Those of the seed, scaled to trace 1.
        trace: The vector that takes the real part of the trace.
    """

    def __init__(self, seed: HierarchyState, period: float) -> None:
        trace = np.real_if_close(seed.auxiliary().trace())
        if not abs(trace):
            raise ValueError("`rho0` must be a density matrix, but has no populations")
        seed = replace(seed, values=seed.values / trace)
        self.liouvillian = Liouvillian(seed.equation, seed.basis, [seed])
        self.seed = self.liouvillian.vector(seed)
        identity = readout.expectation(seed.equation.resolve(1), seed.space, seed.basis)
        self.trace = self.liouvillian.weights([identity]).toarray()[0].real
        self._times = np.array([period])

    def __call__(self, vector: Array, rtol: float) -> Array:
        """Return the `vector` one period later."""
        check_deadline()
        no_readout = scipy.sparse.coo_array((1, len(vector)))
        waypoints = propagate(self.liouvillian, vector, self._times, no_readout, rtol=rtol)
        (last,) = deque(waypoints, maxlen=1)
        if last.time != self._times[0]:
            raise RuntimeError("the equation diverges within one period: raise the truncation")
        return np.array(last.vector)

    def reduced(self, vector: Array) -> Array:
        """Return the reduced state of a `vector`."""
        return self.liouvillian.state(vector).auxiliary()


def periodic_state(problem: SteadyProblem, basis: FockBasis) -> Stationary:
    """Return the periodic state at t = 0, on `basis`.

    Raises:
        ValueError: If the problem has no `start` and there are several.
        RuntimeError: If the solver does not converge.
    """
    equation = problem.equation
    assert problem.period is not None
    if isinstance(problem.start, HierarchyState):
        floquet = _FloquetMap(problem.start, problem.period)
        # Nothing but the finest steps can tell whether it has settled, or only moves slowly.
        found = _fixed_point(floquet, _FixedPoint(floquet.seed, np.inf, 1.0), _FINEST_RTOL)
        is_unique = False
    else:
        seeds = _mixed_and_generic(equation, basis)[: 1 if problem.is_unique else 2]
        maps = [_FloquetMap(seed, problem.period) for seed in seeds]
        floquet = maps[0]
        found, is_unique = _common_fixed_point(maps, problem.rtol)
    state = floquet.liouvillian.state(found.vector)
    values = np.zeros(len(problem.observables), dtype=complex)
    noise = np.zeros(len(values))
    for i, observable in enumerate(problem.observables):
        functional = readout.expectation(observable, state.space, basis)
        weights = floquet.liouvillian.weights([functional]).toarray()[0]
        values[i] = weights @ found.vector
        noise[i] = found.error * np.linalg.norm(weights)
    return Stationary(
        state=state,
        values=values,
        noise=noise,
        round_off=found.error if found.error > problem.rtol else 0.0,
        repels=False,
        unknowns=len(state.values),
        reduced=state.auxiliary(),
        reduced_noise=found.error,
        is_complete=basis.is_complete,
        is_unique=is_unique,
    )


def _mixed_and_generic(equation: Equation, basis: FockBasis) -> list[HierarchyState]:
    """Return the maximally mixed state of the system, and one that no symmetry singles out."""
    space = SystemSpace(equation.system_modes)
    ket = np.random.default_rng(0).normal(size=2 * space.dimension).view(complex)
    generic = np.outer(ket, ket.conj()) * np.equal.outer(space.parity, space.parity)
    matrices = [np.eye(space.dimension), generic]
    return [HierarchyState.from_matrix(equation, basis, matrix) for matrix in matrices]


def _common_fixed_point(maps: list[_FloquetMap], rtol: float) -> tuple[_FixedPoint, bool]:
    """Return the fixed point of the first of the `maps`, which the seeds of all must lead to.

    Also return whether the rougher periods have shown that, so that a later search can do without
    the other seeds. Alone, one seed might seem settled at that accuracy while it still moves.
    """
    points = [_FixedPoint(floquet.seed, np.inf, 1.0) for floquet in maps]
    for period_rtol in (_FIRST_RTOL, _FINEST_RTOL):
        points = [_fixed_point(*pair, period_rtol) for pair in zip(maps, points, strict=True)]
        gap = min(point.gap for point in points)
        points = [point._replace(gap=gap) for point in points]
        difference = maps[0].reduced(points[0].vector) - maps[-1].reduced(points[-1].vector)
        have_met = abs(difference).max() <= _RESOLVED * (points[0].error + points[-1].error)
        if have_met and points[0].error <= rtol:
            break
    if not have_met:
        raise ValueError(NOT_UNIQUE)
    return points[0], period_rtol == _FIRST_RTOL


def _fixed_point(floquet: _FloquetMap, guess: _FixedPoint, rtol: float) -> _FixedPoint:
    """Return the fixed point that `guess` leads to, with periods that each err by `rtol`."""
    for _ in range(_RESTARTS):
        found, is_converged = _arnoldi(floquet, guess.vector, rtol)
        guess = found._replace(gap=min(found.gap, guess.gap))
        if is_converged:
            return guess
    raise RuntimeError(
        f"no periodic state is found for {len(guess.vector):,} unknowns, as can happen if many "
        "modes are barely damped: follow the dynamics in time"
    )


def _arnoldi(floquet: _FloquetMap, start: Array, rtol: float) -> tuple[_FixedPoint, bool]:
    """Return the best state in the Krylov space of `start`, and whether none could be better."""
    size = len(start)
    require_memory(8 * (_MOST_VECTORS + 1) * size, f"solving for {size:,} unknowns", SMALLER)
    basis = np.empty((_MOST_VECTORS + 1, size))
    basis[0] = start / np.linalg.norm(start)
    loss = np.eye(_MOST_VECTORS + 1, _MOST_VECTORS)  # 1 − P in that basis
    period_error = rtol
    best = _FixedPoint(np.array([np.linalg.norm(start)]), np.inf, 1.0)
    is_converged = False
    for count in range(1, _MOST_VECTORS + 1):
        known = basis[:count]
        image = floquet(known[-1], rtol)
        drift = abs(floquet.trace @ (image - known[-1])) / np.linalg.norm(floquet.trace)
        period_error = max(period_error, rtol + _DRIFT_SAFETY * float(drift))
        for _ in range(2):  # one pass loses orthogonality
            overlaps = known @ image
            image -= overlaps @ known
            loss[:count, count - 1] -= overlaps
        rest = float(np.linalg.norm(image))
        loss[count, count - 1] = -rest
        candidate = _least_loss(loss[: count + 1, :count], known @ floquet.trace)
        # Round-off has brought in a second periodic state, which the start does not lead to.
        is_converged = candidate.gap < _RESOLVED * period_error
        if is_converged:
            break
        best = candidate
        is_converged = min(best.residual / np.linalg.norm(best.vector), rest) <= period_error
        if is_converged:
            break
        basis[count] = image / rest
    vector = best.vector @ basis[: len(best.vector)]
    residual = best.residual + period_error * float(np.linalg.norm(vector))
    return _FixedPoint(vector, residual, best.gap), is_converged


def _least_loss(loss: Array, traces: Array) -> _FixedPoint:
    """Return the y with the least ‖`loss` y‖, among those with `traces`·y = 1."""
    particular = traces / (traces @ traces)
    traceless = scipy.linalg.null_space(traces[None])
    weights, _, _, singular_values = np.linalg.lstsq(loss @ traceless, -loss @ particular)
    solution = particular + traceless @ weights
    residual = float(np.linalg.norm(loss @ solution))
    return _FixedPoint(solution, residual, float(singular_values.min(initial=1)))
