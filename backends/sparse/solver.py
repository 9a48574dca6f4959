"""The sparse solver as a backend."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from dqme._support.jit import Array
from dqme._support.ranks import ALONE, Ranks, current_ranks
from dqme.algebra import Equation, StateLike, Superoperator
from dqme.algebra.drives import NotRealError
from dqme.backends.common.backend import Evolution, State, Stride
from dqme.backends.sparse.distributed.generator import SharedGenerator
from dqme.backends.sparse.distributed.states import joined, localised, own_nodes, published
from dqme.backends.sparse.operator.generator import Generator
from dqme.backends.sparse.operator.selection import fastest_generator
from dqme.backends.sparse.propagation import propagate
from dqme.compile.fock import FockBasis, HierarchyState, named_depths, readout
from dqme.compile.fock.state import Share
from dqme.compile.local.space import SystemSpace, density_matrix
from dqme.compile.truncation import Truncation

_ROUND_OFF = 1e-13


def fock_basis(equation: Equation, truncation: Truncation) -> FockBasis:
    """Return the nodes that `truncation` keeps."""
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


class SparseEvolution:
    """A hierarchy on its way through time, in the real coordinates of a `Generator`.

    Each of the `ranks` holds its own nodes, and gets all values.
    """

    reached: Mapping[str, object] = MappingProxyType({})
    warning = ""

    def __init__(
        self,
        equation: Equation,
        state: HierarchyState,
        numbers: Sequence[Superoperator],
        matrices: Sequence[Superoperator],
        ranks: Ranks = ALONE,
    ) -> None:
        space = SystemSpace(equation.system_modes)
        basis = state.basis
        self._readouts = [readout.expectation(s, space, basis) for s in numbers]
        self._readouts += [readout.auxiliary(s, space, basis) for s in matrices]
        self._equation = equation
        self._ranks = ranks
        self.is_complete = basis.is_complete
        self._set_up(equation.with_real_drives(), state)

    def _set_up(self, equation: Equation, state: HierarchyState) -> None:
        ranks = self._ranks
        basis = state.basis
        readouts = self._readouts
        is_zero = ranks.size == 1 and not state.values.any()  # a generator needs a seed
        if ranks.size > 1:
            nodes = own_nodes(equation, basis, ranks)
            state = localised(state, nodes, ranks)
            readouts = [whole.within(nodes, state.space.dimension**2) for whole in readouts]
            generator: Generator = SharedGenerator(equation, state, ranks)
        else:
            seed = HierarchyState.from_matrix(equation, basis, np.ones(1)) if is_zero else state
            generator = fastest_generator(equation, seed)
        self._generator = generator
        self._time = state.time
        self._weights = weights = generator.weights(readouts)
        self._vector = np.zeros(generator.size) if is_zero else generator.vector(state)
        self.unknowns = int(ranks.total(generator.size))
        squares = np.bincount(weights.row, abs(weights.data) ** 2, weights.shape[0])
        self.sensitivities = np.sqrt(ranks.total(squares.astype(float)))

    def advance(self, start: float, times: Array, rtol: float) -> Iterator[Stride]:
        """Go from `start` through `times`, erring by `rtol` in all."""
        self._ranks.require_same("`times`", np.append(start, times))
        self._time = start
        end = times[-1]
        try:
            arguments = self._generator, self._vector, times, self._weights
            for step in propagate(*arguments, start=start, rtol=rtol):
                self._time = float(step.time)
                self._vector = step.vector
                times = times[len(step.samples) :]
                yield Stride(self._time, step.samples)
        except NotRealError:
            self._set_up(self._equation, self.state())
            yield from self.advance(self._time, times, rtol)
        if self._time != end:  # it has diverged
            self._vector = np.full_like(self._vector, np.nan)

    def state(self) -> HierarchyState:
        """Return the state after the latest stride, or this rank's share of it."""
        state = self._generator.state(self._vector)
        state = replace(state, equation=self._equation, time=self._time)
        return published(state, self._ranks) if self._ranks.size > 1 else state

    def restart(self, state: State) -> bool:
        """Start again from `state` if the same coordinates can hold it, which saves the set-up."""
        assert isinstance(state, HierarchyState)
        try:
            vector = self._generator.vector(state)
        except ValueError:  # it lies out of reach
            return False
        # Coordinates that were made for Hermitian states do not give any other back.
        held = self._generator.state(vector)
        misfit = (held.values - state.at(held.indices)) / self._generator.scale(held.indices)
        if not np.linalg.norm(misfit) <= _ROUND_OFF * np.linalg.norm(vector):
            return False
        self._vector = vector
        self._time = state.time
        return True
