"""The dynamical map."""

from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import real_number, time_grid
from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import progress
from dqme.algebra import Equation, as_operator
from dqme.backends.common.backend import gravest
from dqme.backends.common.inputs import dimension
from dqme.backends.common.physical import warn_if_unphysical
from dqme.backends.common.result import Result
from dqme.backends.common.running import follow
from dqme.compile.qubits.encoding import Encoded
from dqme.solving.arrays import Computed
from dqme.solving.attempts import Attempt
from dqme.solving.job import Job, Run, run_over
from dqme.solving.options import Keywords, Options, takes_options
from dqme.solving.states.initial import Initial

_BYTES_PER_ENTRY = 64  # a complex number, in each of the attempts that a search compares


@takes_options
def dynamical_map(
    equation: Equation | Encoded,
    times: ArrayLike,
    *,
    start: float = 0.0,
    **options: Unpack[Keywords],
) -> Computed:
    """Return the matrices Φ(t) for which ρ(t).ravel() = Φ(t) @ ρ(`start`).ravel().

    The system starts uncorrelated with its baths. Column i·d + j is the run from |i⟩⟨j|, so a
    system of dimension d costs up to d² runs of `solve`.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        times: The times, ascending. They need not begin at `start`.
        start: The time at which the map is the identity.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim`, `time_limit` and `remake`,
            as for `solve`.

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
    job = Job(equation, None, [], Options.checked(options))
    start = real_number(start, "start")
    d = dimension(job.equation)
    grid = time_grid(times, start)
    wanted = f"the map of a system of dimension {d:,} at {len(grid):,} times"
    size = _BYTES_PER_ENTRY * len(grid) * d**4
    require_memory(size, wanted, "ask for fewer `times`, or use `solve`")
    job.warn_of_faults((start, grid[-1]))
    is_hermitian = not job.equation.outline.faults(span=(start, grid[-1]))
    outcome = job.run(partial(_attempt, start, grid, is_hermitian), run_over(start, grid - start))
    maps = Computed.of(outcome, job.settings(outcome))
    # A map is completely positive if and only if its Choi matrix is a state.
    choi = np.asarray(maps / d, complex).reshape(-1, d, d, d, d).swapaxes(2, 3).reshape(maps.shape)
    warn_if_unphysical(Result(grid, {}, choi))
    return maps


def _attempt(start: float, times: Array, is_hermitian: bool, run: Run) -> Attempt[None]:
    """Run from each |i⟩⟨j|. If the equation `is_hermitian`, that gives the run from |j⟩⟨i| too."""
    equation = run.equation
    d = dimension(equation)
    columns = [(i, j) for i in range(d) for j in range(i if is_hermitian else 0, d)]
    maps = np.empty((len(times), d, d, d, d), dtype=complex)
    unknowns = 0
    warning = ""
    with progress(len(columns), "columns of the map") as advance:
        for i, j in columns:
            unit = np.outer(np.arange(d) == i, np.arange(d) == j).astype(float)
            initial = Initial.of_operators(equation, as_operator(unit, equation.system_modes))
            state = initial.state(equation, run.truncation)
            evolving = initial.evolving(equation)
            evolution = run.backend.evolution(evolving, state, [], [equation.resolve(1)])
            maps[..., i, j] = follow(evolution, start, times, run.rtol).reshape(-1, d, d)
            if is_hermitian and i != j:
                maps[..., j, i] = maps[..., i, j].conj().swapaxes(1, 2)
            unknowns = max(unknowns, evolution.unknowns)
            warning = gravest(warning, evolution.warning)
            advance(1)
    watched = {"map": maps.reshape(len(times), d * d, d * d)}
    return Attempt(None, watched, {"map": run.rtol}, evolution.is_complete, unknowns, warning)
