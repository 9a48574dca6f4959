"""What all baths share: a term of the equation for each dissipaton."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from numpy.typing import ArrayLike, NDArray

from dqme.algebra import Coefficient, Operator, Superoperator, rho
from dqme.algebra.equation import STAND_IN
from dqme.algebra.expressions import as_expression, total
from dqme.algebra.monomials import is_odd
from dqme.algebra.scalars import add
from dqme.algebra.symmetry import require_hermitian
from dqme.models.dissipatons import BosonicTerm, FermionicTerm
from dqme.models.exponents import checked_exponents, exponential_sum, pair_exponents
from dqme.models.fitting.decomposition import Decomposition

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = dict[str, tuple[NDArray[Any], NDArray[Any]]]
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


class Bath(ABC, Generic[_Term]):
    """What all baths share: a term of the equation for each dissipaton."""

    _decomposition: Decomposition | None = None

    def __init__(self, couplings: Sequence[Any], terms: Sequence[_Term]) -> None:
        self.couplings = tuple(couplings)
        self._terms: tuple[_Term, ...] = tuple(terms)
        self._name = STAND_IN + uuid.uuid4().hex[:12]

    @property
    def num_dissipatons(self) -> int:
        """How many dissipatons the bath needs, with equal exponents merged and partners added."""
        return len(self._terms)

    def dissipatons(self, name: str | None = None, first: int = 0) -> list[Any]:
        """Return the dissipatons name[first], name[first + 1], …, or else the bath's stand-ins."""
        if not self._terms:
            return []
        family = self._terms[0].mode_type(name or self._name)
        return [family[first + k] for k in range(len(self._terms))]

    def superoperator(self, dissipatons: Sequence[Any]) -> Any:
        """Return all that the bath adds to the equation, written with `dissipatons`."""
        parts: list[Any] = [
            term.superoperator(b) for term, b in zip(self._terms, dissipatons, strict=True)
        ]
        # The zeros keep the couplings' modes in the equation, even if the bath has no weight.
        return total([*parts, *(0 * q * rho for q in self.couplings)])

    @property
    def coupling_energy(self) -> Superoperator:
        """The observable ⟨H_SE⟩, the energy of the coupling between the system and this bath."""
        shares = zip(self._terms, self.dissipatons(), strict=True)
        return total(term.coupling_energy(b) for term, b in shares)  # type: ignore[no-any-return]

    @property
    def error(self) -> float:
        """The ratio max |C(t) − Σ η e^(−γt)| / max |C(t)|, or 0 for a bath given by exponents.

        It is measured on times that no fit used, reaching far beyond the decay of C. Where C(0)
        diverges, both maxima start at t₀ = 0.01/ω_c, with ω_c the onset of the 1/ω tail of J
        (Drude's γ), and the error of ω_c ∫₀^t₀ C dt counts too.
        """
        return self._decomposition.error if self._decomposition else 0.0

    def plot(self) -> "Figure":
        """Plot C(t) and the noise spectrum S(ω) = ∫ C(t) e^(iωt) dt.

        A decomposed bath is drawn over the true curves, with its error against time.

        Returns:
            The Matplotlib figure.

        Raises:
            ValueError: If the exponents hold symbols or do not decay.
        """
        from dqme.models.fitting.plot import plot_bath

        truth = self._decomposition.truth if self._decomposition else None
        return plot_bath(self._curves(), truth.samples if truth else None)

    @abstractmethod
    def _curves(self) -> Curves:
        """Return η and γ of each correlation function to plot, by its index in LaTeX."""

    def __repr__(self) -> str:
        found = self._decomposition
        origin = f", {found.method}, error {found.error:.2g}" if found else ""
        return f"{type(self).__name__}({self.num_dissipatons} dissipatons{origin})"


class ExchangeBath(Bath[_Term]):
    """A bath that trades quanta with the system, with C⁺ = ⟨F†(t)F(0)⟩ and C⁻ = ⟨F(t)F†(0)⟩."""

    def _pairs(
        self, eta_plus: Any, gamma_plus: Any, eta_minus: Any, gamma_minus: Any
    ) -> list[tuple[Coefficient, Coefficient, Coefficient]]:
        """Keep the exponents, and return each distinct γ⁺ = (γ⁻)* with its η⁺ and η⁻."""
        self.eta_plus, self.gamma_plus = checked_exponents(eta_plus, gamma_plus, "_plus")
        self.eta_minus, self.gamma_minus = checked_exponents(eta_minus, gamma_minus, "_minus")
        return [
            (
                pair.gamma,
                merged_weight(self.eta_plus, pair.direct),
                merged_weight(self.eta_minus, pair.conjugate),
            )
            for pair in pair_exponents(self.gamma_plus.tolist(), self.gamma_minus.tolist())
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
