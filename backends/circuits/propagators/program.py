"""A program whose gates were made for one initial state."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit

from dqme.backends.circuits.postselected.amplitudes import SHOTS_AT_UNIT_ERROR, AmplitudeProgram
from dqme.backends.circuits.postselected.projection import Projection
from dqme.backends.circuits.propagators.exact import Vector
from dqme.backends.circuits.resources import SuccessProbability
from dqme.backends.circuits.schedule import Schedule

_GATE_METHODS = ("statevector", "matrix_product_state")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PropagatorProgram(AmplitudeProgram):
    """The `Program` of `variational`, `qite_trotter` and `qsvt`.

    Attributes:
        error: The largest error, at the program's times, of any observable of the system whose
            eigenvalues lie within ±1. It is measured from the exact evolution of the encoded
            equation, and so leaves out that of `n_max`. For `qsvt` it is a bound.
    """

    error: float
    _trace_amplitudes: Sequence[float]  # of the state of a successful run, from step 0 on

    @abstractmethod
    def _by_blocks(self, stops: Sequence[int]) -> Iterator[tuple[Vector, float]]:
        """Yield `_states` from what each block does to the data qubits, without its gates."""

    def _log10_success(self, steps: int) -> float:
        return 0.0

    @cached_property
    def evolution(self) -> Schedule:
        """All gates after the preparation."""
        return self._evolution(self.steps)

    @cached_property
    def step(self) -> QuantumCircuit:
        """The gates that take the initial state to the first time."""
        return self._evolution(1).to_circuit()

    def _unamplified_success(self, steps: int) -> SuccessProbability:
        log10_success = self._log10_success(steps)
        log10_signal = log10_success + 2 * math.log10(self._trace_amplitudes[steps])
        return SuccessProbability(log10_success, True, log10_signal, SHOTS_AT_UNIT_ERROR)

    def _states(self, stops: Sequence[int], method: str | None) -> Iterator[tuple[Any, float]]:
        if method in (None, "blocks"):
            return self._by_blocks(stops)
        if method not in _GATE_METHODS:
            raise ValueError(
                f"`method` must be one of {('blocks', *_GATE_METHODS)} for {self.method} when "
                f"there are no `shots`, but is {method!r}"
            )
        return self._by_gates(stops, method)

    def _by_gates(self, stops: Sequence[int], method: str) -> Iterator[tuple[Any, float]]:
        """Run the circuit of each time from its start."""
        for stop in stops:
            yield from Projection(self.schedule(stop), self.preparation).states([stop], method)
