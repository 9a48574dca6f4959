"""What all baths share: a term of the equation for each dissipaton."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from dqme.algebra import BathOperator, Superoperator, SymbolValues, rho
from dqme.algebra.coefficients import Substitution
from dqme.algebra.equation import STAND_IN
from dqme.algebra.expressions import total
from dqme.algebra.fields import Field, WhiteNoise
from dqme.models.baths.dissipatons import BosonicTerm, FermionicTerm, MatrixLeadTerm
from dqme.models.baths.exponents import coefficient_array
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.fitting.source import Source

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = dict[str, tuple[NDArray[Any], NDArray[Any]]]
Exponents = Sequence[NDArray[Any]]
"""The arrays of weights and rates, in the order in which a bath's constructor takes them."""

Term = TypeVar("Term", BosonicTerm, FermionicTerm, MatrixLeadTerm)


class Contact(NamedTuple):
    """An operator Q that meets `sign` times one `column` of the source's correlation function.

    Through it the bath may bind states at any frequency up to ±`bound_states`, whatever the
    frequencies of the system alone are.
    """

    operator: Any
    column: int = 0
    sign: float = 1
    bound_states: float = 0


class Bath(ABC, Generic[Term]):
    """What all baths share: a term of the equation for each dissipaton.

    Attributes:
        couplings: The operators of the system to which it couples.
        key: What its observables know it by. The copies that an equation fits keep it.
        source: The spectral density or correlation function that it was made from, if any.
        mixing: The array M[u, v, m] that makes C_uv of the source's columns m.
    """

    source: Source | None = None
    mixing: NDArray[Any] = np.ones((1, 1, 1))
    _fit: Decomposition | None = None
    _terminator: NDArray[Any] | None = None  # one that the user has set
    _had_own_coupling = False  # before `embed` added the terms of the Hamiltonian to it

    def __init__(self, couplings: Sequence[Any], exponents: Exponents) -> None:
        self.couplings = tuple(couplings)
        self._given = exponents
        self.key = STAND_IN + uuid.uuid4().hex[:12]

    @abstractmethod
    def _terms_of(self, exponents: Exponents) -> list[Term]:
        """Return a term for each dissipaton that these exponents need."""

    @property
    @abstractmethod
    def fields(self) -> tuple[Field, ...]:
        """The operators of the bath in H_SE, in the order of the terms' channels."""

    @property
    def contacts(self) -> list[Contact]:
        """The operators through which the system feels the source."""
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
    def terms(self) -> list[Term]:
        """The term of each dissipaton."""
        return self._terms_of(self.exponents)

    @property
    def white_weights(self) -> NDArray[Any]:
        """For each column of the correlation function, the ∫₀^∞ C dt that the terminator holds."""
        if self._terminator is not None:
            return self._terminator
        weights = self.decomposition.terminator if self.decomposition else None
        return np.zeros(self.mixing.shape[2], complex) if weights is None else weights

    @cached_property
    def white_terms(self) -> list[Term]:
        """The terms that decay at once and need no dissipaton, with η/γ as their weights."""
        if not (weights := self.white_weights).any():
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
        return self._changed(_fit=fit, _terminator=None)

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
        couplings = self._interaction.terms if self.white_terms else {}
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
    def _interaction(self) -> BathOperator:
        """H_SE, written out in the fields."""
        pairs = zip(self.fields, self.couplings, strict=True)
        return BathOperator(((field,), q) for field, q in pairs)

    @property
    def coupling_energy(self) -> BathOperator:
        """The observable H_SE, the energy of the coupling between the system and this bath."""
        return self._interaction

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
        from dqme.models.baths.plot import plot_bath

        reference = self.decomposition.reference if self.decomposition else None
        samples = reference.samples if reference else None
        return plot_bath(self._curves(), samples, self.mixing.diagonal().real)

    @abstractmethod
    def _curves(self) -> Curves:
        """Return η and γ of each correlation function to plot, by its index in LaTeX."""

    def __repr__(self) -> str:
        found = self.decomposition
        origin = f", {found.method}, error {found.error:.2g}" if found else ""
        return f"{type(self).__name__}({self.num_dissipatons} dissipatons{origin})"
