"""The Heisenberg picture: how an equation changes the value of an observable."""

from itertools import product
from typing import Any

from dqme.algebra.coefficients import rate_of_change
from dqme.algebra.expressions import Expression, merged_modes
from dqme.algebra.indexed.expression import collected, summands
from dqme.algebra.indexed.summands import Summand, around, joined, sides
from dqme.algebra.monomials import survives_the_vacuum
from dqme.algebra.printing import RHO
from dqme.algebra.scalars import multiply


def time_derivative(observable: Expression[Any], rhs: Expression[Any]) -> Any:
    """Return the observable d⟨S⟩/dt = tr_S ⟨0|(∂S/∂t + S𝓛)ρ̃|0⟩, for superoperators S and 𝓛.

    It is an operator unless a dissipaton is left on the right of ρ̃.
    """
    modes = merged_modes([observable, rhs]).values()
    terms = [joined(a, b, around) for a, b in product(summands(observable), summands(rhs))]
    terms += [s.changed(coefficient=rate_of_change(s.coefficient)) for s in summands(observable)]
    kept = list(filter(_survives_the_vacuum, summands(collected(map(_cycled, terms), modes))))
    if all(term.word[-1] is RHO for term in kept):
        kept = [term.changed(word=term.word[:-1]) for term in kept]
    return collected(kept, observable.modes)


def _cycled(term: Summand) -> Summand:
    """Bring the system's operators from the right of ρ̃ to the left, as the trace allows."""
    left, right = sides(term.word)
    system = [f for f in right if not f.mode.is_dissipaton]
    dissipatons = [f for f in right if f.mode.is_dissipaton]
    odd = [f.mode.is_dissipaton for f in right if f.is_odd]
    swaps = sum(later > first for i, first in enumerate(odd) for later in odd[i + 1 :])
    return term.changed(
        word=(*system, *left, RHO, *dissipatons),
        coefficient=multiply(term.coefficient, (-1) ** swaps),
    )


def _survives_the_vacuum(term: Summand) -> bool:
    left, right = sides(term.word)
    return survives_the_vacuum((f for f in left if f.mode.is_dissipaton), right)
