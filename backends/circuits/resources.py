"""What a program costs."""

from dataclasses import dataclass
from typing import NamedTuple

from dqme.backends.circuits.running.layout import DeviceResources
from dqme.backends.common.result import power_of_ten

_NAME_WIDTH = 21  # the first column of the table


class SuccessProbability(NamedTuple):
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
        if self.is_simulated and not self.log10_success:
            return "no post-selection"
        source = "simulated" if self.is_simulated else "estimate"
        return f"success probability {power_of_ten(self.log10_success)} ({source})"


class Training(NamedTuple):
    """What it takes to find the angles of a program from measurements.

    Attributes:
        circuits: The circuits that are run, with one for each basis that is measured in.
        shots: Their shots in all. It is 0 for an estimator that gave exact means.
        is_measured: Whether they were run. If not, the angles were found classically, and the
            shots are an estimate of those that would keep the error.
    """

    circuits: int
    shots: int
    is_measured: bool

    def rows(self) -> dict[str, str]:
        """Return the lines of a table."""
        shots = f"{self.shots:.2g}" if self.shots or not self.circuits else "none: exact means"
        return {
            "training circuits": f"{self.circuits:.2g}" + " (not run)" * (not self.is_measured),
            "training shots": shots + " (estimate)" * (not self.is_measured),
        }

    def __str__(self) -> str:
        circuits = f"{self.circuits:.2g} circuits"
        if not self.is_measured:
            return (
                f"angles found classically; a device would run {circuits}, {self.shots:.0e} shots"
            )
        shots = f"{self.shots:.2g} shots" if self.shots else "exact means"
        return f"angles measured by {circuits}, with {shots}"


@dataclass(frozen=True, repr=False)
class Resources:
    """The cost of `Program.circuit`, for qubits that are all connected.

    Attributes:
        qubits: All qubits.
        ancillas: Those among them that are not data qubits.
        steps: The number of time steps.
        cx: The CX gates of the whole run, with six for each Toffoli gate.
        cx_per_step: The CX gates of one step, or their mean if the steps differ.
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
        training: The cost of finding the angles, for a method that fits them to the state.
        t_count: The T gates once each rotation is written in Clifford and T gates, if they were
            asked for. Those within Toffoli gates are not among them.
        toffoli_count: The Toffoli gates, likewise.
        synthesis_error: How far that circuit is from this one, at most, in the operator norm.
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
    training: Training | None = None
    t_count: int | None = None
    toffoli_count: int | None = None
    synthesis_error: float | None = None

    def rows(self) -> dict[str, str]:
        """Return the lines of a table."""
        source = " (simulated)" if self.measurements else ""
        if not self.is_simulated:
            source = " (estimate)"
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
        if self.t_count is not None:
            rows["T gates"] = f"{self.t_count:,} for an error of {self.synthesis_error:g}"
            rows["Toffoli gates"] = f"{self.toffoli_count:,}"
        for further in (self.training, self.device):
            rows |= further.rows() if further else {}
        return {name: text for name, text in rows.items() if text}

    def __repr__(self) -> str:
        rows = (f"{key:<{_NAME_WIDTH}}{value}" for key, value in self.rows().items())
        return "\n".join([*rows, *self.note.splitlines()])
