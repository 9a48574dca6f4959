"""The compiled product with the generator, and the Krylov recurrence on top of it.

Each job takes a board and a first block from `Team`. Sums are kept by block, so the result does
not depend on the number of threads. Indices are unsigned, or Numba would test each for a sign.
"""

from numba import uint64

from dqme.backends.sparse.intrinsics import deposit_lanes, gather_lanes, zero_lanes
from dqme.backends.sparse.plan import Plan
from dqme.backends.sparse.team import await_phase, claim, finish
from dqme.compile.fock.jit import Array, kernel, subroutine


@subroutine
def _multiply_block(plan: Plan, amplitudes: Array, block: int, x: Array, y: Array) -> None:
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
            _multiply_block(plan, amplitudes, block, x, y)
            finish(board)
    return await_phase(board, 1) > 0


@kernel
def combine(board: Array, home: int, blocks: Array, weights: Array, basis: Array, y: Array) -> bool:
    """Set y = Σ_k weights[k]·basis[k]. It may be `basis[0]` itself."""
    count = len(blocks) - 1
    for turn in range(count):
        block = (home + turn) % count
        if claim(board, block, 0):
            start, end = uint64(blocks[block, 0]), uint64(blocks[block + 1, 0])
            for i in range(start, end):
                y[i] = weights[0] * basis[0, i]
            for k in range(1, len(weights)):
                v, weight = basis[k], weights[k]
                for i in range(start, end):
                    y[i] += weight * v[i]
            finish(board)
    return await_phase(board, 1) > 0


@subroutine
def _total(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel
def extend(
    board: Array,
    home: int,
    plan: Plan,
    amplitudes: Array,
    first: int,
    last: int,
    basis: Array,
    sums: Array,
    recurrence: Array,
) -> bool:
    """Find v[k + 1] from L v[k] = a v[k] + b v[k − 1] + c v[k + 1], for `first` ≤ k < `last`.

    Each new vector is made orthogonal to the two before it. `recurrence[k]` receives a, b and c,
    and `sums[k, 0]` holds |v[k]|² by block.
    """
    count, phase = len(plan.blocks) - 1, 0
    while True:
        phase = await_phase(board, phase)
        k = first + phase // 2
        if phase < 0 or k >= last:
            return phase >= 0
        u, v, w = basis[max(k - 1, 0)], basis[k], basis[k + 1]
        a = b = c = 0.0
        if phase % 2:
            vv, uu, ww = _total(sums[k, 0]), _total(sums[max(k - 1, 0), 0]), _total(sums[k, 3])
            if ww > 0:
                a, b = _total(sums[k, 1]) / vv, _total(sums[k, 2]) / uu if k else 0.0
                # Any c keeps the relation exact, so rounding in this difference does no harm.
                c = max(ww - a * a * vv - b * b * uu, 1e-12 * ww) ** 0.5
        for turn in range(count):
            block = (home + turn) % count
            if not claim(board, block, phase):
                continue
            start, end = uint64(plan.blocks[block, 0]), uint64(plan.blocks[block + 1, 0])
            wv = wu = ww = 0.0
            if phase % 2:
                inverse = 1 / c if c else 0.0
                for i in range(start, end):
                    w[i] = (w[i] - a * v[i] - b * u[i]) * inverse
                    ww += w[i] * w[i]
                sums[k + 1, 0, block] = ww
                if block == 0:
                    recurrence[k, 0], recurrence[k, 1], recurrence[k, 2] = a, b, c
            else:
                _multiply_block(plan, amplitudes, block, v, w)
                for i in range(start, end):
                    wv += w[i] * v[i]
                    wu += w[i] * u[i]
                    ww += w[i] * w[i]
                sums[k, 1, block], sums[k, 2, block], sums[k, 3, block] = wv, wu, ww
            finish(board)
        phase += 1
