"""Correlation functions.

B acts on the whole hierarchy, which then evolves by the same equation. That is exact: the
dissipatons carry the memory that the quantum regression theorem would lose.
"""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import time_grid, warn
from dqme._support.jit import Array
from dqme.algebra import Equation, ObservableLike, Operator, StateLike
from dqme.algebra.monomials import is_odd
from dqme.backends.common import inputs
from dqme.backends.common.backend import State
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.common.running import follow
from dqme.backends.sparse.steady import Stationary
from dqme.compile.fock import Depth
from dqme.compile.local.factors import Cutoff
from dqme.compile.local.space import SystemSpace
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Truncation
from dqme.solving.arrays import Computed
from dqme.solving.attempts import Attempt
from dqme.solving.request import Request, backend_for, depth_of
from dqme.solving.steady import FIRST_DEPTH, attempt_steady, require_steady_state, warn_of

SLACK = 0.05
CURE = "raise `n_max` or `depth` until it settles, or check the bath's exponentials"


def correlation(
    equation: Equation | Encoded,
    a: ObservableLike,
    b: ObservableLike,
    times: ArrayLike,
    *,
    rho0: StateLike | State | None = None,
    n_max: Cutoff = None,
    depth: Depth = None,
    tol: float | None = None,
    rtol: float = 1e-8,
    time_limit: float | None = None,
    start: float | None = None,
) -> Computed:
    """Return ⟨A(t)B(0)⟩ = tr_S ⟨0|A e^(𝓛t) Bρ̃|0⟩."""
    request = Request.checked(
        equation, rho0, n_max=n_max, depth=depth, tol=tol, rtol=rtol, time_limit=time_limit
    )
    grid, begin = time_grid(times), inputs.start_time(request.equation, rho0, start)
    operator, odd = system_operator(request.equation, b, "b")
    if rho0 is None:
        require_steady_state(request.equation)
    request.warn_of_faults()

    def attempt(fitted: Equation, truncation: Truncation, rtol: float) -> Attempt[Any]:
        numbers, matrices = [fitted.resolve(a)], [fitted.resolve(1)]
        state, found = initial_state(fitted, rho0, truncation)
        evolving = fitted.odd_parity() if odd else fitted
        run = backend_for(truncation).evolution(evolving, state.apply(operator), numbers, matrices)
        values = follow(run, begin, begin + grid, rtol)
        noise = {"correlation": rtol * run.sensitivities[0]}
        result = found, np.linalg.norm(values[:, 1:], axis=1)
        return Attempt(result, {"correlation": values[:, 0]}, noise, run.is_complete, run.unknowns)

    def least_depth(fitted: Equation) -> int:
        return max(FIRST_DEPTH, depth_of([fitted.resolve(a)]))

    outcome = request.run(attempt, inf if rho0 is None else grid[-1], least_depth=least_depth)
    found, norms = outcome.attempt.result
    if found:
        warn_of(found)
    magnitudes: Array = abs(SystemSpace(outcome.equation.system_modes).matrix(operator))
    bound = np.sqrt(magnitudes.sum(0).max() * magnitudes.sum(1).max())  # of ‖B‖
    for time in grid[~(norms <= (1 + SLACK) * bound)][:1]:
        message = f"the correlation function leaves the physical range at t = {time:.6g}: {CURE}"
        warn(message, UnphysicalWarning)
    return Computed.of(outcome)


def system_operator(equation: Equation, value: Any, name: str) -> tuple[Operator, bool]:
    """Return `value` as an operator on the system, and whether it is odd in fermions."""
    resolved = equation.resolve(value)
    if any(right for _, right in resolved.terms) or any(m.is_dissipaton for m in resolved.modes):
        raise ValueError(f"`{name}` must be an operator on the system, but is {value}")
    operator = Operator({left: c for (left, _), c in resolved.terms.items()})
    parities = set(map(is_odd, operator.terms))
    if len(parities) > 1:
        raise ValueError(f"`{name}` must be either even or odd in fermions, but is {operator}")
    return operator, any(parities)


def initial_state(
    equation: Equation, rho0: StateLike | State | None, truncation: Truncation
) -> tuple[State, Stationary | None]:
    """Return `rho0` under `truncation`, or else the steady state with the record of its search."""
    if rho0 is not None:
        return backend_for(truncation).prepare(equation, rho0, truncation), None
    found = attempt_steady(equation, truncation).result
    return found.state, found
