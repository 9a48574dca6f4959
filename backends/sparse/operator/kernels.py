"""The threaded product with the generator, and the Krylov recurrence on top of it.

Each job takes a board and a first block from `Team`. Sums are kept by block, so the result does
not depend on the number of threads.
"""

import numpy as np
from numba import uint64

from dqme._support.jit import Array, kernel, subroutine
from dqme.backends.sparse.operator.plan import Plan
from dqme.backends.sparse.operator.product import multiply_block
from dqme.backends.sparse.operator.team import await_phase, claim, finish

WINDOW = 4
"""How many earlier vectors each Krylov vector is orthogonal to. More would save few products."""


@kernel
def multiply(board: Array, home: int, plan: Plan, amplitudes: Array, x: Array, y: Array) -> bool:
    """Set y = Lx."""
    count, scratch = len(plan.blocks) - 1, np.empty(plan.scratch)
    for turn in range(count):
        block = (home + turn) % count
        if claim(board, block, 0):
            multiply_block(plan, amplitudes, block, x, y, scratch)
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
    scratch = np.empty(plan.scratch)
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
                multiply_block(plan, amplitudes, block, basis[k], basis[k + 1], scratch)
                _project_block(plan.blocks, block, basis, k, dots)
            finish(board)
        phase += 1
