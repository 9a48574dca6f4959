"""The evolution of the sparse backend."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import check_deadline
from dqme._support.ranks import ALONE, Ranks
from dqme.algebra import Equation, Superoperator
from dqme.algebra.drives import NotRealError
from dqme.backends.common.backend import State, Stride
from dqme.backends.sparse.distributed.liouvillian import SharedLiouvillian
from dqme.backends.sparse.distributed.states import localised, own_ados, published
from dqme.backends.sparse.operator.liouvillian import Liouvillian
from dqme.backends.sparse.operator.selection import fastest_liouvillian
from dqme.backends.sparse.propagation import propagate
from dqme.compile.fock import FockTables, HierarchyState, readout
from dqme.compile.fock.basis import SMALLER
from dqme.compile.local.space import SystemSpace

_ROUND_OFF = 1e-13
_VISIBLE = 1e-3  # an error from round-off that is worth a warning
_BYTES_PER_SAMPLE = 48  # a complex number, and two copies on its way from the integrator


class SparseEvolution:
    """A hierarchy on its way through time, in the real coordinates of a `Liouvillian`.

    Each of the `ranks` holds its own ADOs, and gets all values.
    """

    reached: Mapping[str, object] = MappingProxyType({})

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
        self.warning = ""
        self.is_complete = basis.is_complete
        self._set_up(equation.with_real_drives(), state)

    def _set_up(self, equation: Equation, state: HierarchyState) -> None:
        ranks = self._ranks
        basis = state.basis
        readouts = self._readouts
        is_zero = ranks.size == 1 and not state.values.any()  # a Liouvillian needs a seed
        if ranks.size > 1:
            ados = own_ados(equation, basis, ranks)
            state = localised(state, ados, ranks)
            readouts = [whole.within(ados, state.space.dimension**2) for whole in readouts]
            liouvillian: Liouvillian = SharedLiouvillian(equation, state, ranks)
        else:
            seed = HierarchyState.from_matrix(equation, basis, np.ones(1)) if is_zero else state
            liouvillian = fastest_liouvillian(equation, seed)
        self._liouvillian = liouvillian
        self._time = state.time
        # Only the system's own static terms have a size that no choice of scales changes.
        tables = liouvillian.tables
        terms = zip(tables.peaks, tables.ladders, tables.functions, strict=True)
        static = (abs(peak) for peak, ladder, function in terms if not ladder and function == 1)
        self._rate = max(static, default=0.0)
        weights = liouvillian.weights(readouts)
        self._weights = weights
        self._vector = np.zeros(liouvillian.size) if is_zero else liouvillian.vector(state)
        self.unknowns = int(ranks.total(liouvillian.size))
        squares = np.bincount(weights.row, abs(weights.data) ** 2, weights.shape[0])
        self.sensitivities = np.sqrt(ranks.total(squares.astype(float)))

    def advance(self, start: float, times: Array, rtol: float) -> Iterator[Stride]:
        """Go from `start` through `times`, erring by `rtol` in all."""
        self._ranks.require_same("`times`", np.append(start, times))
        self._time = start
        end = times[-1]
        round_off = np.finfo(float).eps * self._rate * (end - start)
        if round_off > max(rtol, _VISIBLE):
            self.warning = (
                f"`times` reach t = {end:.3g}, where round-off alone may err by "
                f"{min(round_off, 1):.0e}; for the limit of long times use `steady_state`"
            )
        try:
            arguments = self._liouvillian, self._vector, times, self._weights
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
        state = self._liouvillian.state(self._vector)
        state = replace(state, equation=self._equation, time=self._time)
        return published(state, self._ranks) if self._ranks.size > 1 else state

    def restart(self, state: State) -> bool:
        """Start again from `state` if the same coordinates can hold it, which saves the set-up."""
        assert isinstance(state, HierarchyState)
        try:
            vector = self._liouvillian.vector(state)
        except ValueError:  # it lies out of reach
            return False
        # Coordinates that were made for Hermitian states do not give any other back.
        held = self._liouvillian.state(vector)
        misfit = (held.values - state.at(held.indices)) / self._liouvillian.scale(held.indices)
        if not np.linalg.norm(misfit) <= _ROUND_OFF * np.linalg.norm(vector):
            return False
        self._vector = vector
        self._time = state.time
        return True


def states_at(
    equation: Equation, state: HierarchyState, start: float, times: Array, rtol: float
) -> tuple[Array, Array]:
    """Return the indices that `state` reaches, and a row of its entries there at each of `times`.

    The right side of `equation` is taken as it stands, so its bosons must be `cut_off` already.
    The rows are NaN from where the run diverges.
    """
    if not state.values.any():
        return state.indices, np.zeros((len(times), len(state.indices)), dtype=complex)
    tables = FockTables(equation.rhs, state.space, state.basis)
    liouvillian = Liouvillian(equation, state.basis, [state], tables=tables)
    indices = liouvillian.indices()
    count = len(indices)
    job = f"keeping {count:,} unknowns at each of {len(times):,} times"
    require_memory(_BYTES_PER_SAMPLE * count * len(times), job, SMALLER)
    entries = readout.Functionals(count, np.arange(count), indices, np.ones(count, dtype=complex))
    weights = liouvillian.weights([entries])
    values = np.full((len(times), count), np.nan, dtype=complex)
    done = 0
    vector = liouvillian.vector(state)
    for waypoint in propagate(liouvillian, vector, times, weights, start=start, rtol=rtol):
        check_deadline()
        values[done : done + len(waypoint.samples)] = waypoint.samples
        done += len(waypoint.samples)
    return indices, values
