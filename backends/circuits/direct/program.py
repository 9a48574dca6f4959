"""A program whose data qubits hold the system and the pseudomodes of its baths."""

import math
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
from dqme.backends.circuits.step import Step
from dqme.backends.common.observables import resolve_observables
from dqme.backends.common.result import Result
from dqme.compile import PauliSum

FRACTION_DIGITS = 6
"""Numbers of steps that agree to this many decimals are the same."""

_BYTES_PER_ENTRY = 32  # of a reduced state, and of its copy in the result
_BYTES_PER_TIME = 2000  # for the readout of one time


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DirectProgram(Program):
    """A program without post-selection: ancillas are reset, and observables measured directly.

    A method subclasses it, and says what the qubits mean and how the program is `rebuilt`. The
    preparation and the blocks of the step may hold resets anywhere. If its `stops` allows a number
    of steps that is not whole, it also gives the `_shorter_step` that ends such a run.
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

    def schedule(self, steps: float) -> Schedule:
        """Return the preparation and the first `steps` steps, opened and closed."""
        return Schedule((*self._opened(math.floor(steps)).parts, self._closing(steps)))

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
            (_BYTES_PER_ENTRY * size**2 + _BYTES_PER_TIME) * len(stops),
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

    def _closing(self, steps: float) -> Schedule:
        """Return what follows the whole steps among `steps`."""
        whole = math.floor(steps)
        if whole == steps:
            return Schedule(self._ends[2], min(whole, 1), self.time_step, first=whole - 1)
        key = round(steps - whole, FRACTION_DIGITS), whole == 0
        if key not in self._shorter_endings:
            step = self._shorter_step(key[0])
            circuits = (*(step.blocks if whole else step.opening), *step.closing)
            self._shorter_endings[key] = Schedule(named_blocks("close", circuits), 1, step)
        return replace(self._shorter_endings[key], first=whole)

    @cached_property
    def _shorter_endings(self) -> dict[tuple[float, bool], Schedule]:
        return {}

    def _shorter_step(self, fraction: float) -> Step:
        """Return a last step that is a `fraction` as long as the others."""
        raise ValueError(f"{self.method} can only stop after whole steps")

    def _states(
        self, stops: Sequence[int], noise: Noise | None, most_qubits: int | None
    ) -> Iterator[DensityState]:
        start = DensityState.zero(len(self.labels), noise, most_qubits)  # refuses at once
        return self._evolved(start, stops)

    def _evolved(self, state: DensityState, stops: Sequence[int]) -> Iterator[DensityState]:
        pending = list(stops)[::-1]
        last = math.floor(stops[-1])
        with progress(last + 1, "simulating") as advance:
            for done, (blocks, drives) in enumerate(self._opened(last).stages()):
                for block in blocks:
                    state = state.after(block, drives)
                while pending and pending[-1] < done + 1:
                    closed = state
                    for block, values in self._closing(pending.pop()):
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
