"""The ways to make a bosonic or a fermionic bath from data."""

import os
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from numpy.typing import NDArray

from dqme.models.baths.base import system_operator
from dqme.models.fitting.decompose import decompose_correlation
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.fitting.environments import (
    decompose_environment,
    environment_exponents,
    require_environment,
)
from dqme.models.fitting.request import Request
from dqme.models.tables.columns import read_exponents


class Decomposable(ABC):
    """A bath whose exponentials may stand for a true correlation function."""

    _bosonic: ClassVar[bool]
    _decomposition: Decomposition | None

    @abstractmethod
    def __init__(self, coupling: Any, *exponents: Any) -> None: ...

    @abstractmethod
    def _exponents(self) -> list[NDArray[Any]]:
        """Return the arguments of the constructor that follow the coupling."""

    @classmethod
    def _check_coupling(cls, coupling: Any) -> None:
        """Refuse a wrong coupling before a fit, not after."""
        system_operator(coupling, "coupling", hermitian=cls._bosonic, odd=not cls._bosonic)

    @classmethod
    def _decomposed(cls, coupling: Any, decomposition: Decomposition) -> Self:
        bath = cls(coupling, *decomposition.exponents())
        bath._decomposition = decomposition
        return bath

    @classmethod
    def from_correlation_function(
        cls,
        C: Any,
        coupling: Any,
        *,
        terms: int | None = None,
        tol: float | None = None,
        method: str | None = None,
        columns: tuple[int, ...] | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Fit Σ η_k e^(−γ_k t) to a correlation function at t ≥ 0.

        Args:
            C: For bosons a function of t, the arrays `(times, values)`, or the path of a table.
                For fermions the functions `(C_plus, C_minus)`, the arrays
                `(times, C_plus, C_minus)`, or the path of a table with those columns. In a table a
                function is one complex column, or its real and its imaginary part.
            coupling: The operator of the system, as in the constructor.
            terms: As for `from_spectral_density`.
            tol: As for `from_spectral_density`.
            method: "esprit" or "aaa". By default both are tried.
            columns: Which columns of the table to read, counted from 0, if not all.
            decimal: The table's decimal mark, "." or ",", if it leaves that in doubt.

        Raises:
            ValueError: If C is not finite or does not decay, or if the table is broken.
        """
        cls._check_coupling(coupling)
        request = Request.checked(terms, tol, method)
        return cls._decomposed(
            coupling, decompose_correlation(C, cls._bosonic, request, columns, decimal)
        )

    @classmethod
    def from_exponent_file(
        cls,
        path: str | os.PathLike[str],
        coupling: Any,
        *,
        columns: tuple[int, ...] | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Read Σ η_k e^(−γ_k t) from a table with a row for each k.

        Args:
            path: The table, of η and γ for bosons, or of η⁺, γ⁺, η⁻ and γ⁻ for fermions. Each is
                one complex column, or its real and its imaginary part.
            coupling: The operator of the system, as in the constructor.
            columns: Which columns to read, counted from 0, if not all.
            decimal: The decimal mark, "." or ",", if the table leaves that in doubt.

        Raises:
            ValueError: If the table is broken or ambiguous, with the line and the cause.
        """
        return cls(coupling, *read_exponents(path, 1 if cls._bosonic else 2, columns, decimal))

    @classmethod
    def from_environment(
        cls,
        environment: Any,
        coupling: Any,
        *,
        terms: int | None = None,
        tol: float | None = None,
        method: str | None = None,
    ) -> Self:
        """Return the bath that has the C(t) of a QuTiP environment.

        An environment made of exponentials keeps them, unless `terms`, `tol` or `method` asks for
        a new fit. Any other is decomposed at its own temperature and chemical potential.

        Args:
            environment: A `qutip.BosonicEnvironment` or `qutip.FermionicEnvironment`.
            coupling: The operator of the system, as in the constructor.
            terms: As for `from_spectral_density`.
            tol: As for `from_spectral_density`.
            method: As for `from_spectral_density`.

        Raises:
            TypeError: If `environment` is not a QuTiP environment of this bath's statistics.
        """
        cls._check_coupling(coupling)
        require_environment(environment, cls._bosonic)
        if hasattr(environment, "exponents") and (terms, tol, method) == (None, None, None):
            return cls(coupling, *environment_exponents(environment, cls._bosonic))
        request = Request.checked(terms, tol, method)
        return cls._decomposed(coupling, decompose_environment(environment, cls._bosonic, request))

    def with_coupling(self, coupling: Any) -> Self:
        """Return an independent bath with the same C(t) on another operator, without a new fit."""
        twin = type(self)(coupling, *self._exponents())
        vars(twin).update(vars(self) | vars(twin))
        return twin
