"""Powers of a bath's field in the Hamiltonian, as in H + Q·F².

On ρ̃ the field is F_L = A + R_L from the left and F_R = A + R_R from the right. Here A = Σ ζ_k b_k
lowers the dissipatons, while R_L = Σ η_k b†_k/ζ_k and R_R = Σ η*_k̄ b†_k/ζ_k raise them. A term
Q·F^p adds −i(F_L^p Qρ̃ − F_R^p ρ̃Q) to the equation. That is exact for a Gaussian bath, and Wick's
theorem orders it:

    F^p = Σ_m p!/(m! 2^m (p − 2m)!) ⟨F²⟩^m :F^(p−2m):,    :F^n: = Σ_j binomial(n, j) R^j A^(n−j).

The variance is ⟨F²⟩ = Re C(0) on both sides, which keeps the trace whatever the fit.
"""

from collections.abc import Sequence
from math import comb, factorial
from typing import Any, Self

import sympy as sp

from dqme.algebra import BathOperator, Operator, rho
from dqme.algebra.expressions import total
from dqme.algebra.fields import Field
from dqme.algebra.fields.operator import COUPLING_ENERGY
from dqme.algebra.scalars import multiply, reciprocal
from dqme.models.baths.base import Bath, Contact, Curves, Exponents
from dqme.models.baths.bosonic import BosonBath, bosonic_terms
from dqme.models.baths.couplings import system_operator
from dqme.models.baths.dissipatons import BosonicTerm
from dqme.models.fitting.decomposition import Decomposition


class NonlinearBath(Bath[BosonicTerm]):
    """A bosonic bath with H_SE = Σ_p Q_p F^p. Its `couplings` are Q_1, Q_2, …

    `embed` makes it from a `BosonBath`, whose observables it keeps. Every frequency of the bath
    acts through F², so it is fitted to C(t) itself, and has no terminator.
    """

    def __init__(self, bath: BosonBath, couplings: Sequence[Any]) -> None:
        super().__init__(couplings, bath._given)
        self.key = bath.key
        self.source = bath.source
        self._fit = bath._fit
        reference = bath.source.reference if bath.source else None
        if reference and reference.correlation.divergent:
            raise ValueError(
                "a power of `bath.field` needs a finite ⟨F²⟩, but that diverges for a J that falls "
                "off as 1/ω, such as Drude's: give J a faster cutoff"
            )
        if bath._terminator is not None or (bath.source and bath.source.request.terminator):
            _require_no_terminator(bath.white_weights)
        if bath._fit:
            _require_no_terminator(bath._fit.terminator)

    def with_fit(self, fit: Decomposition) -> Self:
        """Return this bath, with its observables, on other exponentials."""
        _require_no_terminator(fit.terminator)
        return super().with_fit(fit)

    def _terms_of(self, exponents: Exponents) -> list[BosonicTerm]:
        return bosonic_terms(exponents, self.couplings[0])

    @property
    def fields(self) -> tuple[Field, ...]:
        """The field F."""
        return (Field(self.key, "F", "F"),)

    @property
    def contacts(self) -> list[Contact]:
        """The linear coupling, whose rates can be judged by the spectrum of F."""
        return [Contact(self.couplings[0])]

    @property
    def _interaction(self) -> BathOperator:
        return BathOperator((self.fields * p, q) for p, q in enumerate(self.couplings, 1))

    def superoperator(self, dissipatons: Sequence[Any]) -> Any:
        """Return all that the bath adds to the equation, written with `dissipatons`."""
        pairs = [(term, b) for term, b in zip(self.terms, dissipatons, strict=True) if term.zeta]
        zero = Operator({})
        lowering = sum((term.zeta * b for term, b in pairs), zero)
        left = sum((multiply(t.left[0], reciprocal(t.zeta)) * b.dag() for t, b in pairs), zero)
        right = sum((multiply(t.right[0], reciprocal(t.zeta)) * b.dag() for t, b in pairs), zero)
        variance = sum(term.left[0] + term.right[0] for term in self.terms) / 2
        parts = [super().superoperator(dissipatons)]
        for power, q in enumerate(self.couplings[1:], 2):
            from_left = _wick_ordered(power, left, lowering, variance) * q * rho
            from_right = _wick_ordered(power, right, lowering, variance) * rho * q
            parts.append(-sp.I * (from_left - from_right))
        return total(parts)

    def _curves(self) -> Curves:
        eta, gamma = self.exponents
        return {"": (eta, gamma)}


def _wick_ordered(power: int, raising: Any, lowering: Any, variance: Any) -> Any:
    """Return (raising + lowering)^power, with `variance` as the commutator of the two."""
    parts = []
    for pairs in range(power // 2 + 1):
        rest = power - 2 * pairs
        pairings = factorial(power) // (factorial(pairs) * 2**pairs * factorial(rest))
        ordered = (comb(rest, j) * raising**j * lowering ** (rest - j) for j in range(rest + 1))
        parts.append(pairings * variance**pairs * total(ordered))
    return total(parts)


def _require_no_terminator(weights: Any) -> None:
    if weights is not None and weights.any():
        raise ValueError(
            "a power of `bath.field` needs the bath's fast part too, but that has become a "
            "terminator, whose ⟨F²⟩ is infinite: give `embed` a bath without one"
        )


def is_linear(bath: Bath[Any]) -> bool:
    """Return whether the system couples to the first power of the bath's fields alone."""
    return not isinstance(bath, NonlinearBath)


def absorb_fields(hamiltonian: Any, baths: Sequence[Bath[Any]]) -> tuple[Any, list[Bath[Any]]]:
    """Return the system's part of a Hamiltonian, and the baths with the terms in their fields.

    Raises:
        ValueError: If a term is no Hermitian operator times a power of one bosonic bath's field.
    """
    if not isinstance(hamiltonian, BathOperator):
        return hamiltonian, list(baths)
    powers: dict[Field, dict[int, Any]] = {}
    for fields, operator in hamiltonian.terms.items():
        if len(set(fields)) > 1:
            raise ValueError(
                "a term of `hamiltonian` may hold the field of one bath only, since each bath is "
                "fitted and expanded on its own"
            )
        if fields:
            powers.setdefault(fields[0], {})[len(fields)] = operator
    absorbed = list(baths)
    for field, couplings in powers.items():
        places = [
            place
            for place, bath in enumerate(baths)
            if isinstance(bath, BosonBath) and bath.fields == (field,)
        ]
        if len(places) != 1:
            raise ValueError(
                "of the quantities of baths, `hamiltonian` may hold only the `field` of a "
                "`BosonBath` that `embed` is given once"
            )
        absorbed[places[0]] = _with_terms(baths[places[0]], couplings)
    return hamiltonian.terms.get((), 0), absorbed


def _with_terms(bath: Any, couplings: dict[int, Any]) -> Bath[Any]:
    """Return `bath` with the `couplings` of each power of its field on top of its own."""
    by_power = [
        system_operator(couplings.get(power, 0), "hamiltonian", hermitian=True)
        for power in range(1, max(couplings) + 1)
    ]
    by_power[0] = by_power[0] + bath.coupling
    if any(q != 0 for q in by_power[1:]):
        changed: Bath[Any] = NonlinearBath(bath, by_power)
    else:  # the zeros keep their modes in the system
        changed = bath._changed(couplings=(total(by_power),))
    changed._had_own_coupling = bath.coupling != 0
    return changed


def with_coupling_energies(observable: BathOperator, baths: Sequence[Bath[Any]]) -> BathOperator:
    """Return `observable` with the whole H_SE of each bath where it has only a stand-in for that.

    A bath that is coupled through the Hamiltonian alone cannot write out its coupling energy or its
    energy current. The equation's own `baths` can.

    Raises:
        ValueError: If the observable would miss a part of the coupling.
    """
    by_key = {bath.key: bath for bath in baths}
    terms = []
    for fields, operator in observable.terms.items():
        known = [(field, by_key[field.bath]) for field in fields if field.bath in by_key]
        if any(field.order and bath._had_own_coupling for field, bath in known):
            raise ValueError(
                "the heat or energy current of a bath that has both a coupling of its own and its "
                "field in the Hamiltonian would miss one of them: give the bath the coupling 0, "
                "and write all its terms in the Hamiltonian"
            )
        stand_ins = [(field, bath) for field, bath in known if field.name == COUPLING_ENERGY]
        if not stand_ins:
            terms.append((fields, operator))
        elif any(q != 0 for _, bath in stand_ins for q in bath.couplings):
            if len(fields) > 1 or any(operator.terms):
                raise ValueError(
                    "the coupling energy and the energy current of a bath with the coupling 0 can "
                    "only be scaled and added: in a product, write them out with `bath.field`"
                )
            field, bath = stand_ins[0]
            whole = bath.energy_current if field.order else bath.coupling_energy
            terms += (operator * whole).terms.items()
    return BathOperator(terms)
