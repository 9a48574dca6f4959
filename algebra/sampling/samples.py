"""The values that coefficients take during a run, short pulses included."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dqme.algebra.sampling.breakpoints import find_features, probe_times
from dqme.algebra.sampling.values import Array, Evaluator, evaluator
from dqme.algebra.scalars import Coefficient, is_number, to_plain, to_sympy

_INTERVALS = 4093  # a prime, so that the samples keep in step with no drive
_BESIDE = 1e-12  # of the run: how far from a breakpoint its two sides are sampled
_NUDGE = 1e-3  # of a sample's share of the run: the step of the difference quotients


@dataclass(frozen=True)
class DriveSamples:
    """Coefficients at times that cover a run, and crowd where a coefficient may change fast.

    Attributes:
        times: Ascending times inside the run, none of them on a breakpoint.
        weights: The share of the run that is nearest to each time. They add up to 1.
        values: A row for each coefficient, with its complex values at `times`.
        evaluate: A function that gives such rows at other times.
    """

    times: Array
    weights: Array
    values: Array
    evaluate: Evaluator

    @property
    def means(self) -> Array:
        """The mean of each coefficient over the run."""
        return np.asarray(self.values @ self.weights)

    @property
    def peaks(self) -> Array:
        """The largest absolute value of each coefficient."""
        return np.asarray(abs(self.values).max(axis=1))

    @cached_property
    def slopes(self) -> Array:
        """The absolute rate of change of each coefficient at `times`. A jump does not count."""
        steps = _NUDGE * self.weights * np.ptp(self.times)
        later = abs(self.evaluate(self.times + steps) - self.values)
        earlier = abs(self.evaluate(self.times - steps) - self.values)
        changes = np.minimum(later, earlier)  # a jump lies on one side only
        return np.asarray(np.divide(changes, steps, out=np.zeros_like(changes), where=steps > 0))


def sample_drives(
    coefficients: Iterable[Coefficient], start: float, end: float, outputs: ArrayLike = ()
) -> DriveSamples:
    """Return samples of `coefficients` between `start` and `end`. Numbers alone get one sample.

    Args:
        coefficients: Numbers, and expressions whose only symbol is the time.
        start: When the run begins.
        end: When it ends.
        outputs: Its output times, around which a Python function is looked at closely.

    Raises:
        ValueError: If a coefficient is not finite.
    """
    coefficients = list(coefficients)
    middle = np.array([(start + end) / 2])
    if all(map(is_number, coefficients)):
        numbers = np.array([to_plain(number) for number in coefficients], dtype=complex)

        def constant(times: ArrayLike) -> Array:
            return np.asarray(np.multiply.outer(numbers, np.ones(np.shape(times))))

        return DriveSamples(middle, np.ones(1), constant(middle), constant)

    drives = [to_sympy(coefficient) for coefficient in coefficients]
    evaluate = evaluator(drives)
    grid = np.linspace(start, end, _INTERVALS + 1)
    features = find_features(drives, grid)
    gap = max(_BESIDE * (end - start), 4 * np.spacing(max(abs(start), abs(end))))
    edges = np.concatenate([[start], features.breakpoints, [end]])
    probes = probe_times(drives, grid, features.peaks, outputs)
    times = np.concatenate([probes, edges - gap, edges + gap, (edges[1:] + edges[:-1]) / 2])
    times = np.unique(times[(start < times) & (times < end)])
    following = edges.searchsorted(times)
    clearance = np.minimum(edges[following] - times, times - edges[following - 1])
    times = times[clearance > gap / 2]
    if not len(times):  # the run takes no time
        return DriveSamples(middle, np.ones(1), evaluate(middle), evaluate)
    borders = np.concatenate([[start], (times[1:] + times[:-1]) / 2, [end]])
    return DriveSamples(times, np.diff(borders) / (end - start), evaluate(times), evaluate)
