"""The counting statistics of the charge that leaves a lead."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import comb, inf
from typing import Any, Unpack

import numpy as np

from dqme._support.checks import whole_number
from dqme._support.convergence import settle
from dqme._support.jit import Array
from dqme._support.progress import check_deadline
from dqme.algebra import BathOperator, Equation, Superoperator, rho
from dqme.algebra.equation import FitRequirements
from dqme.backends.common.backend import Stationary
from dqme.backends.common.leaks import warn_if_cut_off
from dqme.backends.common.running import follow
from dqme.backends.common.stationary.long_run import DRIFT, MOST_DOUBLINGS, coefficient_range
from dqme.backends.sparse.steady import PseudoInverse
from dqme.compile.fock import FockTables, HierarchyState
from dqme.compile.qubits.encoding import Encoded
from dqme.models.baths import Bath
from dqme.solving.arrays import Computed
from dqme.solving.attempts import Attempt
from dqme.solving.derivatives.counter import counting_evolution
from dqme.solving.derivatives.counting_field import tilted_derivatives
from dqme.solving.job import Job, Run
from dqme.solving.options import Keywords, Options, takes_options
from dqme.solving.states.steps import FIRST_DEPTH
from dqme.solving.steady import warn_of

_HIGHEST_ORDER = 12  # the recursion loses about a digit with each order
_GAIN = 1 / 4  # of doubling a run, once it is longer than the slowest relaxation


@takes_options
def cumulants(
    equation: Equation | Encoded, lead: Bath[Any], order: int = 4, **options: Unpack[Keywords]
) -> Computed:
    """Return the first cumulants of the charge that leaves a lead, per unit time.

    They are those of the steady state, over a long time. The first is the mean `lead.current`, the
    second its noise at zero frequency, and their ratio the Fano factor. A counting field χ gives
    each transfer the weight e^(±χ). The cumulants are the derivatives of the eigenvalue of 𝓛(χ)
    that vanishes at χ = 0, by the recursion of Flindt et al., Phys. Rev. Lett. 100, 150601.

    Args:
        equation: An equation from `embed`, without drives.
        lead: One of its baths that has a `current`: a lead, or a `RotatingWaveBath` for photons.
        order: How many cumulants to return.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim` and `time_limit`, as for
            `solve`. `tol` is a fraction of the largest cumulant, and from the second on, of the
            largest of those.

    Returns:
        The cumulants, from the first up. The array also has `errors`, `equation` and `settings`,
        as a `Result` does.

    Raises:
        ValueError: If `lead` is not a bath of the equation that exchanges single quanta, or the
            equation has no unique steady state.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> source = dqme.FermionBath(c, [0.1], [1], [0], [1])  # all its levels are full
        >>> equation = dqme.embed(0 * c.n, source) + 0.2 * dqme.dissipator(c)
        >>> dqme.cumulants(equation, source, order=2).round(3)
        array([0.091, 0.038])
    """
    if whole_number(order, "order", 1) > _HIGHEST_ORDER:
        raise ValueError(f"`order` must be at most {_HIGHEST_ORDER}, but is {order}")
    if not isinstance(getattr(lead, "current", None), BathOperator):
        raise ValueError(f"`lead` must be a bath that has a `current`, but is {lead!r}")
    job = Job(equation, None, [lead.current], Options.checked(options))  # type: ignore[attr-defined]
    if sum(bath.key == lead.key for bath in job.equation.baths) != 1:
        raise ValueError(f"`lead` must be a bath that `embed` was given once, but is {lead!r}")
    job.start_from_steady_state(cure="the cumulants are those of one")
    job.warn_of_faults()
    outcome = job.run(partial(_attempt, lead.key, order), FitRequirements(inf), FIRST_DEPTH)

    steady = outcome.attempt.result
    warn_of(steady, job.tol)
    if steady.reduced is not None:
        warn_if_cut_off(outcome.equation, steady.reduced, job.tol)
    return Computed.of(outcome, job.settings(outcome), "cumulants")


def _attempt(key: str, order: int, run: Run) -> Attempt[Stationary]:
    steady = run.start.steady
    assert steady is not None
    derivatives = tilted_derivatives(run.equation, key, order)
    if isinstance(run.state, HierarchyState):
        values = _by_recursion(run, run.state, derivatives)
        noise = (run.rtol + steady.round_off) * abs(values).max()
    else:
        values, noise = _from_a_long_run(run, derivatives)
    watched = {"cumulants": values}
    if order > 1:  # a large current must not hide the fluctuations
        watched["fluctuations"] = values[1:]
    return Attempt(
        steady, watched, dict.fromkeys(watched, noise), steady.is_complete, steady.unknowns
    )


def _by_recursion(run: Run, steady: HierarchyState, derivatives: Sequence[Superoperator]) -> Array:
    """Return λₙ = Σ C(n, m) tr 𝓛ₘρₙ₋ₘ, with 𝓛ρₙ = Σ C(n, m)(λₘ − 𝓛ₘ)ρₙ₋ₘ and tr ρₙ = 0."""
    inverse = PseudoInverse(run.equation, steady, run.rtol)
    tables = [FockTables(part, steady.space, steady.basis) for part in derivatives]

    def term(factor: float, state: HierarchyState, table: Any = None) -> HierarchyState:
        entries = (state.indices, state.values)
        indices, values = table.apply(*entries) if table else entries
        return replace(state, indices=indices, values=factor * values)

    states = [steady]
    found: list[float] = []
    for n in range(1, len(derivatives) + 1):
        check_deadline()
        sources = [term(comb(n, m), states[n - m], tables[m - 1]) for m in range(1, n + 1)]
        found.append(sum(source.auxiliary().trace().real for source in sources))
        if n < len(derivatives):  # the inverse itself takes λₙρ₀ away
            sources += [term(-comb(n, m) * found[m - 1], states[n - m]) for m in range(1, n)]
            states.append(inverse(sources))
    return np.array(found)


def _from_a_long_run(run: Run, derivatives: Sequence[Superoperator]) -> tuple[Array, float]:
    """Return the rates at which the cumulants grow late in a run, and their error."""
    equation = run.equation
    evolution = counting_evolution(run, equation, derivatives, [equation.resolve(rho)])

    def rates() -> Iterator[Array]:
        now = 0.0
        before = np.zeros(len(derivatives))
        end = 1 / coefficient_range(equation)[1]
        for _ in range(MOST_DOUBLINGS):
            moments = follow(evolution, now, np.array([end]), run.rtol)[0].real
            if not np.isfinite(moments).all():
                raise RuntimeError("the run that counts the charge diverges: raise the truncation")
            after = _cumulants_of(moments / moments[0])
            yield (after - before) / (end - now)
            before = after
            now, end = end, 2 * end

    # Each order is a difference of larger moments, which costs about a factor `DRIFT` in all.
    limit = settle(rates(), _GAIN, lambda values: DRIFT**2 * run.rtol * abs(values).max())
    return limit.values, limit.error


def _cumulants_of(moments: Array) -> Array:
    """Return κ₁, κ₂, … from μ₀ = 1, μ₁, …, by κₙ = μₙ − Σ C(n − 1, m − 1) κₘ μₙ₋ₘ."""
    found: list[float] = []
    for n in range(1, len(moments)):
        lower = (comb(n - 1, m - 1) * found[m - 1] * moments[n - m] for m in range(1, n))
        found.append(moments[n] - sum(lower))
    return np.array(found)
