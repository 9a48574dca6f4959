"""The fewest poles κ + Σ η_k/(γ_k − iz) that follow K(z) to a tolerance, under given weights.

The fit is grown by the greedy search of `fitting/greedy.py`, on the least-squares problem of
`fitting/in_frequency.py`. Each further pole lowers the error by a few times, so most sizes are only
passed through. They get a quick look, and a size that nearly meets the tolerance a thorough one.

A fit has a `cost`, the sum of squares with the penalties, which the search lowers. It also has an
`error`, the largest weighted misfit, which is what must meet the tolerance. Its `free` rates are
the independent ones: for a Hermitian coupling, each complex one among them brings its conjugate.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dqme._support.progress import check_deadline
from dqme.models.densities.arrays import TINY, Complexes, Reals
from dqme.models.fitting.descent import independent
from dqme.models.fitting.greedy import MAX_TERMS, Beams, Effort
from dqme.models.fitting.in_frequency import Points, PoleFit, PoleProblem, pole_basis

_QUICK = Effort(
    extensions=1, splits=0, first_steps=0, finalists=1, last_steps=2, width=1, distinct=1
)
_THOROUGH = Effort(
    extensions=2, splits=1, first_steps=2, finalists=2, last_steps=20, width=1, distinct=1
)
_RELOCATIONS = 2  # steps of vector fitting, after which it gains less than a descent does
_WITHIN_REACH = 3  # tolerances: the most that a thorough look gains on a quick one, as a rule
_PROGRESS = 2  # by which a further pole should lower the cost at least
_PATIENCE = 5  # sizes that may pass without such progress, before the fit has met its data's noise
_AS_GOOD = 1.5  # times the least error: a smaller fit within this is preferred if none meets `tol`

_MOST_PLACES = 40  # along the axis at which candidates lie
_WIDTHS = (1.5, 6)  # of the height of the points: a narrow and a broad candidate at each place
_CENTRAL_CANDIDATES = 20  # at the centre, from the slowest rate that the points resolve upwards


def rational(rates: Complexes, amplitudes: Complexes, z: Complexes) -> Complexes:
    """Return κ + Σ_k η_k/(γ_k − iz). The rows of `amplitudes` are the η_k, and last of all κ."""
    return np.asarray(pole_basis(rates, z) @ amplitudes)


class _CandidatePoles:
    """The `hints`, poles of all widths at the heaviest point, and poles all along the points."""

    def __init__(self, problem: PoleProblem, points: Points, hints: Complexes) -> None:
        self._problem = problem
        self.is_paired = problem.is_paired
        z = points.z[points.z.real > 0] if self.is_paired else points.z
        z = z[:: 1 + len(z) // _MOST_PLACES]
        along = [width * z.imag + 1j * z.real for width in _WIDTHS]
        centre = 0 if self.is_paired else points.z[points.weights.argmax()].real
        widths = np.geomspace(points.z.imag.min(), problem.fastest / 2, _CENTRAL_CANDIDATES)
        hints = independent(hints, self.is_paired)
        self.rates = np.concatenate([hints, widths + 1j * centre, *along])
        self._has_partner = (self.rates.imag != 0) & self.is_paired
        self._all_rates = np.append(self.rates, self.rates[self._has_partner].conj())
        self._columns = problem.weighted_poles(self._all_rates)
        self._latest: tuple[PoleFit, Reals] | None = None

    def gains(self, fit: PoleFit) -> Reals:
        """Return |⟨r, a⟩|²/|a|², for the misfit r and the part a of each pole that is new."""
        if self._latest and self._latest[0] is fit:
            return self._latest[1]
        problem = self._problem
        span = problem.span(fit.rates)
        novel = self._columns - span @ (span.conj().T @ self._columns)
        norms = np.linalg.norm(novel, axis=0) ** 2 + problem.penalties(self._all_rates) ** 2
        overlaps = np.linalg.norm(problem.misfits(fit).conj() @ novel, axis=0) ** 2
        gains, of_partners = np.split(overlaps / (norms + TINY), [len(self.rates)])
        gains[self._has_partner] += of_partners
        self._latest = fit, gains
        return np.asarray(gains)


class PoleSearch:
    """The search for the fewest poles that meet a tolerance.

    Args:
        contour: Where the fit is judged.
        tol: The weighted error to reach.
        is_paired: Whether complex rates come in conjugate pairs.
        strength: Ascending rates, and at each the η that couples no more strongly than the true
            bath does. Larger ones are penalised.
        given: Rates and amplitudes that the bath has already, which the fit adds to.
        hints: Rates that are likely to be good.
    """

    def __init__(
        self,
        contour: Points,
        tol: float,
        is_paired: bool,
        strength: tuple[Reals, Reals],
        given: tuple[Complexes, Complexes],
        hints: Complexes,
    ) -> None:
        self._tol = tol
        self._problem = PoleProblem(contour, tol, is_paired, strength, given)
        self._candidates = _CandidatePoles(self._problem, contour, hints)

    def best(self, start: Complexes | None = None) -> PoleFit:
        """Return the first fit that meets `tol`, or else the best.

        Args:
            start: All the rates of a coarser fit, from which the search then goes on.
        """
        found = []
        for fit in self._growing(np.zeros(0, complex) if start is None else start):
            if fit.error <= self._tol:
                return fit
            found.append(fit)
        least = min(fit.error for fit in found)
        return next(fit for fit in found if fit.error <= _AS_GOOD * least)

    def _growing(self, start: Complexes) -> Iterator[PoleFit]:
        """Yield the best fit of each size from that of `start` on, while more poles still help."""
        problem = self._problem
        fit = problem.fit(independent(start, problem.is_paired))
        beams = Beams(fit)
        if len(start):
            fit = self._quick_look(beams, [fit])
        yield fit
        costs = [fit.cost]
        for terms in range(len(fit.rates) + 1, MAX_TERMS + 1):
            check_deadline()
            fit = self._quick_look(beams, beams.starts(terms, problem, self._candidates, _QUICK))
            is_close = self._tol < fit.error < _WITHIN_REACH * self._tol
            if is_close or fit.cost > costs[-1] / _PROGRESS:
                starts = [fit, *beams.starts(terms, problem, self._candidates, _THOROUGH)]
                beams.polish(terms, problem, starts, _THOROUGH)
                fit = beams[terms][0]
            # If a limit on the amplitudes or on the rates is in the way, more poles would not help.
            while fit.error > self._tol and problem.loosen_limit(fit):
                fit = self._quick_look(beams, [problem.fit(fit.free, fit)])
            yield fit
            costs.append(fit.cost)
            if min(costs[-_PATIENCE:]) > min(costs[:-_PATIENCE], default=np.inf) / _PROGRESS:
                return

    def _quick_look(self, beams: Beams[PoleFit], starts: Iterable[PoleFit]) -> PoleFit:
        """Improve the best of `starts` by vector fitting and a short descent, and keep it."""
        problem = self._problem
        start = min(starts, key=lambda fit: fit.cost)
        free = start.free
        for _ in range(_RELOCATIONS):
            free = problem.relocated(free)
        terms = len(start.rates)
        beams.polish(terms, problem, [start, problem.fit(free, start)], _QUICK)
        return beams[terms][0]
