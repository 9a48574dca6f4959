"""The compiled product with the generator, and the Krylov recurrence on top of it.

Each job takes a board and a first block from `Team`. Sums are kept by block, so the result does
not depend on the number of threads. Indices are unsigned, or Numba would test each for a sign.
"""

import numpy as np
from numba import uint64

from dqme.backends.sparse.intrinsics import deposit_lanes, gather_lanes, zero_lanes
from dqme.backends.sparse.plan import Plan
from dqme.backends.sparse.team import await_phase, claim, finish
from dqme.compile.fock.jit import Array, kernel, subroutine

WINDOW = 4
"""How many earlier vectors each Krylov vector is orthogonal to. More would save few products."""


@subroutine
def multiply_block(plan: Plan, amplitudes: Array, block: int, x: Array, y: Array) -> None:
    """Set one block of y = Lx."""
    diagonal, blocks, runs, links, weights, stencils, values = plan
    for i in range(uint64(blocks[block, 0]), uint64(blocks[block + 1, 0])):
        y[i] = diagonal[i] * x[i]
    one = uint64(1)
    for run in range(blocks[block, 1], blocks[block + 1, 1]):
        first_link, last_link = uint64(runs[run, 0]), uint64(runs[run, 1])
        first, last = uint64(runs[run, 2]), uint64(runs[run, 3])
        amplitude = amplitudes[runs[run, 4]]
        if amplitude == 0:
            continue
        if runs[run, 5]:
            for link in range(first_link, last_link):
                target, source = links[link, 0], links[link, 1]
                total, row = zero_lanes(), stencils[first, 0]
                for k in range(first, last):
                    if stencils[k, 0] != row:
                        deposit_lanes(y, target + row, amplitude, total)
                        total, row = zero_lanes(), stencils[k, 0]
                    total = gather_lanes(x, source + stencils[k, 1], values[k], total)
                deposit_lanes(y, target + row, amplitude, total)
        elif last - first > 2 * (last_link - first_link):
            for link in range(first_link, last_link):
                target, source, weight = links[link, 0], links[link, 1], amplitude * weights[link]
                for k in range(first, last):
                    y[target + stencils[k, 0]] += weight * values[k] * x[source + stencils[k, 1]]
        else:
            while first + one < last:  # two entries at a time, to read each link half as often
                i0, j0, a0 = stencils[first, 0], stencils[first, 1], amplitude * values[first]
                first += one
                i1, j1, a1 = stencils[first, 0], stencils[first, 1], amplitude * values[first]
                first += one
                for link in range(first_link, last_link):
                    target, source, weight = links[link, 0], links[link, 1], weights[link]
                    y[target + i0] += weight * a0 * x[source + j0]
                    y[target + i1] += weight * a1 * x[source + j1]
            if first < last:
                i0, j0, a0 = stencils[first, 0], stencils[first, 1], amplitude * values[first]
                for link in range(first_link, last_link):
                    y[links[link, 0] + i0] += weights[link] * a0 * x[links[link, 1] + j0]


@kernel
def multiply(board: Array, home: int, plan: Plan, amplitudes: Array, x: Array, y: Array) -> bool:
    """Set y = Lx."""
    count = len(plan.blocks) - 1
    for turn in range(count):
        block = (home + turn) % count
        if claim(board, block, 0):
            multiply_block(plan, amplitudes, block, x, y)
            finish(board)
    return await_phase(board, 1) > 0


@subroutine
def _window(basis: Array, k: int) -> tuple[Array, Array, Array, Array]:
    """Return v[k] and the three vectors before it, with v[0] for those that do not exist."""
    return basis[k], basis[max(k - 1, 0)], basis[max(k - 2, 0)], basis[max(k - 3, 0)]


@subroutine
def _mix_block(
    blocks: Array, block: int, basis: Array, k: int, weights: Array, scale: float, y: Array
) -> float:
    """Set y = scale·y + Σ_j weights[j]·v[k − j] over a window, and return |y|²."""
    v0, v1, v2, v3 = _window(basis, k)
    a0, a1, a2, a3, square = weights[0], weights[1], weights[2], weights[3], 0.0
    for i in range(uint64(blocks[block, 0]), uint64(blocks[block + 1, 0])):
        value = scale * y[i] + a0 * v0[i] + a1 * v1[i] + a2 * v2[i] + a3 * v3[i]
        y[i] = value
        square += value * value
    return square


@subroutine
def _project_block(blocks: Array, block: int, basis: Array, k: int, dots: Array) -> None:
    """Store the overlaps of v[k + 1] with the window at k, and then with itself."""
    (v0, v1, v2, v3), y = _window(basis, k), basis[k + 1]
    d0 = d1 = d2 = d3 = square = 0.0
    for i in range(uint64(blocks[block, 0]), uint64(blocks[block + 1, 0])):
        d0 += y[i] * v0[i]
        d1 += y[i] * v1[i]
        d2 += y[i] * v2[i]
        d3 += y[i] * v3[i]
        square += y[i] * y[i]
    for j, dot in enumerate((d0, d1, d2, d3, square)):
        dots[j, block] = dot


@subroutine
def _total(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel
def combine(board: Array, home: int, blocks: Array, weights: Array, basis: Array) -> bool:
    """Overwrite v[0] with Σ_k weights[−1 − k]·v[k]. The last k is a multiple of `WINDOW`."""
    count, last = len(blocks) - 1, len(weights) - 1
    for turn in range(count):
        block = (home + turn) % count
        if claim(board, block, 0):
            for j in range(0, last, WINDOW):
                scale = 1.0 if j else weights[last]
                _mix_block(blocks, block, basis, last - j, weights[j:], scale, basis[0])
            finish(board)
    return await_phase(board, 1) > 0


@kernel
def extend(
    board: Array,
    home: int,
    plan: Plan,
    amplitudes: Array,
    first: int,
    last: int,
    basis: Array,
    squares: Array,
    dots: Array,
    recurrence: Array,
) -> bool:
    """Find v[k + 1] from L v[k] = Σ_j recurrence[k, j]·v[j], for `first` ≤ k < `last`.

    Each new vector is made orthogonal to the `WINDOW` before it, and about of length 1.
    `squares[k]` holds |v[k]|² by block, and `dots` is room to work in.
    """
    count, phase, weights = len(plan.blocks) - 1, 0, np.empty(WINDOW)
    while True:
        phase = await_phase(board, phase)
        k = first + phase // 2
        if phase < 0 or k >= last:
            return phase >= 0
        length = scale = 0.0
        if phase % 2:
            rest = whole = _total(dots[WINDOW])
            for j in range(WINDOW):
                dot = _total(dots[j]) if j <= k else 0.0
                weights[j] = dot / _total(squares[k - j]) if dot else 0.0
                rest -= weights[j] * dot
            # Any length keeps the relation exact, so rounding in this difference does no harm.
            length = np.sqrt(max(rest, 1e-12 * whole))
            scale = 1 / length if length else 0.0
            for j in range(WINDOW):
                weights[j] *= -scale
        for turn in range(count):
            block = (home + turn) % count
            if not claim(board, block, phase):
                continue
            if phase % 2:
                square = _mix_block(plan.blocks, block, basis, k, weights, scale, basis[k + 1])
                squares[k + 1, block] = square
                if block == 0:
                    for j in range(min(WINDOW, k + 1)):
                        recurrence[k, k - j] = -weights[j] * length
                    recurrence[k, k + 1] = length
            else:
                multiply_block(plan, amplitudes, block, basis[k], basis[k + 1])
                _project_block(plan.blocks, block, basis, k, dots)
            finish(board)
        phase += 1
