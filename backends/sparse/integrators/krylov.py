"""exp(hL)·x by Krylov's method, orthogonalising against the last few vectors only.

With LV = VH + c·v·eᵀ, the function V·exp(τH)·e₀ misses the equation by c·v·[exp(τH)e₀]_last,
whether or not V is orthogonal. A step builds V first and then goes as far as the integral of that
residual allows, so no product is ever thrown away, and the times on the way need none.
"""

from collections.abc import Iterator

import numpy as np

from dqme._support.jit import Array
from dqme.backends.sparse.integrators.march import march
from dqme.backends.sparse.integrators.step import Step
from dqme.backends.sparse.operator import kernels
from dqme.backends.sparse.operator.generator import Generator
from dqme.backends.sparse.operator.kernels import WINDOW

_FEWEST_VECTORS, _MOST_VECTORS, _BASIS_BYTES = 12, 32, 1_600_000_000
_TIMES_PER_STEP = 4096
_ROUND_OFF = 1e-17


class Krylov:
    """Steps for a generator that is constant in time.

    Args:
        generator: L.
        columns: The positions whose values are wanted at the output times.
    """

    def __init__(self, generator: Generator, columns: Array) -> None:
        self._generator, self._columns = generator, columns
        affordable = _BASIS_BYTES // (8 * generator.size) // WINDOW * WINDOW
        order = min(max(affordable, _FEWEST_VECTORS), _MOST_VECTORS)
        blocks = len(generator.plan.blocks) - 1
        self._order, self._basis = order, generator.workspace(order + 1)
        self._squares, self._dots = np.zeros((order + 1, blocks)), np.zeros((WINDOW + 1, blocks))
        self._recurrence = np.zeros((order, order + 1))
        self._length = np.inf  # of the last step

    def steps(
        self, vector: Array, start: float, end: float, times: Array, error_rate: float
    ) -> Iterator[Step]:
        """Go from `start` to `end` by way of `times`, erring by `error_rate` per unit of time."""
        generator, basis = self._generator, self._basis
        amplitudes = generator.amplitudes((start + end) / 2)
        state = basis[0, : generator.size]
        state[:] = vector
        while start < end or len(times):
            stops = np.append(times[:_TIMES_PER_STEP], end)[:_TIMES_PER_STEP]
            length, weights = self._step(amplitudes, stops - start, error_rate)
            passed, order = len(weights) - 1, weights.shape[1]
            samples = weights[: min(passed, len(times))] @ basis[:order, self._columns]
            arguments = generator.plan.blocks, np.append(0.0, weights[-1, ::-1]), basis
            generator.team.run(kernels.combine, *arguments, work=generator.size * order // 4)
            start = stops[-1] if passed == len(stops) else start + length
            times = times[passed:]
            yield Step(start, state, samples)

    def _step(self, amplitudes: Array, offsets: Array, error_rate: float) -> tuple[float, Array]:
        """Return a step's length, and the weights of the basis at each offset and at its end."""
        generator, basis, built = self._generator, self._basis, 0
        self._squares[0, 0] = np.einsum("i,i", basis[0], basis[0])
        tables = basis, self._squares, self._dots, self._recurrence
        while True:
            # A few vectors at a time, if the end may be near enough for them.
            is_far = offsets[-1] > 1.5 * self._length
            order = self._order if is_far else min(built + 2 * WINDOW, self._order)
            arguments = generator.plan, amplitudes, built, order, *tables
            generator.team.run(
                kernels.extend, *arguments, work=generator.work, repeats=order - built
            )
            norms = np.sqrt(self._squares[: order + 1].sum(axis=1))
            norms[norms == 0] = 1
            transposed = self._recurrence[:order, : order + 1] * norms / norms[:-1, None]
            bands = np.zeros((WINDOW + 1, order + 1))
            bands[0, 1:] = transposed.diagonal(1)
            for band in range(WINDOW):
                bands[band + 1, : order - band] = transposed.diagonal(-band)
            spread, built = abs(transposed).sum(axis=1).max(), order
            allowed = max(error_rate / norms[0], _ROUND_OFF * spread)
            path, work = np.zeros((len(offsets) + 1, order)), np.zeros((3, order, order + WINDOW))
            length, passed = march(bands, spread, offsets, allowed, path, work)
            if passed == len(offsets) or order == self._order:
                self._length = length if passed < len(offsets) else np.inf
                return length, path[[*range(passed), -1]] * (norms[0] / norms[:-1])
