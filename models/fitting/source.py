"""What a bath was made from, kept so that it can be fitted again once the system is known."""

import os
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dqme._support.checks import real_number
from dqme.models.densities.correlations import GivenCorrelation, ThermalCorrelation
from dqme.models.densities.shapes import SpectralDensity
from dqme.models.fitting.decompose import decompose
from dqme.models.fitting.decomposition import Decomposition, Truth
from dqme.models.fitting.poles import PoleExpansion
from dqme.models.fitting.request import FITS, Request
from dqme.models.tables.columns import checked_table, read_correlation


@dataclass(frozen=True, eq=False)
class Source:
    """A true correlation function, and what the user asked of its exponentials.

    Attributes:
        truth: The function, or None if it is zero.
        request: The user's settings.
        columns: 1 for C, or 2 for C⁻ and C⁺*.
        temperature: The temperature, if it is known.
        mu: The chemical potential of a fermionic bath, if it is known.
        expansion: The poles of a rational J times the occupation, if there are such.
    """

    truth: Truth | None
    request: Request
    columns: int
    temperature: float | None = None
    mu: float | None = None
    expansion: PoleExpansion | None = None

    def __post_init__(self) -> None:
        # Bad input is refused at once. Only a fit that nobody asked for waits until it is needed.
        if self.truth and self.request.is_default:
            self.truth.correlation  # noqa: B018
        else:
            self.decomposition  # noqa: B018

    @classmethod
    def of_density(
        cls, density: SpectralDensity, temperature: float, mu: float | None, request: Request
    ) -> "Source":
        """Return the source of a bath in equilibrium; `mu` is None for bosons."""
        temperature = real_number(temperature, "temperature", "non-negative")
        density, expansion = density.for_bosons() if mu is None else density, None
        if density.poles is not None and temperature > 0:
            poles = np.array(density.poles)
            expansion = PoleExpansion(density, poles, temperature, mu, request.terminator)
        if request.terminator and (expansion is None or request.method in FITS):
            raise ValueError(
                "`terminator` needs a Matsubara or Padé expansion, of a Drude or Brownian spectral "
                "density at a positive temperature. Without it and `terms`, a fit finds its own"
            )
        accuracy = min(1e-3 * request.floor, 1e-7)
        truth = Truth(
            partial(ThermalCorrelation, density, temperature, mu, accuracy), request.floor
        )
        columns = 1 if mu is None else 2
        return cls(None if density.is_zero else truth, request, columns, temperature, mu, expansion)

    @classmethod
    def of_correlation(cls, C: Any, bosonic: bool, request: Request, **reading: Any) -> "Source":
        """Return the source of C, or of C⁺ and C⁻: functions, arrays after their times, a file."""
        count = 1 if bosonic else 2
        parts = list(C) if isinstance(C, tuple | list) else [C]
        if len(parts) == count and all(map(callable, parts)):
            if reading.get("unit") is not None:
                raise ValueError("`unit` must come with a table, but `C` is a function")
            return cls(Truth(partial(GivenCorrelation, parts[::-1]), request.floor), request, count)
        if isinstance(C, str | os.PathLike):
            times, values = read_correlation(C, count, **reading)
        elif len(parts) == count + 1:
            times, values = checked_table("times", *parts, real=False, unit=reading.get("unit"))
        else:
            forms = (
                "a function, (times, values)"
                if bosonic
                else "(C⁺, C⁻) as functions, (times, C⁺, C⁻) as arrays"
            )
            raise TypeError(f"`C` must be {forms} or a file's path, but is a {type(C).__name__}")
        table = partial(GivenCorrelation.tabulated, times, values[:, ::-1])
        return cls(Truth(table, request.floor), request, count)

    @property
    def can_refit(self) -> bool:
        """Whether the user left the number of exponentials open."""
        return self.truth is not None and self.request.terms is None

    @cached_property
    def decomposition(self) -> Decomposition:
        """The exponentials that follow C(t) in time, as they must while the system is unknown."""
        if self.truth is None:
            rates = (self.temperature or 1.0) * np.arange(1, 1 + (self.request.terms or 1)) + 0j
            return Decomposition(rates, np.zeros((len(rates), self.columns), complex), "zero", None)
        found = decompose(self.truth, self.request, self.expansion)
        if not self.request.terminator:
            return found
        assert self.expansion is not None
        # Re ∫ C dt is T J′(0).
        whole = self.expansion.temperature * self.expansion.density(1e-40) / 1e-40
        dropped = whole - np.sum(found.amplitudes[:, 0] / found.gamma).real
        return replace(found, terminator=np.array([dropped * (abs(dropped) > 1e-12 * whole) + 0j]))
