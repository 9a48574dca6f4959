"""The fewest exponentials that follow a correlation function in time, whatever the system."""

import bisect
from collections.abc import Callable

import numpy as np

from dqme._support.checks import warn
from dqme.models.densities.arrays import Complexes, without_round_off
from dqme.models.densities.given import GivenCorrelation
from dqme.models.fitting.decomposition import Decomposition, Reference
from dqme.models.fitting.greedy import MAX_TERMS
from dqme.models.fitting.in_time.search import Search
from dqme.models.fitting.poles import MAX_POLES, PoleExpansion
from dqme.models.fitting.request import DEFAULT_TOL, EXPANSIONS, FITS, FitRequest
from dqme.models.fitting.samples import Samples

_MARGIN = 0.98  # on `tol`, since between the checking times the error can be a little larger
_LEVELLING_GAIN = 4  # the most by which levelling lowers the error of a least-squares fit
_SHRINKING_GAIN = 10  # the same, together with a start from a larger fit
# A fit has met the noise of a table once so many terms have not lowered its error by this factor.
_PATIENCE = 8
_PROGRESS = 0.8
_FEWEST_TRIED = 13  # terms, since the first few may gain little on a spectrum of many peaks
_AS_GOOD = 1.2  # times the least error: a smaller fit within this is then preferred
_CRUDE = 0.1  # with only `terms` given, a fit further than this from a given C(t) is warned about
_CUT_SHORT = 3  # times the error: a table that ends above this has not shown all of C


def decompose(
    reference: Reference, request: FitRequest, expansion: PoleExpansion | None
) -> Decomposition:
    """Return the exponentials that follow C(t) as `request` asks."""
    decomposer = _Decomposer(reference, request, expansion)
    if request.method in EXPANSIONS:
        return decomposer.pole_expansion()
    if request.terms:
        return decomposer.fit_of_size(request.terms)
    return decomposer.smallest_fit(min(request.tol or 0, 1) * _MARGIN)


class _Decomposer:
    """The ways to decompose one function. A fit gives way to a Padé expansion that is better."""

    def __init__(
        self, reference: Reference, request: FitRequest, expansion: PoleExpansion | None
    ) -> None:
        self._reference = reference
        self._request = request
        self._expansion = expansion
        self._expansions: dict[int, Decomposition] = {}

    def _made(self, method: str, rates: Complexes, amplitudes: Complexes) -> Decomposition:
        rates = without_round_off(rates)
        return Decomposition(rates, without_round_off(amplitudes), method, self._reference)

    def _expanded(self, terms: int) -> Decomposition | None:
        """Return the pole expansion with so many terms, if there is one and it is allowed."""
        expansion = self._expansion
        if expansion is None or terms < len(expansion.poles) or self._request.method in FITS:
            return None
        if terms not in self._expansions:
            method = self._request.method or "pade"
            exponentials = expansion.exponentials(method, terms, self._request.floor)
            self._expansions[terms] = self._made(method, *exponentials)
        return self._expansions[terms]

    def pole_expansion(self) -> Decomposition:
        """Return the expansion with the `terms` asked for, or with the fewest that meet `tol`."""
        request = self._request
        if self._expansion is None:
            raise ValueError(
                f"`method` {request.method!r} needs a Drude, Brownian or Lorentzian spectral "
                "density, or a sum of them, at a positive temperature: leave out `method` to fit"
            )
        found = self._expanded(request.terms or self._fewest_poles(_MARGIN * (request.tol or 0)))
        if found is None:
            raise ValueError(
                f"`terms` must be at least {len(self._expansion.poles)}, the number of "
                f"exponentials that the poles of J give, but is {request.terms}"
            )
        return found

    def _fewest_poles(self, tol: float) -> int:
        def suffices(terms: int) -> bool:
            found = self._expanded(terms)
            return found is not None and found.error <= tol

        enough = 1
        while enough < MAX_POLES and not suffices(enough):
            enough = min(2 * enough, MAX_POLES)
        return bisect.bisect_left(range(enough), True, lo=enough // 2 + 1, key=suffices)

    def _search(self, tol: float) -> Search:
        def hint(terms: int) -> Complexes | None:
            found = self._expanded(terms)
            return found.gamma if found else None

        return Search(self._reference.samples, self._request.method, tol, hint)

    def _finished(self, search: Search, terms: int) -> Decomposition:
        fitted = self._made(self._request.method or "fit", *search.finish(terms))
        return min(self._expanded(terms) or fitted, fitted, key=lambda found: found.error)

    def fit_of_size(self, terms: int) -> Decomposition:
        """Return the best fit of `terms` terms, which may come from below or from one more."""
        search = self._search(0.0)
        for _ in range(terms + 1):
            search.grow()
        search.shrink(terms)
        return self._finished(search, terms)

    def smallest_fit(self, tol: float) -> Decomposition:
        """Return the fit with the fewest terms that meets `tol`, or else the best."""
        search = self._search(tol)
        errors = []
        for terms in range(1, MAX_TERMS + 1):
            search.grow()
            errors.append(search.rough_error(terms))
            if errors[-1] < _LEVELLING_GAIN * tol:
                found = self._finished(search, terms)
                if found.error <= tol:
                    return self._shrunk(search, found, terms, tol)
            earlier = min(errors[:-_PATIENCE], default=np.inf)
            if terms >= _FEWEST_TRIED and min(errors[-_PATIENCE:]) > _PROGRESS * earlier:
                break
        is_as_good = np.array(errors) < _AS_GOOD * min(errors)
        return self._finished(search, 1 + int(np.argmax(is_as_good)))

    def _shrunk(
        self, search: Search, found: Decomposition, terms: int, tol: float
    ) -> Decomposition:
        """Take terms out of a fit of `terms` terms for as long as it still meets `tol`."""
        for fewer in range(terms - 1, 0, -1):
            if search.rough_error(fewer) >= _SHRINKING_GAIN * tol:
                break
            search.shrink(fewer)
            smaller = self._finished(search, fewer)
            if smaller.error > tol:
                break
            found = smaller
        return found


def warn_if_missed(
    found: Decomposition, request: FitRequest, limitation: Callable[[], str | None]
) -> None:
    """Warn if `found` misses what the user asked for, perhaps for a `limitation` of the input."""
    if found.reference is None or request.tol == np.inf:
        return
    # A bath from J(ω) with only `terms` is judged later, at the frequencies of its system.
    if not request.tol and not isinstance(found.reference.correlation, GivenCorrelation):
        return
    summary = (
        f"with terms={len(found.gamma)} ({found.method}) the bath's correlation function has "
        f"an error of {found.error:.2g}, relative to its peak"
    )
    if request.method in EXPANSIONS:
        cure = "raise `terms`, or leave out `method` to fit"
    elif request.terms:
        cure = "raise `terms`"
    else:
        cure = ""
    if request.tol and found.error > request.tol:
        cure = cure or limitation() or "C(t) is too long-lived for exponentials"
        warn(f"{summary}, which misses tol={request.tol:g}: {cure}")
    elif not request.tol and found.error > _CRUDE:
        warn(f"{summary}: {cure}, or accept the error with `tol`")
    _warn_if_cut_short(found.reference.samples, request.tol or DEFAULT_TOL, found.error)


def _warn_if_cut_short(samples: Samples, tol: float, error: float) -> None:
    end = samples.correlation.end
    if end < np.inf and samples.leftover > max(tol, _CUT_SHORT * error):
        warn(
            f"the table ends at t = {end:g}, where C(t) is still "
            f"{samples.leftover:.2g} of its peak: beyond that the fit is a guess"
        )
