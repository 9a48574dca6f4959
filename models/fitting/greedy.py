"""The greedy search for decay rates, for the fits in time and in frequency.

A least-squares fit of exponentials has many local minima, so it is grown one term at a time. Each
size starts from the best smaller fits, extended by the candidate rate that best explains what they
miss. All starts descend a little, the best of them descend well, and a few unlike ones are kept for
the next size. That is a beam search.
"""

from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.fitting.descent import AnyFit, RateFit, VariableProjection

MAX_TERMS = 60
_OVERLAP = 0.7  # of their summed widths: two rates that are closer lead to the same minimum
_SPLIT = 1 + 0.5j  # turns a real rate into a pair that is clearly one, and still much the same
_by_cost = attrgetter("cost")
_Judged = TypeVar("_Judged", bound=RateFit, contravariant=True)


class Candidates(Protocol[_Judged]):
    """Rates that a fit may take up. Where rates are paired, a complex one brings its conjugate."""

    rates: Complexes
    is_paired: bool

    def gains(self, fit: _Judged) -> Reals:
        """Return about how far each of the rates would lower the cost of `fit`."""


class Effort(NamedTuple):
    """How widely the search looks at one size.

    Attributes:
        extensions: How many unlike candidates the best smaller fit tries. Other fits try one.
        splits: How many of its real rates it tries to turn into a pair.
        first_steps: The steps of descent for every start.
        finalists: How many of the starts go on.
        last_steps: The most steps of descent for those.
        width: How many fits are kept.
        distinct: The ratio of two costs from which on the fits count as unlike.
    """

    extensions: int
    splits: int
    first_steps: int
    finalists: int
    last_steps: int
    width: int
    distinct: float


def extensions(
    fit: AnyFit, candidates: Candidates[AnyFit], size: int, count: int
) -> Iterator[Complexes]:
    """Yield up to `count` unlike ways to extend the independent rates of `fit` by `size` terms."""
    rates = candidates.rates
    gains = candidates.gains(fit)
    is_pair = (rates.imag != 0) & candidates.is_paired
    is_open = is_pair if size == 2 else ~is_pair
    for _ in range(count):
        if not is_open.any():
            return
        rate = rates[is_open][np.argmax(gains[is_open])]
        yield np.append(fit.free, rate)
        is_open &= np.abs(rates - rate) > _OVERLAP * (rates.real + rate.real)


class Beams(Generic[AnyFit]):
    """The best unlike fits of each size, the best first, grown from the `smallest`."""

    def __init__(self, smallest: AnyFit) -> None:
        self._fits = {len(smallest.rates): [smallest]}

    def __getitem__(self, terms: int) -> list[AnyFit]:
        return self._fits.get(terms, [])

    @property
    def largest(self) -> int:
        """The most terms so far."""
        return max(self._fits)

    def starts(
        self,
        terms: int,
        problem: VariableProjection[AnyFit],
        candidates: Candidates[AnyFit],
        effort: Effort,
    ) -> Iterator[AnyFit]:
        """Yield fits of `terms` terms that grow out of the smaller ones."""
        for size in (1, 2) if problem.is_paired else (1,):
            for place, parent in enumerate(self[terms - size][: effort.width]):
                count = 1 if place else effort.extensions
                for free in extensions(parent, candidates, size, count):
                    yield problem.fit(free, parent)
        if problem.is_paired:  # no descent can turn a real rate into a pair
            for parent in self[terms - 1][:1]:
                splits = [problem.fit(free, parent) for free in _splits(parent.free)]
                yield from sorted(splits, key=_by_cost)[: effort.splits]

    def polish(
        self,
        terms: int,
        problem: VariableProjection[AnyFit],
        starts: Iterable[AnyFit],
        effort: Effort,
    ) -> None:
        """Let `starts` descend, and keep the best unlike ones as the fits of `terms` terms."""
        rough = sorted((problem.descend(fit, effort.first_steps) for fit in starts), key=_by_cost)
        polished = [problem.descend(fit, effort.last_steps) for fit in rough[: effort.finalists]]
        beam: list[AnyFit] = []
        for fit in sorted(polished, key=_by_cost):
            if not beam or fit.cost > effort.distinct * beam[-1].cost:
                beam.append(fit)
        self._fits[terms] = beam[: effort.width]


def _splits(free: Complexes) -> Iterator[Complexes]:
    """Yield the rates with each real one in turn made a pair."""
    for place in np.flatnonzero(free.imag == 0):
        split = free.copy()
        split[place] *= _SPLIT
        yield split
