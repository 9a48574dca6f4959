"""Derivatives of the state as tiers of one more dissipaton, which any backend can evolve.

If 𝓛(x) = Σ xᵐ 𝓛ₘ/m!, then x → e† makes an equation in which ⟨0|eⁿρ̃⟩ is ∂ⁿρ̃/∂xⁿ.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import factorial
from typing import Any

from dqme.algebra import BosonDissipaton, Equation, Superoperator
from dqme.algebra.expressions import total
from dqme.backends.common.backend import Evolution
from dqme.solving.job import Run

_COUNTER = BosonDissipaton("~counter")  # a name that follows those of all other dissipatons


def counting_evolution(
    run: Run,
    equation: Equation,
    derivatives: Sequence[Superoperator],
    observables: Sequence[Superoperator],
) -> Evolution:
    """Return the evolution from the state of `run`, whose values are ∂ⁿ⟨O⟩/∂xⁿ.

    Args:
        run: The state and the truncation.
        equation: 𝓛 at x = 0.
        derivatives: 𝓛₁, 𝓛₂, and so on, up to the highest order that is wanted.
        observables: The O. For each in turn, a row of values holds the orders from 0 up.
    """
    from dqme.backends.mps.chain import MOST_QUANTA

    order = len(derivatives)
    raising: Any = _COUNTER.dag()
    terms = (raising**m * part / factorial(m) for m, part in enumerate(derivatives, 1))
    extended = Equation(total([equation.rhs, *terms]))
    n_max: Any = run.truncation.n_max
    if not isinstance(n_max, dict):
        bosons = (mode.name for mode in equation.dissipatons if not mode.is_fermionic)
        n_max = dict.fromkeys(bosons, n_max or MOST_QUANTA)
    truncation = replace(run.truncation, n_max={**n_max, _COUNTER.mode.name: order})
    # The state is in the dissipatons of `equation` already, whatever their scales.
    state: Any = run.state
    state = run.backend.prepare(
        extended, replace(state, equation=Equation(equation.rhs)), truncation
    )
    numbers = [_COUNTER**n * observable for observable in observables for n in range(order + 1)]
    return run.backend.evolution(extended, state, numbers, [])
