"""What an integrator hands back after each step."""

from typing import NamedTuple

from dqme._support.jit import Array


class Step(NamedTuple):
    """The `vector` at `time`, and a row of `samples` for each output time that the step passed."""

    time: float
    vector: Array
    samples: Array
