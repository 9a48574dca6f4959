"""The work on vectors in a step of the exponential Adams method, one block at a time."""

from dqme._support.jit import Array, inline, task
from dqme.backends.sparse.operator.intrinsics import (
    LANES,
    load,
    multiply_add,
    store,
    sum_lanes,
    zero,
)
from dqme.backends.sparse.operator.vectors import Workspace, extent

# The rows of the vectors. The divided differences of the slope fill those from the last on.
STATE, TRIAL, SLOPE, EXTRAPOLATED, DIFFERENCES = range(5)
# The rows of the weights. Those of the differences fill the rows from the last on.
RATE, DECAY, QUADRATURE = range(3)


@task
def predict(space: Workspace, block: int, thread: int) -> None:
    """For the task (order, renewed), extrapolate the differences and integrate them.

    The first row of factors has their ratios. If renewed is not 0, the trial first becomes the
    state and its slope enters that many differences, with the last step's ratios in the second row.
    """
    v = space.vectors
    f = space.factors
    w = space.weights
    patterns = space.patterns
    start, end = extent(space.plan.blocks, block)
    width = v.shape[1]
    order = space.task[1]
    renewed = space.task[2]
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
        y = multiply_add(load(w, own + DECAY * LANES), y, zero())
        extrapolated = zero()
        for j in range(order):
            difference = load(v, (DIFFERENCES + j) * width + i)
            difference = multiply_add(f[0, j], difference, zero())
            extrapolated = multiply_add(1.0, difference, extrapolated)
            y = multiply_add(load(w, own + (QUADRATURE + j) * LANES), difference, y)
        store(v, TRIAL * width + i, y)
        store(v, EXTRAPOLATED * width + i, extrapolated)


@task
def correct(space: Workspace, block: int, thread: int) -> None:
    """For the task (order), correct the trial by what the extrapolation missed, and keep that.

    The sums are the squared corrections at one order lower, this one and one higher, and then
    the square of the trial.
    """
    v = space.vectors
    f = space.factors
    w = space.weights
    patterns = space.patterns
    start, end = extent(space.plan.blocks, block)
    width = v.shape[1]
    order = space.task[1]
    sums = space.sums[block]
    lower = same = higher = square = zero()
    for i in range(start, end, LANES):
        own = patterns[i // LANES] * w.shape[1] * LANES
        y = load(v, TRIAL * width + i)
        weight = load(w, own + (QUADRATURE + order) * LANES)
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
    sums[0] = sum_lanes(lower)
    sums[1] = sum_lanes(same)
    sums[2] = sum_lanes(higher)
    sums[3] = sum_lanes(square)


@inline
def _add_square(weight: Array, vector: Array, total: Array) -> Array:
    product = multiply_add(weight, vector, zero())
    return multiply_add(product, product, total)
