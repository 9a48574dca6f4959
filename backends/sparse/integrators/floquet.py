"""The Floquet propagator, which covers many periods of a run at the cost of a few.

If L repeats after a stride T, the states at whole strides are y, Uy, U²y, … for one propagator U.
Once the fast motion has died away they lie in a small space, which Arnoldi's method finds by
taking each of its basis vectors through one stride. The rest of the run is a combination of those
strides, output times included. If no such space is found, m strides still advance the run by m.
A constant L repeats after any stride.
"""

from collections.abc import Iterator

import numpy as np

from dqme._support.jit import Array
from dqme.algebra.sampling import Panels
from dqme.backends.sparse.integrators.stepper import TimeStepper, Waypoint

MOST_STRIDES = 4096
"""How far one use of the propagator goes at most."""

_MOST_VECTORS = 32
# So that the basis, and the samples of each of its vectors, take at most a few hundred MB:
_LARGEST_SIZE = 1_000_000
_MOST_SAMPLES = 500_000
# What an output time costs, in multiply-adds.
_SAMPLE_WORK = 1500
_COLUMN_WORK = 20
_TRUNCATION = 1 / 32  # its share of the error is small, since one more vector buys several digits
_LOOSEST = 1e-4  # the most that a basis vector may err by
_CANCELLATION = 1e3  # how far the terms of a jump may outgrow the state


def pays(stepper: TimeStepper, matvecs: float, times: int) -> bool:
    """Return whether U may beat so many `matvecs`, though each stride samples all `times`."""
    sampling = times * (_SAMPLE_WORK + _COLUMN_WORK * stepper.width) * _MOST_VECTORS
    is_small = stepper.size < _LARGEST_SIZE and times * stepper.width < _MOST_SAMPLES
    return bool(is_small and sampling < matvecs * stepper.work)


def jump_strides(
    stepper: TimeStepper, panels: Panels, start: float, count: int, times: Array, error_rate: float
) -> Iterator[Waypoint]:
    """Advance `stepper.state` by up to `count` strides from `start`.

    `panels` cover one stride, at the phase of `start`. The run may err by `error_rate` per unit of
    time. If it diverges within a stride, the state stays as it was.
    """
    total = stepper.operator.total
    origin, end = panels.edges[[0, -1]]
    stride = end - origin
    first = stepper.state.copy()
    strides = np.clip(np.ceil((times - start) / stride) - 1, 0, count).astype(int)
    strides = strides[strides < count]
    phases = np.clip(origin + (times[: len(strides)] - start - strides * stride), origin, end)
    phases, places = np.unique(np.append(phases, end), return_inverse=True)

    norm = float(np.sqrt(total(np.array([first @ first]))[0])) or 1.0
    allowed = error_rate * stride / norm / 2
    most = min(count, _MOST_VECTORS)
    basis = np.empty((most + 1, len(first)))
    hessenberg = np.zeros((most + 1, most))
    basis[0] = first / norm
    samples = []
    weight = 1.0
    nothing = Waypoint(start, first, np.zeros((0, len(stepper.columns))))
    yield nothing
    for m in range(1, most + 1):
        # A vector that will have little weight may err more.
        error = max(allowed, min(allowed / weight, _LOOSEST))
        stepper.state[:] = basis[m - 1]
        rows = []
        for waypoint in stepper.run(panels, origin, phases, error / stride, _CANCELLATION):
            rows.append(waypoint.samples)
            yield nothing
        if sum(map(len, rows)) < len(phases):
            stepper.state[:] = first
            return
        samples.append(np.concatenate(rows))
        for _ in range(2):  # one pass loses orthogonality
            overlaps = total(basis[:m] @ stepper.state)
            stepper.state -= overlaps @ basis[:m]
            hessenberg[:m, m - 1] += overlaps
        rest = np.sqrt(total(np.array([stepper.state @ stepper.state]))[0])
        hessenberg[m, m - 1] = rest
        basis[m] = stepper.state / (rest or 1)
        path, errors = _powers(hessenberg[:m, :m], count, rest)
        is_trusted = errors <= _TRUNCATION * allowed * np.arange(1, count + 1)
        taken = count if is_trusted.all() else int(is_trusted.argmin())
        if taken == count:
            break
        weight = min(float(errors[-1]), 1.0)

    stepper.state[:] = norm * (hessenberg[: m + 1, :m] @ path[taken - 1]) @ basis[: m + 1]
    strides = strides[strides < taken]
    terms = np.array(samples)[:, places[: len(strides)]]
    values = norm * np.einsum("tj,jtc->tc", path[strides], terms)
    yield Waypoint(start + taken * stride, stepper.state, values)


def _powers(matrix: Array, count: int, rest: float) -> tuple[Array, Array]:
    """Return Hᵏe₀ for k below `count`, and the error that the earlier ones have left in each."""
    path = np.eye(1, len(matrix))
    power = matrix.T
    with np.errstate(all="ignore"):  # a small space may have eigenvalues that U has not
        while len(path) < count:
            path = np.vstack([path, path[: count - len(path)] @ power])
            power = power @ power
        errors = np.append(0, rest * abs(path[:-1, -1]).cumsum())
    return path, np.where(abs(path).max(axis=1) <= _CANCELLATION, errors, np.inf)
