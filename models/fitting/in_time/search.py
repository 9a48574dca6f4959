"""The best fit to C(t) that is found for one exponential, for two, and so on.

This is the greedy search of `fitting/greedy.py`, with further starts at each size: the rates of
ESPRIT, those of a pole expansion, and the most useful poles of the spectrum.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dqme.models.densities.arrays import Complexes
from dqme.models.fitting.descent import independent
from dqme.models.fitting.greedy import Beams, Effort, extensions
from dqme.models.fitting.in_time.guesses import CandidateRates, Esprit, aaa_rates
from dqme.models.fitting.in_time.objective import Fit, Objective
from dqme.models.fitting.samples import Samples

_EFFORT = Effort(
    extensions=3, splits=2, first_steps=6, finalists=4, last_steps=40, width=2, distinct=1.02
)
_PAIRED_EFFORT = _EFFORT._replace(extensions=2)  # of each kind: a real rate, and a pair
_ESPRIT_CANDIDATES = 16  # from each window
_EXPECTED_GAIN = 5  # by which one more term lowers the error, as a rule
_ROUND_OFF = 1e-13  # of the peak
_SHRUNK_STARTS = 6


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
        self._tol = max(tol, _ROUND_OFF)
        self._hint = hint
        self._is_paired = samples.correlation.is_paired
        self._effort = _PAIRED_EFFORT if self._is_paired else _EFFORT
        # Each size has its own objective, since the penalty on amplitudes follows the error.
        self._objectives = {0: Objective.aiming_at(samples, 1)}
        empty = self._objectives[0].fit(np.empty(0, dtype=complex))
        self._beams = Beams(empty)
        windows = (samples.bulk, samples.window) if method != "aaa" else ()
        self._esprits = [Esprit(samples, window) for window in windows]
        poles = aaa_rates(samples) if method != "esprit" else empty.free
        self._poles = CandidateRates(samples, poles)
        self._pole_fits = {0: [empty]}
        guesses = [esprit.rates(_ESPRIT_CANDIDATES) for esprit in self._esprits]
        self._candidates = CandidateRates.around(samples, np.concatenate([poles, *guesses]))

    def grow(self) -> int:
        """Find least-squares fits with one more term than so far, and return that number."""
        terms = self._beams.largest + 1
        expected = max(self._tol, self.rough_error(terms - 1) / _EXPECTED_GAIN)
        self._objectives[terms] = Objective.aiming_at(self._samples, expected)
        self._polish(terms, list(self._starts(terms)))
        # The penalty on amplitudes must not hold back a fit that is far better than expected.
        while (reached := max(self._tol, self.rough_error(terms))) < expected / 2:
            expected = reached
            self._objectives[terms] = Objective.aiming_at(self._samples, expected)
            self._polish(terms, [])
        return terms

    def _starts(self, terms: int) -> Iterator[Fit]:
        objective = self._objectives[terms]
        for esprit in self._esprits:
            yield objective.fit(esprit.rates(terms))
        if (hint := self._hint(terms)) is not None:
            baseband = hint - 1j * self._samples.correlation.carrier
            yield objective.fit(independent(baseband, self._is_paired))
        yield from self._beams.starts(terms, objective, self._candidates, self._effort)
        yield from self._fit_of_poles(terms)

    def _fit_of_poles(self, terms: int) -> list[Fit]:
        """Return the fit, if any, by the most useful poles of the spectrum, just as they are."""
        fits = [
            self._objectives[terms].fit(free)
            for size in ((1, 2) if self._is_paired else (1,))
            for smaller in self._pole_fits.get(terms - size, [])
            for free in extensions(smaller, self._poles, size, 1)
        ]
        self._pole_fits[terms] = sorted(fits, key=lambda fit: fit.cost)[:1]
        return self._pole_fits[terms]

    def _polish(self, terms: int, starts: list[Fit]) -> None:
        """Polish the present fits of this size together with `starts`."""
        objective = self._objectives[terms]
        present = [objective.fit(fit.free) for fit in self._beams[terms]]
        self._beams.polish(terms, objective, present + starts, self._effort)

    def shrink(self, terms: int) -> None:
        """Try for better fits of `terms` terms by taking a term out of the next larger ones."""
        starts = []
        for fit in self._beams[terms + 1]:
            for place, rate in enumerate(fit.free):
                rest = np.delete(fit.free, place)
                if self._is_paired and rate.imag != 0:  # a pair becomes one real rate
                    rest = np.append(rest, abs(rate))
                starts.append(self._objectives[terms].fit(rest))
        starts.sort(key=lambda fit: fit.cost)
        self._polish(terms, starts[:_SHRUNK_STARTS])

    def rough_error(self, terms: int) -> float:
        """Return the largest misfit of the least-squares fits, which levelling lowers."""
        return min(fit.worst for fit in self._beams[terms])

    def finish(self, terms: int) -> tuple[Complexes, Complexes]:
        """Level the fits of this size, and return the rates and amplitudes of the best."""
        fits = [self._objectives[terms].level(fit) for fit in self._beams[terms]]
        best = min(fits, key=lambda fit: fit.worst)
        order = np.lexsort((-best.rates.imag, best.rates.real))
        rates = best.rates[order] + 1j * self._samples.correlation.carrier
        return rates, best.amplitudes[order] * self._samples.peak
