"""What all programs share that hold ρ̃ in the amplitudes of the encoded qubits."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from dqme.algebra import Observables
from dqme.backends.circuits.postselected import grover
from dqme.backends.circuits.postselected.readout import RatioReadout, read_amplitudes
from dqme.backends.circuits.program import Program
from dqme.backends.circuits.resources import SuccessProbability
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.schedule import Block, Schedule
from dqme.backends.common.result import Result
from dqme.compile import Encoded

# Three circuits, and the variance (1 + r²)/4 + r² of the readout at its worst, r = ±1.
SHOTS_AT_UNIT_ERROR = 3 * 1.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AmplitudeProgram(Program):
    """A program that leaves |ρ̃(t)⟩/‖ρ̃(t)‖ on its data qubits if every ancilla reads 0.

    Attributes:
        encoded: The encoding that the circuit acts on. `dilated_trotter` rescales its dissipatons.
    """

    encoded: Encoded

    @abstractmethod
    def _evolution(self, steps: int) -> Schedule:
        """Return the gates that take the initial state through `steps` steps."""

    @abstractmethod
    def _states(self, stops: Sequence[int], method: str | None) -> Iterator[tuple[Any, float]]:
        """Yield the state of a successful run, and log₁₀ of its probability, after each stop."""

    @abstractmethod
    def _unamplified_success(self, steps: int) -> SuccessProbability:
        """Return the success probability as it is without amplitude amplification."""

    def schedule(self, steps: int) -> Schedule:
        """Return the first `steps` steps, within the amplification if there is one."""
        evolution = self._evolution(steps)
        if self.rounds is None:
            return Schedule((Block("prepare", self.preparation), evolution))
        return grover.amplified(self.preparation, evolution, self.rounds)

    def readout(self, observables: Observables, *, times: ArrayLike | None = None) -> RatioReadout:
        """Return the circuits that measure `observables` as ratios of amplitudes."""
        runs = self.runs(times)
        return RatioReadout(runs, self.encoded, observables, self._times(runs.stops))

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
        states = self._states(stops, method)
        fields = read_amplitudes(self.encoded, observables, self._times(stops), states)
        return self.result(stops, **fields)

    def result(self, stops: Sequence[int], **fields: Any) -> Result:
        """Return a `Result` that also names the cutoff."""
        return super().result(stops, n_max=self.encoded.n_max, **fields)

    def odds(self, steps: int) -> SuccessProbability:
        """Return the success probability, with what amplification adds."""
        plain = self._unamplified_success(steps)
        if not self.rounds:
            return plain
        log10_success = grover.amplified_log10(plain.log10_success, self.rounds)
        log10_signal = plain.log10_signal + log10_success - plain.log10_success
        return plain._replace(log10_success=log10_success, log10_signal=log10_signal)
