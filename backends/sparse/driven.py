"""Steps for a generator that changes in time."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import DOP853

from dqme.backends.sparse.generator import Generator
from dqme.backends.sparse.step import Step
from dqme.compile.fock.jit import Array


class Driven:
    """Steps."""

    def __init__(self, generator: Generator, columns: Array) -> None:
        self._generator, self._columns = generator, columns

    def steps(
        self, vector: Array, start: float, end: float, times: Array, error_rate: float
    ) -> Iterator[Step]:
        """Go from `start` to `end` by way of `times`, erring by `error_rate` per unit of time."""
        low, high = start + 8 * np.spacing(abs(start)), end - 8 * np.spacing(abs(end))
        f = lambda s, y: (
            self._generator.apply(y, min(max(start + s * (end - start), low), high)) * (end - start)
        )
        solver = DOP853(
            f, 0, vector.copy(), 1, rtol=3e-14, atol=error_rate * (end - start) / len(vector) ** 0.5
        )
        while solver.status == "running":
            solver.step()
            now = end if solver.status == "finished" else start + solver.t * (end - start)
            n = np.searchsorted(times, now, "right")
            samples = (
                solver.dense_output()((times[:n] - start) / (end - start))[self._columns].T
                if n
                else np.zeros((0, len(self._columns)))
            )
            times = times[n:]
            yield Step(now, solver.y, samples)
