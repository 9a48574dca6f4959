"""The small problem of a Krylov step: how far exp(τH)·e₀ can be trusted.

H is square, and comes as `bands[b, j]` = H[j, j + b − 1]. The row `bands[FULL_COLUMN]` is added to
its last column. SciPy's `expm` would take longer for each τ than all the matvecs of a small
hierarchy do.
"""

from math import inf

from dqme._support.jit import Array, subroutine
from dqme.backends.sparse.operator.intrinsics import LANES, load, multiply_add, store, zero
from dqme.backends.sparse.operator.vectors import WINDOW

MOST_VECTORS = 4 * LANES
"""The largest order of H."""

FULL_COLUMN = WINDOW + 1
"""The last row of the bands."""

WORK_SHAPE = (3, MOST_VECTORS, MOST_VECTORS + 2 * WINDOW)
"""The shape of the zeros that `follow` works in."""

_TAYLOR_REACH = 4.0
_NEGLIGIBLE = 1e-17  # a term of the series
_UNFINISHED = 1e-13  # a last term above this shows that the series has not converged
_OVERREACH = 1.01  # so that round-off in a full substep asks for no squaring
_LONG_SUBSTEP = 1 / 8  # of the time so far
_LIMIT_RESOLUTION = 1 / 50  # of the step, to which its greatest length is sought
_SHORT_SUBSTEPS = 1024  # after these, substeps grow with the time
_MOST_SUBSTEPS = 10_000  # compiled code cannot be interrupted
_CANCELLATION = 1e3  # how far the terms of a step may outgrow the state


@subroutine
def _taylor(bands: Array, order: int, length: float, spread: float, y: Array, terms: Array) -> None:
    """Overwrite y with exp(length·H)·y. The first two rows of `terms` are padded with zeros."""
    width = terms.shape[1]
    power = 0
    bound = 1.0
    for j in range(0, order, LANES):
        store(terms, j + 1, load(y, j))
    while bound > _NEGLIGIBLE:
        last = terms[power % 2, order]
        old = power % 2 * width
        power += 1
        bound *= length * spread / power
        for j in range(0, order, LANES):
            total = multiply_add(last, load(bands, FULL_COLUMN * MOST_VECTORS + j), zero())
            for band in range(WINDOW + 1):
                entries = load(bands, band * MOST_VECTORS + j)
                total = multiply_add(entries, load(terms, old + j + band), total)
            total = multiply_add(length / power, total, zero())
            store(terms, width - old + j + 1, total)
            store(y, j, multiply_add(1.0, total, load(y, j)))
    for j in range(order):
        if abs(terms[power % 2, j + 1]) > _UNFINISHED:  # `spread` does not count the full column
            y[j] = inf


@subroutine
def _row_times(order: int, row: Array, matrix: Array, result: Array) -> None:
    for j in range(0, order, LANES):
        total = zero()
        for k in range(order):
            total = multiply_add(row[k], load(matrix[k], j), total)
        store(result, j, total)


@subroutine
def _copy(order: int, source: Array, target: Array) -> None:
    for j in range(0, order, LANES):
        store(target, j, load(source, j))


@subroutine
def _advance(bands: Array, order: int, length: float, spread: float, y: Array, work: Array) -> None:
    """Set `work[2, 2]` = exp(length·H)·y, by squaring if the series does not reach so far."""
    result = work[2, 2]
    squarings = 0
    while length * spread > _OVERREACH * _TAYLOR_REACH:
        length /= 2
        squarings += 1
    if not squarings:
        _copy(order, y, result)
        _taylor(bands, order, length, spread, result, work[2])
        return
    for k in range(order):
        for j in range(MOST_VECTORS):
            work[0, k, j] = j == k
        _taylor(bands, order, length, spread, work[0, k], work[2])
    for i in range(squarings):
        for k in range(order):
            _row_times(order, work[i % 2, k], work[i % 2], work[1 - i % 2, k])
    _row_times(order, y, work[squarings % 2], result)


@subroutine
def follow(
    bands: Array,
    order: int,
    spread: float,
    leak: float,
    start: float,
    end: float,
    times: Array,
    is_last: bool,
    path: Array,
    work: Array,
) -> tuple[float, int]:
    """Follow exp(τH)·e₀ while the error allows, and return the time reached and `times` passed.

    H has a norm below `spread`, and `leak` times the last component is the residual, as a part of
    what is allowed. The first rows of `path` receive the vector at the `times`, and its last row
    the vector at the end. Only the `is_last` try seeks the very limit.
    """
    y = path[-1]
    trial = work[2, 2]
    reach = _TAYLOR_REACH / spread
    for k in range(MOST_VECTORS):
        y[k] = k == 0
    time = 0.0
    error = 0.0
    passed = 0
    longest = reach
    may_grow = True
    for _ in range(_MOST_SUBSTEPS):
        if may_grow and time > _SHORT_SUBSTEPS * reach:
            longest = time * _LONG_SUBSTEP
        is_output = passed < len(times) and times[passed] <= end
        goal = (times[passed] if is_output else end) - start
        length = max(min(longest, goal - time), 0.0)
        _advance(bands, order, length, spread, y, work)
        size = 0.0
        for k in range(order):
            size += abs(trial[k])
        residual = leak * max(abs(y[order - 1]), abs(trial[order - 1]))
        if error + length * residual <= time + length and size <= _CANCELLATION:
            error += length * residual
            has_arrived = length >= goal - time
            time = goal if has_arrived else time + length
            _copy(order, trial, y)
            if has_arrived and not is_output:
                return end, passed
            if has_arrived:
                _copy(order, trial, path[passed])
                passed += 1
        elif is_last and length > time * _LIMIT_RESOLUTION:
            longest = length / 2
            may_grow = False
        else:
            break
    return min(start + time, end), passed
