"""Correlation functions of any number of times.

Each operator acts on the whole hierarchy, which then evolves by the same equation. That is exact:
the dissipatons carry the memory that the quantum regression theorem would lose.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, prod
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import time_grid, warn
from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import deadline
from dqme.algebra import Equation, ObservableLike, StateLike
from dqme.backends.common import inputs
from dqme.backends.common.backend import State, Stationary
from dqme.backends.common.leaks import warn_if_populated
from dqme.backends.common.physical import UnphysicalWarning
from dqme.compile.qubits.encoding import Encoded
from dqme.solving.arrays import Computed, computed
from dqme.solving.attempts import Attempt
from dqme.solving.job import Job, Run, run_over
from dqme.solving.options import Keywords, Options, takes_options
from dqme.solving.pathways import CURE, Pathway, is_list_of_operators
from dqme.solving.states.steps import FIRST_DEPTH
from dqme.solving.steady import warn_of

_BYTES_PER_VALUE = 64  # a complex number, in each of the attempts that a search compares


@takes_options
def correlation(
    equation: Equation | Encoded,
    a: ObservableLike,
    b: ObservableLike | Sequence[ObservableLike],
    times: ArrayLike | Sequence[ArrayLike],
    *,
    rho0: StateLike | State | None = None,
    start: float | None = None,
    shots: int | None = None,
    seed: int | None = None,
    noise_model: Any = None,
    backend: Any = None,
    sampler: Any = None,
    **options: Unpack[Keywords],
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
        start: When the first B acts: by default at 0, but a state that was saved under drives
            goes on under them from its own time.
        shots: With `method="circuit"`, the shots to take, as for `simulate`.
        seed: Likewise, the seed of the shots.
        noise_model: Likewise, the noise.
        backend: Likewise, the device.
        sampler: Likewise, the sampler.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim`, `time_limit` and `remake`,
            as for `solve`. `method="circuit"` finds the function from circuits with resets.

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
    given = Options.checked(options)
    device = {"shots": shots, "seed": seed, "noise_model": noise_model}
    device |= {"backend": backend, "sampler": sampler}
    device = {name: value for name, value in device.items() if value is not None}
    if given.method == "circuit":
        return _from_circuits(equation, a, b, times, rho0, start, given, device)
    for name in device:
        raise ValueError(f"`{name}` belongs to circuits, so it must come with `method='circuit'`")
    kicks, delays, shape = _intervals(b, times)
    job = Job(equation, rho0, [a, *kicks], given)
    job.start_from_steady_state()
    start = inputs.start_time(job.equation, rho0, start)
    requirements = run_over(start, *delays)
    count = prod(shape)
    require_memory(_BYTES_PER_VALUE * count, f"keeping {count:,} values", "ask for fewer `times`")
    job.warn_of_faults((start, start + requirements.duration))
    if rho0 is None:  # a steady state has had all the time
        requirements = replace(requirements, duration=inf)

    def attempt(run: Run) -> Attempt[tuple[Stationary | None, Pathway]]:
        for kick in kicks:  # the spike itself is left out, but some have no finite rest
            run.equation.contact(a, kick)
        pathway = Pathway(run, a, kicks, delays, job.origin.is_odd)
        values = pathway.values(run.state, start)
        return Attempt(
            result=(run.start.steady, pathway),
            watched={"correlation": values.reshape(shape)},
            noise={"correlation": pathway.noise},
            is_complete=pathway.is_complete,
            unknowns=pathway.unknowns,
            warning=pathway.warning,
        )

    outcome = job.run(attempt, requirements, FIRST_DEPTH)
    steady, pathway = outcome.attempt.result
    if steady:
        warn_of(steady, job.tol)
    if steady or job.tol is not None:
        warn_if_populated(pathway.top_levels, job.tol)
    if (escape := pathway.escape) < inf:
        message = f"the correlation function leaves the physical range at t = {escape:.6g}: {CURE}"
        warn(message, UnphysicalWarning)
    return Computed.of(outcome, job.settings(outcome))


def _from_circuits(
    equation: Any,
    a: Any,
    b: Any,
    times: Any,
    rho0: Any,
    start: float | None,
    options: Options,
    device: dict[str, Any],
) -> Computed:
    """Return the function from circuits, after refusing what only a classical solver can use."""
    from dqme.resets.correlations import circuit_correlation

    if options.has_limits or options.rtol or isinstance(equation, Encoded):
        raise ValueError(
            "a circuit has pseudomodes in place of a hierarchy, and `tol` chooses them and its "
            "step: `method='circuit'` must come without a truncation, an encoding or `rtol`"
        )
    if isinstance(rho0, State) or start:
        raise ValueError(
            "a circuit starts at t = 0 without correlations with the baths: `method='circuit'` "
            "must come without `start`, and without a saved state as `rho0`"
        )
    with deadline(options.time_limit):
        found = circuit_correlation(equation, a, b, times, rho0=rho0, tol=options.tol, **device)
    return computed(*found, equation, {"method": "circuit", "tol": options.tol, **device})  # type: ignore[no-any-return]


def _intervals(b: Any, times: Any) -> tuple[list[Any], list[Array], tuple[int, ...]]:
    """Return the operators, the delays after each, and the shape of the result."""
    if not is_list_of_operators(b):
        grid = time_grid(times)
        return [b], [grid], grid.shape
    if not isinstance(times, list | tuple | np.ndarray) or len(times) != len(b):
        raise ValueError(
            f"`times` must be a list with the delays after each of the {len(b)} operators in `b`, "
            f"such as [t1, t2], but is {times!r}"
        )
    delays = [time_grid(np.atleast_1d(grid)) for grid in times]
    return list(b), delays, tuple(n for grid in times for n in np.shape(grid))
