"""A program that holds ρ̃ in its amplitudes, and the seam for its methods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import warn, whole_number
from dqme.algebra import Observables, ScalarLike, StateLike, SymbolValues
from dqme.backends.circuits.postselected import grover
from dqme.backends.circuits.postselected.initial import InitialState, initial_state
from dqme.backends.circuits.postselected.projection import Projection
from dqme.backends.circuits.postselected.readout import RatioReadout, read_amplitudes
from dqme.backends.circuits.program import Program, checked_steps, require_program
from dqme.backends.circuits.resources import SuccessProbability
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.schedule import Block, Schedule, named_blocks
from dqme.backends.circuits.step import Step
from dqme.backends.common.result import Result
from dqme.compile import Encoded

_AFFORDABLE_SECONDS = 10
# Three circuits, and the variance (1 + r²)/4 + r² of the readout at its worst, r = ±1.
_SHOTS_AT_UNIT_ERROR = 3 * 1.5


class StepMethod(ABC):
    """A way to turn an encoded equation into a post-selected step, of any length.

    Attributes:
        name: The `method` of its programs and results.
        epsilon: A second small parameter, in which the error is of second order, or None.
        note: Advice on using its programs.
    """

    name: str
    epsilon: float | None = None
    note: str = ""

    @abstractmethod
    def step(self, encoded: Encoded, dt: float, steps: int) -> tuple[Encoded, Step]:
        """Return the encoding, which may be rescaled, and its step for a run of `steps` steps."""

    def at(self, epsilon: float) -> "StepMethod":
        """Return the method at another `epsilon`."""
        raise ValueError(f"{self.name} has no `epsilon`")

    def warn_if_unreliable(self, program: "PostSelectedProgram") -> None:  # noqa: B027 (optional)
        """Warn if the step of a program that is about to run is too long for the method."""

    def program(
        self, encoded: Encoded, rho0: StateLike, *, dt: float, steps: int
    ) -> "PostSelectedProgram":
        """Return the program that takes `rho0` through `steps` steps of length `dt`."""
        if not isinstance(encoded, Encoded):
            raise TypeError(
                f"`encoded` must be the result of `encode`, but is of type {type(encoded).__name__}"
            )
        dt, steps = checked_steps(dt, steps)
        for fault in encoded.equation.faults(span=(0, dt * steps)):
            warn(fault)
        return _program(self, encoded, initial_state(encoded, rho0), dt, steps)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PostSelectedProgram(Program):
    """A program that leaves |ρ̃(t)⟩/‖ρ̃(t)‖ on its data qubits if every ancilla reads 0.

    Attributes:
        encoded: The encoding that the circuit acts on. `dilated_trotter` rescales its dissipatons.
        step_method: What made the step, and makes it again at another length.
        start: The initial state.
        simulated_log10: log₁₀ of the success probability without amplification, if known.
    """

    encoded: Encoded
    step_method: StepMethod
    start: InitialState
    simulated_log10: float | None = None

    def rebuilt(self, steps: int, epsilon: float | None = None) -> "PostSelectedProgram":
        """Return the same evolution without amplification, from the same step method."""
        method = self.step_method if epsilon is None else self.step_method.at(epsilon)
        dt = self.dt * self.steps / whole_number(steps, "steps", 1)
        return _program(method, self.encoded, self.start, dt, steps)

    def bind(self, values: SymbolValues | None = None, /, **named: ScalarLike | ArrayLike) -> Self:
        """Return the program and its encoding with values for free symbols."""
        bound = super().bind(values, **named)
        return replace(bound, encoded=self.encoded.bind(values, **named), simulated_log10=None)

    @cached_property
    def evolution(self) -> Schedule:
        """The time steps, with the ancillas that a block has used measured after it."""
        step = self.time_step
        if step.opening or step.closing:
            raise ValueError("a post-selected `Step` must have no `opening` and no `closing`")
        return Schedule(named_blocks("step", step.blocks, step.num_ancillas), self.steps, step)

    def schedule(self, steps: int) -> Schedule:
        """Return the first `steps` steps, within the amplification if there is one."""
        evolution = replace(self.evolution, count=steps)
        if self.rounds is None:
            return Schedule((Block("prepare", self.preparation), evolution))
        return grover.amplified(self.preparation, evolution, self.rounds)

    def readout(self, observables: Observables, *, times: ArrayLike | None = None) -> RatioReadout:
        """Return the circuits that measure `observables` as ratios of amplitudes."""
        return RatioReadout(self.runs(times), self.encoded, observables, self.dt)

    def exact(
        self,
        observables: Observables,
        stops: Sequence[int],
        method: str | None,
        noise: Noise | None,
    ) -> Result:
        """Return the result with every ancilla projected on 0."""
        if noise:
            raise ValueError(f"`shots` must be given with a `noise_model` for {self.method}")
        states = self._projection(stops[-1]).states(stops, method)
        fields = read_amplitudes(self.encoded, observables, self.dt * np.array(stops), states)
        return self.result(stops, **fields)

    def result(self, stops: Sequence[int], **fields: Any) -> Result:
        """Return a `Result` that also names the cutoff."""
        return super().result(stops, n_max=self.encoded.n_max, **fields)

    def odds(self, steps: int) -> SuccessProbability:
        """Return the success probability: simulated, or else estimated with ‖ρ̃(t)‖ = ‖ρ̃(0)‖."""
        log10_scale = 2 * steps * self.time_step.log_scale / math.log(10)
        plain = min(0.0, log10_scale) if self.simulated_log10 is None else self.simulated_log10
        success = grover.amplified_log10(plain, self.rounds or 0)
        # The amplitude of the reference outcome is the trace, which is conserved.
        signal = log10_scale + self.start.log_overlap / math.log(10) + success - plain
        return SuccessProbability(
            success, self.simulated_log10 is not None, signal, _SHOTS_AT_UNIT_ERROR
        )

    def with_odds(self, simulate: bool | None) -> Self:
        """Return the program knowing its success probability, if asked to or if affordable."""
        if simulate is False:
            return replace(self, simulated_log10=None)
        plain = replace(self, rounds=None)._projection(self.steps)
        if simulate is None:
            is_quick = min(plain.seconds().values()) <= _AFFORDABLE_SECONDS
            simulate = is_quick and not self.equation.free_symbols
        if not simulate or self.simulated_log10 is not None:
            return self
        require_program(self)
        ((_, log10_success),) = plain.states([self.steps], None)
        return replace(self, simulated_log10=log10_success)

    def warn_if_unreliable(self, method: str | None) -> None:
        """Warn of a step that is too long, or too faint for a matrix product state."""
        # Aer drops singular values below 1e-8 whatever its options, and an LCU step keeps only ε.
        drift = 1e-10 * self.steps / (self.epsilon or 1)
        if method == "matrix_product_state" and drift > 1e-4:
            warn(
                f"a matrix product state may be off by {drift:.0e} over this run: "
                "use fewer steps, a larger `epsilon`, or `dilated_trotter`",
            )
        self.step_method.warn_if_unreliable(self)

    def _projection(self, steps: int) -> Projection:
        step = self.evolution.parts if self.rounds is None else ()
        return Projection(self.schedule(steps), self.preparation, step)


def _program(
    method: StepMethod, encoded: Encoded, start: InitialState, dt: float, steps: int
) -> PostSelectedProgram:
    encoded, step = method.step(encoded, dt, steps)  # scales do not change the initial state
    return PostSelectedProgram(
        method=method.name,
        equation=encoded.equation,
        labels=encoded.layout.labels,
        steps=steps,
        preparation=start.circuit,
        time_step=step,
        epsilon=method.epsilon,
        note=method.note,
        encoded=encoded,
        step_method=method,
        start=start,
    )
