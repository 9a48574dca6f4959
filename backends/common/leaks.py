"""Probability that is lost over the cutoff of a boson of the system.

Products are normal-ordered first and cut off after. So a†ρa drops what it lifts over the top
level, while the −½{aa†, ρ} that balances it still counts that.
"""

from math import prod

import numpy as np

from dqme._support.checks import listed, warn
from dqme.algebra import Equation, Kind, Mode, Operator, Superoperator, anticommutator, rho
from dqme.algebra.expressions import total
from dqme.algebra.monomials import Factor, Monomial
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.common.result import Result

_NOTICEABLE = 1e-3


def _overshoots(left: Monomial, right: Monomial) -> dict[Mode, int]:
    """Return by how many levels a term AρB lifts each boson on both sides."""
    if not right or any(factor.mode.is_dissipaton for factor in left + right):
        return {}
    lifts = {f.mode: f.p - f.q for f in left if f.mode.kind is Kind.BOSON and f.p > f.q}
    return {f.mode: lifts[f.mode] for f in right if f.mode in lifts and f.q > f.p}


def _loss(equation: Equation) -> Operator:
    """Return K = Σ c·B(1 − P)A over the terms c·AρB, with P the projector below the cutoffs."""
    parts = []
    for (left, right), value in equation.rhs.terms.items():
        if lifts := _overshoots(left, right):
            kept = prod(
                1 - Operator({(Factor(m, n, n, True),): 1 for n in range(m.size, m.size + lift)})
                for m, lift in lifts.items()
            )
            parts.append(Operator({right: value}) * (1 - kept) * Operator({left: 1}))
    return total(parts)  # type: ignore[no-any-return]


def sealed(equation: Equation) -> Equation:
    """Return `equation` with the loss undone, as if its jump operators were cut off first.

    With a leak, however small, nothing is steady and no conservation law shows.
    """
    loss: Superoperator = anticommutator(_loss(equation), rho) / 2
    return equation + loss if loss.terms else equation


def warn_if_leaked(equation: Equation, result: Result) -> None:
    """Warn if a run of an equation that preserves the trace has lost some over a cutoff."""
    bosons = {mode for key in equation.rhs.terms for mode in _overshoots(*key)}
    if bosons and equation.preserves_trace():
        traces = np.einsum("tii->t", np.asarray(result.states)).real
        if abs(traces[-1] - 1) > _NOTICEABLE:
            warn(
                f"the trace is {traces[-1]:.4g} at t = {result.times[-1]:.6g}, since probability "
                f"leaks over the top level of {listed(map(repr, bosons))}: give it more levels, or "
                "write the jump operators as matrices, with `.operator(matrix)`",
                UnphysicalWarning,
            )
