"""What a bath was made from, kept so that it can be fitted again once the system is known."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dqme.models.densities.arrays import checked_energy
from dqme.models.densities.correlations import SAME, Correlation
from dqme.models.densities.flat import with_band_edges
from dqme.models.densities.matrices import SpectralMatrix
from dqme.models.densities.shapes import NEAR_ZERO, SpectralDensity
from dqme.models.densities.thermal import StackedCorrelation, ThermalCorrelation
from dqme.models.fitting.decomposition import Decomposition, Reference
from dqme.models.fitting.greedy import MAX_TERMS
from dqme.models.fitting.in_time.decompose import decompose, warn_if_missed
from dqme.models.fitting.poles import PoleExpansion
from dqme.models.fitting.request import EXPANSIONS, FINEST_TOL, FITS, FitRequest
from dqme.models.fitting.response import Response

_DECAYED = 1e-7  # of its peak: a table of C(t) that ends above this is continued by its fit
_NOISE_PEAKS = 5  # standard deviations that the largest of many noisy rows may reach
_AUDIBLE = 1e-9  # of the peak: less noise than this hinders no fit
_ROUND_OFF = 1e-12
_GROWTH = 8  # a pole expansion is lengthened by one term in this many, or by one at least


@dataclass(frozen=True, eq=False)
class Source:
    """A true correlation function, and what the user asked of its exponentials.

    Attributes:
        compute: Returns the function. It is None if that is zero.
        request: The user's settings.
        columns: For each spectral density, 1 for C, or 2 for C⁻ and C⁺*.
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
        temperature = checked_energy(temperature, "temperature", "non-negative")
        if mu is None:
            density = density.for_bosons()
        else:
            (density,) = with_band_edges([density], max(temperature, abs(mu)), mu)
        expansion = None
        if density.poles is not None and temperature > 0:
            poles = np.array(density.poles)
            expansion = PoleExpansion(density, poles, temperature, mu, request.terminator)
        thermal = partial(ThermalCorrelation, density, temperature, mu, request.accuracy)
        compute = None if density.is_zero else thermal
        return cls(compute, request, 1 if mu is None else 2, temperature, mu, expansion)

    @classmethod
    def of_matrix(
        cls, matrix: SpectralMatrix, temperature: float, mu: float | None, request: FitRequest
    ) -> "Source":
        """Return the source with the columns of each density of a matrix, in equilibrium."""
        densities = matrix.densities
        if len(densities) == 1 and not matrix.absorbing:
            return cls.of_density(densities[0], temperature, mu, request)
        temperature = checked_energy(temperature, "temperature", "non-negative")
        if mu is not None:
            densities = with_band_edges(densities, max(temperature, abs(mu)), mu)
        stacked = partial(StackedCorrelation, densities, temperature, request.accuracy)
        if mu is not None:
            return cls(partial(stacked, mu=mu), request, 2 * len(densities), temperature, mu)
        if matrix.absorbing:
            stacked = partial(stacked, absorbing=matrix.absorbing)
        return cls(stacked, request, len(densities), temperature)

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
        return Response(self.reference, self.decomposition if self._leftover > _DECAYED else None)

    @property
    def _leftover(self) -> float:
        """How large C(t) still is where its table ends, relative to its peak."""
        if self.reference is None or self.reference.correlation.end == np.inf:
            return 0.0
        return self.reference.samples.leftover

    @property
    def is_data(self) -> bool:
        """Whether the function comes from a table, and not from a formula."""
        return self.reference is not None and self.reference.correlation.is_data

    @property
    def noise(self) -> float:
        """The scatter of a table or the round-off of a formula, relative to the peak."""
        return self.reference.correlation.noise if self.reference else 0.0

    @property
    def limitation(self) -> str | None:
        """What in the user's input may keep a fit from getting finer, as a clause for a warning."""
        if self.reference is None:
            return None
        if self._leftover > max(self.noise * _NOISE_PEAKS, _DECAYED):
            return (
                f"its table ends at t = {self.reference.correlation.end:g}, where C(t) is still "
                f"{self._leftover:.1g} of its peak"
            )
        if self.noise < _AUDIBLE:
            return None
        if self.is_data:
            return f"its table scatters about a smooth curve by {self.noise:.1g} of its peak"
        return f"its formula is rough or loses digits, by {self.noise:.1g} of its weight"

    def resembles(self, other: "Source") -> bool:
        """Return whether both are the same function, at the same T and μ, perhaps made twice."""
        if self is other:
            return True
        if self.reference is None or other.reference is None:
            return self.reference is other.reference
        return (
            _is_same(self.temperature, other.temperature)
            and _is_same(self.mu, other.mu)
            and self.reference.correlation.equals(other.reference.correlation)
        )

    def decompositions(self) -> Iterator[Decomposition]:
        """Yield `decomposition`, and then ever longer ones if it is a pole expansion."""
        yield self.decomposition
        terms = len(self.decomposition.gamma)
        while self.request.method in EXPANSIONS and terms < MAX_TERMS:
            terms += 1 + terms // _GROWTH
            yield self._decomposed(replace(self.request, terms=terms, tol=np.inf))

    @cached_property
    def decomposition(self) -> Decomposition:
        """The exponentials that follow C(t) in time, as they must while the system is unknown."""
        return self._decomposed(self.request)

    def fit_in_time(self, tol: float | None) -> Decomposition:
        """Return exponentials that follow C(t) to `tol`, or else the bath's own.

        A miss draws no warning here, since the caller judges their `error`.
        """
        if tol is None or self.compute is None:
            return self.decomposition
        if not self.request.is_default:
            tol = min(tol, self.request.tol or tol)
        request = replace(self.request, tol=max(tol, FINEST_TOL))
        if request not in self._fits_in_time:
            reference = Reference(self.compute, request.floor)
            self._fits_in_time[request] = decompose(reference, request, self.expansion)
        return self._fits_in_time[request]

    @cached_property
    def _fits_in_time(self) -> dict[FitRequest, Decomposition]:
        return {}

    def _decomposed(self, request: FitRequest) -> Decomposition:
        if self.reference is None:
            rates = (self.temperature or 1.0) * np.arange(1, 1 + (request.terms or 1)) + 0j
            return Decomposition(rates, np.zeros((len(rates), self.columns), complex), "zero", None)
        found = decompose(self.reference, request, self.expansion)
        warn_if_missed(found, request, lambda: self.limitation)
        if not request.terminator:
            return found
        assert self.expansion is not None
        # Re ∫ C dt is T J′(0).
        whole = self.expansion.temperature * self.expansion.density(NEAR_ZERO) / NEAR_ZERO
        dropped = whole - np.sum(found.amplitudes[:, 0] / found.gamma).real
        weight = dropped * (abs(dropped) > _ROUND_OFF * whole)
        return replace(found, terminator=np.array([weight + 0j]))


def _is_same(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, rel_tol=SAME)
