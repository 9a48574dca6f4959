"""The ways to make a bath with one coupling from data."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from dqme._support.files import PathLike
from dqme.algebra import OperatorLike
from dqme.models.baths.base import Bath, Term
from dqme.models.densities.given import CorrelationLike, given_correlation
from dqme.models.fitting.environments import (
    Environment,
    environment_exponents,
    environment_source,
    require_environment,
)
from dqme.models.fitting.in_time.undamped import undamped_exponents
from dqme.models.fitting.request import FitRequest
from dqme.models.fitting.source import Source
from dqme.models.tables.columns import Columns, Unit, read_exponents


class Decomposable(Bath[Term]):
    """A bath with one coupling, whose exponentials may stand for a true correlation function."""

    _columns = 1  # of that function: C, or C⁻ and C⁺*

    @property
    def coupling(self) -> Any:
        """The operator of the system that the constructor was given."""
        return self.couplings[0]

    @classmethod
    def _made(cls, coupling: OperatorLike, exponents: Sequence[Any], **known: Any) -> Self:
        constructor: Callable[..., Self] = cls
        return constructor(coupling, *exponents, **known)

    @classmethod
    def _empty(cls, coupling: OperatorLike) -> Self:
        """Return a bath without exponents, which refuses a wrong coupling ahead of a fit."""
        return cls._made(coupling, [[], []] * cls._columns)

    @classmethod
    def from_correlation_function(
        cls,
        C: CorrelationLike,
        coupling: OperatorLike,
        *,
        terms: int | None = None,
        tol: float | None = None,
        method: str | None = None,
        columns: Columns = None,
        decimal: str | None = None,
        unit: Unit = None,
    ) -> Self:
        """Fit Σ η_k e^(−γ_k t) to a correlation function at t ≥ 0.

        It must decay, unless it is exactly a few exponentials, such as those of undamped modes.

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
            unit: The unit of a table's times, such as `units.fs`; C is then in its inverse square.
                A pair gives the factors of t and of C.

        Raises:
            ValueError: If C is not finite or does not decay, or if the table is broken.
        """
        bath = cls._empty(coupling)
        request = FitRequest.checked(terms, tol, method)
        compute = given_correlation(C, cls._columns, columns, decimal, unit)
        exact = undamped_exponents(compute())
        if exact and (terms is None or terms >= len(exact[0])):
            return cls._made(coupling, cls._exponents_of(*exact))
        bath.source = Source(compute, request, cls._columns)
        return bath

    @classmethod
    def from_exponent_file(
        cls,
        path: PathLike,
        coupling: OperatorLike,
        *,
        columns: Columns = None,
        decimal: str | None = None,
        unit: Unit = None,
    ) -> Self:
        """Read Σ η_k e^(−γ_k t) from a table with a row for each k.

        Args:
            path: The table, of η and γ for bosons, or of η⁺, γ⁺, η⁻ and γ⁻ for fermions. Each is
                one complex column, or its real and its imaginary part.
            coupling: The operator of the system, as in the constructor.
            columns: Which columns to read, counted from 0, if not all.
            decimal: The decimal mark, "." or ",", if the table leaves that in doubt.
            unit: The unit of γ, such as `units.wavenumber`; η is then in its square. A pair gives
                the factors of η and of γ.

        Raises:
            ValueError: If the table is broken or ambiguous, with the line and the cause.
        """
        return cls._made(coupling, read_exponents(path, cls._columns, columns, decimal, unit))

    @classmethod
    def from_environment(
        cls,
        environment: Environment,
        coupling: OperatorLike,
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
        bosonic = cls._columns == 1
        require_environment(environment, bosonic)
        if hasattr(environment, "exponents") and (terms, tol, method) == (None, None, None):
            known = {} if bosonic else {"mu": environment.mu}
            return cls._made(coupling, environment_exponents(environment, bosonic), **known)
        bath = cls._empty(coupling)
        request = FitRequest.checked(terms, tol, method)
        bath.source = environment_source(environment, bosonic, request)
        return bath

    def with_coupling(self, coupling: OperatorLike) -> Self:
        """Return an independent bath with the same C(t) on another operator, without a new fit."""
        twin = self._made(coupling, self._given)
        return self._changed(couplings=twin.couplings, key=twin.key)
