"""What a program costs, counted without unrolling its steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from dqme.backends.circuits.running.layout import DeviceResources
from dqme.backends.circuits.schedule import Block, Schedule
from dqme.backends.common.result import power_of_ten

_DEPTH_REPETITIONS = 6


class Odds(NamedTuple):
    """How many of a program's shots count.

    Attributes:
        log10_success: log₁₀ of the probability that every post-selection succeeds.
        is_simulated: Whether that is known, and not an estimate.
        log10_signal: log₁₀ of the share of the shots that measure something.
        shots: How many of those measure an observable with the eigenvalues ±1 to an error of 1.
    """

    log10_success: float
    is_simulated: bool
    log10_signal: float
    shots: float

    def __str__(self) -> str:
        if self.is_simulated and not self.log10_signal:
            return "no post-selection: every shot counts"
        source = "simulated" if self.is_simulated else "estimate"
        return f"success probability {power_of_ten(self.log10_success)} ({source})"


@dataclass(frozen=True, repr=False)
class Resources:
    """The cost of `Program.circuit`, for qubits that are all connected.

    Attributes:
        qubits: All qubits.
        ancillas: Those among them that are not data qubits.
        steps: The number of time steps.
        cx: The CX gates of the whole run.
        cx_per_step: The CX gates of one step.
        rotations: The gates rx, ry and rz.
        measurements: The ancilla measurements.
        resets: The resets.
        depth: The layers of gates and measurements. It is exact once a step delays all qubits
            alike, as it does after a few, and an upper bound otherwise.
        log10_success: log₁₀ of the success probability.
        is_simulated: Whether that was simulated. If not, it is an estimate that takes the norm of
            ρ̃ to be constant.
        error: A standard error.
        log10_shots: log₁₀ of the shots, over all readout circuits and rejected ones included,
            that measure an observable with the eigenvalues ±1 to that error at the last time.
        note: Advice on the success probability.
        device: The cost on the `backend`, if one was given.
    """

    qubits: int
    ancillas: int
    steps: int
    cx: int
    cx_per_step: int
    rotations: int
    measurements: int
    resets: int
    depth: int
    log10_success: float
    is_simulated: bool
    error: float
    log10_shots: float
    note: str
    device: DeviceResources | None = None

    def rows(self) -> dict[str, str]:
        """Return the lines of a table."""
        source = (
            " (estimate)" if not self.is_simulated else " (simulated)" * bool(self.measurements)
        )
        rows = {
            "qubits": f"{self.qubits:,} (ancillas: {self.ancillas})",
            "steps": f"{self.steps:,}",
            "CX gates": f"{self.cx:,} ({self.cx_per_step:,} a step)",
            "rotations": f"{self.rotations:,}",
            "measurements": f"{self.measurements:,}",
            "resets": f"{self.resets:,}",
            "depth": f"{self.depth:,}",
            "success probability": f"{power_of_ten(self.log10_success)}{source}",
            "shots": f"{power_of_ten(self.log10_shots)} for an error of {self.error:g}",
        }
        return {k: v for k, v in (rows | (self.device.rows() if self.device else {})).items() if v}

    def __repr__(self) -> str:
        return "\n".join(
            [*(f"{k:<21}{v}" for k, v in self.rows().items()), *self.note.splitlines()]
        )


def side_by_side(columns: Mapping[str, Resources]) -> str:
    """Return one table with a column for each of several programs."""
    tables = [{"": name} | resources.rows() for name, resources in columns.items()]
    keys = dict.fromkeys(key for table in tables for key in table)
    widths = [2 + max(map(len, table.values())) for table in tables]
    cells = [
        [f"{t.get(key, ''):<{w}}" for t, w in zip(tables, widths, strict=True)] for key in keys
    ]
    return "\n".join(f"{k:<21}{''.join(row)}".rstrip() for k, row in zip(keys, cells, strict=True))


def count_resources(
    run: Schedule, evolution: Schedule, num_data: int, odds: Odds, error: float, note: str
) -> Resources:
    """Return the resources of a whole `run`, whose time steps are `evolution`."""
    return Resources(
        qubits=run.num_qubits,
        ancillas=run.num_qubits - num_data,
        steps=evolution.count,
        cx=_count(run, "cx"),
        cx_per_step=_count(evolution, "cx") // evolution.count,
        rotations=_count(run, "rx", "ry", "rz"),
        measurements=run.num_measurements,
        resets=_count(run, "reset"),
        depth=max(_depths(run, [0] * run.num_qubits)),
        log10_success=odds.log10_success,
        is_simulated=odds.is_simulated,
        error=error,
        log10_shots=math.log10(odds.shots) - 2 * math.log10(error) - odds.log10_signal,
        note=note,
    )


def _count(schedule: Schedule, *names: str) -> int:
    return sum(
        block.circuit.count_ops().get(name, 0) * count
        for block, count in schedule.census().items()
        for name in names
    )


def _depths(part: Block | Schedule, depths: list[int]) -> list[int]:
    """Return the depth that each qubit has reached after `part`, given that before it."""
    if isinstance(part, Block):
        depths = depths.copy()
        for wire in (*part.wires, *((qubit,) for qubit in part.checked)):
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
