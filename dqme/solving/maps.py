"""The dynamical map."""

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import real_number, time_grid
from dqme._support.memory import require_memory
from dqme._support.progress import progress
from dqme.algebra import Equation, as_operator
from dqme.backends.common.backend import gravest
from dqme.backends.common.inputs import dimension
from dqme.backends.common.physical import warn_if_unphysical
from dqme.backends.common.result import Result
from dqme.backends.common.running import follow
from dqme.compile.local.factors import Cutoff
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Depth, Method, Truncation
from dqme.solving.arrays import Computed
from dqme.solving.attempts import Attempt
from dqme.solving.initial import Initial
from dqme.solving.request import SolverRequest, backend_for, run_over


def dynamical_map(
    equation: Equation | Encoded,
    times: ArrayLike,
    *,
    n_max: Cutoff = None,
    depth: Depth = None,
    tol: float | None = None,
    rtol: float | None = None,
    time_limit: float | None = None,
    start: float = 0.0,
    method: Method | None = None,
    rank: int | None = None,
) -> Computed:
    """Return the matrices Φ(t) for which ρ(t).ravel() = Φ(t) @ ρ(`start`).ravel().

    The system starts uncorrelated with its baths. Column i·d + j is the run from |i⟩⟨j|, so a
    system of dimension d costs up to d² runs of `solve`.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        times: The times, ascending. They need not begin at `start`.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, as in HEOM, or a depth for each bath.
        tol: In place of a truncation: the error allowed, as a fraction of the largest entry.
        rtol: The error allowed to the time integration of each column.
        time_limit: The most seconds to spend. A search for `tol` then gives its best result.
        start: The time at which the map is the identity.
        method: `"sparse"` or `"mps"`, as for `solve`.
        rank: The largest bond dimension of a tensor train.

    Returns:
        An array of shape (times, d², d²). It also has `errors`, `equation` and `settings`, as a
        `Result` does.

    Raises:
        ValueError: If an input is not valid, or the problem is too large for the memory.

    Warns:
        UserWarning: If the equation breaks the trace or Hermiticity, a population leaves the
            physical range, or `tol` cannot be met.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> decay = dqme.embed(0 * s.z) + dqme.dissipator(s.minus)
        >>> dqme.dynamical_map(decay, [1.0])[0].diagonal().real.round(3)
        array([0.368, 0.607, 0.607, 1.   ])
    """
    request = SolverRequest(equation, None, [], n_max, depth, tol, rtol, time_limit, method, rank)
    start = real_number(start, "start")
    d = dimension(request.equation)
    grid = time_grid(times, start)
    job = f"the map of a system of dimension {d:,} at {len(grid):,} times"
    require_memory(64 * len(grid) * d**4, job, "ask for fewer `times`, or use `solve`")
    request.warn_of_faults((start, grid[-1]))
    # Then the run from |j⟩⟨i| is the adjoint of that from |i⟩⟨j|.
    is_hermitian = not request.equation.outline.faults(span=(start, grid[-1]))
    columns = [(i, j) for i in range(d) for j in range(i if is_hermitian else 0, d)]

    def attempt(fitted: Equation, truncation: Truncation, rtol: float) -> Attempt[None]:
        maps = np.empty((len(grid), d, d, d, d), dtype=complex)
        unknowns = 0
        warning = ""
        with progress(len(columns), "columns of the map") as advance:
            for i, j in columns:
                unit = np.outer(np.arange(d) == i, np.arange(d) == j).astype(float)
                initial = Initial.of_operators(fitted, as_operator(unit, fitted.system_modes))
                state = initial.state(fitted, truncation)
                evolving = initial.evolving(fitted)
                run = backend_for(truncation).evolution(evolving, state, [], [fitted.resolve(1)])
                maps[..., i, j] = follow(run, start, grid, rtol).reshape(-1, d, d)
                if is_hermitian and i != j:
                    maps[..., j, i] = maps[..., i, j].conj().swapaxes(1, 2)
                unknowns = max(unknowns, run.unknowns)
                warning = gravest(warning, run.warning)
                advance(1)
        watched = {"map": maps.reshape(len(grid), d * d, d * d)}
        return Attempt(None, watched, {"map": rtol}, run.is_complete, unknowns, warning)

    maps = Computed.of(request.run(attempt, run_over(start, grid - start)))
    # A map is completely positive if and only if its Choi matrix is a state.
    choi = np.asarray(maps / d, complex).reshape(-1, d, d, d, d).swapaxes(2, 3).reshape(maps.shape)
    warn_if_unphysical(Result(grid, {}, choi))
    return maps
