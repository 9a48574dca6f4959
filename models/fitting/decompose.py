"""The fewest exponentials that follow a correlation function in time."""

import bisect
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from dqme._support.checks import warn
from dqme.models.densities.arrays import Complexes, without_round_off
from dqme.models.densities.given import GivenCorrelation
from dqme.models.fitting.decomposition import Decomposition, Reference
from dqme.models.fitting.poles import MAX_POLES, PoleExpansion
from dqme.models.fitting.request import DEFAULT_TOL, EXPANSIONS, FITS, FitRequest
from dqme.models.fitting.samples import Samples
from dqme.models.fitting.search import MAX_TERMS, Search

# Between the checking times the error can be a little larger than at them.
_MARGIN = 0.98
# With only `terms` given, a fit further than this from a given C(t) is warned about.
_CRUDE = 0.1


def decompose(
    reference: Reference, request: FitRequest, expansion: PoleExpansion | None
) -> Decomposition:
    """Return the exponentials that follow C(t) as `request` asks, whatever the system."""

    def made(method: str, rates: Complexes, amplitudes: Complexes) -> Decomposition:
        return Decomposition(
            without_round_off(rates), without_round_off(amplitudes), method, reference
        )

    @cache
    def expanded(terms: int) -> Decomposition | None:
        if expansion is None or terms < len(expansion.poles) or request.method in FITS:
            return None
        method = request.method or "pade"
        return made(method, *expansion.exponentials(method, terms, request.floor))

    result: Decomposition | None
    if request.method not in EXPANSIONS:
        result = _fit(reference, request, partial(made, request.method or "fit"), expanded)
    elif expansion is None:
        raise ValueError(
            f"`method` {request.method!r} needs a Drude, Brownian or Lorentzian spectral density, "
            "or a sum of them, at a positive temperature: leave out `method` to fit"
        )
    elif (
        result := expanded(request.terms or _fewest_poles(expanded, _MARGIN * (request.tol or 0)))
    ) is None:
        raise ValueError(
            f"`terms` must be at least {len(expansion.poles)}, the number of exponentials that "
            f"the poles of J give, but is {request.terms}"
        )
    # A bath from J(ω) with only `terms` is judged later, at the frequencies of its system.
    if request.tol != np.inf and (
        request.tol or isinstance(reference.correlation, GivenCorrelation)
    ):
        _warn_if_missed(result, request, reference.samples)
    return result


def _warn_if_missed(result: Decomposition, request: FitRequest, samples: Samples) -> None:
    summary = (
        f"with terms={len(result.gamma)} ({result.method}) the bath's correlation function has "
        f"an error of {result.error:.2g}, relative to its peak"
    )
    if request.method in EXPANSIONS:
        cure = "raise `terms`, or leave out `method` to fit"
    elif request.terms:
        cure = "raise `terms`"
    else:
        cure = "C(t) may be noisy, or too long-lived for exponentials"
    if request.tol and result.error > request.tol:
        warn(f"{summary}, which misses tol={request.tol:g}: {cure}")
    elif not request.tol and result.error > _CRUDE:
        warn(f"{summary}: {cure}, or accept the error with `tol`")
    end = samples.correlation.end
    if end < np.inf and samples.leftover > max(request.tol or DEFAULT_TOL, 3 * result.error):
        warn(
            f"the table ends at t = {end:g}, where C(t) is still "
            f"{samples.leftover:.2g} of its peak: beyond that the fit is a guess"
        )


def _fewest_poles(expanded: Callable[[int], Decomposition | None], tol: float) -> int:
    def suffices(terms: int) -> bool:
        result = expanded(terms)
        return result is not None and result.error <= tol

    enough = 1
    while enough < MAX_POLES and not suffices(enough):
        enough = min(2 * enough, MAX_POLES)
    return bisect.bisect_left(range(enough), True, lo=enough // 2 + 1, key=suffices)


def _fit(
    reference: Reference,
    request: FitRequest,
    made: Callable[[Complexes, Complexes], Decomposition],
    expanded: Callable[[int], Decomposition | None],
) -> Decomposition:
    """Fit with `terms` terms or with the fewest that meet `tol`, unless Padé does better."""
    tol = 0.0 if request.terms else min(request.tol or 0, 1) * _MARGIN
    search = Search(
        reference.samples, request.method, tol, lambda k: e.gamma if (e := expanded(k)) else None
    )

    def finished(terms: int) -> Decomposition:
        fitted = made(*search.finish(terms))
        return min(expanded(terms) or fitted, fitted, key=lambda result: result.error)

    if request.terms:
        while search.grow() <= request.terms:
            pass
        search.shrink(request.terms)
        return finished(request.terms)

    errors = []
    while (terms := search.grow()) <= MAX_TERMS:
        errors.append(search.rough_error(terms))
        # Levelling lowers the largest error of a least-squares fit by a few times at most.
        if errors[-1] < 4 * tol and (result := finished(terms)).error <= tol:
            while terms > 1 and search.rough_error(terms - 1) < 10 * tol:
                terms -= 1
                search.shrink(terms)
                if (smaller := finished(terms)).error > tol:
                    break
                result = smaller
            return result
        if terms > 12 and min(errors[-8:]) > 0.8 * min(errors[:-8]):  # as at a table's noise
            break
    return finished(1 + int(np.argmax(np.array(errors) < 1.2 * min(errors))))
