"""Arithmetic on the rows of a `Workspace`, one block at a time.

Sums are kept by block, so that a result does not depend on the number of threads.
"""

from typing import NamedTuple

from dqme._support.jit import Array, inline, subroutine
from dqme.backends.sparse.operator.intrinsics import (
    LANES,
    load,
    multiply_add,
    store,
    sum_lanes,
    zero,
)
from dqme.backends.sparse.operator.plan import Plan
from dqme.backends.sparse.operator.product import multiply_block

MULTIPLY, OVERLAP, COMBINE, PREDICT, CORRECT = range(5)

WINDOW = 4
"""With how many other vectors a vector's overlaps are taken at once."""

# The rows of a multistep method. Its divided differences fill those from the last on.
STATE, TRIAL, SLOPE, EXTRAPOLATED, DIFFERENCES = range(5)
# The rows of its weights. Those of the differences fill the rows from the last on.
RATE, DECAY, QUADRATURE = range(3)

_STREAMS = 8  # the most rows that the processor can fetch ahead at once


class Workspace(NamedTuple):
    """Vectors, and all that a thread needs to work on them.

    Attributes:
        plan: The tables of the product with L.
        amplitudes: The values of the drives in L.
        vectors: One in each row, padded with zeros to whole groups of lanes.
        images: Where products go. It is `vectors`, except in a lone product.
        task: What to do, and three whole numbers for it.
        factors: Two rows of numbers for the task.
        weights: By pattern, row and lane, the weights that depend on the decay rates.
        patterns: The pattern of decay rates in each group of lanes.
        sums: For each block, what the task has summed. The last row has the totals.
        scratch: A row for each thread.
        board: What the threads tell one another.
    """

    plan: Plan
    amplitudes: Array
    vectors: Array
    images: Array
    task: Array
    factors: Array
    weights: Array
    patterns: Array
    sums: Array
    scratch: Array
    board: Array


@subroutine
def work_on(space: Workspace, block: int, thread: int) -> None:
    """Do one block of the present task."""
    kind, a, b, c = space.task[0], space.task[1], space.task[2], space.task[3]
    if kind == MULTIPLY:
        x, y = space.vectors[a], space.images[b]
        multiply_block(space.plan, space.amplitudes, block, x, y, space.scratch[thread])
        return
    start = (space.plan.blocks[block, 0] + LANES - 1) // LANES * LANES
    end, sums = space.plan.blocks[block + 1, 0], space.sums[block]
    if kind == OVERLAP:
        _overlap(space.vectors, start, end, a, sums)
    elif kind == COMBINE:
        sums[0] = _combine(space.vectors, start, end, a, b, c, space.factors[0])
    elif kind == PREDICT:
        _predict(space.vectors, start, end, a, b, space.factors, space.weights, space.patterns)
    else:
        _correct(space.vectors, start, end, a, space.factors, space.weights, space.patterns, sums)


@inline
def _overlap(v: Array, start: int, end: int, k: int, sums: Array) -> None:
    """Sum v[k]·v[k − j] for j up to `WINDOW`, with v[0] for the rows that do not exist."""
    width = v.shape[1]
    s0 = s1 = s2 = s3 = s4 = zero()
    for i in range(start, end, LANES):
        y = load(v, k * width + i)
        s0 = multiply_add(y, y, s0)
        s1 = multiply_add(y, load(v, max(k - 1, 0) * width + i), s1)
        s2 = multiply_add(y, load(v, max(k - 2, 0) * width + i), s2)
        s3 = multiply_add(y, load(v, max(k - 3, 0) * width + i), s3)
        s4 = multiply_add(y, load(v, max(k - 4, 0) * width + i), s4)
    sums[0], sums[1], sums[2] = sum_lanes(s0), sum_lanes(s1), sum_lanes(s2)
    sums[3], sums[4] = sum_lanes(s3), sum_lanes(s4)


@inline
def _combine(v: Array, start: int, end: int, k: int, first: int, last: int, f: Array) -> float:
    """Set v[k] = f[k]·v[k] + Σ f[j]·v[j] over `first` ≤ j < `last`, and return its square."""
    width, scale, square = v.shape[1], f[k], zero()
    for low in range(first, max(last, first + 1), _STREAMS):
        square = zero()
        for i in range(start, end, LANES):
            y = multiply_add(scale, load(v, k * width + i), zero())
            for j in range(low, min(low + _STREAMS, last)):
                y = multiply_add(f[j], load(v, j * width + i), y)
            store(v, k * width + i, y)
            square = multiply_add(y, y, square)
        scale = 1.0
    return sum_lanes(square)


@inline
def _predict(
    v: Array, start: int, end: int, order: int, renewed: int, f: Array, w: Array, patterns: Array
) -> None:
    """Extrapolate `order` differences, scaled by `f[0]`, and integrate them into the trial.

    If `renewed` is not 0, the trial first becomes the state, and its slope enters that many
    differences. `f[1]` then holds the scales of the step that led there.
    """
    width = v.shape[1]
    for i in range(start, end, LANES):
        own = patterns[i // LANES] * w.shape[1] * LANES
        y = load(v, (TRIAL if renewed else STATE) * width + i)
        if renewed:
            store(v, STATE * width + i, y)
            new = multiply_add(load(w, own + RATE * LANES), y, load(v, SLOPE * width + i))
            for j in range(renewed):
                old = load(v, (DIFFERENCES + j) * width + i)
                store(v, (DIFFERENCES + j) * width + i, new)
                new = multiply_add(-f[1, j], old, new)
        y, extrapolated = multiply_add(load(w, own + DECAY * LANES), y, zero()), zero()
        for j in range(order):
            difference = load(v, (DIFFERENCES + j) * width + i)
            difference = multiply_add(f[0, j], difference, zero())
            extrapolated = multiply_add(1.0, difference, extrapolated)
            y = multiply_add(load(w, own + (QUADRATURE + j) * LANES), difference, y)
        store(v, TRIAL * width + i, y)
        store(v, EXTRAPOLATED * width + i, extrapolated)


@inline
def _correct(
    v: Array, start: int, end: int, order: int, f: Array, w: Array, patterns: Array, sums: Array
) -> None:
    """Correct the trial by what the extrapolation missed of its slope, and keep that miss.

    The sums are the squared corrections at one order lower, this one and one higher, and then
    the square of the trial.
    """
    width = v.shape[1]
    lower = same = higher = square = zero()
    for i in range(start, end, LANES):
        own = patterns[i // LANES] * w.shape[1] * LANES
        y, weight = load(v, TRIAL * width + i), load(w, own + (QUADRATURE + order) * LANES)
        miss = multiply_add(load(w, own + RATE * LANES), y, load(v, SLOPE * width + i))
        miss = multiply_add(-1.0, load(v, EXTRAPOLATED * width + i), miss)
        store(v, EXTRAPOLATED * width + i, miss)
        y = multiply_add(weight, miss, y)
        store(v, TRIAL * width + i, y)
        square = multiply_add(y, y, square)
        same = _add_square(weight, miss, same)
        last = (DIFFERENCES + order - 1) * width + i
        lower = _add_square(weight, multiply_add(f[0, order - 1], load(v, last), miss), lower)
        miss = multiply_add(-f[0, order], load(v, last + width), miss)
        higher = _add_square(weight, miss, higher)
    sums[0], sums[1] = sum_lanes(lower), sum_lanes(same)
    sums[2], sums[3] = sum_lanes(higher), sum_lanes(square)


@inline
def _add_square(weight: Array, vector: Array, total: Array) -> Array:
    product = multiply_add(weight, vector, zero())
    return multiply_add(product, product, total)
