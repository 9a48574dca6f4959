"""One block of the product with a `Plan`. Indices are unsigned, or Numba would test their signs."""

from typing import Any

from numba import uint64

from dqme._support.jit import Array, inline, subroutine
from dqme.backends.sparse.operator.intrinsics import (
    LANES,
    load,
    multiply_add,
    prefetch,
    store,
    zero,
)
from dqme.backends.sparse.operator.plan import BUNDLED, INTERLEAVED, SINGLE, Plan

_CACHED = 500_000  # the longest vector that is likely to stay in the cache
_LINE = 8  # numbers in a cache line


@subroutine
def multiply_block(
    plan: Plan, amplitudes: Array, block: int, x: Array, y: Array, scratch: Array
) -> None:
    """Set one block of y = Lx."""
    for i in range(uint64(plan.blocks[block, 0]), uint64(plan.blocks[block + 1, 0])):
        y[i] = plan.diagonal[i] * x[i]
    for number in range(plan.blocks[block, 1], plan.blocks[block + 1, 1]):
        run = plan.runs[number]
        if len(x) > _CACHED and number + 1 < len(plan.runs):
            _announce(plan, plan.runs[number + 1], x)
        amplitude = amplitudes[run.channel]
        if amplitude == 0:
            continue
        if run.method == INTERLEAVED:
            for link in range(run.first_link, run.last_link):
                _lanes(plan, run, amplitude, x[plan.links[link, 1] :], y[plan.links[link, 0] :])
        elif run.method == BUNDLED:
            _bundles(plan, run, amplitude, x, y, scratch)
        elif run.last_entry - run.first_entry > 8 * (run.last_link - run.first_link):
            _by_link(plan, run, amplitude, x, y)
        else:
            _by_entry(plan, run, amplitude, x, y)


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
def _lanes(plan: Plan, run: Any, amplitude: float, x: Array, y: Array) -> None:
    """Apply the stencil to the interleaved nodes with which x and y begin."""
    stencils, values = plan.stencils, plan.values
    down, across = uint64(LANES) // run.target_stride, uint64(LANES) // run.source_stride
    total, row = zero(), stencils[run.first_entry, 0]
    for k in range(run.first_entry, run.last_entry):
        if stencils[k, 0] != row:
            store(y, row * down, multiply_add(amplitude, total, load(y, row * down)))
            total, row = zero(), stencils[k, 0]
        total = multiply_add(values[k], load(x, stencils[k, 1] * across), total)
    store(y, row * down, multiply_add(amplitude, total, load(y, row * down)))


@inline
def _bundles(plan: Plan, run: Any, amplitude: float, x: Array, y: Array, scratch: Array) -> None:
    lanes = uint64(LANES)
    results = scratch[run.source_length * lanes :]
    for first in range(run.first_link, run.last_link, lanes):
        count = min(lanes, run.last_link - first)
        for i in range((run.source_length + run.target_length) * lanes):
            scratch[i] = 0.0
        for lane in range(count):
            source, weight = plan.links[first + lane, 1], plan.weights[first + lane]
            for i in range(run.source_length):
                scratch[i * lanes + lane] = weight * x[source + i * run.source_stride]
        _lanes(plan, run, amplitude, scratch, results)
        for lane in range(count):
            target = plan.links[first + lane, 0]
            for i in range(run.target_length):
                y[target + i * run.target_stride] += results[i * lanes + lane]


@inline
def _by_link(plan: Plan, run: Any, amplitude: float, x: Array, y: Array) -> None:
    stencils, values = plan.stencils, plan.values
    for link in range(run.first_link, run.last_link):
        target, source = plan.links[link, 0], plan.links[link, 1]
        weight, total, row = amplitude * plan.weights[link], 0.0, stencils[run.first_entry, 0]
        for k in range(run.first_entry, run.last_entry):
            if stencils[k, 0] != row:
                y[target + row] += weight * total
                total, row = 0.0, stencils[k, 0]
            total += values[k] * x[source + stencils[k, 1]]
        y[target + row] += weight * total


@inline
def _by_entry(plan: Plan, run: Any, amplitude: float, x: Array, y: Array) -> None:
    stencils, values, links, weights = plan.stencils, plan.values, plan.links, plan.weights
    k, one = run.first_entry, uint64(1)
    while k + one < run.last_entry:  # two entries at a time, to read each link half as often
        i0, j0, a0 = stencils[k, 0], stencils[k, 1], amplitude * values[k]
        k += one
        i1, j1, a1 = stencils[k, 0], stencils[k, 1], amplitude * values[k]
        k += one
        for link in range(run.first_link, run.last_link):
            target, source, weight = links[link, 0], links[link, 1], weights[link]
            y[target + i0] += weight * a0 * x[source + j0]
            y[target + i1] += weight * a1 * x[source + j1]
    if k < run.last_entry:
        i0, j0, a0 = stencils[k, 0], stencils[k, 1], amplitude * values[k]
        for link in range(run.first_link, run.last_link):
            y[links[link, 0] + i0] += weights[link] * a0 * x[links[link, 1] + j0]
