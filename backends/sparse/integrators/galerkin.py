"""Taking out of a Krylov step's last vector all that its basis holds already.

The basis is orthogonal only within a short window. But the step depends only on the last vector,
which is its residual: if that is orthogonal to all others, the step is as long as that of Arnoldi's
method. A few hundred random sums of each vector, its sketch, are enough to find the combination.
Any combination keeps the step's error bound exact, so a poor sketch can only cost time.
"""

from dqme._support.jit import Array, subroutine, task
from dqme.backends.sparse.operator.intrinsics import (
    LANES,
    load,
    multiply_add,
    store,
    sum_lanes,
    zero,
)
from dqme.backends.sparse.operator.vectors import Workspace

SKETCH_LENGTH = 13 * LANES
"""How many sums stand for a vector. A prime number of groups falls in step with no layout."""

_HASH = 0x9E3779B1  # Knuth's multiplier, 2³² over the golden ratio, whose high bits look random
_HASH_SHIFT = 29
_RIDGE = 1e-8  # the price of a large factor, since the basis is nearly dependent


@task
def sketch(space: Workspace, block: int, thread: int) -> None:
    """Sketch the vectors that fall to this block, by adding up their groups with random signs."""
    for k in range(block, len(space.sketches), len(space.sums) - 1):
        vector = space.vectors[k]
        sums = space.sketches[k]
        place = 0
        for i in range(0, len(sums), LANES):
            store(sums, i, zero())
        for group in range(len(vector) // LANES):
            sign = 1.0 - (group * group * _HASH >> _HASH_SHIFT & 2)
            store(sums, place, multiply_add(sign, load(vector, group * LANES), load(sums, place)))
            place = place + LANES if place + LANES < SKETCH_LENGTH else 0


@subroutine
def set_factors(sketches: Array, factors: Array) -> None:
    """Find the `factors` of the other vectors that make the last one shortest, if added to it.

    This is Gram and Schmidt's method. Each sketch is followed by the factors that it is made with.
    """
    last = len(sketches) - 1
    for j in range(last):
        sketches[j, SKETCH_LENGTH + j] = _RIDGE
        length = SKETCH_LENGTH + j + 1
        square = 0.0
        for k in range(j, last + 1):
            total = zero()
            for i in range(0, length, LANES):
                total = multiply_add(load(sketches[j], i), load(sketches[k], i), total)
            if k == j:
                square = sum_lanes(total)
                continue
            factor = -sum_lanes(total) / square
            for i in range(0, length, LANES):
                store(
                    sketches[k], i, multiply_add(factor, load(sketches[j], i), load(sketches[k], i))
                )
    for j in range(last):
        factors[j] = sketches[last, SKETCH_LENGTH + j] / _RIDGE
    factors[last] = 1.0
