"""Steady states."""

from dataclasses import dataclass, field, fields
from math import inf
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from dqme._support.checks import real_number, warn
from dqme._support.ranks import Communicator, collective, current_ranks
from dqme.algebra import Equation, ObservableLike, Observables, StateLike
from dqme.algebra.equation import FitRequirements
from dqme.backends.common import inputs
from dqme.backends.common.backend import State, Stationary, SteadyProblem
from dqme.backends.common.leaks import warn_if_cut_off
from dqme.backends.common.observables import named, resolve_observables
from dqme.backends.common.physical import UnphysicalWarning, warn_if_unphysical
from dqme.backends.common.result import Result
from dqme.backends.common.stationary import solve_steady
from dqme.backends.mps import TrainState
from dqme.compile.fock import HierarchyState
from dqme.compile.history import history_of, with_history
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import in_brief
from dqme.solving.attempts import Attempt, Outcome
from dqme.solving.job import Job, Run
from dqme.solving.options import Keywords, Options, takes_options
from dqme.solving.periodic import require_period, solve_periodic
from dqme.solving.quadratic import completed
from dqme.solving.states.frozen import is_exact
from dqme.solving.states.steps import FIRST_DEPTH, Settled, require_room

_NOTICEABLE_ROUND_OFF = 1e-7  # ten times the default `rtol` of a run in time


@dataclass(frozen=True, eq=False, repr=False)
class _SteadyValues:
    """What a steady state has besides the state, in whichever form a backend stores that."""

    expect: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    average: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    period: float | None = None


def _converted(state: Any, kind: Any, **attributes: Any) -> Any:
    """Return `state` as an instance of a class that it derives from, or that derives from it."""
    names = {each.name for each in fields(kind)} & {each.name for each in fields(state)}
    return kind(**{name: getattr(state, name) for name in names} | attributes)


def _summary(steady: Any, size: str) -> str:
    limits = in_brief({**steady.truncation.limits, "period": steady.period})
    errors = {name: f" ± {error:.2g}" for name, error in steady.errors.items()}
    lines = (f"{name} = {value:.6g}{errors.get(name, '')}" for name, value in steady.expect.items())
    return "\n  ".join([f"SteadyState({', '.join([size, *limits])})", *lines])


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(_SteadyValues, HierarchyState):
    """The ρ̃ with 𝓛ρ̃ = 0, dissipatons included. It can be the `rho0` of a run.

    Attributes:
        expect: Each observable's value: a float if it is Hermitian, complex otherwise.
        errors: With `tol`, an estimate of the total error of each observable and of its mean.
        average: Each observable's mean over a period. Without one it equals `expect`.
        settings: The options with which `steady_state` finds it again on `equation`.
        period: The period, if it is the periodic state of a driven equation at t = 0.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> steady = dqme.steady_state(dqme.embed(s.z) + dqme.dissipator(s.minus))
        >>> steady.state.diagonal().real.round(3) + 0
        array([0., 1.])
    """

    @property
    def state(self) -> NDArray[np.complex128]:
        """The density matrix of the system."""
        return self.auxiliary()

    def apply(self, superoperator: ObservableLike) -> HierarchyState:
        """Return Sρ̃, which is steady no longer. An operator O stands for `O * rho`."""
        plain: HierarchyState = _converted(self, HierarchyState)
        return with_history(plain, history_of(self)).apply(superoperator)

    def __repr__(self) -> str:
        return _summary(self, f"{len(self.values):,} unknowns")


@dataclass(frozen=True, eq=False, repr=False)
class SteadyMPS(_SteadyValues, TrainState):
    """A `SteadyState` that is stored as a matrix product state."""

    @property
    def state(self) -> NDArray[np.complex128]:
        """The density matrix of the system."""
        return self.auxiliary()

    def apply(self, superoperator: ObservableLike) -> Any:
        """Return Sρ̃, which is steady no longer. An operator O stands for `O * rho`."""
        return with_history(_converted(self, TrainState), history_of(self)).apply(superoperator)

    def __repr__(self) -> str:
        return _summary(self, f"an MPS of {len(self.cores):,} sites")


@collective
@takes_options
def steady_state(
    equation: Equation | Encoded,
    *,
    observables: Observables | None = None,
    rho0: StateLike | State | None = None,
    period: float | None = None,
    comm: Communicator = None,
    **options: Unpack[Keywords],
) -> SteadyState:
    """Solve 𝓛ρ̃ = 0 with tr_S ⟨0|ρ̃|0⟩ = 1, and check that there is no other solution.

    With a `period` T, solve ρ̃(T) = ρ̃(0) instead. `solve` from that state gives the other phases.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        observables: By name, operators or matrices on the system, or quantities of a bath.
        rho0: If there are several steady states, the one that this state leads to is returned. If
            it oscillates for ever, that is its mean over time.
        period: The period of the drives. `expect` then holds the values at whole periods, and
            `average` the means over one.
        comm: An mpi4py communicator, whose ranks share the hierarchy. Each must make the same
            call, and each gets the result.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim`, `time_limit` and `remake`,
            as for `solve`.

    Returns:
        The state, with `.expect[name]` and the system's density matrix `.state`. With
        `method="mps"` it is a `TrainState` with the same attributes.

    Raises:
        ValueError: If the steady state is not unique, the equation depends on the time without a
            `period` or does not preserve the trace, or the problem is too large for the memory.
        RuntimeError: If the solver does not converge.
        TimeoutError: If `time_limit` runs out before there is any result.

    Warns:
        UserWarning: If the state is not physical, growth outweighs decay, round-off costs more
            than 1e-7, or `tol` cannot be met.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> atom = dqme.embed(0.5 * s.x) + dqme.dissipator(s.minus)
        >>> round(dqme.steady_state(atom, observables={"z": s.z}).expect["z"], 4)
        -0.3333
    """
    observables = named(observables, "observables")
    job = Job(equation, rho0, list(observables.values()), Options.checked(options))
    if period is None:
        job.require_steady_state(cure="give its `period`, or use `solve`")
    else:
        period = real_number(period, "period", "positive")
        if current_ranks().size > 1:
            raise ValueError(
                "a periodic state is found on one rank, so `period` must come without `comm`"
            )
        require_period(job.equation.outline.rhs, period, "`equation`")
        job.require_steady_state(cure=None)
    job.warn_of_faults(None if period is None else (0, period))
    if job.tol is not None and not observables:
        job.require_states()
    with_one_solution: list[Equation] = []

    def attempt(run: Run) -> Attempt[Stationary]:
        # What is conserved is so at any depth, so one check for each fit will do.
        is_unique = any(run.equation is other for other in with_one_solution)
        found = _attempt(run, observables, period, is_unique, job.tol is not None)
        if found.result.is_unique:
            with_one_solution.append(run.equation)
        return found

    outcome = job.run(attempt, FitRequirements(inf), FIRST_DEPTH)
    found = outcome.attempt.result
    warn_of(found, job.tol)
    if found.reduced is not None:
        warn_if_cut_off(outcome.equation, found.reduced, job.tol)
    return _result(job, outcome, list(observables), period)


def _attempt(
    run: Run, observables: Observables, period: float | None, is_unique: bool, is_searched: bool
) -> Attempt[Stationary]:
    """Find the steady state for one fit and one truncation. With a period, watch the means too."""
    resolved = resolve_observables(run.equation, observables)
    numbers = [observable.superoperator for observable in resolved.values()]
    for name, number in zip(resolved, numbers, strict=True):
        if period is not None:
            require_period(number, period, f"the observable {name!r}")
        elif inputs.drives(number):
            raise ValueError(f"the observable {name!r} must not depend on the time; give `period`")
    require_room(run.equation, run.truncation)
    if not numbers and inputs.dimension(run.equation) > run.backend.largest_matrix:
        raise ValueError("`observables` must be given, since the system is too large for its state")
    problem = SteadyProblem(
        run.equation, run.truncation, numbers, run.rtol, run.start.state, period, is_unique
    )
    found = (solve_steady if period is None else solve_periodic)(run.backend, problem)
    if is_searched and period is None:
        found = completed(found, observables.values())
    watched: dict[str, Any] = {}
    noise: dict[str, float] = {}
    for name, value, error in zip(resolved, found.values, found.noise, strict=True):
        cast = resolved[name].cast(np.atleast_1d(value))
        # A small mean must not be judged against the large oscillation about it.
        watched |= {name: cast[:1], _mean_of(name, period): cast[-1:]}
        noise |= {name: error, _mean_of(name, period): error}
    return Attempt(
        result=found,
        watched=watched or {"state": np.asarray(found.reduced)},
        noise=noise or {"state": found.reduced_noise},
        is_complete=found.is_complete,
        unknowns=found.unknowns,
        warning=found.warning,
    )


def _mean_of(name: str, period: float | None) -> str:
    """Return the name under which the mean of an observable is watched."""
    return name if period is None else f"the mean of {name}"


def _result(
    job: Job, outcome: Outcome[Stationary], names: list[str], period: float | None
) -> SteadyState:
    """Return the state of `outcome` with its values, and with the history of how it was made."""
    found = outcome.attempt.result
    watched = outcome.attempt.watched
    settings = job.settings(outcome)
    if outcome.truncation.method == "sparse" and job.options.rtol is None:
        del settings["rtol"]  # a direct solver needs none, and `sparse_matrix` takes the rest

    def largest_error(name: str) -> float:
        return max(float(outcome.errors[key][0]) for key in (name, _mean_of(name, period)))

    steady = _converted(
        found.state,
        SteadyMPS if isinstance(found.state, TrainState) else SteadyState,
        equation=outcome.equation,
        expect={name: watched[name].item() for name in names},
        errors={name: largest_error(name) for name in names if outcome.errors},
        average={name: watched[_mean_of(name, period)].item() for name in names},
        settings=settings,
        period=period,
        time=None,
        tol=job.tol,
    )
    step = Settled(outcome.equation, job.equation, period, found.is_unique)
    return with_history(steady, job.history(step, is_exact(steady)))  # type: ignore[no-any-return]


def warn_of(found: Stationary, tol: float | None) -> None:
    """Warn if a steady state repels, has lost digits or is not physical."""
    if tol is not None:  # a search on free fermions stops below the tiers of the two-body part
        found = completed(found, ())
    if found.repels:
        message = "the equation has growing solutions, so no run settles in its steady state"
        warn(f"{message}: check the signs of the rates", UnphysicalWarning)
    if found.round_off > _NOTICEABLE_ROUND_OFF:
        warn(
            f"round-off leaves the steady state accurate to only about {found.round_off:.0e}: the "
            "relaxation is very slow beside the system's energies, or the coupling very strong"
        )
    if found.reduced is not None:
        warn_if_unphysical(Result(np.array([inf]), {}, found.reduced[None]))
