"""Tensor trains as a backend."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from math import inf, prod

from dqme.algebra import Equation, Kind, Superoperator
from dqme.backends.common.backend import State
from dqme.backends.mps.chain import LARGEST_MATRIX
from dqme.backends.mps.evolution import TrainEvolution
from dqme.backends.mps.initial import initial_state, moved, restored
from dqme.backends.mps.state import TrainState
from dqme.backends.mps.tdvp.sweeps import LEAST_RANK, MOST_ENTRIES
from dqme.compile.local.factors import Cutoff, mode_sizes
from dqme.compile.truncation import Truncation

_RANK_RATIO = 1.5


class MPSBackend:
    """Stores the hierarchy as a tensor train, whose ranks and cutoffs follow `rtol`."""

    largest_matrix = LARGEST_MATRIX
    prepare = staticmethod(initial_state)
    restore = staticmethod(restored)

    def evolution(
        self,
        equation: Equation,
        state: State,
        numbers: Sequence[Superoperator],
        matrices: Sequence[Superoperator],
    ) -> TrainEvolution:
        """Return the evolution of `state`, under its truncation."""
        assert isinstance(state, TrainState)
        return TrainEvolution(equation, moved(state, equation), numbers, matrices)


def is_small(equation: Equation, n_max: Cutoff) -> bool:
    """Return whether a train can hold all of ρ̃ under `n_max`, so that it needs no `rank`."""
    if n_max is None and (equation.can_refit or not all(mode.size for mode in equation.modes)):
        return False
    sizes = mode_sizes(equation.modes, n_max)
    return (
        prod(n if m.kind is Kind.BOSON_DISSIPATON else n * n for m, n in sizes.items())
        <= MOST_ENTRIES
    )


def default_rtol(equation: Equation, truncation: Truncation, exact: float) -> float:
    """Return `exact` for a small hierarchy, and else an `rtol` that `rank` is unlikely to beat."""
    if is_small(equation, truncation.n_max):
        return exact
    return max(exact, 1e-4 * min(LEAST_RANK / (truncation.bond_dim or LEAST_RANK), 1) ** 2)


def refinements(fixed: Truncation, tol: float) -> Iterator[tuple[Truncation, float]]:
    """Yield ever finer truncations within the `fixed` limits, each with its `rtol`.

    They end at a fixed rank, which at least two lower ranks lead up to.
    """
    most = fixed.bond_dim or inf
    first = min(LEAST_RANK, most / _RANK_RATIO**2)
    for rung in count():
        rank = max(round(first * _RANK_RATIO**rung), 1)
        rank = int(most) if rank * 1.15 > most else rank
        rtol = max(tol / 10 / 3 ** min(rung, 6), 1e-13)
        yield replace(fixed, method="mps", bond_dim=rank), rtol
        if rank == most:
            return
