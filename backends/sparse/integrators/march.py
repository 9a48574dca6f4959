"""The small problem of a Krylov step: how far exp(τH)·e₀ can be trusted.

H comes as `bands[b, j]` = H[j, j + b − 1], for a square H and the row of the residual below it.
"""

from dqme._support.jit import Array, kernel, subroutine
from dqme.backends.sparse.operator.kernels import WINDOW

_TAYLOR_REACH, _TAYLOR_TERMS = 4.0, 32  # 4³²/32! is below the rounding error
_SHORT_SUBSTEPS = 1024  # after these, substeps grow with the time
_MOST_SUBSTEPS = 10_000  # compiled code cannot be interrupted
_CANCELLATION = 1e3  # how far the terms of a step may outgrow the state


@subroutine
def _taylor(bands: Array, length: float, y: Array, terms: Array) -> None:
    """Overwrite y with exp(length·H)·y. The rows of `terms` are padded with zeros."""
    order = len(y)
    for j in range(order):
        terms[1, j + 1] = y[j]
    for power in range(1, _TAYLOR_TERMS + 1):
        term, following = terms[power % 2], terms[1 - power % 2]
        for j in range(order):
            total = 0.0
            for band in range(WINDOW + 1):
                total += bands[band, j] * term[j + band]
            following[j + 1] = total * (length / power)
        for j in range(order):
            y[j] += following[j + 1]


@subroutine
def _row_times(row: Array, matrix: Array, result: Array) -> None:
    for j in range(len(row)):
        result[j] = 0.0
        for k in range(len(row)):
            result[j] += row[k] * matrix[k, j]


@subroutine
def _advance(bands: Array, length: float, reach: float, y: Array, work: Array) -> None:
    """Set `work[2, 2]` = exp(length·H)·y, by squaring if the series does not `reach` so far."""
    order, result, squarings = len(y), work[2, 2, : len(y)], 0
    while length > reach:
        length, squarings = length / 2, squarings + 1
    if not squarings:
        for k in range(order):
            result[k] = y[k]
        _taylor(bands, length, result, work[2])
        return
    for k in range(order):
        for j in range(order):
            work[0, k, j] = j == k
        _taylor(bands, length, work[0, k, :order], work[2])
    for i in range(squarings):
        for k in range(order):
            _row_times(work[i % 2, k, :order], work[i % 2], work[1 - i % 2, k])
    _row_times(y, work[squarings % 2], result)


@kernel
def march(
    bands: Array, spread: float, offsets: Array, error_rate: float, path: Array, work: Array
) -> tuple[float, int]:
    """Follow exp(τH)·e₀ while the error allows, and return how far, and past how many offsets.

    H has a norm below `spread`. The first rows of the zeroed `path` receive the vector at the
    offsets, and its last row the vector at the end. `work` is three zero matrices,
    with `WINDOW` further columns.
    """
    y, trial, reach = path[-1], work[2, 2, : path.shape[1]], _TAYLOR_REACH / spread
    y[0] = 1.0
    time, error, passed, longest, may_grow = 0.0, 0.0, 0, reach, True
    for _ in range(_MOST_SUBSTEPS):
        if may_grow and time > _SHORT_SUBSTEPS * reach:
            longest = time / 8
        length = max(min(longest, offsets[passed] - time), 0.0)
        _advance(bands, length, reach, y, work)
        size = 0.0
        for k in range(len(y)):
            size += abs(trial[k])
        residual = bands[0, -1] * max(abs(y[-1]), abs(trial[-1]))
        if error + length * residual <= error_rate * (time + length) and size <= _CANCELLATION:
            error += length * residual
            arrived = length >= offsets[passed] - time
            time = offsets[passed] if arrived else time + length
            for k in range(len(y)):
                y[k] = path[passed, k] = trial[k]
            passed += arrived
            if passed == len(offsets):
                break
        elif length > time / 50:
            longest, may_grow = length / 2, False
        else:
            break
    return time, passed
