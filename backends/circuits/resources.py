"""What a program costs, counted without unrolling its steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dqme._support.checks import real_number
from dqme.backends.circuits.postselection import post_select, seconds_by_method
from dqme.backends.circuits.schedule import Piece, Schedule
from dqme.backends.common.result import power_of_ten

if TYPE_CHECKING:
    from dqme.backends.circuits.program import Program

_AFFORDABLE_SECONDS = 10
_DEPTH_REPETITIONS = 6
# Three circuits, and the variance (1 + r²)/4 + r² of the readout at its worst, r = ±1.
_SHOTS_AT_UNIT_ERROR = 3 * 1.5


@dataclass(frozen=True, repr=False)
class Resources:
    """The cost of `Program.circuit`, for qubits that are all connected.

    Attributes:
        qubits: All qubits.
        ancillas: Those among them that are not encoded qubits.
        steps: The number of time steps.
        cx: The CX gates of the whole run.
        cx_per_step: The CX gates of one step.
        rotations: The gates rx, ry and rz.
        measurements: The ancilla measurements.
        depth: The layers of gates and measurements. It is exact once a step delays all qubits
            alike, as it does after a few, and an upper bound otherwise.
        log10_success: log₁₀ of the success probability.
        is_simulated: Whether that was simulated. If not, it is an estimate that takes the norm of
            ρ̃ to be constant.
        error: A standard error.
        log10_shots: log₁₀ of the shots, over all readout circuits and rejected ones included,
            that measure an observable with the eigenvalues ±1 to that error at the last time.
        note: Advice on the success probability.
    """

    qubits: int
    ancillas: int
    steps: int
    cx: int
    cx_per_step: int
    rotations: int
    measurements: int
    depth: int
    log10_success: float
    is_simulated: bool
    error: float
    log10_shots: float
    note: str

    def __repr__(self) -> str:
        source = "simulated" if self.is_simulated else "estimate"
        rows = {
            "qubits": f"{self.qubits:,} (ancillas: {self.ancillas})",
            "steps": f"{self.steps:,}",
            "CX gates": f"{self.cx:,} ({self.cx_per_step:,} a step)",
            "rotations": f"{self.rotations:,}",
            "measurements": f"{self.measurements:,}",
            "depth": f"{self.depth:,}",
            "success probability": f"{power_of_ten(self.log10_success)} ({source})",
            "shots": f"{power_of_ten(self.log10_shots)} for an error of {self.error:g}",
        }
        return "\n".join(filter(None, [*(f"{k:<21}{v}" for k, v in rows.items()), self.note]))


def count_resources(program: Program, error: float, simulate: bool | None) -> Resources:
    """Return the resources of `program`; see `Program.resources`."""
    error = real_number(error, "error", "positive")
    program = with_success(program, simulate)
    schedule = program._schedule(program.steps)
    return Resources(
        qubits=schedule.num_qubits,
        ancillas=schedule.num_qubits - program.encoded.num_qubits,
        steps=program.steps,
        cx=_count(schedule, "cx"),
        cx_per_step=_count(program._evolution, "cx") // program.steps,
        rotations=_count(schedule, "rx", "ry", "rz"),
        measurements=schedule.num_measurements,
        depth=max(_depths(schedule, [0] * schedule.num_qubits)),
        log10_success=program._log10_success(program.steps),
        is_simulated=program._simulated_log10 is not None,
        error=error,
        log10_shots=math.log10(_SHOTS_AT_UNIT_ERROR)
        - 2 * math.log10(error)
        - program._log10_signal(program.steps),
        note=program._advice,
    )


def with_success(program: Program, simulate: bool | None) -> Program:
    """Return `program` knowing its success probability, if asked to or if that is affordable."""
    if simulate is False:
        return replace(program, _simulated_log10=None)
    plain = replace(program, rounds=None)
    if simulate is None:
        seconds = min(seconds_by_method(plain, plain.steps).values())
        simulate = seconds <= _AFFORDABLE_SECONDS and not program.encoded.equation.free_symbols
    if not simulate or program._simulated_log10 is not None:
        return program
    program._require_bound()
    ((_, log10_success),) = post_select(plain, [plain.steps], None)
    return replace(program, _simulated_log10=log10_success)


def _count(schedule: Schedule, *names: str) -> int:
    return sum(
        piece.circuit.count_ops().get(name, 0) * count
        for piece, count in schedule.census().items()
        for name in names
    )


def _depths(part: Piece | Schedule, depths: list[int]) -> list[int]:
    """Return the depth that each qubit has reached after `part`, given that before it."""
    if isinstance(part, Piece):
        depths = depths.copy()
        for wire in (*part.wires, *((qubit,) for qubit in part.measured)):
            layer = 1 + max(depths[qubit] for qubit in wire)
            for qubit in wire:
                depths[qubit] = layer
        return depths
    for done in range(1, part.count + 1):
        before = depths
        for inner in part.parts:
            depths = _depths(inner, depths)
        delays = {new - old for new, old in zip(depths, before, strict=True)} - {0}
        if len(delays) <= 1 or done == _DEPTH_REPETITIONS:
            # No later repetition delays a qubit by more than this one has delayed any.
            rest = max(delays, default=0) * (part.count - done)
            return [new + rest * (new > old) for new, old in zip(depths, before, strict=True)]
    return depths
