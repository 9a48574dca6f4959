"""The best fit found for one exponential, for two, and so on."""

from collections.abc import Callable, Iterator

import numpy as np

from dqme.models.densities.arrays import Complexes
from dqme.models.fitting.descent import independent
from dqme.models.fitting.guesses import Dictionary, Esprit, aaa_rates
from dqme.models.fitting.polish import Fit, Objective
from dqme.models.fitting.samples import Samples

MAX_TERMS = 60
_BEAM = 2
_ROUNDING = 1e-13


class Search:
    """Fits of growing size, each polished from fresh guesses and from the best smaller fits.

    Args:
        samples: The function to fit.
        method: "esprit" or "aaa" for the guesses of one of them only, else None.
        tol: The error aimed at, or 0 for the least possible.
        hint: Gives further rates to start from, for a number of terms.
    """

    def __init__(
        self,
        samples: Samples,
        method: str | None,
        tol: float,
        hint: Callable[[int], Complexes | None],
    ) -> None:
        self._samples = samples
        self._tol = tol
        self._hint = hint
        self._is_paired = samples.correlation.is_paired
        self._objectives = {0: Objective.aiming_at(samples, 1)}  # of each number of terms
        empty = self._objectives[0].fit(np.empty(0, dtype=complex))
        self._beams = {0: [empty]}
        windows = (samples.bulk, samples.window) if method != "aaa" else ()
        self._esprits = [Esprit(samples, window) for window in windows]
        poles = aaa_rates(samples) if method != "esprit" else empty.free
        # The spectrum's poles are also taken up as they are, the most useful first.
        self._poles = Dictionary(samples, poles)
        self._pole_fits = {0: [empty]}
        seen = np.concatenate([poles, *(esprit.rates(16) for esprit in self._esprits)])
        self._dictionary = Dictionary.around(samples, seen)

    def grow(self) -> int:
        """Find least-squares fits with one more term than so far, and return that number."""
        terms = len(self._beams)
        aim = max(self._tol, self.rough_error(terms - 1) / 5, _ROUNDING)
        self._objectives[terms] = Objective.aiming_at(self._samples, aim)
        self._polish(terms, list(self._starts(terms)))
        # The penalty on amplitudes must not hold back a fit that is far better than expected.
        while (reached := max(self._tol, self.rough_error(terms), _ROUNDING)) < aim / 2:
            aim = reached
            self._objectives[terms] = Objective.aiming_at(self._samples, reached)
            self._polish(terms, [])
        return terms

    def _starts(self, terms: int) -> Iterator[Complexes]:
        yield from (esprit.rates(terms) for esprit in self._esprits)
        objective = self._objectives[terms]
        hint = self._hint(terms)
        if hint is not None:
            yield independent(hint - 1j * self._samples.correlation.carrier, self._is_paired)
        from_poles: list[Fit] = []
        for size in (1, 2) if self._is_paired else (1,):
            for rank, fit in enumerate(self._beams.get(terms - size, [])):
                yield from self._dictionary.best(fit, size, 1 if rank else 3 - self._is_paired)
            for fit in self._pole_fits.get(terms - size, []):
                from_poles += map(objective.fit, self._poles.best(fit, size, 1))
        self._pole_fits[terms] = sorted(from_poles, key=lambda fit: fit.cost)[:1]
        yield from (fit.free for fit in self._pole_fits[terms])
        if self._is_paired:  # no descent can turn a real rate into a pair
            free = self._beams[terms - 1][0].free
            reals = np.flatnonzero(free.imag == 0)
            splits = [np.where(np.arange(len(free)) == k, free * (1 + 0.5j), free) for k in reals]
            yield from sorted(splits, key=lambda split: objective.fit(split).cost)[:2]

    def _polish(self, terms: int, starts: list[Complexes]) -> None:
        """Polish the beam and `starts` a little and the best of them well, and keep unlike ones."""
        starts = [fit.free for fit in self._beams.get(terms, [])] + starts
        descend = self._objectives[terms].descend
        fits = map(self._objectives[terms].fit, starts)
        rough = sorted((descend(fit, 6) for fit in fits), key=lambda fit: fit.cost)[: _BEAM + 2]
        beam: list[Fit] = []
        for fit in sorted((descend(fit, 40) for fit in rough), key=lambda fit: fit.cost):
            if not beam or fit.cost > 1.02 * beam[-1].cost:
                beam.append(fit)
        self._beams[terms] = beam[:_BEAM]

    def shrink(self, terms: int) -> None:
        """Try for better fits of `terms` terms by taking a term out of the next larger ones."""
        objective = self._objectives[terms]
        starts = []
        for fit in self._beams[terms + 1]:
            for k, rate in enumerate(fit.free):
                rest = np.delete(fit.free, k)
                paired = self._is_paired and rate.imag != 0
                starts.append(np.append(rest, abs(rate)) if paired else rest)
        starts.sort(key=lambda start: objective.fit(start).cost)
        self._polish(terms, starts[:6])

    def rough_error(self, terms: int) -> float:
        """Return the largest misfit of the least-squares fits, which levelling lowers."""
        return min(fit.worst for fit in self._beams[terms])

    def finish(self, terms: int) -> tuple[Complexes, Complexes]:
        """Level the fits of this size, and return the rates and amplitudes of the best."""
        fits = [self._objectives[terms].level(fit, 30) for fit in self._beams[terms]]
        best = min(fits, key=lambda fit: fit.worst)
        order = np.lexsort((-best.rates.imag, best.rates.real))
        rates = best.rates[order] + 1j * self._samples.correlation.carrier
        return rates, best.amplitudes[order] * self._samples.peak
