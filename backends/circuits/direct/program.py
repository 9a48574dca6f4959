"""A program whose data qubits hold the system and physical modes of its baths."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from qiskit.quantum_info import PauliList

from dqme._support.memory import require_memory
from dqme._support.progress import progress
from dqme.algebra import ModeLike, ObservableLike, Observables, t
from dqme.algebra.coefficients import numeric_function
from dqme.algebra.modes import ketbra
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.direct.readout import DirectReadout, Strings
from dqme.backends.circuits.program import Program
from dqme.backends.circuits.resources import SuccessProbability
from dqme.backends.circuits.running.density import DensityState
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.schedule import Block, Schedule, named_blocks
from dqme.backends.common.observables import resolve_observables
from dqme.backends.common.result import Result
from dqme.compile import PauliSum


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DirectProgram(Program):
    """A program without post-selection: ancillas are reset, and observables measured directly.

    A method subclasses it, and says what the qubits mean and how the program is `rebuilt`. The
    preparation and the blocks of the step may hold resets anywhere.
    """

    @abstractmethod
    def qubits(self, mode: ModeLike) -> Sequence[int]:
        """Return the qubits of a mode of the system, the least significant first."""

    @abstractmethod
    def pauli_sum(self, observable: ObservableLike, start: bool = False) -> PauliSum:
        """Return `observable` on the data qubits: after a step, or at the `start` of the run."""

    @cached_property
    def evolution(self) -> Schedule:
        """The time steps, without the opening and the closing."""
        return Schedule(named_blocks("step", self.time_step.blocks), self.steps, self.time_step)

    def schedule(self, steps: int) -> Schedule:
        """Return the preparation and the first `steps` steps, opened and closed."""
        return Schedule((*self._opened(steps).parts, self._closing(steps)))

    def odds(self, steps: int) -> SuccessProbability:
        """Return certainty: every shot counts."""
        return SuccessProbability(0.0, True, 0.0, 1.0)

    def readout(self, observables: Observables, *, times: ArrayLike | None = None) -> DirectReadout:
        """Return the circuits that measure `observables`, with commuting strings in one."""
        runs = self.runs(times)
        strings = self._strings(observables, runs.stops)
        return DirectReadout(runs, strings, partial(self._states, runs.stops))

    def exact(
        self,
        observables: Observables,
        stops: Sequence[int],
        method: str | None,
        noise: Noise | None,
    ) -> Result:
        """Return the limit of infinitely many shots, and the system's states before readout."""
        if method not in (None, "density_matrix"):
            raise ValueError(
                f"`method` must be 'density_matrix' for {self.method} when there are no `shots`, "
                f"but is {method!r}"
            )
        states = self._states(stops, noise, None)
        size = np.prod([mode.size for mode in self.equation.system_modes], dtype=float)
        require_memory(
            (32 * size**2 + 2000) * len(stops),
            f"{len(stops):,} reduced states of dimension {size:.0f}",
            "ask for fewer `times`",
        )
        readout = self.readout(observables, times=np.array(stops) * self.dt)
        if noise:
            noise.require_effect([*self.schedule(stops[-1]).census(), *readout.endings])
        means = []
        reduced = []
        for time, state in enumerate(states):
            means.append(readout.mean(state, time))
            reduced.append(self._reduced(state))
        expect = readout.named(np.transpose(means))
        return self.result(stops, expect=expect, states=np.array(reduced))

    def result(self, stops: Sequence[int], **fields: Any) -> Result:
        """Return a `Result` of a run that always succeeds."""
        return super().result(stops, log10_success=0.0, **fields)

    @cached_property
    def _ends(self) -> tuple[Block, tuple[Block, ...], tuple[Block, ...]]:
        step = self.time_step
        opening = named_blocks("open", step.opening)
        closing = named_blocks("close", step.closing)
        return Block("prepare", self.preparation), opening, closing

    def _opened(self, steps: int) -> Schedule:
        prepare, opening, _ = self._ends
        first = min(steps, 1) if opening else 0
        rest = replace(self.evolution, count=steps - first, first=first)
        return Schedule((prepare, Schedule(opening, first, self.time_step), rest))

    def _closing(self, steps: int) -> Schedule:
        return Schedule(self._ends[2], min(steps, 1), self.time_step, first=steps - 1)

    def _states(
        self, stops: Sequence[int], noise: Noise | None, most_qubits: int | None
    ) -> Iterator[DensityState]:
        start = DensityState.zero(len(self.labels), noise, most_qubits)  # refuses at once
        return self._evolved(start, stops)

    def _evolved(self, state: DensityState, stops: Sequence[int]) -> Iterator[DensityState]:
        wanted = set(stops)
        with progress(stops[-1] + 1, "simulating") as advance:
            for done, (blocks, drives) in enumerate(self._opened(stops[-1]).stages()):
                for block in blocks:
                    state = state.after(block, drives)
                if done in wanted:
                    closed = state
                    for block, values in self._closing(done):
                        closed = closed.after(block, values)
                    yield closed
                advance(1)

    def _strings(self, observables: Observables, stops: Sequence[int]) -> Strings:
        resolved = resolve_observables(self.equation, observables)
        times = self.dt * np.array(stops)
        is_start = np.equal(stops, 0)
        columns: dict[str, dict[str, NDArray[np.complex128]]] = {}
        for name in resolved:
            for start in set(is_start.tolist()):
                for string, c in self.pauli_sum(observables[name], start).terms.items():
                    letters = dict(string)
                    label = "".join(letters.get(q, "I") for q in reversed(range(len(self.labels))))
                    values = to_plain(c) if is_number(c) else numeric_function([c], [t])(times)[0]
                    column = columns.setdefault(label, {})
                    column[name] = column.get(name, 0) + values * (is_start == start)
        labels = sorted(columns) or ["I" * len(self.labels)]
        weights = {
            name: np.array([columns.get(x, {}).get(name, 0 * times) for x in labels], complex).T
            for name in resolved
        }
        return Strings(PauliList(labels), weights, resolved)

    @cached_property
    def _system_states(self) -> tuple[NDArray[np.int64], NDArray[np.complex128]]:
        """For each basis state of the system and each of the rest, its index and its sign."""
        lifts = [scipy.sparse.eye_array(2 ** len(self.labels), dtype=complex, format="csr")]
        for mode in self.equation.system_modes:
            own = [self.pauli_sum(ketbra(mode, i, 0)).to_sparse() for i in range(mode.size)]
            lifts = [lift @ raised for lift in lifts for raised in own]
        indices = []
        signs = []
        for lift in lifts:  # it holds one sign for each state of the rest, and round-off
            columns, rows = (abs(lift.T.tocsr()) > 0.5).nonzero()
            indices.append(rows)
            signs.append(lift[rows, columns])
        return np.array(indices), np.array(signs)

    def _reduced(self, state: DensityState) -> NDArray[np.complex128]:
        indices, signs = self._system_states
        matrix = state.matrix(tuple(range(len(self.labels))))[indices[:, None], indices]
        return np.asarray(np.einsum("ae,abe,be->ab", signs.conj(), matrix, signs))
