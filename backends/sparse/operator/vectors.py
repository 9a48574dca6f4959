"""Arithmetic on the rows of a `Workspace`, one block at a time.

Sums are kept by block, so that a result does not depend on the number of threads.
"""

from typing import NamedTuple

from dqme._support.jit import Array, inline, task
from dqme.backends.sparse.operator.intrinsics import (
    LANES,
    load,
    multiply_add,
    store,
    sum_lanes,
    zero,
)
from dqme.backends.sparse.operator.plan import Plan

MULTIPLY, COMBINE, SKETCH, PREDICT, CORRECT = KINDS = range(5)
"""The kinds of task. The last three are those of particular integrators."""

WINDOW = 4
"""With how many other vectors a vector's overlaps are taken at once."""

_STREAMS = 8  # the most rows that the processor can fetch ahead at once


class Workspace(NamedTuple):
    """Vectors, and all that a thread needs to work on them.

    Attributes:
        plan: The tables of the product with L.
        amplitudes: The values of the drives in L.
        vectors: One in each row, padded with zeros to whole groups of lanes.
        tasks: The address of the code for each kind of task.
        task: The present kind, and three whole numbers for it.
        factors: Two rows of numbers for the task.
        weights: By pattern, row and lane, the weights that depend on the decay rates.
        patterns: The pattern of decay rates in each group of lanes.
        sums: For each block, what the task has summed. The last row has the totals.
        sketches: For each vector, a few random sums of its entries.
        scratch: A row for each thread.
        board: What the threads tell one another.
    """

    plan: Plan
    amplitudes: Array
    vectors: Array
    tasks: Array
    task: Array
    factors: Array
    weights: Array
    patterns: Array
    sums: Array
    sketches: Array
    scratch: Array
    board: Array


@inline
def extent(blocks: Array, block: int) -> tuple[int, int]:
    """Return the positions between which the groups of lanes begin that belong to a block."""
    return (blocks[block, 0] + LANES - 1) // LANES * LANES, blocks[block + 1, 0]


@task
def combine(space: Workspace, block: int, thread: int) -> None:
    """For the task (k, first, last), set v[k] = f[k]·v[k] + Σ f[j]·v[j], and sum its square.

    The factors f are the first row of those of the space, and j runs from first to before last.
    """
    v = space.vectors
    f = space.factors[0]
    k = space.task[1]
    first = space.task[2]
    last = space.task[3]
    start, end = extent(space.plan.blocks, block)
    width = v.shape[1]
    scale = f[k]
    square = zero()
    for low in range(first, max(last, first + 1), _STREAMS):
        square = zero()
        for i in range(start, end, LANES):
            y = multiply_add(scale, load(v, k * width + i), zero())
            for j in range(low, min(low + _STREAMS, last)):
                y = multiply_add(f[j], load(v, j * width + i), y)
            store(v, k * width + i, y)
            square = multiply_add(y, y, square)
        scale = 1.0
    space.sums[block, 0] = sum_lanes(square)
