"""Propagating a vector in time: step by step, or by the Floquet propagator of a period."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np
import scipy.sparse

from dqme._support.jit import Array
from dqme.algebra.sampling import find_panels, find_period
from dqme.backends.sparse.integrators.floquet import MOST_STRIDES, jump_strides, pays
from dqme.backends.sparse.integrators.stepper import TimeStepper, Waypoint
from dqme.backends.sparse.operator.space import LinearOperator

_DIVERGED = 1e60  # times the initial norm
_FEWEST_STRIDES = 10  # that are worth a Floquet propagator
_MATVECS_PER_STRIDE = 400  # the usual cost of a period, and the first stride of a constant L
_GROWTH = 4  # of the stride, after a jump that fell short
_MANY_COLUMNS = 1000
_TRIAL_STRIDES = 2  # that a constant L is stepped through, to learn its speed
_WORTHWHILE_STRIDES = 20  # that must then be left
_ROUNDING = 1e-6  # of a stride, so that round-off adds no further one


def propagate(
    operator: LinearOperator,
    vector: Array,
    times: Array,
    weights: Any,
    *,
    start: float = 0.0,
    rtol: float = 1e-8,
) -> Iterator[Waypoint]:
    """Yield the waypoints of a run, with `weights`·R(t) as samples. They end early if it diverges.

    Args:
        operator: L in dR/dt = LR.
        vector: R at `start`.
        times: The times, ascending from `start` or later.
        weights: A complex COO matrix, as from `Liouvillian.weights`.
        start: When the run begins.
        rtol: The error allowed over the whole run, relative to the norm of `vector`.
    """
    columns, places = np.unique(weights.col.astype(np.int64), return_inverse=True)
    # Real and imaginary parts alternate, as they do in a complex array.
    rows = np.add.outer(2 * weights.row.astype(np.int64), [0, 1]).ravel()
    parts = np.ascontiguousarray(weights.data, dtype=complex).view(float)
    shape = (2 * weights.shape[0], len(columns))
    readout = scipy.sparse.csr_array((parts, (rows, places.repeat(2))), shape=shape)

    norm = float(np.sqrt(operator.total(np.array([np.einsum("i,i", vector, vector)]))[0]))
    if norm and times[-1] > start:
        stepper = TimeStepper(operator, columns)
        stepper.state[:] = vector
        waypoints = _waypoints(stepper, start, times, rtol * norm, _DIVERGED * norm)
    else:
        waypoints = iter([Waypoint(times[-1], vector, np.tile(vector[columns], (len(times), 1)))])
    for time, state, samples in waypoints:
        values = np.empty((len(samples), shape[0]))
        # Many columns go one time at a time, since transposing them all would take longer.
        for part in np.ndindex(len(samples)) if len(columns) > _MANY_COLUMNS else [slice(None)]:
            values[part] = (readout @ samples[part].T).T
        if len(samples):
            values = operator.total(values.ravel()).reshape(values.shape)
        yield Waypoint(time, state, values.view(complex))


def _waypoints(
    stepper: TimeStepper, start: float, times: Array, error: float, ceiling: float
) -> Iterator[Waypoint]:
    """Yield the waypoints of a run that may err by `error` in all."""
    drives = stepper.operator.drives
    end = float(times[-1])
    error_rate = error / (end - start)
    stride = find_period(drives) or np.inf
    count = (end - start) / stride
    if count >= _FEWEST_STRIDES and pays(stepper, count * _MATVECS_PER_STRIDE, len(times)):
        yield from _by_floquet_propagator(stepper, start, stride, times, error_rate, ceiling)
        return
    for waypoint in stepper.run(
        find_panels(drives, start, end, times), start, times, error_rate, ceiling
    ):
        yield waypoint
        times = times[len(waypoint.samples) :]
        if not drives and stepper.matvecs > _TRIAL_STRIDES * _MATVECS_PER_STRIDE:
            matvecs = (end - waypoint.time) / stepper.speed
            is_long = matvecs > _WORTHWHILE_STRIDES * _MATVECS_PER_STRIDE
            if is_long and pays(stepper, matvecs, len(times)):
                stride = _MATVECS_PER_STRIDE * stepper.speed
                yield from _by_floquet_propagator(
                    stepper, waypoint.time, stride, times, error_rate, ceiling
                )
                return


def _by_floquet_propagator(
    stepper: TimeStepper,
    time: float,
    stride: float,
    times: Array,
    error_rate: float,
    ceiling: float,
) -> Iterator[Waypoint]:
    """Jump by whole strides for as long as that pays, and then step to the end."""
    drives = stepper.operator.drives
    origin = time
    end = float(times[-1])
    panels = find_panels(drives, origin, origin + stride)
    while (left := ceil((end - time) / stride - _ROUNDING) - 1) >= _FEWEST_STRIDES - 2:
        for waypoint in jump_strides(
            stepper, panels, time, min(left, MOST_STRIDES), times, error_rate
        ):
            yield waypoint
        if waypoint.time == time:
            break
        fell_short = waypoint.time - time < (min(left, MOST_STRIDES) - 0.5) * stride
        time = waypoint.time
        times = times[len(waypoint.samples) :]
        if not stepper.operator.total(np.array([stepper.state @ stepper.state]))[0] < ceiling**2:
            return
        if fell_short and end - time > 2 * _FEWEST_STRIDES * _GROWTH * stride:
            stride *= _GROWTH
            panels = find_panels(drives, origin, origin + stride)
    if end - time > stride:
        yield from stepper.run(
            find_panels(drives, time, end, times), time, times, error_rate, ceiling
        )
        return
    phases = np.minimum(origin + (times - time), panels.edges[-1])
    for waypoint in stepper.run(panels, origin, phases, error_rate, ceiling):
        now = end if waypoint.time == phases[-1] else time + (waypoint.time - origin)
        yield waypoint._replace(time=now)
