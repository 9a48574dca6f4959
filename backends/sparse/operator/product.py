"""One block of the matrix-vector product with a `Plan`.

Indices are unsigned, or Numba would test their signs.
"""

from typing import Any

from numba import uint64

from dqme._support.jit import Array, inline, task
from dqme.backends.sparse.operator.intrinsics import (
    LANES,
    fill,
    load,
    multiply_add,
    prefetch,
    store,
    zero,
)
from dqme.backends.sparse.operator.plan import (
    BUNDLED,
    FROM_HALO,
    SINGLE,
    TRANSPOSED,
    WIDE,
    WIDE_TO_SCRATCH,
    Plan,
)
from dqme.backends.sparse.operator.vectors import Workspace

_CACHED = 500_000  # the longest vector that is likely to stay in the cache
_LONG_STENCIL = 8  # entries for each link, from which the inner loop runs over the entries
_LINE = 8  # numbers in a cache line


@task
def multiply(space: Workspace, block: int, thread: int) -> None:
    """For the task (j, k, with_overlaps), set a block of v[k] to L·v[j]."""
    plan = space.plan
    amplitudes = space.amplitudes
    scratch = space.scratch[thread]
    x = space.vectors[space.task[1]]
    y = space.vectors[space.task[2]]
    start = uint64(plan.blocks[block, 0])
    end = uint64(plan.blocks[block + 1, 0])
    for i in range(start, end):
        y[i] = plan.diagonal[i] * x[i]
    for number in range(plan.blocks[block, 1], plan.blocks[block + 1, 1]):
        run = plan.runs[number]
        if len(x) > _CACHED and number + 1 < len(plan.runs):
            _announce(plan, plan.runs[number + 1], x)
        amplitude = amplitudes[run.channel]
        if amplitude == 0:
            continue
        if WIDE <= run.method <= WIDE_TO_SCRATCH:
            _wide(plan, run, amplitude, x, y if run.method == WIDE else scratch)
        elif run.method == TRANSPOSED:
            _transposed(run, plan.wide_links[run.first_link, 0], scratch, y)
        elif run.method == FROM_HALO:
            for link in range(run.first_link, run.last_link):
                target = plan.links[link, 0]
                source = plan.links[link, 1]
                y[target] += amplitude * plan.weights[link] * plan.halo[source]
        elif run.method == BUNDLED:
            _bundles(plan, run, amplitude, x, y, scratch)
        elif run.last_entry - run.first_entry > _LONG_STENCIL * (run.last_link - run.first_link):
            _by_link(plan, run, amplitude, x, y)
        else:
            _by_entry(plan, run, amplitude, x, y)
    if space.task[3]:
        _overlaps(space.vectors, space.task[2], start, end, space.sums[block])


@inline
def _overlaps(v: Array, k: int, start: int, end: int, sums: Array) -> None:
    """Sum v[k]·v[k − j] up to j = `WINDOW`, while the block is still in the cache.

    v[0] stands in for rows that do not exist.
    """
    y = v[k]
    a = v[max(k - 1, 0)]
    b = v[max(k - 2, 0)]
    c = v[max(k - 3, 0)]
    d = v[max(k - 4, 0)]
    s0 = s1 = s2 = s3 = s4 = 0.0
    for i in range(start, end):
        s0 += y[i] * y[i]
        s1 += y[i] * a[i]
        s2 += y[i] * b[i]
        s3 += y[i] * c[i]
        s4 += y[i] * d[i]
    sums[0] = s0
    sums[1] = s1
    sums[2] = s2
    sums[3] = s3
    sums[4] = s4


@inline
def _announce(plan: Plan, run: Any, x: Array) -> None:
    """Start loading the sources of a run, which lie too irregularly for the processor to guess."""
    if run.method != SINGLE or run.source_stride == 1:
        return
    for link in range(run.first_link, run.last_link):
        source = plan.links[link, 1]
        if link == run.first_link or source // _LINE != plan.links[link - uint64(1), 1] // _LINE:
            for k in range(run.first_entry, run.last_entry):
                prefetch(x, source + plan.stencils[k, 1])


@inline
def _wide(plan: Plan, run: Any, amplitude: float, x: Array, y: Array) -> None:
    links = plan.wide_links
    one = uint64(1)
    for link in range(run.first_link, run.last_link):
        weights = load(plan.wide_weights, links[link, 2] * uint64(LANES))
        weights = multiply_add(amplitude, weights, zero())
        _lanes(plan, run, weights, x, links[link, 1], one, y, links[link, 0], one)


@inline
def _lanes(
    plan: Plan,
    run: Any,
    weights: Array,
    x: Array,
    source: int,
    across: int,
    y: Array,
    target: int,
    down: int,
) -> None:
    """Apply the stencil in all lanes, with its offsets multiplied by `across` and `down`."""
    stencils = plan.stencils
    values = plan.values
    total = zero()
    row = stencils[run.first_entry, 0]
    for k in range(run.first_entry, run.last_entry):
        if stencils[k, 0] != row:
            store(
                y, target + row * down, multiply_add(weights, total, load(y, target + row * down))
            )
            total = zero()
            row = stencils[k, 0]
        total = multiply_add(values[k], load(x, source + stencils[k, 1] * across), total)
    store(y, target + row * down, multiply_add(weights, total, load(y, target + row * down)))


@inline
def _transposed(run: Any, target: int, scratch: Array, y: Array) -> None:
    """Add each lane of the scratch to a row of y, and leave the scratch empty."""
    for column in range(run.source_length):
        for lane in range(run.target_length):
            y[target + lane * run.target_stride + column] += scratch[column * uint64(LANES) + lane]
        store(scratch, column * uint64(LANES), zero())


@inline
def _bundles(plan: Plan, run: Any, amplitude: float, x: Array, y: Array, scratch: Array) -> None:
    lanes = uint64(LANES)
    results = run.source_length * lanes
    down = lanes // run.target_stride
    across = lanes // run.source_stride
    for first in range(run.first_link, run.last_link, lanes):
        count = min(lanes, run.last_link - first)
        for i in range((run.source_length + run.target_length) * lanes):
            scratch[i] = 0.0
        for lane in range(count):
            source = plan.links[first + lane, 1]
            weight = plan.weights[first + lane]
            for i in range(run.source_length):
                scratch[i * lanes + lane] = weight * x[source + i * run.source_stride]
        _lanes(plan, run, fill(amplitude), scratch, uint64(0), across, scratch, results, down)
        for lane in range(count):
            target = plan.links[first + lane, 0]
            for i in range(run.target_length):
                y[target + i * run.target_stride] += scratch[results + i * lanes + lane]


@inline
def _by_link(plan: Plan, run: Any, amplitude: float, x: Array, y: Array) -> None:
    stencils = plan.stencils
    values = plan.values
    for link in range(run.first_link, run.last_link):
        target = plan.links[link, 0]
        source = plan.links[link, 1]
        weight = amplitude * plan.weights[link]
        total = 0.0
        row = stencils[run.first_entry, 0]
        for k in range(run.first_entry, run.last_entry):
            if stencils[k, 0] != row:
                y[target + row] += weight * total
                total = 0.0
                row = stencils[k, 0]
            total += values[k] * x[source + stencils[k, 1]]
        y[target + row] += weight * total


@inline
def _by_entry(plan: Plan, run: Any, amplitude: float, x: Array, y: Array) -> None:
    stencils = plan.stencils
    values = plan.values
    links = plan.links
    weights = plan.weights
    k = run.first_entry
    one = uint64(1)
    while k + one < run.last_entry:  # two entries at a time, to read each link half as often
        i0 = stencils[k, 0]
        j0 = stencils[k, 1]
        a0 = amplitude * values[k]
        k += one
        i1 = stencils[k, 0]
        j1 = stencils[k, 1]
        a1 = amplitude * values[k]
        k += one
        for link in range(run.first_link, run.last_link):
            target = links[link, 0]
            source = links[link, 1]
            weight = weights[link]
            y[target + i0] += weight * a0 * x[source + j0]
            y[target + i1] += weight * a1 * x[source + j1]
    if k < run.last_entry:
        i0 = stencils[k, 0]
        j0 = stencils[k, 1]
        a0 = amplitude * values[k]
        for link in range(run.first_link, run.last_link):
            y[links[link, 0] + i0] += weights[link] * a0 * x[links[link, 1] + j0]
