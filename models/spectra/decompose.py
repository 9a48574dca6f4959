"""From a spectral density or a correlation function to the fewest exponentials."""

import bisect
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from dqme.models.spectra.checks import Complexes, real_number, warn, without_crumbs
from dqme.models.spectra.correlations import Correlation, ThermalCorrelation
from dqme.models.spectra.decomposition import Decomposition
from dqme.models.spectra.densities import SpectralDensity
from dqme.models.spectra.poles import MAX_POLES, PoleExpansion
from dqme.models.spectra.samples import Samples
from dqme.models.spectra.search import MAX_TERMS, Search

DEFAULT_TOL = 1e-3
#: With only `terms` given, a larger error than this is warned about.
CRUDE = 0.1
_EXPANSIONS = ("matsubara", "pade")
_METHODS = {name: name for name in (*_EXPANSIONS, "esprit", "aaa")} | {
    "padé": "pade",
    "prony": "esprit",
}


@dataclass(frozen=True)
class Request:
    """What the user asked of a decomposition, checked."""

    terms: int | None
    tol: float | None
    method: str | None

    @classmethod
    def checked(cls, terms: Any, tol: Any, method: Any) -> "Request":
        """Return the request, or refuse it."""
        if method is not None:
            if not isinstance(method, str) or method.lower() not in _METHODS:
                raise ValueError(
                    '`method` must be "matsubara", "pade", "esprit", "aaa" or None, '
                    f"but is {method!r}"
                )
            method = _METHODS[method.lower()]
        if terms is not None:
            if isinstance(terms, bool) or not isinstance(terms, numbers.Integral):
                raise TypeError(f"`terms` must be an integer, but is {terms!r}")
            terms, most = int(terms), MAX_POLES if method in _EXPANSIONS else MAX_TERMS
            if not 1 <= terms <= most:
                raise ValueError(f"`terms` must be from 1 to {most}, but is {terms}")
        if tol is not None and (tol := real_number("tol", tol, "positive")) < 1e-10:
            raise ValueError(f"`tol` must be at least 1e-10, but is {tol}")
        return cls(terms, DEFAULT_TOL if terms is None and tol is None else tol, method)

    @property
    def floor(self) -> float:
        """The size, relative to its peak, down to which C must be resolved."""
        if self.terms is None:
            return min(self.tol or DEFAULT_TOL, 1e-2)
        return float(np.clip(min(10 ** (-0.6 * self.terms), self.tol or 1), 1e-9, DEFAULT_TOL))


def decompose_bosonic(
    J: Any,
    temperature: float,
    *,
    terms: int | None = None,
    tol: float | None = None,
    method: str | None = None,
) -> Decomposition:
    """Decompose C(t) = (1/π) ∫₀^∞ J(ω) [coth(ω/2T) cos ωt − i sin ωt] dω into Σ η e^(−γt).

    The arguments are those of `BosonBath.from_spectral_density`.
    """
    return _thermal(J, temperature, None, Request.checked(terms, tol, method))


def decompose_fermionic(
    J: Any,
    temperature: float,
    *,
    mu: float = 0,
    terms: int | None = None,
    tol: float | None = None,
    method: str | None = None,
) -> Decomposition:
    """Decompose C^σ(t) = (1/π) ∫ J(ω) f^σ(ω) e^(σiωt) dω into Σ η^σ e^(−γ^σ t).

    The arguments are those of `FermionBath.from_spectral_density`.
    """
    return _thermal(J, temperature, real_number("mu", mu), Request.checked(terms, tol, method))


def _thermal(J: Any, temperature: float, mu: float | None, request: Request) -> Decomposition:
    density = J if isinstance(J, SpectralDensity) else SpectralDensity(J)
    temperature = real_number("temperature", temperature, "non-negative")
    correlation = ThermalCorrelation(density, temperature, mu, min(1e-3 * request.floor, 1e-7))
    if density._poles is None or temperature == 0:
        return decompose(correlation, request)
    return decompose(
        correlation, request, PoleExpansion(density, np.array(density._poles), temperature, mu)
    )


def decompose(
    correlation: Correlation, request: Request, expansion: PoleExpansion | None = None
) -> Decomposition:
    """Carry out a request, and warn if the result falls short of it."""
    if request.method in _EXPANSIONS:
        if expansion is None:
            raise ValueError(
                f"`method` {request.method!r} needs a Drude, Brownian or Lorentzian spectral "
                "density, or a sum of them, at a positive temperature: leave `method` out to fit"
            )
        if request.terms is not None and request.terms < len(expansion.poles):
            raise ValueError(
                f"`terms` must be at least {len(expansion.poles)}, the number of exponentials "
                f"that the poles of J give, but is {request.terms}"
            )
    samples = Samples(correlation, request.floor)

    def judged(method: str, rates: Complexes, amplitudes: Complexes) -> Decomposition:
        rates, amplitudes = without_crumbs(rates), without_crumbs(amplitudes)
        return Decomposition(rates, amplitudes, method, samples.error(rates, amplitudes), samples)

    @cache
    def expanded(terms: int) -> Decomposition | None:
        if expansion is None or terms < len(expansion.poles) or request.method in ("esprit", "aaa"):
            return None
        method = request.method or "pade"
        return judged(method, *expansion.exponentials(method, terms, request.floor))

    if request.method in _EXPANSIONS:
        result = expanded(request.terms or _fewest_poles(expanded, request.tol or DEFAULT_TOL))
        assert result is not None
    else:
        result = _fit(samples, request, judged, expanded)
    _warn_if_short(result, request)
    return result


def _fewest_poles(expanded: Callable[[int], Decomposition | None], tol: float) -> int:
    def suffices(terms: int) -> bool:
        result = expanded(terms)
        return result is not None and result.error <= tol

    enough = 1
    while enough < MAX_POLES and not suffices(enough):
        enough = min(2 * enough, MAX_POLES)
    return bisect.bisect_left(range(enough), True, lo=enough // 2 + 1, key=suffices)


def _fit(
    samples: Samples,
    request: Request,
    judged: Callable[[str, Complexes, Complexes], Decomposition],
    expanded: Callable[[int], Decomposition | None],
) -> Decomposition:
    tol = 0.0 if request.terms else request.tol or DEFAULT_TOL
    search = Search(samples, request.method, tol, lambda k: e.gamma if (e := expanded(k)) else None)

    def finished(terms: int) -> Decomposition:
        fitted = judged(request.method or "fit", *search.finish(terms))
        return min(expanded(terms) or fitted, fitted, key=lambda result: result.error)

    if request.terms:
        while search.grow() <= request.terms:
            pass
        search.shrink(request.terms)
        return finished(request.terms)

    errors = []
    while (terms := search.grow()) <= MAX_TERMS:
        errors.append(search.rough_error(terms))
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


def _warn_if_short(result: Decomposition, request: Request) -> None:
    samples = result.samples
    count = len(result.gamma)
    summary = (
        f"the bath's {count} exponential{'s' * (count > 1)} ({result.method}) "
        f"miss{'es' * (count == 1)} its correlation function by an error of {result.error:.2g} of its peak"
    )
    if request.method in _EXPANSIONS:
        cure = "raise `terms`, or leave `method` out to fit"
    else:
        cure = (
            "raise `terms`"
            if request.terms
            else "more terms did not help, so C(t) may be noisy or too long-lived"
        )
    if request.tol is not None:
        if result.error > request.tol:
            warn(f"{summary}, above tol={request.tol:g}: {cure}")
    # Few terms cannot be meant to follow the spike of a divergent C(0), so that is left out.
    elif samples.error(result.gamma, result.amplitudes, 20 * samples.correlation.probes[0]) > CRUDE:
        warn(f"{summary}: {cure}, or accept the error with `tol`")
    if samples.leftover > max(request.tol or 0, 3 * result.error):
        warn(
            f"the table ends at t = {samples.correlation.end:g}, where C(t) is still "
            f"{samples.leftover:.2g} of its peak: beyond that the fit is a guess"
        )
