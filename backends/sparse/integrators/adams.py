"""An exponential Adams method of variable step and order, for a generator that changes in time.

With L(t) = −r + N(t) and r the diagonal of decay rates,
y(t + h) = e^(−rh) y(t) + ∫₀ʰ e^(−r(h − s)) (Ny)(t + s) ds. A step replaces Ny by the polynomial
through its last values, predicts y, and corrects it with the new value of Ny. The decay is exact,
so no rate limits the step.
"""

from collections.abc import Iterator

import numpy as np

from dqme._support.jit import Array
from dqme.backends.sparse.integrators import adams_kernels
from dqme.backends.sparse.integrators.step import Step
from dqme.backends.sparse.operator.generator import Generator

_HIGHEST_ORDER = 10
_RATES_PER_E_FOLD = 32
_FEWEST_STEPS = 12  # on a panel, so that its drives are sampled
_FIRST_STEP = 1e-4  # of a panel; shorter steps may err as much as this one
_CORRECTION = 0.03  # the part of the error that a correction leaves, at the usual orders
_ROUND_OFF = 1e-15


class Adams:
    """Steps for a generator whose drives are smooth.

    Args:
        generator: L(t).
        columns: The positions whose values are wanted at the output times.
    """

    def __init__(self, generator: Generator, columns: Array) -> None:
        self._generator, self._columns = generator, columns
        # Rounded rates share their weights, and N takes the small remainder.
        diagonal = generator.plan.diagonal
        grades = np.round(np.log(np.maximum(-diagonal, 1e-300)) * _RATES_PER_E_FOLD)
        grades, classes = np.unique(grades, return_inverse=True)
        self._rates, self._classes = np.exp(grades / _RATES_PER_E_FOLD), classes.astype(np.uint32)
        self._plan = generator.plan._replace(diagonal=diagonal + self._rates[classes])
        self._wanted = np.unique(classes[columns], return_inverse=True)

        self._history = generator.workspace(_HIGHEST_ORDER + 1)
        self._state, self._trial = generator.workspace(2)
        self._work = generator.workspace(4)
        self._squares = np.zeros((4, len(self._plan.blocks) - 1))
        self._slots = np.arange(_HIGHEST_ORDER + 1)  # rows of the history, the newest first
        self._ages = np.zeros(1)  # their times, counted from now
        self._order, self._length = 1, 0.0
        self._stopped_at = (np.nan, np.zeros(0))

    def steps(
        self, vector: Array, start: float, end: float, times: Array, error_rate: float
    ) -> Iterator[Step]:
        """Go from `start` to `end` by way of `times`, erring by `error_rate` per unit of time."""
        generator, span = self._generator, end - start
        margin = min(2 * np.spacing(max(abs(start), abs(end))), span / 2)

        def amplitudes(time: float) -> Array:  # a drive may jump at either end
            return generator.amplitudes(min(max(time, start + margin), end - margin))

        first, (time, last) = amplitudes(start), self._stopped_at
        if time != start or not np.allclose(first, last, rtol=1e-9, atol=0):
            self._restart(vector, first, span * _FIRST_STEP)
        time, failures = start, 0
        while time < end:
            left, length = end - time, max(min(self._length, span / _FEWEST_STEPS), margin)
            reached = end if length >= left - margin else time + min(length, left / 2)
            is_shortest, length = self._length <= margin, reached - time
            last = amplitudes(reached)
            errors, norm = self._attempt(length, last)
            # Times are rounded, which makes a drive rough on a very short panel.
            rate = max(error_rate, 4 * norm * (margin / span) / span)
            allowed = max(rate * max(length, span * _FIRST_STEP), _ROUND_OFF * norm)
            if errors[self._order] > allowed and not is_shortest:
                failures += 1
            else:
                passed = times.searchsorted(reached, "right")
                samples = self._interpolate(times[:passed] - time, length)
                times, time, failures = times[passed:], reached, 0
                self._accept(length)
                yield Step(time, self._state[: generator.size], samples)
            self._adapt(min(length, max(self._length, margin)), errors, allowed, failures)
        self._stopped_at = (end, last)

    def _restart(self, vector: Array, amplitudes: Array, length: float) -> None:
        self._state[: len(vector)] = vector
        newest = self._history[self._slots[0]]
        self._generator.multiply(self._plan, amplitudes, self._state, newest)
        self._ages, self._order, self._length = np.zeros(1), 1, length

    def _attempt(self, length: float, amplitudes: Array) -> tuple[dict[int, float], float]:
        """Try a step, and return its norm and the errors that the nearest orders would make."""
        order, ages = self._order, self._ages[: self._order + 1]
        weights, onward = np.zeros((len(self._rates), len(ages) + 2)), np.zeros((len(ages), 3))
        adams_kernels.prepare(ages, order, length, self._rates, weights, onward)
        tables = self._classes, weights, onward, self._slots, self._history, self._work
        arguments = self._plan, amplitudes, *tables, self._state, self._trial, self._squares
        self._generator.team.run(
            adams_kernels.step, *arguments, work=self._generator.work, repeats=4
        )
        *changes, norm = np.sqrt(self._squares.sum(axis=1)).tolist()
        nearest = enumerate(changes, order - 1)
        return {k: _CORRECTION * change for k, change in nearest if 1 <= k <= len(ages)}, norm

    def _interpolate(self, offsets: Array, length: float) -> Array:
        """Return the wanted positions at `offsets` into the step that was just tried."""
        samples = np.empty((len(offsets), len(self._columns)))
        if len(offsets):
            nodes = np.append(self._ages[: self._order], length)
            rows = np.append(self._slots[: self._order], self._slots[-1])
            terms = np.vstack(
                [self._history[np.ix_(rows, self._columns)], self._state[self._columns]]
            )
            classes, members = self._wanted
            weights = np.empty((len(classes), len(nodes) + 1))
            for sample, offset in zip(samples, offsets, strict=True):
                adams_kernels.integrate(nodes, offset, self._rates[classes], weights)
                np.einsum("ij,ji->i", weights[members], terms, out=sample)
        return samples

    def _accept(self, length: float) -> None:
        self._state, self._trial = self._trial, self._state
        self._slots = np.concatenate([self._slots[-1:], self._slots[:-1]])
        self._ages = np.concatenate([[0.0], self._ages[: _HIGHEST_ORDER - 1] - length])

    def _adapt(
        self, length: float, errors: dict[int, float], allowed: float, failures: int
    ) -> None:
        """Choose the order that allows the longest step, and that step."""
        gains = {
            k: (allowed / 3 / (error or 1e-30 * allowed)) ** (1 / k) for k, error in errors.items()
        }
        best = max(gains, key=gains.__getitem__)
        if failures:
            # Repeated failures mean a kink, which a long history only smears.
            self._order = min(best, self._order) if failures < 3 else 1
            self._length = length * min(max(gains[best], 0.1), 0.7)
        else:
            # While the history is too short to try a higher order, that order is taken on trust.
            self._order = best + (best == self._order == max(errors) < _HIGHEST_ORDER)
            self._length = length * min(max(gains[best], 0.5), 2.0 if best < 5 else 1.3)
