"""A hierarchy that several ranks take through time together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from dqme._support.jit import Array
from dqme._support.ranks import Ranks
from dqme.algebra import Equation, Superoperator
from dqme.backends.common.backend import State, Stride
from dqme.backends.sparse.distributed.generator import SharedGenerator
from dqme.backends.sparse.distributed.states import localised, own_nodes, published
from dqme.backends.sparse.propagation import propagate
from dqme.compile.fock import HierarchyState, readout


class SharedEvolution:
    """An `Evolution` of which each rank holds some nodes. All ranks get all of its values."""

    reached: Mapping[str, object] = MappingProxyType({})
    doubt = ""

    def __init__(
        self,
        equation: Equation,
        state: HierarchyState,
        numbers: Sequence[Superoperator],
        matrices: Sequence[Superoperator],
        ranks: Ranks,
    ) -> None:
        space, basis, readouts = state.space, state.basis, []
        nodes = own_nodes(equation, basis, ranks)
        for size, rows, indices, weights in [
            *(readout.expectation(s, space, basis) for s in numbers),
            *(readout.auxiliary(s, space, basis) for s in matrices),
        ]:
            is_own, own = nodes.own_indices(indices, space.dimension**2)
            readouts.append(readout.Functionals(size, rows[is_own], own, weights[is_own]))
        seed = localised(state, nodes, ranks)
        self._generator = generator = SharedGenerator(equation, seed, ranks)
        self._weights = matrix = generator.weights(readouts)
        self._ranks, self._vector, self._time = ranks, generator.vector(seed), state.time
        self.unknowns, self.is_complete = int(ranks.total(generator.size)), basis.is_complete
        squares = np.bincount(matrix.row, abs(matrix.data) ** 2, matrix.shape[0])
        self.sensitivities = np.sqrt(ranks.total(squares.astype(float)))

    def restart(self, state: State) -> bool:
        """Return `False`: another state gets an evolution of its own."""
        return False

    def advance(self, start: float, times: Array, rtol: float) -> Iterator[Stride]:
        """Go from `start` through `times`, erring by `rtol` in all."""
        self._ranks.require_same("`times`", np.append(start, times))
        arguments = self._generator, self._vector, times, self._weights
        for step in propagate(*arguments, start=start, rtol=rtol):
            self._time, self._vector = float(step.time), step.vector
            yield Stride(self._time, step.samples)
        if self._time != times[-1]:  # it has diverged
            self._vector = np.full_like(self._vector, np.nan)

    def state(self) -> HierarchyState:
        """Return this rank's share of the state after the latest stride."""
        return published(replace(self._generator.state(self._vector), time=self._time), self._ranks)
