"""The sparse solver as a backend."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dqme._support.jit import Array
from dqme._support.ranks import current_ranks
from dqme.algebra import Equation, StateLike, Superoperator
from dqme.backends.common.backend import (
    Evolution,
    LaplaceTransform,
    ResolventProblem,
    State,
    Stationary,
    SteadyProblem,
)
from dqme.backends.common.inputs import drives
from dqme.backends.sparse.distributed.states import joined
from dqme.backends.sparse.evolution import SparseEvolution
from dqme.backends.sparse.periodic import periodic_state
from dqme.backends.sparse.steady import stationary, transform
from dqme.compile.fock import FockBasis, HierarchyState, named_depths
from dqme.compile.fock.state import Share
from dqme.compile.local.space import density_matrix
from dqme.compile.truncation import Truncation


def fock_basis(equation: Equation, truncation: Truncation) -> FockBasis:
    """Return the ADOs that `truncation` keeps."""
    depth = named_depths(equation, truncation.depth)
    return FockBasis(equation.dissipatons, truncation.n_max, depth, current_ranks().size)


def _own_share() -> Share | None:
    ranks = current_ranks()
    return Share(ranks.rank, ranks.size) if ranks.size > 1 else None


class SparseBackend:
    """Stores every entry of the hierarchy that the initial state can reach."""

    largest_matrix = math.inf

    def prepare(
        self, equation: Equation, rho0: StateLike | State, truncation: Truncation
    ) -> HierarchyState:
        """Return a user's `rho0`, checked, as a state of `equation` under `truncation`."""
        if isinstance(rho0, HierarchyState):
            if rho0.share != _own_share():
                rho0.require_whole("a run on other ranks")
            if (
                not any(current_ranks().collect(rho0.values.any()))
                or not np.isfinite(rho0.values).all()
            ):
                raise ValueError("`rho0` must be finite and not zero")
            return rho0.rescaled_for(equation).on(fock_basis(equation, truncation))
        if isinstance(rho0, State):
            method = rho0.truncation.method
            raise ValueError(f"`method` must be that of `rho0`, {method!r}, but is 'sparse'")
        matrix = density_matrix(equation, rho0)
        return HierarchyState.from_matrix(equation, fock_basis(equation, truncation), matrix)

    def restore(
        self, equation: Equation, arrays: Mapping[str, Array], truncation: Truncation
    ) -> HierarchyState:
        """Return the state that gave these `arrays`, or some pieces of it on each rank."""
        ranks = current_ranks()
        basis = fock_basis(equation, truncation)
        tags = [name.removeprefix("indices") for name in arrays if name.startswith("indices")]
        own = tags[ranks.rank :: ranks.size]
        entries = joined((arrays[f"indices{tag}"], arrays[f"values{tag}"]) for tag in own)
        return HierarchyState(equation, basis, *entries, share=_own_share())

    def evolution(
        self,
        equation: Equation,
        state: State,
        numbers: Sequence[Superoperator],
        matrices: Sequence[Superoperator],
    ) -> Evolution:
        """Return the evolution of `state`, under its truncation."""
        assert isinstance(state, HierarchyState)
        return SparseEvolution(equation, state, numbers, matrices, current_ranks())

    def steady_state(self, problem: SteadyProblem) -> Stationary:
        """Return the solution of `problem` from linear solves, to round-off."""
        equation = problem.equation
        start = problem.start
        assert start is None or isinstance(start, HierarchyState)
        basis = start.basis if start else fock_basis(equation, problem.truncation)
        if problem.period and drives(equation.rhs):
            return periodic_state(problem, basis)
        ranks = current_ranks()
        return stationary(equation, basis, problem.observables, start, ranks, problem.is_unique)

    def resolvent(self, problem: ResolventProblem) -> LaplaceTransform:
        """Return the solution of `problem` from linear solves at a few of the shifts."""
        return transform(problem)
