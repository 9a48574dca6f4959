"""Tensor MPSs as a backend."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from math import inf, prod

from dqme.algebra import Equation, Kind, Superoperator
from dqme.backends.common.backend import (
    LaplaceTransform,
    ResolventProblem,
    State,
    Stationary,
    SteadyProblem,
)
from dqme.backends.common.inputs import drives
from dqme.backends.common.stationary.long_run import end_of_a_long_run
from dqme.backends.mps.arithmetic import ROUND_OFF
from dqme.backends.mps.chain import LARGEST_MATRIX
from dqme.backends.mps.evolution import MPSEvolution
from dqme.backends.mps.initial import initial_state, moved, restored
from dqme.backends.mps.state import TrainState
from dqme.backends.mps.stationary.resolvent import resolvent_mps
from dqme.backends.mps.stationary.steady import steady_mps
from dqme.backends.mps.tdvp.sweeps import LEAST_BOND_DIM, MOST_ENTRIES
from dqme.compile.local.factors import Cutoff, mode_sizes
from dqme.compile.truncation import Truncation

_USUAL_RTOL = 1e-4  # about what the least bond dimension cuts off
# From one refinement to the next:
_BOND_DIM_RATIO = 1.5
_RTOL_RATIO = 3
_FIRST_RTOL = 0.1  # of `tol`, since the answer errs by about ten times `rtol`
_MOST_RTOL_STEPS = 6  # beyond which only the bond dimension limits the accuracy
_NEARLY = 1.15  # a bond dimension within this factor of the user's limit is not worth its own run

# What a site costs, in entries of a sparse hierarchy, roughly:
_USUAL_LEVELS = 6  # of a bosonic dissipaton
_STEP_OVERHEAD = 6e3
_STEP_WORK = 0.2
_SOLVE_OVERHEAD = 2e4
_SOLVE_WORK = 8


class MPSBackend:
    """Stores the hierarchy as an MPS, whose bonds and cutoffs follow `rtol`."""

    largest_matrix = LARGEST_MATRIX
    prepare = staticmethod(initial_state)
    restore = staticmethod(restored)

    def evolution(
        self,
        equation: Equation,
        state: State,
        numbers: Sequence[Superoperator],
        matrices: Sequence[Superoperator],
    ) -> MPSEvolution:
        """Return the evolution of `state`, under its truncation."""
        assert isinstance(state, TrainState)
        return MPSEvolution(equation, moved(state, equation), numbers, matrices)

    def steady_state(self, problem: SteadyProblem) -> Stationary:
        """Return the solution of `problem` from sweeps, or under drives from a long run."""
        if drives(problem.equation.rhs):
            return end_of_a_long_run(self, problem)
        return steady_mps(self, problem)

    def resolvent(self, problem: ResolventProblem) -> LaplaceTransform:
        """Return the solution of `problem` from sweeps at some of the shifts."""
        return resolvent_mps(self, problem)


def is_small(equation: Equation, n_max: Cutoff) -> bool:
    """Return whether an MPS can hold all of ρ̃ under `n_max`, so that it needs no `bond_dim`."""
    if n_max is None and (equation.can_refit or not all(mode.size for mode in equation.modes)):
        return False
    sizes = mode_sizes(equation.modes, n_max)
    entries = (n if mode.kind is Kind.BOSON_DISSIPATON else n * n for mode, n in sizes.items())
    return prod(entries) <= MOST_ENTRIES


def default_rtol(equation: Equation, truncation: Truncation, exact: float) -> float:
    """Return `exact` for a small hierarchy, and else an `rtol` that suits the bond dimension."""
    if is_small(equation, truncation.n_max):
        return exact
    bond_dim = max(truncation.bond_dim or LEAST_BOND_DIM, LEAST_BOND_DIM)
    return max(exact, _USUAL_RTOL * (LEAST_BOND_DIM / bond_dim) ** 2)


def refinements(
    fixed: Truncation, tol: float, is_stationary: bool = False
) -> Iterator[tuple[Truncation, float]]:
    """Yield ever finer truncations within the `fixed` limits, each with its `rtol`.

    They end at a fixed bond dimension, which at least two lower ones lead up to. Those for a
    steady state or a spectrum begin higher, since the sweeps waver where a run only errs.
    """
    most = fixed.bond_dim or inf
    least = LEAST_BOND_DIM * (_BOND_DIM_RATIO if is_stationary else 1)
    first = min(least, most / _BOND_DIM_RATIO**2)
    for level in count():
        bond_dim = max(round(first * _BOND_DIM_RATIO**level), 1)
        if bond_dim * _NEARLY > most:
            bond_dim = int(most)
        rtol = _FIRST_RTOL * tol / _RTOL_RATIO ** min(level, _MOST_RTOL_STEPS)
        yield replace(fixed, method="mps", bond_dim=bond_dim), max(rtol, ROUND_OFF)
        if bond_dim == most:
            return


def cost(equation: Equation, bond_dim: int, is_stationary: bool = False) -> float:
    """Return about how many entries of a sparse hierarchy take as much work as such an MPS.

    Each site costs an overhead, and products of its matrices. Those of a linear solve are too small
    for the cube of the bond dimension to show. The ratios vary tenfold from model to model.
    """
    sizes = (mode.size**2 if mode.size else _USUAL_LEVELS for mode in equation.modes)
    if is_stationary:
        return float(sum(_SOLVE_OVERHEAD + _SOLVE_WORK * size * bond_dim**2 for size in sizes))
    return float(sum(_STEP_OVERHEAD + _STEP_WORK * size * bond_dim**3 for size in sizes))
