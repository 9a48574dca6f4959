"""Correlation functions of any number of times.

Each operator acts on the whole hierarchy, which then evolves by the same equation. That is exact:
the dissipatons carry the memory that the quantum regression theorem would lose.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import time_grid, warn
from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.algebra import BathOperator, Equation, ObservableLike, StateLike
from dqme.algebra.expressions import Expression
from dqme.backends.common import inputs
from dqme.backends.common.backend import State
from dqme.backends.common.leaks import warn_if_populated
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.sparse.steady import Stationary
from dqme.compile.local.factors import Cutoff
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Depth, Method, Truncation
from dqme.solving.arrays import Computed
from dqme.solving.attempts import Attempt
from dqme.solving.pathways import CURE, Origin, Pathway
from dqme.solving.request import SolverRequest, run_over
from dqme.solving.steady import FIRST_DEPTH, warn_of


def correlation(
    equation: Equation | Encoded,
    a: ObservableLike,
    b: ObservableLike | Sequence[ObservableLike],
    times: ArrayLike | Sequence[ArrayLike],
    *,
    rho0: StateLike | State | None = None,
    n_max: Cutoff = None,
    depth: Depth = None,
    tol: float | None = None,
    rtol: float | None = None,
    time_limit: float | None = None,
    start: float | None = None,
    method: Method | None = None,
    rank: int | None = None,
) -> Computed:
    """Return ⟨A(t)B(0)⟩ = tr_S ⟨0|A U(t) Bρ̃|0⟩, where U evolves the whole hierarchy.

    B may be a superoperator, so that `c * rho * d` gives ⟨D(0)A(t)C(0)⟩. With lists
    `b=[B1, B2, B3]` and `times=[t1, t2, t3]` the result is tr_S ⟨0|A U(t₃)B₃U(t₂)B₂U(t₁)B₁ρ̃|0⟩:
    B₁ acts first, and each t is the delay after its B. Fermionic signs are taken care of.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`. It may be driven.
        a: A, which is any observable.
        b: B, or a list of them: an operator or a matrix, which acts from the left, a quantity of
            a bath, or a superoperator. Like A, it may depend on the time.
        times: The delays, ascending from 0 or later. If `b` is a list, the delays after each B:
            a list of them, or one number.
        rho0: The state on which the first B acts, as for `solve`. By default the steady state.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, as in HEOM, or a depth for each bath.
        tol: In place of a truncation: the error allowed, as a fraction of the largest value.
        rtol: The error allowed to the time integration, relative to Bρ̃.
        time_limit: The most seconds to spend. A search for `tol` then gives its best result.
        start: When the first B acts: by default at 0, but a state that was saved under drives
            goes on under them from its own time.
        method: `"sparse"` or `"mps"`, as for `solve`. A steady state is found by the first.
        rank: The largest bond dimension of a tensor train.

    Returns:
        The complex values, with one axis for each list of delays. The array also has `errors`,
        `equation` and `settings`, as a `Result` does.

    Raises:
        ValueError: If a B mixes fermion parities, or `rho0` is left out and the equation has no
            unique steady state.

    Warns:
        UserWarning: If the state outgrows its bound, because the truncation has failed, or `tol`
            cannot be met.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> atom = dqme.embed(0.7 * s.x) + dqme.dissipator(s.minus)
        >>> emission = s.minus * dqme.rho * s.plus
        >>> dqme.correlation(atom, s.plus * s.minus, emission, [1, 2, 3]).real.round(4)
        array([0.1042, 0.1842, 0.1755])
    """
    kicks, delays, shape = _intervals(b, times)
    method = method or ("sparse" if rho0 is None and rank is None else None)
    request = SolverRequest(
        equation, rho0, [a, *kicks], n_max, depth, tol, rtol, time_limit, method, rank
    )
    origin = Origin.of(request, rho0)
    begin = inputs.start_time(request.equation, rho0, start)
    requirements = run_over(begin, *delays)
    require_memory(64 * prod(shape), f"keeping {prod(shape):,} values", "ask for fewer `times`")
    request.warn_of_faults((begin, begin + requirements.duration))
    if rho0 is None:  # a steady state has had all the time
        requirements = replace(requirements, duration=inf)

    def attempt(
        fitted: Equation, truncation: Truncation, rtol: float
    ) -> Attempt[tuple[Stationary | None, Pathway]]:
        for kick in kicks:  # the spike itself is left out, but some have no finite rest
            fitted.contact(a, kick)
        pathway = Pathway(fitted, truncation, rtol, a, kicks, delays, origin.is_odd)
        state, steady = origin.state(fitted, truncation)
        watched = {"correlation": pathway.values(state, begin).reshape(shape)}
        facts = pathway.is_complete, pathway.unknowns, pathway.warning
        return Attempt((steady, pathway), watched, {"correlation": pathway.noise}, *facts)

    outcome = request.run(attempt, requirements, FIRST_DEPTH)
    steady, pathway = outcome.attempt.result
    if steady:
        warn_of(steady)
    if steady or request.tol is not None:
        warn_if_populated(pathway.top_levels, request.tol)
    if (escape := pathway.escape) < inf:
        message = f"the correlation function leaves the physical range at t = {escape:.6g}: {CURE}"
        warn(message, UnphysicalWarning)
    return Computed.of(outcome)


def _intervals(b: Any, times: Any) -> tuple[list[Any], list[Array], tuple[int, ...]]:
    """Return the operators, the delays after each, and the shape of the result."""
    is_list = isinstance(b, list | tuple) and any(
        isinstance(item, Expression | BathOperator) or len(getattr(item, "shape", ())) == 2
        for item in b
    )
    if not is_list:
        return [b], [grid := time_grid(times)], grid.shape
    if not isinstance(times, list | tuple | np.ndarray) or len(times) != len(b):
        raise ValueError(
            f"`times` must be a list with the delays after each of the {len(b)} operators in `b`, "
            f"such as [t1, t2], but is {times!r}"
        )
    delays = [time_grid(np.atleast_1d(grid)) for grid in times]
    return list(b), delays, tuple(n for grid in times for n in np.shape(grid))
