"""What a bath was made from, kept so that it can be fitted again once the system is known."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dqme._support.checks import real_number
from dqme.models.densities.correlations import Correlation
from dqme.models.densities.shapes import Lorentzian, SpectralDensity
from dqme.models.densities.thermal import ThermalCorrelation
from dqme.models.fitting.decompose import decompose
from dqme.models.fitting.decomposition import Decomposition, Reference
from dqme.models.fitting.poles import PoleExpansion
from dqme.models.fitting.request import EXPANSIONS, FITS, FitRequest
from dqme.models.fitting.response import Response
from dqme.models.fitting.search import MAX_TERMS

_WIDE = 1e12


@dataclass(frozen=True, eq=False)
class Source:
    """A true correlation function, and what the user asked of its exponentials.

    Attributes:
        compute: Returns the function. It is None if that is zero.
        request: The user's settings.
        columns: 1 for C, or 2 for C⁻ and C⁺*.
        temperature: The temperature, if it is known.
        mu: The chemical potential of a fermionic bath, if it is known.
        expansion: The poles of a rational J times the occupation, if there are such.
    """

    compute: Callable[[], Correlation] | None
    request: FitRequest
    columns: int
    temperature: float | None = None
    mu: float | None = None
    expansion: PoleExpansion | None = None

    def __post_init__(self) -> None:
        if self.request.terminator and (self.expansion is None or self.request.method in FITS):
            raise ValueError(
                "`terminator` needs a Matsubara or Padé expansion, of a Drude or Brownian spectral "
                "density at a positive temperature. Without it and `terms`, a fit finds its own"
            )
        # Probing refuses bad input at once. A fit that nobody asked for waits until it is needed,
        # unless it has something to say of a table, whose probes reach its end.
        reference = self.reference if self.request.is_default else None
        if reference is None or reference.correlation.probes[-1] == reference.correlation.end:
            self.decomposition  # noqa: B018

    @classmethod
    def of_density(
        cls, density: SpectralDensity, temperature: float, mu: float | None, request: FitRequest
    ) -> "Source":
        """Return the source of a bath in equilibrium; `mu` is None for bosons."""
        temperature = real_number(temperature, "temperature", "non-negative")
        density = density.for_bosons() if mu is None else _with_edges(density, temperature, mu)
        expansion = None
        if density.poles is not None and temperature > 0:
            poles = np.array(density.poles)
            expansion = PoleExpansion(density, poles, temperature, mu, request.terminator)
        thermal = partial(ThermalCorrelation, density, temperature, mu, request.accuracy)
        compute = None if density.is_zero else thermal
        return cls(compute, request, 1 if mu is None else 2, temperature, mu, expansion)

    @cached_property
    def reference(self) -> Reference | None:
        """The true function, unless it is zero."""
        return Reference(self.compute, self.request.floor) if self.compute else None

    @property
    def can_refit(self) -> bool:
        """Whether the user left the number of exponentials open."""
        return self.reference is not None and self.request.terms is None

    @property
    def is_judged(self) -> bool:
        """Whether the exponentials are to be right for the system. `tol=inf` waives that."""
        return self.reference is not None and (self.can_refit or self.request.tol != np.inf)

    @cached_property
    def response(self) -> Response:
        """The true K(z)."""
        assert self.reference is not None
        is_cut = self.reference.correlation.end < np.inf and self.reference.samples.leftover > 1e-7
        return Response(self.reference, self.decomposition if is_cut else None)

    def resembles(self, other: "Source") -> bool:
        """Return whether both have the same correlation function."""
        if self.reference is None or other.reference is None:
            return self.reference is other.reference
        return self is other or self.response.resembles(other.response)

    def decompositions(self) -> Iterator[Decomposition]:
        """Yield `decomposition`, and then ever longer ones if it is a pole expansion."""
        yield self.decomposition
        terms = len(self.decomposition.gamma)
        while self.request.method in EXPANSIONS and terms < MAX_TERMS:
            terms += 1 + terms // 8
            yield self._decomposed(replace(self.request, terms=terms, tol=np.inf))

    @cached_property
    def decomposition(self) -> Decomposition:
        """The exponentials that follow C(t) in time, as they must while the system is unknown."""
        return self._decomposed(self.request)

    def _decomposed(self, request: FitRequest) -> Decomposition:
        if self.reference is None:
            rates = (self.temperature or 1.0) * np.arange(1, 1 + (request.terms or 1)) + 0j
            return Decomposition(rates, np.zeros((len(rates), self.columns), complex), "zero", None)
        found = decompose(self.reference, request, self.expansion)
        if not request.terminator:
            return found
        assert self.expansion is not None
        # Re ∫ C dt is T J′(0).
        whole = self.expansion.temperature * self.expansion.density(1e-40) / 1e-40
        dropped = whole - np.sum(found.amplitudes[:, 0] / found.gamma).real
        return replace(found, terminator=np.array([dropped * (abs(dropped) > 1e-12 * whole) + 0j]))


def _with_edges(density: SpectralDensity, temperature: float, mu: float) -> SpectralDensity:
    """Return a lead's J, with a band that is flat to infinity cut off where nothing can tell."""
    far = density(np.array([-1e39, -1e30, 1e30, 1e39]))
    if not (np.isfinite(far).all() and far.min() > 0 and np.ptp(far) <= 1e-9 * far.max()):
        return density
    envelope = Lorentzian(1, _WIDE * max(far.max(), temperature, abs(mu)), mu)
    return SpectralDensity(partial(_product, density, envelope))


def _product(first: SpectralDensity, second: SpectralDensity, omega: Any) -> Any:
    return first(omega) * second(omega)
