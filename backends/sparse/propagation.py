"""Propagating a vector in time, with whichever integrator suits each stretch."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from dqme._support.files import PathLike
from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import progress
from dqme.backends.common.checkpoint import Checkpoint, Snapshot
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
    checkpoint: PathLike | None = None,
) -> tuple[Array, Array]:
    """Return `weights`·R(t) with one row for each of `times`, and R at the last of them.

    Values are NaN from where the solution diverges.

    Args:
        generator: L in dR/dt = LR.
        vector: R at `start`, from `generator.vector`.
        times: The times, ascending from `start` or later.
        weights: A sparse matrix from `generator.weights`.
        start: When the run begins.
        rtol: The error allowed over the whole run, relative to the norm of `vector`.
        checkpoint: A file to save the run in, and to resume it from.
    """
    job = f"keeping {weights.shape[0]:,} numbers at each of {len(times):,} times"
    require_memory(48 * weights.shape[0] * len(times), job, "ask for fewer `times`")
    columns, places = np.unique(weights.col, return_inverse=True)
    shape = (weights.shape[0], len(columns))
    readout = scipy.sparse.csr_array((weights.data, (weights.row, places)), shape=shape)
    values = np.full((len(times), shape[0]), np.nan, dtype=complex)
    norm, end = np.sqrt(np.einsum("i,i", vector, vector)), float(times[-1])
    done = int(np.searchsorted(times, start, "right")) if norm else len(times)
    values[:done] = readout @ vector[columns]

    file, now = None, start
    if checkpoint is not None:
        # A drive's name does not tell what a user's function behind it does, but its values do.
        drives = np.array(
            [generator.amplitudes(time) for time in np.linspace(start, end, 99)[1:-1]]
        )
        options = np.array([start, rtol]), np.array(str(generator.drives)), drives
        run = (
            *map(np.asarray, generator.plan),
            vector,
            times,
            columns,
            readout.indices,
            readout.data,
            *options,
        )
        file = Checkpoint(checkpoint, run)
        if saved := file.load():
            now, vector, done = saved.time, saved.vector, len(saved.values)
            values[:done] = saved.values
    if done == len(times):
        return values, vector

    with progress(end - start, f"{generator.size:,} unknowns") as advance:
        advance(now - start)
        first = Step(now, vector, values[:0])
        for step in _steps(generator, columns, first, start, times[done:], rtol * norm):
            values[done : done + len(step.samples)] = (readout @ step.samples.T).T
            advance(step.time - now)
            now, vector, done = step.time, step.vector, done + len(step.samples)
            if not np.einsum("i,i", vector, vector) < (_DIVERGED * norm) ** 2:
                return values, np.full_like(vector, np.nan)
            if file:
                file.save(Snapshot(now, vector, values[:done]), force=done == len(times))
    return values, vector.copy()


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
