"""exp(hL)·x by Krylov's method, orthogonalising against the last two vectors only.

With LV = VH + c·v·eᵀ, the function V·exp(τH)·e₀ misses the equation by c·v·[exp(τH)e₀]_last,
whether or not V is orthogonal. A step builds V first and then goes as far as the integral of that
residual allows, so no work is ever rejected, and the times on the way need no further product.
The number of products grows like the square root of the fastest decay rate.
"""

from collections.abc import Iterator

import numpy as np

from dqme.backends.sparse import kernels
from dqme.backends.sparse.generator import Generator
from dqme.backends.sparse.step import Step
from dqme.compile.fock.jit import Array, kernel, subroutine

_FEWEST_VECTORS, _MOST_VECTORS, _BASIS_BYTES = 12, 64, 1.6e9
_TIMES_PER_STEP = 4096
_SUBSTEPS = 100_000  # keeps a step short enough to be interrupted
_TAYLOR_REACH, _TAYLOR_TERMS = 4.0, 32
_CANCELLATION = 1e3  # how far the terms of a step may outgrow the state


class Krylov:
    """Steps for a generator that is constant in time.

    Args:
        generator: L.
        columns: The positions whose values are wanted at the output times.
    """

    def __init__(self, generator: Generator, columns: Array) -> None:
        self._generator, self._columns = generator, columns
        width = -(-generator.size // 8) * 8
        self._order = int(np.clip(_BASIS_BYTES / (8 * width), _FEWEST_VECTORS, _MOST_VECTORS))
        memory = np.zeros((self._order + 1) * width + 8)
        aligned = memory[-memory.ctypes.data // 8 % 8 :]  # to cache lines, for the vector loads
        self._basis = aligned[: (self._order + 1) * width].reshape(-1, width)
        self._sums = np.zeros((self._order + 1, 4, len(generator.plan.blocks) - 1))
        self._recurrence = np.zeros((self._order, 3))

    def steps(
        self, vector: Array, start: float, end: float, times: Array, error_rate: float
    ) -> Iterator[Step]:
        """Go from `start` to `end` by way of `times`, erring by `error_rate` per unit of time."""
        generator, basis = self._generator, self._basis
        amplitudes = generator.amplitudes((start + end) / 2)
        state = basis[0, : generator.size]
        state[:] = vector
        while start < end or len(times):
            stops = (
                times[:_TIMES_PER_STEP] if len(times) > _TIMES_PER_STEP else np.append(times, end)
            )
            length, weights = self._step(amplitudes, stops - start, error_rate)
            passed = len(weights) - 1
            samples = weights[: min(passed, len(times))] @ basis[: weights.shape[1], self._columns]
            arguments = generator.plan.blocks, weights[-1], basis, basis[0]
            generator.team.run(
                kernels.combine, *arguments, work=generator.size * len(weights[-1]) // 4
            )
            start = stops[-1] if passed == len(stops) else start + length
            times = times[passed:]
            yield Step(start, state, samples)

    def _step(self, amplitudes: Array, offsets: Array, error_rate: float) -> tuple[float, Array]:
        """Return a step's length, and the weights of the basis at each offset and at its end."""
        generator, basis, sums = self._generator, self._basis, self._sums
        sums[0, 0, 0] = np.einsum("i,i", basis[0], basis[0])
        order = 0
        while True:
            built, order = order, min(max(2 * order, 8), self._order)
            arguments = generator.plan, amplitudes, built, order, basis, sums, self._recurrence
            generator.team.run(
                kernels.extend, *arguments, work=generator.work, repeats=order - built
            )
            norms = np.sqrt(sums[: order + 1, 0].sum(axis=1))
            norms[norms == 0] = 1
            a, b, c = self._recurrence[:order].T
            ratios = norms[1:] / norms[:-1]
            bands = np.array([a, np.append(b[1:] / ratios[:-1], 0), c * ratios])
            spread = abs(bands).max(axis=1).sum()
            if order < self._order and spread * offsets[-1] > order**2 / 2 and c.all():
                continue  # so few vectors cannot reach the end
            path = np.zeros((len(offsets) + 4, order + 2))
            length, passed = _march(bands, spread, offsets, error_rate / norms[0], path)
            if passed == len(offsets) or order == self._order:
                return length, path[[*range(passed), -1], 1:-1] * (norms[0] / norms[:-1])


@subroutine
def _exponential(bands: Array, length: float, y: Array, term: Array, result: Array) -> None:
    """Set `result` = exp(length·H)·y by its Taylor series. Vectors have a zero at each end."""
    for i in range(len(y)):
        term[i] = result[i] = y[i]
    for power in range(1, _TAYLOR_TERMS + 1):
        before, factor = 0.0, length / power
        for k in range(bands.shape[1]):
            value = before + bands[0, k] * term[k + 1] + bands[1, k] * term[k + 2]
            before = bands[2, k] * term[k + 1]
            term[k + 1] = factor * value
            result[k + 1] += factor * value


@kernel
def _march(
    bands: Array, spread: float, offsets: Array, error_rate: float, path: Array
) -> tuple[float, int]:
    """Follow exp(τH)·e₀ while the error allows, and return how far, and past how many offsets.

    H has the diagonal, upper and lower `bands`, and a norm below `spread`. The first rows of
    `path` receive the vector at the offsets, and its last row the vector at the end.
    """
    order = bands.shape[1]
    y, trial, term = path[-1], path[-2], path[-3]
    y[1] = 1.0
    time, error, passed, longest = 0.0, 0.0, 0, _TAYLOR_REACH / spread
    for _ in range(_SUBSTEPS):
        length = max(min(longest, offsets[passed] - time), 0.0)
        _exponential(bands, length, y, term, trial)
        size = 0.0
        for i in range(len(y)):
            size += abs(trial[i])
        residual = abs(bands[2, order - 1]) * max(abs(y[order]), abs(trial[order]))
        if error + length * residual <= error_rate * (time + length) and size <= _CANCELLATION:
            error += length * residual
            arrived = length >= offsets[passed] - time
            time = offsets[passed] if arrived else time + length
            for i in range(len(y)):
                y[i] = path[passed, i] = trial[i]
            passed += arrived
            if passed == len(offsets):
                break
        elif length > time / 50:
            longest = length / 2
        else:
            break
    return time, passed
