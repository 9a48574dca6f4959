"""An evolution as a quantum circuit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit

from dqme._support.checks import time_grid
from dqme.algebra.coefficients import Substitution, refuse_unbound
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits import grover, qasm
from dqme.backends.circuits.angles import bound_block
from dqme.backends.circuits.initial import InitialState
from dqme.backends.circuits.readout import Readout
from dqme.backends.circuits.resources import Resources, count_resources
from dqme.backends.circuits.schedule import Piece, Schedule, repeat_step
from dqme.backends.circuits.step import Step
from dqme.backends.common.result import Result, power_of_ten
from dqme.compile import Encoded
from dqme.compile.qubits.binding import named_values

_GRID_TOLERANCE = 1e-6  # of a step


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A state preparation and `steps` time steps, as `lcu_trotter` and `dilated_trotter` make them.

    The encoded qubits come first and the ancillas after them. A run has succeeded when every
    ancilla measurement reads 0, and then leaves |ρ̃(t)⟩/‖ρ̃(t)‖ on the encoded qubits.

    Attributes:
        encoded: The encoding that the circuit acts on. `dilated_trotter` rescales its dissipatons.
        method: The name of the function that made the program.
        steps: The number of time steps.
        epsilon: The ε of `lcu_trotter`, or None.
        rounds: The rounds of amplitude amplification, or None.
    """

    encoded: Encoded
    method: str
    steps: int
    _start: InitialState
    _step: Step
    epsilon: float | None = None
    _formula_order: int = 2
    rounds: int | None = None
    _simulated_log10: float | None = None  # of the success probability without amplification

    @property
    def dt(self) -> float:
        """The length of a step."""
        return self._step.dt

    @cached_property
    def step(self) -> QuantumCircuit:
        """One time step with its ancilla measurements. A drive's angles are parameters in it."""
        return replace(self._evolution, count=1, clock=None).to_circuit(self.encoded.num_qubits)

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The whole run in one- and two-qubit gates, without a readout of the encoded qubits."""
        return self._schedule(self.steps).to_circuit(self.encoded.num_qubits)

    def bind(self, values: Mapping[Any, Any] | None = None, /, **named: Any) -> Program:
        """Return the program with values for free symbols, without synthesising it again.

        Args:
            values: From a symbol, an `IndexedBase` or the name of either to its value or array.
            named: Values by name, as in `bind(gamma=1.0)`.

        Raises:
            ValueError: If a name is not that of a free symbol, or a value is not a real number.
        """
        symbols = self.encoded.equation.free_symbols  # without the time, which the steps set
        values = named_values(symbols, values, named)
        encoded, substitute, angles = self.encoded.bind(values), Substitution(values), {}
        for symbol in symbols:
            if (value := substitute(symbol)) != symbol:
                if not is_number(value) or to_plain(value).imag:
                    raise ValueError(f"`{symbol}` must be a real number, but is {value}")
                angles[str(symbol)] = to_plain(value).real
        distinct = {id(block): block for block in self._step.blocks}
        bound = {
            key: bound_block(block, angles, self._step.drives) for key, block in distinct.items()
        }
        step = replace(self._step, blocks=tuple(bound[id(b)] for b in self._step.blocks))
        return replace(self, encoded=encoded, _step=step, _simulated_log10=None)

    def to_qasm(self, version: int = 3) -> str:
        """Return the run as OpenQASM, with each block of a step defined once and then called.

        A header gives the qubit layout, the bits that must read 0 and the success probability.
        Free symbols become inputs.

        Args:
            version: 2 or 3.

        Raises:
            ValueError: If `version` is neither, or is 2 while a symbol is free.
        """
        schedule = self._schedule(self.steps)
        return qasm.to_qasm(schedule, self.encoded.num_qubits, self._header(self.steps), version)

    def readout(self, observables: Mapping[str, Any], *, times: ArrayLike | None = None) -> Readout:
        """Return the circuits that measure `observables`, to be run on any device.

        Args:
            observables: Operators by name.
            times: Increasing multiples of `dt`; by default the last time only.

        Raises:
            ValueError: If a time is not that of a step, or an observable acts on an unknown mode.
        """
        return Readout(self, observables, [self.steps] if times is None else self._steps_at(times))

    def resources(self, *, error: float = 0.01, simulate: bool | None = None) -> Resources:
        """Return the qubits, gates, depth, success probability and shots, without unrolling.

        Args:
            error: The standard error wanted for an observable with the eigenvalues ±1.
            simulate: Whether to simulate the success probability rather than estimate it. By
                default it is simulated if that takes no more than about ten seconds.

        Raises:
            ValueError: If `error` is not positive, or a simulation is asked for and does not fit.
        """
        return count_resources(self, error, simulate)

    def __repr__(self) -> str:
        qubits = self._schedule(self.steps).num_qubits
        lines = [f"Program({self._summary(self.steps)}, {qubits} qubits)"]
        return "\n  ".join(filter(None, [*lines, self._success_text(self.steps), self._advice]))

    # The rest is shared with the other modules of this package.

    @cached_property
    def _evolution(self) -> Schedule:
        return repeat_step(self._step, self.steps)

    def _schedule(self, steps: int) -> Schedule:
        evolution = replace(self._evolution, count=steps)
        if self.rounds is not None:
            return grover.amplified(self._start.circuit, evolution, self.rounds)
        return Schedule((Piece("prepare", self._start.circuit), evolution))

    def _steps_at(self, times: ArrayLike) -> list[int]:
        """Return the number of steps up to each of `times`."""
        array = time_grid(times)
        steps = np.rint(array / self.dt).clip(0, self.steps)
        for time in array[abs(array / self.dt - steps) > _GRID_TOLERANCE][:1]:
            raise ValueError(
                f"`times` must be multiples of dt = {self.dt:g} from 0 to "
                f"{self.steps * self.dt:g}, but holds {time:g}"
            )
        if (np.diff(steps) == 0).any():
            raise ValueError(f"`times` must not repeat a step, but is {array}")
        if self.rounds is not None and steps[0] != self.steps:
            raise ValueError("`times` must be the last time alone: only that one is amplified")
        return [int(step) for step in steps]

    def _log10_unamplified(self, steps: int) -> float:
        """Return log₁₀ P: simulated if known, else estimated with ‖ρ̃(t)‖ = ‖ρ̃(0)‖."""
        if self._simulated_log10 is not None:
            return self._simulated_log10
        return min(0.0, 2 * steps * self._step.log_scale / math.log(10))

    def _log10_success(self, steps: int) -> float:
        return grover.amplified_log10(self._log10_unamplified(steps), self.rounds or 0)

    def _log10_signal(self, steps: int) -> float:
        """Return log₁₀ of the probability that the reference readout circuit reads all zeros.

        That outcome's amplitude is the trace, which is conserved, so no simulation is needed.
        """
        plain = (2 * steps * self._step.log_scale + self._start.log_overlap) / math.log(10)
        return plain + self._log10_success(steps) - self._log10_unamplified(steps)

    @property
    def _advice(self) -> str:
        if self.epsilon is None:
            return ""
        return (
            "each LCU step succeeds with probability epsilon^2: on a device use `dilated_trotter`"
        )

    def _summary(self, steps: int) -> str:
        options = [
            f"{k}={v:g}" for k in ("epsilon", "rounds") if (v := getattr(self, k)) is not None
        ]
        return ", ".join([self.method, f"{steps} steps of dt={self.dt:g}", *options])

    def _require_bound(self) -> None:
        refuse_unbound(self.encoded.equation.free_symbols, "`program.bind(name=value)`")

    def _success_text(self, steps: int) -> str:
        source = "estimate" if self._simulated_log10 is None else "simulated"
        return f"success probability {power_of_ten(self._log10_success(steps))} ({source})"

    def _header(self, steps: int) -> list[str]:
        labels = list(self.encoded.layout.labels)
        labels += ["ancilla"] * (self._schedule(steps).num_qubits - len(labels))
        return [
            f"dqme: {self._summary(steps)}",
            "A run has succeeded when every bit of the check registers reads 0.",
            *filter(None, [self._success_text(steps), self._advice]),
            *(f"q[{qubit}]: {label}" for qubit, label in enumerate(labels)),
        ]

    def _result(self, steps: list[int], **fields: Any) -> Result:
        times = np.array(steps) * self.dt
        return Result(
            times, method=self.method, n_max=self.encoded.n_max, note=self._advice, **fields
        )


def require_program(program: Program) -> None:
    """Refuse anything but a program in which every symbol has a value."""
    if not isinstance(program, Program):
        raise TypeError(
            "`program` must be the result of `lcu_trotter` or `dilated_trotter`, "
            f"but is of type {type(program).__name__}"
        )
    program._require_bound()
