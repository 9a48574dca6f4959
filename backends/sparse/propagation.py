"""Propagating a vector in time, with whichever integrator suits each stretch."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from dqme._support.jit import Array
from dqme.backends.sparse.integrators.adams import Adams
from dqme.backends.sparse.integrators.krylov import Krylov
from dqme.backends.sparse.integrators.panels import find_panels
from dqme.backends.sparse.integrators.step import Step
from dqme.backends.sparse.operator.generator import Generator

_DIVERGED = 1e60  # times the initial norm


def propagate(
    generator: Generator,
    vector: Array,
    times: Array,
    weights: Any,
    *,
    start: float = 0.0,
    rtol: float = 1e-8,
) -> Iterator[Step]:
    """Yield the steps of a run, whose samples are `weights`·R(t). They end early if it diverges.

    Args:
        generator: L in dR/dt = LR.
        vector: R at `start`, from `generator.vector`.
        times: The times, ascending from `start` or later.
        weights: A sparse matrix from `generator.weights`.
        start: When the run begins.
        rtol: The error allowed over the whole run, relative to the norm of `vector`.
    """
    columns, places = np.unique(weights.col, return_inverse=True)
    shape = (weights.shape[0], len(columns))
    readout = scipy.sparse.csr_array((weights.data, (weights.row, places)), shape=shape)
    norm = np.sqrt(np.einsum("i,i", vector, vector))
    done = int(np.searchsorted(times, start, "right")) if norm else len(times)
    samples = np.tile(readout @ vector[columns], (done, 1))
    first = Step(start if norm else times[-1], vector, samples)
    yield first
    if done == len(times):
        return
    for step in _steps(generator, columns, first, start, times[done:], rtol * norm):
        if not np.einsum("i,i", step.vector, step.vector) < (_DIVERGED * norm) ** 2:
            return
        yield step._replace(samples=(readout @ step.samples.T).T)


def _steps(
    generator: Generator, columns: Array, step: Step, start: float, times: Array, error: float
) -> Iterator[Step]:
    """Yield the steps after `step`, of a run from `start` that may err by `error` in all."""
    end = float(times[-1])
    integrator = cache(lambda is_constant: (Krylov if is_constant else Adams)(generator, columns))
    panels = find_panels(generator.drives, start, end)
    for low, high, is_constant in panels:
        if high <= step.time:
            continue
        # Half the error is shared out by time and half by panel, so that short ones get their due.
        error_rate = error / 2 * (1 / (end - start) + 1 / (len(panels) * (high - low)))
        count = np.searchsorted(times, high, "right")
        steps = integrator(is_constant).steps(
            step.vector, step.time, high, times[:count], error_rate
        )
        for step in steps:
            yield step
        times = times[count:]
