"""Steady states and spectra under one truncation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme._support.ranks import ALONE, Ranks
from dqme.algebra import Equation, Superoperator
from dqme.backends.common.backend import Stationary
from dqme.backends.sparse.evolution import SparseEvolution
from dqme.backends.sparse.stationary.resolvent import Resolvent
from dqme.backends.sparse.stationary.response import response
from dqme.backends.sparse.stationary.transient import Transient, transient
from dqme.backends.sparse.stationary.unknowns import Hierarchy, Unknowns
from dqme.compile.fock import FockBasis, HierarchyState
from dqme.compile.local.space import SystemSpace

__all__ = ["LaplaceValues", "Stationary", "stationary", "transform"]

_VANISHED = 1e-7  # a random start holds less of a second steady state once in 1e14 tries
_NOISE = 1e-13
# For which a run in time saves more than it costs.
_FEWEST_UNKNOWNS = 300
_FEWEST_SHIFTS = 4


class LaplaceValues(NamedTuple):
    """The `values` of a Laplace transform, their relative `residuals`, and their `noise`."""

    values: Array
    residuals: Array
    noise: float
    unknowns: int


def stationary(
    equation: Equation,
    basis: FockBasis,
    observables: Sequence[Superoperator],
    start: HierarchyState | None,
    ranks: Ranks = ALONE,
    is_unique: bool = False,
) -> Stationary:
    """Return the one steady state, among those that `start` can reach if it is given.

    That there is no other is checked, unless `is_unique` says that it is known.
    """
    space = SystemSpace(equation.system_modes)
    seed = start or HierarchyState.from_matrix(equation, basis, np.eye(space.dimension))
    hierarchy = Hierarchy(equation, seed, ranks)
    unknowns = Unknowns(hierarchy, hierarchy.seed.indices)
    if not ranks.total(len(unknowns.populations)):
        raise ValueError("`rho0` must be a density matrix, but has no populations")
    weights = [unknowns.weights(observable) for observable in observables]
    if start is None and not is_unique:
        # A coherence that the populations never feed can be steady too, as σx is under σx ρ σx.
        others = np.triu(np.equal.outer(space.parity, space.parity)) & (ranks.rank == 0)
        others.flat[unknowns.indices[unknowns.vacuum]] = False
        if ranks.bcast(others.any()):
            _require_unique(Resolvent(Unknowns(hierarchy, np.flatnonzero(others))))
    resolvent = Resolvent(unknowns)
    if not is_unique:
        _require_unique(resolvent)
    vector, error = _refined(resolvent)
    state = unknowns.state(vector)
    return Stationary(
        state,
        ranks.total(np.array([w @ vector for w in weights])),
        (_NOISE + error) * np.array([ranks.norm(w) for w in weights]),
        error,
        resolvent.growth > _NOISE * resolvent.rate,
        unknowns.count,
        state.auxiliary(),
        error,
        basis.is_complete,
        start is None or is_unique,
    )


def transform(
    equation: Equation,
    observable: Superoperator,
    seed: HierarchyState,
    origin: HierarchyState,
    shifts: Array,
    rtol: float,
    keeps_trace: bool,
) -> LaplaceValues:
    """Return ∫₀^∞ e^(st) tr_S ⟨0|A e^(𝓛t) `seed`|0⟩ dt at `shifts`, less the means' constant part.

    That is the trace of `seed` times A in the steady state that `origin` leads to.
    """
    if not seed.values.any():
        return LaplaceValues(np.zeros(len(shifts), dtype=complex), np.zeros(len(shifts)), 0.0, 0)
    starts = seed.indices
    if keeps_trace and seed.auxiliary().trace():  # the mean also covers sectors that `seed` lacks
        starts = np.union1d(starts, origin.indices)
    unknowns = Unknowns(Hierarchy(equation, seed, ALONE), starts)
    resolvent = Resolvent(unknowns, keeps_trace)
    source = unknowns.vector(seed)
    weights = unknowns.weights(observable)
    size = np.linalg.norm(source)
    if mean := source[resolvent.populations].sum():
        guess = unknowns.vector(origin)  # if there are several steady states, it picks one
        guess /= guess[resolvent.populations].sum() or np.inf
        source -= mean * resolvent.solve(resolvent.source(), guess=guess)
        source[resolvent.populations[0]] -= source[resolvent.populations].sum()
    early = Transient(np.zeros(len(shifts)), 0.0, source)
    if len(source) >= _FEWEST_UNKNOWNS and len(shifts) >= _FEWEST_SHIFTS and source.any():
        evolution = SparseEvolution(equation, unknowns.state(source), [observable], [])
        fastest = abs(resolvent.matrix.local).sum(axis=1).max()
        early = transient(evolution, unknowns.vector, shifts, fastest, rtol / 4)
    phases = np.exp(shifts * early.time)
    share = np.linalg.norm(early.rest) / size
    share *= abs(phases).max()
    values = np.zeros(len(shifts))
    residuals = np.ones(len(shifts))
    if share > rtol / 2:
        values, residuals = response(resolvent, weights, -early.rest, shifts, rtol / share)
    values = early.values + phases * values
    residuals = share * residuals
    noise = rtol * (abs(values).max() + np.linalg.norm(weights) * size / resolvent.rate)
    return LaplaceValues(values, residuals, float(noise), len(source))


def _require_unique(resolvent: Resolvent) -> None:
    """Solve Az = 0 from a random start: z vanishes, unless it is a second steady state."""
    unknowns = resolvent.unknowns
    vacuum = resolvent.unknowns.vacuum
    start = np.zeros(len(unknowns.indices), dtype=complex)
    start[vacuum] = np.random.default_rng(0).normal(size=2 * vacuum.stop).view(complex)

    def has_vanished(z: Array) -> bool:
        return unknowns.ranks.norm(z[vacuum]) < _VANISHED

    if not has_vanished(resolvent.solve(0 * start, guess=start, suffices=has_vanished)):
        raise ValueError(
            "the steady state is not unique: something is conserved, as under pure dephasing or "
            "with a decoupled level, or it relaxes too slowly to tell from round-off. Choose a "
            "conserved number with `rho0`, or follow an initial state with `solve`"
        )


def _refined(resolvent: Resolvent) -> tuple[Array, float]:
    """Return the steady state, and how far one more correction moves its reduced state."""
    source = resolvent.source()
    unknowns = resolvent.unknowns
    vector = resolvent.solve(source)
    residual = source - resolvent.matrix @ vector
    correction = resolvent.solve(residual, atol=1e-4 * unknowns.ranks.norm(residual))
    return vector + correction, unknowns.ranks.bcast(
        float(abs(correction[unknowns.vacuum]).max(initial=0))
    )
