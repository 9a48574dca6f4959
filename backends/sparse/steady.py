"""Steady states and spectra under one truncation, from linear solves."""

from collections.abc import Sequence

import numpy as np

from dqme._support.jit import Array
from dqme._support.ranks import ALONE, Ranks
from dqme.algebra import Equation, Superoperator
from dqme.backends.common.backend import NOT_UNIQUE, LaplaceTransform, ResolventProblem, Stationary
from dqme.backends.sparse.evolution import SparseEvolution
from dqme.backends.sparse.stationary.null_space import (
    is_steady,
    is_unique,
    limit_of,
    unique_solution,
)
from dqme.backends.sparse.stationary.resolvent import DEFAULT_EFFORT, Effort, Resolvent
from dqme.backends.sparse.stationary.response import response
from dqme.backends.sparse.stationary.transient import Transient, transient
from dqme.backends.sparse.stationary.unknowns import Hierarchy, Unknowns, refusing_memory_errors
from dqme.compile.fock import FockBasis, HierarchyState
from dqme.compile.local.space import SystemSpace

_ROUND_OFF = 1e-13  # of a state, however well the linear system is conditioned
# From so many unknowns and shifts on, a run in time saves more solves than it costs.
_FEWEST_UNKNOWNS = 300
_FEWEST_SHIFTS = 4


def stationary(
    equation: Equation,
    basis: FockBasis,
    observables: Sequence[Superoperator],
    start: HierarchyState | None,
    ranks: Ranks = ALONE,
    is_known_unique: bool = False,
    effort: Effort = DEFAULT_EFFORT,
) -> Stationary:
    """Return the steady state that `start` leads to, or without one the only steady state.

    Raises:
        ValueError: If there are several, and no `start`.
        TooLargeError: If the solver does not fit the memory.
    """
    dimension = SystemSpace(equation.system_modes).dimension
    seed = start or HierarchyState.from_matrix(equation, basis, np.eye(dimension))
    with refusing_memory_errors(basis):
        hierarchy = Hierarchy(equation, seed, ranks)
        unknowns = Unknowns(hierarchy, hierarchy.seed.indices)
        if not abs(seed.auxiliary().trace()):
            raise ValueError("`rho0` must be a density matrix, but has no populations")
        needs_check = start is None and not is_known_unique
        if needs_check and _has_steady_coherence(hierarchy, unknowns, effort):
            raise ValueError(NOT_UNIQUE)
        resolvent = Resolvent(unknowns, effort=effort)
        if needs_check and not is_unique(resolvent):
            raise ValueError(NOT_UNIQUE)
        if start is None:
            vector, error = unique_solution(resolvent)
        else:
            vector, error = limit_of(resolvent, unknowns.vector(hierarchy.seed))
    state = unknowns.state(vector)
    round_off = ranks.bcast(float(abs(error[unknowns.vacuum]).max(initial=0)))
    weights = [unknowns.weights(observable) for observable in observables]
    # A current is read from the first tier, whose error the reduced state need not show.
    own_errors = ranks.total(np.array([abs(w) @ abs(error) for w in weights], dtype=float))
    ranges = np.array([ranks.norm(w) for w in weights])
    return Stationary(
        state=state,
        values=ranks.total(np.array([w @ vector for w in weights])),
        noise=np.maximum(own_errors, (_ROUND_OFF + round_off) * ranges),
        round_off=round_off,
        repels=resolvent.growth > _ROUND_OFF * resolvent.rate,
        unknowns=unknowns.count,
        reduced=state.auxiliary(),
        reduced_noise=_ROUND_OFF + round_off,
        is_complete=basis.is_complete,
        is_unique=start is None,
    )


def _has_steady_coherence(hierarchy: Hierarchy, unknowns: Unknowns, effort: Effort) -> bool:
    """Return whether a coherence that the populations never feed is steady, like σx in σx ρ σx."""
    parity = hierarchy.tables.space.parity
    is_unfed = np.triu(np.equal.outer(parity, parity)) & (hierarchy.ranks.rank == 0)
    is_unfed.flat[unknowns.indices[unknowns.vacuum]] = False
    if not hierarchy.ranks.bcast(is_unfed.any()):
        return False
    coherences = Unknowns(hierarchy, np.flatnonzero(is_unfed))
    return not is_unique(Resolvent(coherences, effort=effort))


def transform(problem: ResolventProblem) -> LaplaceTransform:
    """Return the solution of `problem`, from a short run and linear solves at a few shifts.

    Raises:
        TooLargeError: If the solver does not fit the memory.
    """
    equation = problem.equation
    seed = problem.seed
    origin = problem.origin
    assert isinstance(seed, HierarchyState) and isinstance(origin, HierarchyState)
    shifts = problem.shifts
    rtol = problem.rtol
    is_complete = seed.basis.is_complete
    if not seed.values.any():
        zeros = np.zeros(len(shifts))
        return LaplaceTransform(zeros.astype(complex), zeros, 0.0, 0, is_complete)
    starts = seed.indices
    if problem.keeps_trace and seed.auxiliary().trace():
        # The mean also covers sectors that `seed` lacks.
        starts = np.union1d(starts, origin.indices)
    with refusing_memory_errors(seed.basis):
        unknowns = Unknowns(Hierarchy(equation, seed, ALONE), starts)
        resolvent = Resolvent(unknowns, problem.keeps_trace)
        weights = unknowns.weights(problem.observable)
        source = unknowns.vector(seed)
        size = float(np.linalg.norm(source))
        source = _without_mean(resolvent, source, unknowns.vector(origin))
        early = Transient(np.zeros(len(shifts)), 0.0, source)
        if len(source) >= _FEWEST_UNKNOWNS and len(shifts) >= _FEWEST_SHIFTS and source.any():
            evolution = SparseEvolution(equation, unknowns.state(source), [problem.observable], [])
            fastest = abs(resolvent.matrix.local).sum(axis=1).max()
            early = transient(evolution, unknowns.vector, shifts, fastest, rtol / 4)
        phases = np.exp(shifts * early.time)
        share_left = np.linalg.norm(early.rest) * abs(phases).max() / size
        late = np.zeros(len(shifts))
        residuals = np.ones(len(shifts))
        if share_left > rtol / 2:
            late, residuals = response(resolvent, weights, -early.rest, shifts, rtol / share_left)
    values = early.values + phases * late
    residuals = share_left * residuals
    scale = abs(values).max() + np.linalg.norm(weights) * size / resolvent.rate
    noise = max(rtol, residuals.max()) * scale
    return LaplaceTransform(values, residuals, float(noise), len(source), is_complete)


def _without_mean(resolvent: Resolvent, source: Array, origin: Array) -> Array:
    """Return `source`, less its trace times the steady state that `origin` leads to."""
    populations = resolvent.populations
    if not (trace := source[populations].sum()):
        return source
    if not (origin_trace := origin[populations].sum()):
        steady, _ = unique_solution(resolvent)
    elif not is_steady(resolvent, steady := origin / origin_trace):
        steady, _ = limit_of(resolvent, origin)
    traceless = source - trace * steady
    traceless[populations[0]] -= traceless[populations].sum()  # what round-off has left
    return np.asarray(traceless)


class PseudoInverse:
    """The Drazin inverse of 𝓛, on all that the `steady` state of `equation` can reach.

    It keeps its preconditioner from call to call. There must be no other steady state in reach.
    """

    def __init__(self, equation: Equation, steady: HierarchyState, rtol: float) -> None:
        with refusing_memory_errors(steady.basis):
            self._unknowns = Unknowns(Hierarchy(equation, steady, ALONE), steady.indices)
            self._resolvent = Resolvent(self._unknowns)
        self._steady = self._unknowns.vector(steady)
        self._basis = steady.basis
        self._rtol = rtol

    def __call__(self, sources: Sequence[HierarchyState]) -> HierarchyState:
        """Return the traceless x with 𝓛x = −(s − tr(s) ρ̃), for the Hermitian sum s of `sources`."""
        source = np.sum([self._unknowns.vector(state) for state in sources], axis=0)
        source -= source[self._resolvent.populations].sum() * self._steady
        atol = self._rtol * float(np.linalg.norm(source))
        with refusing_memory_errors(self._basis):
            return self._unknowns.state(self._resolvent.solve(-source, atol=atol))
