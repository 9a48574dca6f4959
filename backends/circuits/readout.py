"""The circuits that measure observables, and the way back from their counts."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import product
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from dqme.backends.circuits.qasm import to_qasm
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.schedule import Block, Schedule
from dqme.backends.common.result import Result

CURE = "raise `n_max` until the result settles, or shorten `dt`"
Counts = Mapping[str, int] | Mapping[tuple[int, ...], int]
"""How often each outcome was read."""


class Runs(NamedTuple):
    """A program up to each of `stops` steps, its header by steps, and the maker of its result."""

    stops: list[int]
    schedules: list[Schedule]
    header: Callable[[int], list[str]]
    result: Callable[..., Result]


class Readout(ABC):
    """The circuits that measure some observables, as `Program.readout` makes them.

    Attributes:
        runs: The program up to each time.
        endings: The blocks that turn the data qubits and measure them.
        schedules: Each run with each ending, time by time.
    """

    def __init__(self, runs: Runs, endings: Sequence[Block]) -> None:
        self.runs = runs
        self.endings = endings
        self.schedules = [Schedule(parts) for parts in product(runs.schedules, endings)]

    @abstractmethod
    def estimate(self, tallies: list[Counter[str]]) -> Result:
        """Return the result from each circuit's outcomes, with the first bit on the left."""

    def distributions(
        self, noise: Noise | None, method: str | None
    ) -> list[NDArray[np.float64]] | None:
        """Return the probabilities of each circuit's outcomes, if that is faster than shots."""
        return None

    @cached_property
    def circuits(self) -> list[QuantumCircuit]:
        """The whole circuits, from the preparation to the last measurement, time by time."""
        return [schedule.to_circuit() for schedule in self.schedules]

    def to_qasm(self, version: int = 3, *, self_contained: bool = False) -> list[str]:
        """Return `circuits` as OpenQASM 2 or 3, as `Program.to_qasm` writes it."""
        texts = []
        for number, schedule in enumerate(self.schedules):
            header = self.runs.header(self.runs.stops[number // len(self.endings)])
            title = f"Readout circuit {number} of 0 to {len(self.schedules) - 1}."
            texts.append(to_qasm(schedule, [title, *header], version, self_contained))
        return texts

    def result(self, counts: Sequence[Counts]) -> Result:
        """Return the observables, with standard errors, from the counts of any device.

        Args:
            counts: For each of `circuits`, in order, how often each outcome was read, rejected
                shots included. An outcome is a string of all the bits with the first on the
                right, as Qiskit gives it, or a tuple with the first on the left, as pytket does.

        Raises:
            ValueError: If the counts do not fit the circuits.
        """
        if isinstance(counts, Mapping) or len(counts) != len(self.schedules):
            raise ValueError(
                f"`counts` must be a list of {len(self.schedules)} tables, one for each circuit, "
                f"but holds {1 if isinstance(counts, Mapping) else len(counts)}"
            )
        return self.estimate(list(map(_tally, counts, self.schedules)))


def _tally(counts: Counts, schedule: Schedule) -> Counter[str]:
    width = schedule.num_measurements
    tally = Counter[str]()
    for outcome, count in counts.items():
        if isinstance(outcome, tuple):
            bits = "".join(str(int(bit)) for bit in outcome)
        else:
            bits = str(outcome)[::-1].replace(" ", "")
        if len(bits) != width or bits.strip("01"):
            raise ValueError(f"an outcome must be {width} bits, but is {outcome!r}")
        if not isinstance(count, Integral) or count < 0:
            raise ValueError(f"a count must be a whole number of shots, but is {count!r}")
        tally[bits] += int(count)
    if not tally.total():
        raise ValueError("`counts` must hold shots for every circuit, but one has none")
    return tally
