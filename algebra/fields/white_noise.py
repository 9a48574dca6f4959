"""What the fields of baths do where their fast part has become a terminator.

Each formula is the limit of a dissipaton whose rate γ and weight η grow, with κ = η/γ fixed.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from dqme.algebra.coefficients import rate_of_change
from dqme.algebra.expressions import Superoperator, rho, total
from dqme.algebra.fields.operator import (
    COUPLING_ENERGY,
    BathOperator,
    Field,
    Fields,
    composed,
    passed,
)
from dqme.algebra.monomials import is_odd
from dqme.algebra.scalars import Coefficient


class WhiteNoise(NamedTuple):
    """The fast part of the field F in a term O·F of the coupling.

    Attributes:
        field: F.
        coupling: O.
        action: The map by which this part of F multiplies ρ̃ from the left.
        weights: For each field G of the same bath, κ = ∫₀^∞ ⟨F(t)G(0)⟩ dt of the fast part.
    """

    field: Field
    coupling: Any
    action: Superoperator
    weights: Mapping[Field, Coefficient]

    def absorbed(self, inner: Superoperator) -> Any:
        """Return `inner` followed by −i[O, ·], with which the system takes the noise up."""
        sign = 1 if self.field.is_odd else -1
        return composed(-1j * (self.coupling * rho + sign * rho * self.coupling), inner)


def white_rate(field: Field, noises: Sequence[WhiteNoise], rhs: Superoperator) -> Any:
    """Return the map of the fast part of Ḟ, which is ∂A/∂t + [A, 𝓛] for the map A of F.

    Two fast dissipatons are made at the same moment, so their product is symmetrised. Without
    that the heat currents would break the first law.
    """
    own = total([0 * rho, *(noise.action for noise in noises if noise.field == field)])
    modes = set(own.modes)
    # Only the terms that act on the same modes fail to commute with A.
    touching = Superoperator(
        {
            (left, right): coefficient
            for (left, right), coefficient in rhs.terms.items()
            if any(factor.mode in modes for factor in left + right)
        }
    )
    parts = [
        own.map(rate_of_change),
        composed(own, touching) - composed(touching, own),
    ]
    for noise in noises:
        if modes & set(noise.action.modes):
            sign = -1 if field.is_odd and noise.field.is_odd else 1
            bracket = composed(noise.action, own) - sign * composed(own, noise.action)
            parts.append(noise.absorbed(bracket) / 2)
    return total(parts)


def _contractions(noise: WhiteNoise, fields: Fields, operator: Any) -> Iterator[tuple[Fields, Any]]:
    """Yield what is left of `operator`·`fields` when the noise, from the left, takes one field."""
    for place, field in enumerate(fields):
        if weight := noise.weights.get(field):
            sign = -1 if field.is_odd and is_odd(fields[:place]) else 1  # type: ignore[arg-type]
            yield fields[:place] + fields[place + 1 :], sign * weight * passed((field,), operator)


def left_action(
    operator: BathOperator, action: Callable[[Field], Superoperator], noises: Sequence[WhiteNoise]
) -> Any:
    """Return the map by which `operator` multiplies ρ̃, once the noise that it makes has decayed.

    The decay changes no trace, so it matters only where the state evolves afterwards.
    """
    parts = [operator.superoperator(action)]
    for count, noise in enumerate(noises, 1):
        rest = [term for item in operator.terms.items() for term in _contractions(noise, *item)]
        if rest:
            parts.append(noise.absorbed(left_action(BathOperator(rest), action, noises[count:])))
    return total(parts)


def contact(a: BathOperator, b: BathOperator, noises: Sequence[WhiteNoise]) -> BathOperator:
    """Return the observable ∫₀^∞ A(t)B(0) dt of the spike that the noise gives at t = 0."""
    white = {noise.field.bath for noise in noises}
    later = [field for fields in a.terms for field in fields if field.bath in white]
    earlier = [field for fields in b.terms for field in fields if field.bath in white]
    met = [field for field in later if any(field.bath == other.bath for other in earlier)]
    if any(field.order or field.name == COUPLING_ENERGY for field in earlier + met):
        raise ValueError(
            "a correlation of this heat or energy needs the bath's fast part, but that has "
            "become a terminator: give the bath `terms`"
        )
    spike = BathOperator([])
    for (fields, operator), noise in product(a.terms.items(), noises):
        for place in (place for place, field in enumerate(fields) if field == noise.field):
            sign = -1 if noise.field.is_odd and is_odd(fields[place + 1 :]) else 1
            left = BathOperator([(fields[:place] + fields[place + 1 :], sign * operator)])
            right = (term for item in b.terms.items() for term in _contractions(noise, *item))
            spike += left * BathOperator(right)
    return spike
