"""What it means to cut off a `Boson` of the system, for every solver, Pauli sum and circuit.

Products are normal-ordered first and cut off after. So a†ρa drops what it lifts over the top
level, while the −½{aa†, ρ} that balances it still counts that. Here the loss is given back, which
for a Lindblad term is the same as cutting off its jump operator first.
"""

from functools import cache, partial
from math import prod

from dqme.algebra import Equation, Factor, Kind, Mode, Monomial, Operator, Superoperator
from dqme.algebra.expressions import total
from dqme.algebra.linear import anticommutator
from dqme.algebra.monomials import is_odd, split_dissipatons, survives_the_vacuum


def lifts(monomial: Monomial) -> dict[Mode, int]:
    """Return by how many levels `monomial` raises each boson of the system that it raises."""
    return {f.mode: f.p - f.q for f in monomial if f.mode.kind is Kind.BOSON and f.p > f.q}


def cut_off(equation: Equation) -> Superoperator:
    """Return the right side of `equation` that keeps the trace when its bosons are cut off.

    Each term AXB, with X the dissipatons around ρ̃, gains ½{B(1 − P)A, X}. P projects below the
    cutoffs.
    """
    rhs = equation.rhs
    repairs = []
    if not any(mode.kind is Kind.BOSON for mode in rhs.modes):
        return rhs
    is_turned = cache(partial(is_for_odd_states, equation))
    for sandwich, value in rhs.terms.items():
        (left, left_bath), (right, right_bath) = map(split_dissipatons, sandwich)
        raised = lifts(left)
        overshot = [f.mode for f in right if f.mode in raised and f.q > f.p]
        if not overshot or not survives_the_vacuum(left_bath, right_bath):
            continue
        kept = prod(1 - _above(mode, raised[mode]) for mode in overshot)
        loss = Operator({right: value}) * (1 - kept) * Operator({left: 1})
        sign = -1 if is_odd(right) and is_odd(right_bath) else 1
        if is_odd(sandwich[0]) and is_turned():
            sign = -sign
        repairs.append(anticommutator(loss, Superoperator({(left_bath, right_bath): sign})) / 2)
    return total([rhs, *repairs]) if repairs else rhs


def is_for_odd_states(equation: Equation) -> bool:
    """Return whether it comes from `odd_parity`, which negates a jump but not what it loses."""
    return not equation.preserves_trace() and equation.odd_parity().preserves_trace()


def _above(mode: Mode, count: int) -> Operator:
    """Return the projector on the first `count` levels that are cut off."""
    return Operator({(Factor(mode, n, n, True),): 1 for n in range(mode.size, mode.size + count)})
