"""The first stretch of a Laplace transform, from a run in time.

∫₀^∞ e^(st) x(t) dt = ∫₀^T e^(st) x(t) dt − e^(sT) (𝓛 + s)⁻¹ x(T), for any T. A matvec in time is
far cheaper than a linear solve, and x(T) holds only the slow modes, which take few solves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme._support.progress import check_deadline
from dqme.backends.sparse.evolution import SparseEvolution
from dqme.compile.fock import HierarchyState

# Gauss's rule on so many points integrates so many radians to 1e-13.
_POINTS = 20
_PHASE = 28.0
_PANELS = 16, 16, 32, 64, 128, 128, 128  # in each leg; all cost as much as a few solves
_FINEST_RTOL = 1e-14
_GROWTH = 2.0  # beyond which the run is given up, since the two terms would cancel


class Transient(NamedTuple):
    """The integrals up to the `time` T, as `values` at each shift, and the `rest` x(T)."""

    values: Array
    time: float
    rest: Array


def transient(
    evolution: SparseEvolution,
    vector_of: Callable[[HierarchyState], Array],
    shifts: Array,
    fastest: float,
    rtol: float,
) -> Transient:
    """Follow `evolution` for a while, or until its norm has fallen to `rtol`.

    Args:
        evolution: x(t), with the one number to transform.
        vector_of: Gives the unknowns of a state.
        shifts: The s, with real parts that are not positive.
        fastest: A bound on the eigenvalues of 𝓛.
        rtol: The error allowed, relative to x(0).
    """
    found = Transient(np.zeros(len(shifts), dtype=complex), 0.0, vector_of(evolution.state()))
    size = np.linalg.norm(found.rest)
    length = _PHASE / (fastest + abs(shifts).max())
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    points = (points + 1) * length / 2
    rule = np.exp(np.outer(shifts, points)) * (weights * length / 2)
    for count in _PANELS:
        starts = found.time + length * np.arange(count + 1)
        times = np.append(np.add.outer(starts[:-1], points), starts[-1])
        samples = []
        for stride in evolution.advance(found.time, times, max(rtol / len(_PANELS), _FINEST_RTOL)):
            check_deadline()
            samples.append(stride.values[:, 0])
        rest = vector_of(evolution.state())
        if not np.linalg.norm(rest) < _GROWTH * size:
            break
        panels = zip(starts, np.concatenate(samples)[:-1].reshape(count, _POINTS), strict=False)
        values = sum((np.exp(shifts * start) * (rule @ row) for start, row in panels), found.values)
        found = Transient(values, starts[-1], rest)
        if np.linalg.norm(rest) * np.exp(shifts.real.max() * found.time) < rtol * size:
            break
    return found
