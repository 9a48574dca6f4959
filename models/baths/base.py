"""What all baths share: a term of the equation for each dissipaton."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import (
    BathOperator,
    Coefficient,
    Operator,
    OperatorLike,
    Superoperator,
    SymbolValues,
    rho,
)
from dqme.algebra.coefficients import Substitution
from dqme.algebra.equation import STAND_IN
from dqme.algebra.expressions import as_expression, total
from dqme.algebra.fields import Field
from dqme.algebra.monomials import is_odd
from dqme.algebra.scalars import add
from dqme.algebra.symmetry import require_hermitian
from dqme.algebra.white_noise import WhiteNoise
from dqme.models.densities.arrays import Reals
from dqme.models.dissipatons import BosonicTerm, FermionicTerm
from dqme.models.exponents import (
    checked_exponents,
    coefficient_array,
    exponential_sum,
    pair_exponents,
)
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.fitting.source import Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = dict[str, tuple[NDArray[Any], NDArray[Any]]]
Exponents = Sequence[NDArray[Any]]
"""The arrays of weights and rates, in the order in which a bath's constructor takes them."""

_Term = TypeVar("_Term", BosonicTerm, FermionicTerm)


def system_operator(value: Any, name: str, *, odd: bool = False, hermitian: bool = False) -> Any:
    """Return `value`, checked to be an operator on the system with the given fermion parity."""
    operator = as_expression(value, f"`{name}`")
    if operator.has_rho:
        raise TypeError(f"`{name}` must be an operator, but holds rho")
    if dissipatons := [mode for mode in operator.modes if mode.is_dissipaton]:
        raise ValueError(f"`{name}` must act on the system alone, but holds {dissipatons[0]!r}")
    if isinstance(operator, Operator):
        wrong = {key: c for key, c in operator.terms.items() if is_odd(key) != odd}
        if wrong:
            rule = "be odd in fermions, like c" if odd else "keep the fermion parity"
            raise ValueError(f"`{name}` must {rule}, but holds {Operator(wrong)}")
    if hermitian:
        require_hermitian(operator, name)
    return operator


def merged_weight(eta: NDArray[Any], indices: list[int]) -> Coefficient:
    """Return the total weight of the terms that share an exponent."""
    return reduce(add, eta[indices].tolist(), 0)


class Exchange(NamedTuple):
    """A term (1/π) Re Σ w ∫∫ e^(−iν(t₁ − t₂)) ⟨A(t₁)B(t₂)⟩, over t₁ > t₂, of the quanta gained.

    The `weights` w and `frequencies` ν have a column for each mode, and the sum is over their rows.
    """

    later: Any
    earlier: Any
    weights: NDArray[Any]
    frequencies: Reals


def _half_spectrum(eta: NDArray[Any], gamma: NDArray[Any], omega: Reals) -> NDArray[Any]:
    """Return ∫₀^∞ C(t) e^(iωt) dt."""
    rates = gamma.astype(complex)
    if (rates.real == 0).any():
        raise ValueError("an undamped mode has no density in frequency; use its `heat_current`")
    return np.asarray(eta.astype(complex) @ (1 / np.subtract.outer(rates, 1j * omega)))


class Contact(NamedTuple):
    """An operator Q that meets `sign` times one `column` of the source's correlation function."""

    operator: Any
    column: int = 0
    sign: float = 1


class Bath(ABC, Generic[_Term]):
    """What all baths share: a term of the equation for each dissipaton.

    Attributes:
        couplings: The operators of the system to which it couples.
        key: What its observables know it by. The copies that an equation fits keep it.
        source: The spectral density or correlation function that it was made from, if any.
        mixing: The array M[u, v, m] that makes C_uv of the columns m of the source.
    """

    source: Source | None = None
    mixing: NDArray[np.float64] = np.ones((1, 1, 1))
    _fit: Decomposition | None = None
    _terminator: NDArray[Any] | None = None  # one that the user has set

    def __init__(self, couplings: Sequence[Any], exponents: Exponents) -> None:
        self.couplings, self._given = tuple(couplings), exponents
        self.key = STAND_IN + uuid.uuid4().hex[:12]

    @abstractmethod
    def _terms_of(self, exponents: Exponents) -> list[_Term]:
        """Return a term for each dissipaton that these exponents need."""

    @property
    @abstractmethod
    def fields(self) -> tuple[Field, ...]:
        """The operators of the bath in H_SE, in the order of the terms' channels."""

    @property
    def contacts(self) -> list[Contact]:
        """The operators through which the system hears the source."""
        return [Contact(q) for q in self.couplings]

    @property
    def decomposition(self) -> Decomposition | None:
        """The exponentials that stand for the source, if there is one."""
        return self._fit or (self.source.decomposition if self.source else None)

    @staticmethod
    def _exponents_of(rates: NDArray[Any], amplitudes: NDArray[Any]) -> Exponents:
        """Return the constructor's arrays, from rates and their amplitudes in each column."""
        return amplitudes[:, 0], rates

    @cached_property
    def exponents(self) -> Exponents:
        """The weights and rates, in the order in which the constructor takes them."""
        if (found := self.decomposition) is None:
            return self._given
        arrays = self._exponents_of(found.gamma, found.amplitudes)
        return [coefficient_array(array, "eta", array.ndim) for array in arrays]

    @cached_property
    def terms(self) -> list[_Term]:
        """The term of each dissipaton."""
        return self._terms_of(self.exponents)

    @cached_property
    def white_terms(self) -> list[_Term]:
        """The terms that decay at once and need no dissipaton, with η/γ as their weights."""
        weights = self.decomposition.terminator if self.decomposition else None
        weights = weights if self._terminator is None or self._fit else self._terminator
        if weights is None or not weights.any():
            return []
        return self._terms_of(self._exponents_of(np.ones(1, complex), weights[None]))

    def _changed(self, **attributes: Any) -> Self:
        twin = copy(self)
        for derived in ("exponents", "terms", "white_terms"):
            vars(twin).pop(derived, None)
        vars(twin).update(attributes)
        return twin

    def with_fit(self, fit: Decomposition) -> Self:
        """Return this bath, with its observables, on other exponentials."""
        return self._changed(_fit=fit)

    def subs(self, mapping: SymbolValues) -> Self:
        """Return this bath, with its observables, with values for its symbols."""
        substitute = np.vectorize(Substitution(mapping), otypes=[object])
        given = [coefficient_array(substitute(array), "eta", array.ndim) for array in self._given]
        return self._changed(couplings=tuple(q.subs(mapping) for q in self.couplings), _given=given)

    @property
    def num_dissipatons(self) -> int:
        """How many dissipatons the bath needs, with equal exponents merged and partners added."""
        return len(self.terms)

    def dissipatons(self, name: str | None = None, first: int = 0) -> list[Any]:
        """Return the dissipatons name[first], name[first + 1], …, or else the bath's stand-ins."""
        if not self.terms:
            return []
        family = self.terms[0].mode_type(name or self.key)
        return [family[first + k] for k in range(len(self.terms))]

    def superoperator(self, dissipatons: Sequence[Any]) -> Any:
        """Return all that the bath adds to the equation, written with `dissipatons`."""
        pairs = zip(self.terms, dissipatons, strict=True)
        parts: list[Any] = [term.superoperator(b) for term, b in pairs]
        parts += [term.white_superoperator() for term in self.white_terms]
        # The zeros keep the couplings' modes in the equation, even if the bath has no weight.
        return total([*parts, *(0 * q * rho for q in self.couplings)])

    def action(self, field: Field, dissipatons: Sequence[Any]) -> Superoperator:
        """Return the map by which one of `fields` multiplies ρ̃ from the left."""
        channel = self.fields.index(field._replace(order=0))
        pairs = zip(self.terms, dissipatons, strict=True)
        parts: list[Any]
        if field.order:  # the terminator's share needs the whole equation, which adds it
            parts = [term.field_rate(channel, b) for term, b in pairs]
        else:
            parts = [term.field(channel, b) for term, b in pairs]
            parts += [term.white_field(channel) for term in self.white_terms]
        return total([0 * rho, *parts])  # type: ignore[no-any-return]

    @property
    def white_noises(self) -> list[WhiteNoise]:
        """The part of each field that the terminator stands for."""
        couplings = self.coupling_energy.terms if self.white_terms else {}
        return [
            WhiteNoise(
                field,
                couplings[field,],
                term.white_field(u),
                {other: term.weight(u, v) for v, other in enumerate(self.fields)},
            )
            for term in self.white_terms
            for u, field in enumerate(self.fields)
        ]

    @property
    def coupling_energy(self) -> BathOperator:
        """The observable H_SE, the energy of the coupling between the system and this bath."""
        pairs = zip(self.fields, self.couplings, strict=True)
        return BathOperator(((field,), q) for field, q in pairs)

    @property
    def energy_current(self) -> BathOperator:
        """The observable −dH_bath/dt = Σ Q·Ḟ, the energy that leaves the bath in unit time."""
        return self.coupling_energy.free_rate()

    @property
    def heat_current(self) -> BathOperator:
        """The observable of the heat that leaves the bath in unit time.

        For bosons it is the `energy_current`, and for a lead `energy_current − mu * current`.

        Examples:
            >>> import dqme
            >>> s = dqme.Spin("s")
            >>> bath = dqme.BosonBath(s.x, [0.1 - 0.05j], [1])
            >>> heat = {"heat": bath.heat_current}
            >>> dqme.solve(dqme.embed(s.z, bath), [1, 0], [0], observables=heat).expect
            {'heat': array([-0.1])}
        """
        return self.energy_current

    def exchanges(self, omega: Reals) -> list[Exchange]:
        """Return the ways in which the bath's modes at the frequencies `omega` gain quanta."""
        if (omega < 0).any():
            raise ValueError(
                f"`frequencies` of this bath must not be negative, but one is {omega.min():g}"
            )
        count, both = len(self.couplings), np.concatenate([omega, -omega])
        if self.source and self.source.reference:
            spectra = self.mixing @ self.source.reference.correlation.spectrum(both).T
        else:
            half = _half_spectrum(self.exponents[0], self.exponents[1], both).reshape(
                count, count, -1
            )
            spectra = half + half.conj().swapaxes(0, 1)
        signs = np.array([[1], [-1]])
        return [
            Exchange(
                self.couplings[u],
                self.couplings[v],
                signs * spectra[u, v].reshape(2, -1),
                signs * omega,
            )
            for u, v in np.ndindex(count, count)
            if spectra[u, v].any()
        ]

    @property
    def error(self) -> float:
        """The ratio max |C(t) − Σ η e^(−γt)| / max |C(t)|, or 0 for a bath given by exponents.

        It is measured on times that no fit used, reaching far beyond the decay of C. Where C(0)
        diverges, both maxima start at t₀ = 0.01/ω_c, with ω_c the onset of the 1/ω tail of J
        (Drude's γ), and the error of ω_c ∫₀^t₀ C dt counts too.
        """
        return self.decomposition.error if self.decomposition else 0.0

    def plot(self) -> "Figure":
        """Plot C(t) and the noise spectrum S(ω) = ∫ C(t) e^(iωt) dt.

        A decomposed bath is drawn over the true curves, with its error against time.

        Returns:
            The Matplotlib figure.

        Raises:
            ValueError: If the exponents hold symbols or do not decay.
        """
        from dqme.models.fitting.plot import plot_bath

        reference = self.decomposition.reference if self.decomposition else None
        return plot_bath(self._curves(), reference.samples if reference else None)

    @abstractmethod
    def _curves(self) -> Curves:
        """Return η and γ of each correlation function to plot, by its index in LaTeX."""

    def __repr__(self) -> str:
        found = self.decomposition
        origin = f", {found.method}, error {found.error:.2g}" if found else ""
        return f"{type(self).__name__}({self.num_dissipatons} dissipatons{origin})"


class ExchangeBath(Bath[_Term]):
    """A bath that trades quanta with the system, with C⁺ = ⟨F†(t)F(0)⟩ and C⁻ = ⟨F(t)F†(0)⟩."""

    _is_odd: bool

    def __init__(
        self,
        coupling: OperatorLike,
        eta_plus: ArrayLike,
        gamma_plus: ArrayLike,
        eta_minus: ArrayLike,
        gamma_minus: ArrayLike,
    ) -> None:
        plus = checked_exponents(eta_plus, gamma_plus, "_plus")
        minus = checked_exponents(eta_minus, gamma_minus, "_minus")
        super().__init__([system_operator(coupling, "coupling", odd=self._is_odd)], plus + minus)

    @property
    def coupling(self) -> Any:
        """The operator that lowers the system."""
        return self.couplings[0]

    @property
    def eta_plus(self) -> NDArray[Any]:
        """The weights of C⁺."""
        return self.exponents[0]

    @property
    def gamma_plus(self) -> NDArray[Any]:
        """The exponents of C⁺."""
        return self.exponents[1]

    @property
    def eta_minus(self) -> NDArray[Any]:
        """The weights of C⁻."""
        return self.exponents[2]

    @property
    def gamma_minus(self) -> NDArray[Any]:
        """The exponents of C⁻."""
        return self.exponents[3]

    @property
    def fields(self) -> tuple[Field, ...]:
        """F and F†."""
        field = Field(self.key, "F", "F†", self._is_odd)
        return field, field.dag()

    @property
    def tunnelling(self) -> BathOperator:
        """The half of H_SE that raises the system: c†F, or L†F."""
        return BathOperator([(self.fields[:1], self.coupling.dag())])

    @property
    def coupling_energy(self) -> BathOperator:
        """The observable H_SE, the energy of the coupling between the system and this bath."""
        return self.tunnelling + self.tunnelling.dag()

    @property
    def current(self) -> BathOperator:
        """The observable I = −i(c†F − F†c): the quanta that enter the system in unit time."""
        return (self.tunnelling - self.tunnelling.dag()) * -sp.I  # type: ignore[no-any-return]

    def exchanges(self, omega: Reals) -> list[Exchange]:
        """Return the ways in which the bath's modes at the frequencies `omega` gain quanta."""
        if self.source and self.source.reference:
            empty, filled = self.source.reference.correlation.spectrum(omega).T
        else:
            empty = 2 * _half_spectrum(self.eta_minus, self.gamma_minus, omega).real
            filled = 2 * _half_spectrum(self.eta_plus, self.gamma_plus, -omega).real
        down, up = self.coupling, self.coupling.dag()
        return [
            Exchange(up, down, empty[None], omega[None]),
            Exchange(down, up, -filled[None], -omega[None]),
        ]

    @staticmethod
    def _exponents_of(rates: NDArray[Any], amplitudes: NDArray[Any]) -> Exponents:
        return amplitudes[:, 1].conj(), rates.conj(), amplitudes[:, 0], rates

    @staticmethod
    def _pairs(exponents: Exponents) -> list[tuple[Coefficient, Coefficient, Coefficient]]:
        """Return each distinct γ⁺ = (γ⁻)* with its η⁺ and η⁻."""
        eta_plus, gamma_plus, eta_minus, gamma_minus = exponents
        return [
            (p.gamma, merged_weight(eta_plus, p.direct), merged_weight(eta_minus, p.conjugate))
            for p in pair_exponents(gamma_plus.tolist(), gamma_minus.tolist())
        ]

    def _curves(self) -> Curves:
        return {"^-": (self.eta_minus, self.gamma_minus), "^+": (self.eta_plus, self.gamma_plus)}

    def correlation(self, t: ArrayLike, sigma: int) -> Any:
        """Return C^σ(t) = Σ η^σ_k e^(−γ^σ_k t) for `sigma` = ±1, with C(−t) = C(t)*."""
        if sigma == 1:
            return exponential_sum(self.eta_plus, self.gamma_plus, t)
        if sigma == -1:
            return exponential_sum(self.eta_minus, self.gamma_minus, t)
        raise ValueError(f"`sigma` must be +1 or -1, but is {sigma!r}")
