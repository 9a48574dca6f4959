"""An evolution as a quantum circuit: what all kinds of program share, and what each must say."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from dqme._support.checks import real_number, time_grid, whole_number
from dqme.algebra import Equation, Observables, ScalarLike, SymbolValues
from dqme.algebra.coefficients import refuse_unbound
from dqme.backends.circuits.angles import bound_step
from dqme.backends.circuits.fault_tolerant import clifford_t_cost
from dqme.backends.circuits.qasm import to_qasm
from dqme.backends.circuits.readout import Readout, Runs
from dqme.backends.circuits.resources import Resources, SuccessProbability, Training
from dqme.backends.circuits.running.layout import device_resources
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.schedule import Schedule
from dqme.backends.circuits.step import Step
from dqme.backends.common.result import Result
from dqme.compile.qubits.binding import named_values

_GRID_TOLERANCE = 1e-6  # of a step
_CX_PER_TOFFOLI = 6
_MOST_STEPS = 10**14  # beyond that, floats cannot tell the times of the steps apart


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Program(ABC):
    """A state preparation and `steps` time steps. The data qubits come first, the ancillas last.

    The gates may depend on the initial state, and may differ from step to step: `schedule` alone
    says what runs up to each time. A new method subclasses `StepMethod` or `DirectProgram`, from
    `dqme.backends.circuits`.

    Attributes:
        method: The name of the function that made the program.
        equation: The equation that is evolved.
        labels: What each data qubit holds.
        steps: The number of time steps.
        preparation: The gates that make the initial state from |0…0⟩.
        time_step: The step that is repeated. It has no blocks if the steps differ.
        step_times: The time at which each step ends, or None if all have the length `dt`.
        epsilon: The ε of `lcu_trotter`, or None.
        rounds: The rounds of amplitude amplification, or None.
        note: Advice on using the program.
        training: What finding the angles takes on a device, if they are fitted to the state.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.dilated_trotter(encoded, (1 + s.z) / 2, dt=0.25, steps=8)
        >>> program.dt, program.circuit.num_qubits, program.resources().cx
        (0.25, 3, 88)
        >>> program.to_qasm().splitlines()[0]
        'OPENQASM 3.0;'
    """

    method: str
    equation: Equation
    labels: Sequence[str]
    steps: int
    preparation: QuantumCircuit
    time_step: Step
    step_times: tuple[float, ...] | None = None
    epsilon: float | None = None
    rounds: int | None = None
    note: str = ""
    training: Training | None = None

    @property
    @abstractmethod
    def evolution(self) -> Schedule:
        """The time steps, not unrolled."""

    @abstractmethod
    def schedule(self, steps: int) -> Schedule:
        """Return the preparation and the first `steps` steps, not unrolled."""

    def rebuilt(self, steps: int, epsilon: float | None = None) -> "Program":
        """Return the same evolution by the same method in `steps` steps, at `epsilon` if given.

        Raises:
            ValueError: If a time step does not set the error of the method.
        """
        raise ValueError(
            f"the error of {self.method} does not follow a time step; for a smaller one lower `tol`"
        )

    @abstractmethod
    def readout(self, observables: Observables, *, times: ArrayLike | None = None) -> Readout:
        """Return the circuits that measure `observables`, to be run on any device.

        Args:
            observables: Operators by name.
            times: Increasing times at which steps end; by default the last time only.

        Raises:
            ValueError: If a time is not that of a step, or an observable acts on an unknown mode.
        """

    @abstractmethod
    def exact(
        self,
        observables: Observables,
        stops: Sequence[int],
        method: str | None,
        noise: Noise | None,
    ) -> Result:
        """Return what the gates give after each of `stops` steps, without shots."""

    @abstractmethod
    def odds(self, steps: int) -> SuccessProbability:
        """Return how likely a run of `steps` steps is to succeed, and to measure something."""

    def with_odds(self, simulate: bool | None) -> Self:
        """Return the program with its success probability simulated, if asked to or affordable."""
        return self

    def warn_if_unreliable(self, method: str | None) -> None:  # noqa: B027 (optional)
        """Warn of anything that would spoil a run by Aer's `method`."""

    @property
    def dt(self) -> float:
        """The length of a step, or the mean length if there are `step_times`."""
        return self.time_step.dt

    @cached_property
    def step(self) -> QuantumCircuit:
        """One time step with its measurements or resets. A drive's angles are parameters in it."""
        return replace(self.evolution, count=1, clock=None).to_circuit()

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The whole run in elementary gates, without a readout of the data qubits."""
        return self.schedule(self.steps).to_circuit()

    def bind(self, values: SymbolValues | None = None, /, **named: ScalarLike | ArrayLike) -> Self:
        """Return the program with values for free symbols, without synthesising it again.

        Args:
            values: From a symbol, an `IndexedBase` or the name of either to its value or array.
            named: Values by name, as in `bind(gamma=1.0)`.

        Raises:
            ValueError: If a name is not that of a free symbol, or a value is not a real number.
        """
        symbols = self.equation.free_symbols  # without the time, which the steps set
        values = named_values(symbols, values, named)
        step = bound_step(self.time_step, symbols, values)
        return replace(self, equation=self.equation.subs(values), time_step=step)

    def to_qasm(self, version: int = 3, *, self_contained: bool = False) -> str:
        """Return the run as OpenQASM, with each block of a step defined once and then called.

        A header gives the qubit layout, the bits that must read 0 and the success probability.
        Free symbols become inputs.

        Args:
            version: 2 or 3.
            self_contained: Whether to write version 3 with no `include` and every gate spelled out,
                as Amazon Braket and PennyLane need it.

        Raises:
            ValueError: If `version` is neither, or is 2 while a symbol is free.
        """
        return to_qasm(self.schedule(self.steps), self._header(self.steps), version, self_contained)

    def resources(
        self,
        *,
        error: float = 0.01,
        simulate: bool | None = None,
        backend: BackendV2 | None = None,
        clifford_t: bool = False,
        synthesis_error: float | None = None,
    ) -> Resources:
        """Return the qubits, gates, depth, success probability and shots, without unrolling.

        Args:
            error: The standard error wanted for an observable with the eigenvalues ±1.
            simulate: Whether to simulate the success probability rather than estimate it. By
                default it is simulated if that takes no more than about ten seconds.
            backend: A Qiskit backend. The field `device` then has the native gates after routing,
                and the duration beside the coherence times.
            clifford_t: Whether to count the T and Toffoli gates on a fault-tolerant machine too.
            synthesis_error: How far the Clifford and T gates may be from the whole circuit, in the
                operator norm. By default it is `error`.

        Raises:
            ValueError: If an error is not positive, or a simulation is asked for and does not fit.
        """
        error = real_number(error, "error", "positive")
        if synthesis_error is not None and not clifford_t:
            raise ValueError("`synthesis_error` must come with `clifford_t=True`")
        run = self.schedule(self.steps)
        further: dict[str, Any] = {}
        if clifford_t:
            allowed = error if synthesis_error is None else synthesis_error
            allowed = real_number(allowed, "synthesis_error", "positive")
            further = clifford_t_cost(run, allowed)._asdict() | {"synthesis_error": allowed}
        if backend is not None:
            further["device"] = device_resources(self.schedule, self.steps, backend)
        success = self.with_odds(simulate).odds(self.steps)
        gates = run.count_ops()
        return Resources(
            qubits=run.num_qubits,
            ancillas=run.num_qubits - len(self.labels),
            steps=self.steps,
            cx=_count_cx(gates),
            cx_per_step=_count_cx(self.evolution.count_ops()) // self.steps,
            rotations=gates["rx"] + gates["ry"] + gates["rz"],
            measurements=run.num_measurements,
            resets=gates["reset"],
            depth=run.depth(),
            log10_success=success.log10_success,
            is_simulated=success.is_simulated,
            error=error,
            log10_shots=math.log10(success.shots) - 2 * math.log10(error) - success.log10_signal,
            note=self.note,
            training=self.training,
            **further,
        )

    def stops(self, times: ArrayLike | None) -> list[int]:
        """Return the number of steps up to each of `times`, by default the last time only."""
        if times is None:
            return [self.steps]
        array = time_grid(times)
        if self.step_times is None:
            steps = np.rint(array / self.dt).clip(0, self.steps)
            allowed = f"multiples of dt = {self.dt:g} from 0 to {self.steps * self.dt:g}"
        else:
            steps = np.rint(np.interp(array, [0, *self.step_times], range(self.steps + 1)))
            allowed = "0 or among the times that the program was made for"
        for time in array[abs(array - self._times(steps)) > _GRID_TOLERANCE * self.dt][:1]:
            raise ValueError(f"`times` must be {allowed}, but holds {time:g}")
        if (np.diff(steps) == 0).any():
            raise ValueError(f"`times` must not repeat a step, but is {array}")
        if self.rounds is not None and steps[0] != self.steps:
            raise ValueError("`times` must be the last time alone: only that one is amplified")
        return [int(step) for step in steps]

    def runs(self, times: ArrayLike | None) -> Runs:
        """Return the runs up to each of `times`, for a `Readout` to end."""
        stops = self.stops(times)
        schedules = [self.schedule(stop) for stop in stops]
        return Runs(stops, schedules, self._header, partial(self.result, stops))

    def result(self, stops: Sequence[int], **fields: Any) -> Result:
        """Return a `Result` of this program, with `fields` found after each of `stops` steps."""
        note = "; ".join(self.note.splitlines())
        return Result(self._times(stops), method=self.method, note=note, **fields)

    def _times(self, stops: ArrayLike) -> NDArray[np.float64]:
        """Return the time after each of these numbers of steps."""
        if self.step_times is None:
            return np.asarray(np.multiply(stops, self.dt))
        times = np.array([0.0, *self.step_times])
        return np.asarray(times[np.asarray(stops, dtype=int)])

    def __repr__(self) -> str:
        title = f"Program({self._summary(self.steps)}, {self.schedule(1).num_qubits} qubits)"
        return "\n  ".join([title, *self._remarks(self.steps)])

    def _summary(self, steps: int) -> str:
        options = {"epsilon": self.epsilon, "rounds": self.rounds}
        given = (f"{name}={value:g}" for name, value in options.items() if value is not None)
        return ", ".join([self.method, f"{steps} steps of dt={self.dt:g}", *given])

    def _remarks(self, steps: int) -> list[str]:
        training = [str(self.training)] if self.training else []
        return [str(self.odds(steps)), *self.note.splitlines(), *training]

    def _header(self, steps: int) -> list[str]:
        run = self.schedule(steps)
        labels = [*self.labels, *["ancilla"] * (run.num_qubits - len(self.labels))]
        rule = ["A run has succeeded when every bit of the check registers reads 0."]
        return [
            f"dqme: {self._summary(steps)}",
            *(rule if run.num_measurements else []),
            *self._remarks(steps),
            *(f"q[{qubit}]: {label}" for qubit, label in enumerate(labels)),
        ]


def _count_cx(gates: Counter[str]) -> int:
    return gates["cx"] + _CX_PER_TOFFOLI * gates["ccx"]


def checked_steps(dt: float, steps: int) -> tuple[float, int]:
    """Return the length and the number of the steps that a user asks for, or refuse them."""
    if whole_number(steps, "steps", 1) > _MOST_STEPS:
        raise ValueError(
            f"`steps` must be at most {_MOST_STEPS:.0e}, but is {Decimal(int(steps)):.3g}"
        )
    return real_number(dt, "dt", "positive"), int(steps)


def require_program(program: Program) -> None:
    """Refuse anything but a program in which every symbol has a value."""
    if not isinstance(program, Program):
        raise TypeError(f"`program` must be a `Program`, but is of type {type(program).__name__}")
    refuse_unbound(program.equation.free_symbols, "`program.bind(name=value)`")
