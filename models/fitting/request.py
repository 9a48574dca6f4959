"""What the user asks of a decomposition."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dqme._support.checks import real_number, whole_number
from dqme.models.fitting.greedy import MAX_TERMS
from dqme.models.fitting.poles import MAX_POLES

DEFAULT_TOL = 1e-3
EXPANSIONS = ("matsubara", "pade")
FITS = ("esprit", "aaa")
_SPELLINGS = {"padé": "pade", "prony": "esprit"}

FINEST_TOL = 1e-10  # that the quadrature of C(t) can still check
_COARSEST_FLOOR = 1e-2  # of the peak, so that even a coarse fit sees the tail of C
_DIGITS_PER_TERM = 0.6  # that a fit gains at best, as a rule
_FINEST_FLOOR = 1e-9  # for a given number of terms
_QUADRATURE_SHARE = 1e-3  # of the floor
_COARSEST_QUADRATURE = 1e-7


@dataclass(frozen=True)
class FitRequest:
    """The number of terms or the tolerance, or both, and the method if the user chose one."""

    terms: int | None
    tol: float | None
    method: str | None
    terminator: bool
    is_default: bool = False

    @classmethod
    def checked(cls, terms: Any, tol: Any, method: Any, terminator: bool = False) -> "FitRequest":
        """Return the request, or refuse it."""
        is_default = terms is None and tol is None and method is None and not terminator
        if method is not None:
            name = str(method).lower()
            name = _SPELLINGS.get(name, name)
            if name not in EXPANSIONS + FITS:
                raise ValueError(
                    f"`method` must be None or one of {EXPANSIONS + FITS}, but is {method!r}"
                )
            method = name
        elif terminator:
            method = "pade"
        if terms is not None:
            most = MAX_POLES if method in EXPANSIONS else MAX_TERMS
            terms = whole_number(terms, "terms", 1)
            if terms > most:
                raise ValueError(f"`terms` must be at most {most}, but is {terms}")
        elif tol is None:
            tol = DEFAULT_TOL
        if tol not in (None, math.inf):
            tol = real_number(tol, "tol", "positive")
            if tol < FINEST_TOL:
                raise ValueError(f"`tol` must be at least {FINEST_TOL:g}, but is {tol}")
        return cls(terms, tol, method, bool(terminator), is_default)

    @property
    def floor(self) -> float:
        """The size, relative to its peak, down to which C must be resolved."""
        if self.terms is None:
            return min(self.tol or DEFAULT_TOL, _COARSEST_FLOOR)
        within_reach = np.clip(10 ** (-_DIGITS_PER_TERM * self.terms), _FINEST_FLOOR, DEFAULT_TOL)
        return min(float(within_reach), self.tol or 1.0)

    @property
    def accuracy(self) -> float:
        """The relative error allowed to the quadrature of C."""
        return min(_QUADRATURE_SHARE * self.floor, _COARSEST_QUADRATURE)
