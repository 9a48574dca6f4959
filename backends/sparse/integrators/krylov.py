"""exp(hL)·x by Krylov's method, orthogonalising against the last few vectors only.

With LV = VH + c·v·eᵀ, the function V·exp(τH)·e₀ misses the equation by c·v·[exp(τH)e₀]_last,
whether or not V is orthogonal. A step builds V first and then goes as far as the integral of that
residual allows, so no matvec is ever thrown away, and the times on the way need none.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from numba import uint64

from dqme._support.jit import Array, lean_kernel, subroutine
from dqme.backends.sparse.integrators.galerkin import SKETCH_LENGTH, set_factors, sketch
from dqme.backends.sparse.integrators.projected import FULL_COLUMN, MOST_VECTORS, WORK_SHAPE, follow
from dqme.backends.sparse.integrators.stretch import Outcome, Stretch, locate, set_amplitudes
from dqme.backends.sparse.operator.intrinsics import (
    LANES,
    aligned_zeros,
    load,
    multiply_add,
    store,
    zero,
)
from dqme.backends.sparse.operator.space import VectorSpace, perform
from dqme.backends.sparse.operator.vectors import COMBINE, MULTIPLY, SKETCH, WINDOW, Workspace

_ROUND_OFF = 1e-17
_LONG_STEP = 1000  # times 1/‖H‖: the fast motion has then died away, and a projection gains nothing
_TILE = 32 * LANES  # columns read from a vector at a time, enough for the processor to fetch ahead
_FAR = 1.5  # times the last step: an end beyond that is not worth trying with a short basis
_LEAST_REST = 1e-12  # of a squared norm, below which a difference of squares is round-off
_TINY = 1e-300


class _KrylovTables(NamedTuple):
    norms: Array  # of the basis
    bands: Array  # H, for the normalised basis
    work: Array
    tile: Array  # some columns of the basis, and a row for their sums
    last_length: Array  # of the last step that the error limited


class Krylov:
    """Steps across panels on which the Liouvillian is constant, with all the rows of `space`.

    Args:
        space: The operator and its vectors.
        projects: Whether to lengthen each step by making its last vector orthogonal to all.
    """

    def __init__(self, space: VectorSpace, projects: bool) -> None:
        self._space = space
        if projects:
            sketches = aligned_zeros(len(space.vectors), SKETCH_LENGTH + MOST_VECTORS)
            space.workspace = space.workspace._replace(sketches=sketches)
            space.provide({SKETCH: sketch})
        bands = np.zeros((FULL_COLUMN + 1, MOST_VECTORS))
        work = np.zeros(WORK_SHAPE)
        norms = np.zeros(MOST_VECTORS + 1)
        tile = np.zeros((MOST_VECTORS + 1, _TILE + LANES))
        self._tables = _KrylovTables(norms, bands, work, tile, np.full(1, inf))

    def advance(self, stretch: Stretch) -> Outcome:
        """Follow `stretch`."""
        path = np.empty((len(stretch.times) + 1, MOST_VECTORS))
        return self._space.run(_advance, stretch, self._tables, path, matvecs=stretch.matvecs)


@lean_kernel
def _advance(space: Workspace, stretch: Stretch, tables: _KrylovTables, path: Array) -> Outcome:
    norms, bands, work, tile, last_length = tables
    time = stretch.start
    done = 0
    matvecs = 0
    most = len(space.vectors) - 1
    space.factors[0, 0] = 1.0
    perform(space, COMBINE, 0, 0, 0)  # only to sum its square
    square = space.sums[-1, 0]
    while time < stretch.end and matvecs < stretch.matvecs and square < stretch.ceiling:
        panel = locate(stretch.panels.edges, time)
        end = min(stretch.panels.edges[panel + 1], stretch.end)
        set_amplitudes(stretch.panels, panel, time, space.amplitudes)
        for band in range(len(bands)):
            for k in range(MOST_VECTORS):
                bands[band, k] = 0.0
        norms[0] = sqrt(square) if square else 1.0
        spread = _TINY
        leak = 0.0
        is_far = end - time > _FAR * last_length[0]
        order = 0
        reached = time
        passed = 0
        times = stretch.times[done:]
        while order < most and reached < end:
            if order:
                bands[0, order] = leak
            leak, column = _extend(space, order, norms, bands)
            spread = max(spread, column)
            order += 1
            allowed = max(stretch.error_rates[panel] / norms[0], _ROUND_OFF * spread)
            if order == most or not (is_far or order % WINDOW):
                reached, passed = follow(
                    bands,
                    order,
                    spread,
                    leak / allowed,
                    time,
                    end,
                    times,
                    order == most,
                    path,
                    work,
                )
        if len(space.sketches) and reached < end and (reached - time) * spread < _LONG_STEP:
            unprojected = reached
            rest = _project(space, norms, leak, bands[FULL_COLUMN])
            for residual in (rest, leak):
                reached, passed = follow(
                    bands, order, spread, residual / allowed, time, end, times, True, path, work
                )
                if reached >= unprojected:
                    break
                for k in range(order):  # it has done harm, so is undone
                    bands[FULL_COLUMN, k] = 0.0
        if not reached > time:  # only numbers that are not finite, or a step below the rounding
            return time, done, matvecs, inf
        if reached < end:
            last_length[0] = reached - time
        elif is_far:
            last_length[0] = inf
        samples = stretch.samples[done : done + passed]
        _sample(space.vectors, order, norms, path, stretch.columns, samples, tile)
        for k in range(order):
            space.factors[0, k] = path[-1, k] * norms[0] / norms[k]
        perform(space, COMBINE, 0, 1, order)
        square = space.sums[-1, 0]
        time = reached
        done += passed
        matvecs += order
    return time, done, matvecs, square


@subroutine
def _extend(space: Workspace, k: int, norms: Array, bands: Array) -> tuple[float, float]:
    """Make v[k + 1] from L·v[k], orthogonal to the `WINDOW` before it and about of length 1.

    Column k of H goes into `bands`, but for its lowest entry. That is returned, with the norm of
    the column.
    """
    perform(space, MULTIPLY, k, k + 1, 1)
    sums = space.sums[-1]
    factors = space.factors[0]
    first = max(k + 1 - WINDOW, 0)
    rest = sums[0]
    column = 0.0
    for j in range(first, k + 1):
        rest -= (sums[k + 1 - j] / norms[j]) * (sums[k + 1 - j] / norms[j])
    # Any length keeps the relation exact, so rounding in this difference does no harm.
    length = sqrt(max(rest, _LEAST_REST * sums[0]))
    factors[k + 1] = 1 / length if length else 0.0
    for j in range(first, k + 1):
        overlap = sums[k + 1 - j] / norms[j]
        factors[j] = -overlap / norms[j] * factors[k + 1]
        bands[k + 1 - j, j] = overlap / norms[k]
        column += abs(overlap) / norms[k]
    perform(space, COMBINE, k + 1, first, k + 1)
    leak = length * sqrt(sums[0]) / norms[k]
    norms[k + 1] = sqrt(sums[0]) if sums[0] else 1.0
    return leak, column + leak


@subroutine
def _project(space: Workspace, norms: Array, leak: float, column: Array) -> float:
    """Move what the basis holds of the last vector into a `column` of H. Return the new leak."""
    last = len(space.vectors) - 1
    factors = space.factors[0]
    perform(space, SKETCH, 0, 0, 0)
    for i in range(0, SKETCH_LENGTH, LANES):  # the other vectors are of about length 1
        store(space.sketches, i, multiply_add(1 / norms[0], load(space.sketches, i), zero()))
    set_factors(space.sketches, factors)
    factors[0] /= norms[0]
    for k in range(last):
        column[k] = -leak * factors[k] * norms[k] / norms[last]
    perform(space, COMBINE, last, 0, last)
    return leak * sqrt(space.sums[-1, 0]) / float(norms[last])


@subroutine
def _sample(
    basis: Array, order: int, norms: Array, path: Array, columns: Array, samples: Array, tile: Array
) -> None:
    """Fill the rows of `samples` with the `columns` of the vectors whose weights are in `path`."""
    results = tile[-1]
    for first in range(0, len(columns) if len(samples) else 0, _TILE):
        own = columns[first : first + _TILE]
        for k in range(order):
            scale = norms[0] / norms[k]
            vector = basis[k]
            gathered = tile[k]
            for i in range(len(own)):
                gathered[i] = scale * vector[uint64(own[i])]
        for low in range(0, len(own), 2 * LANES):
            for row in range(len(samples)):
                left = right = zero()  # two sums, since each must wait for its last term
                for k in range(order):
                    left = multiply_add(path[row, k], load(tile[k], low), left)
                    right = multiply_add(path[row, k], load(tile[k], low + LANES), right)
                store(results, 0, left)
                store(results, LANES, right)
                target = samples[row, first + low : first + low + 2 * LANES]
                for i in range(len(target)):
                    target[i] = results[i]
