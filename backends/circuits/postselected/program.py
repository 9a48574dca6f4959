"""A program that holds ρ̃ in its amplitudes, and the seam for its methods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from numpy.typing import ArrayLike

from dqme._support.checks import warn, whole_number
from dqme.algebra import ScalarLike, StateLike, SymbolValues
from dqme.backends.circuits.postselected.amplitudes import SHOTS_AT_UNIT_ERROR, AmplitudeProgram
from dqme.backends.circuits.postselected.initial import InitialState, initial_state
from dqme.backends.circuits.postselected.projection import Projection
from dqme.backends.circuits.program import checked_steps, require_program
from dqme.backends.circuits.resources import SuccessProbability
from dqme.backends.circuits.schedule import Schedule, named_blocks
from dqme.backends.circuits.step import Step
from dqme.compile import Encoded

_AFFORDABLE_SECONDS = 10  # for a simulation that was not asked for
# Aer's matrix product states drop singular values below 1e-8, whatever its options. Each step was
# seen to lose about this much, divided by the amplitude that it keeps.
_MPS_ERROR_PER_STEP = 1e-10
_MPS_ERROR_TO_WARN_OF = 1e-4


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
        require_encoded(encoded)
        dt, steps = checked_steps(dt, steps)
        warn_of_faults(encoded, dt * steps)
        return _program(self, encoded, initial_state(encoded, rho0), dt, steps)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PostSelectedProgram(AmplitudeProgram):
    """A program that repeats one step, and measures its ancillas within each.

    Attributes:
        step_method: What made the step, and makes it again at another length.
        start: The initial state.
        simulated_log10: log₁₀ of the success probability without amplification, if known.
    """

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

    def _evolution(self, steps: int) -> Schedule:
        return replace(self.evolution, count=steps)

    def _states(self, stops: Sequence[int], method: str | None) -> Iterator[tuple[Any, float]]:
        return self._projection(stops[-1]).states(stops, method)

    def _unamplified_success(self, steps: int) -> SuccessProbability:
        """Return it as simulated, or else as estimated with ‖ρ̃(t)‖ = ‖ρ̃(0)‖."""
        log10_scale = 2 * steps * self.time_step.log_scale / math.log(10)
        simulated = self.simulated_log10
        return SuccessProbability(
            log10_success=min(0.0, log10_scale) if simulated is None else simulated,
            is_simulated=simulated is not None,
            # The amplitude of the reference outcome is the trace, which is conserved.
            log10_signal=log10_scale + self.start.log_overlap / math.log(10),
            shots=SHOTS_AT_UNIT_ERROR,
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
        drift = _MPS_ERROR_PER_STEP * self.steps / (self.epsilon or 1)
        if method == "matrix_product_state" and drift > _MPS_ERROR_TO_WARN_OF:
            warn(
                f"a matrix product state may be off by {drift:.0e} over this run: "
                "use fewer steps, a larger `epsilon`, or `dilated_trotter`",
            )
        self.step_method.warn_if_unreliable(self)

    def _projection(self, steps: int) -> Projection:
        step = self.evolution.parts if self.rounds is None else ()
        return Projection(self.schedule(steps), self.preparation, step, len(step))


def require_encoded(encoded: Encoded) -> None:
    """Refuse anything but an encoded equation."""
    if not isinstance(encoded, Encoded):
        raise TypeError(
            f"`encoded` must be the result of `encode`, but is of type {type(encoded).__name__}"
        )


def warn_of_faults(encoded: Encoded, duration: float) -> None:
    """Warn of each conservation law that the equation breaks during a run."""
    for fault in encoded.equation.faults(span=(0, duration)):
        warn(fault)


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
