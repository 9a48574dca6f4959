"""The reduced dynamics of an equation."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import time_grid
from dqme._support.files import PathLike, writable_path
from dqme._support.jit import Array
from dqme._support.ranks import Communicator, collective
from dqme.algebra import Equation, Observables, StateLike
from dqme.algebra.fields.operator import require_even_for_leads
from dqme.backends.common import inputs
from dqme.backends.common.backend import State
from dqme.backends.common.checkpoint import Format1, Snapshot
from dqme.backends.common.leaks import raised_bosons, warn_if_populated
from dqme.backends.common.observables import named
from dqme.backends.common.physical import warn_if_unphysical
from dqme.backends.common.result import Result, SolverDetails
from dqme.backends.common.running import apparent_size, follow
from dqme.compile.history import own_copy, with_history
from dqme.compile.qubits.encoding import Encoded
from dqme.solving.attempts import Attempt, Outcome
from dqme.solving.checkpoints import format1, format2
from dqme.solving.checkpoints.journal import Journal
from dqme.solving.checkpoints.problem import describe_job
from dqme.solving.job import Job, Run, run_over
from dqme.solving.options import Keywords, Options, takes_options
from dqme.solving.states.frozen import is_exact
from dqme.solving.states.initial import of_parity
from dqme.solving.states.steps import Evolved, dissipatons_in
from dqme.solving.trajectory import Readout, Trajectory


@collective
@takes_options
def solve(
    equation: Equation | Encoded,
    rho0: StateLike | State,
    times: ArrayLike,
    *,
    observables: Observables | None = None,
    start: float | None = None,
    auxiliaries: Observables | None = None,
    keep_final_state: bool = False,
    checkpoint: PathLike | None = None,
    comm: Communicator = None,
    **options: Unpack[Keywords],
) -> Result:
    """Integrate dρ̃/dt = 𝓛(t)ρ̃, and return ⟨O⟩(t) = tr_S ⟨0|Oρ̃(t)|0⟩ and the reduced states.

    Give either `tol` or a truncation. With neither, an equation that needs one gets `tol=1e-3`,
    and any other is solved in full.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        rho0: The state at `start`: an operator expression, a ket or a density matrix, with the
            dissipatons in the vacuum, or a saved state, whose `tol` or truncation is the default.
            An operator that is not Hermitian, such as `s.ketbra(0, 1)`, is evolved as it is.
        times: The times of the output, ascending. They need not begin at `start`.
        observables: By name, operators or matrices on the system, or quantities of a bath. They
            may depend on the time.
        start: The time at which the state is `rho0`: by default 0, but a state that was saved
            under drives goes on under them from its own time.
        auxiliaries: By name, superoperators S such as `b1 * b2 * rho`, for the matrices
            ⟨0|Sρ̃(t)|0⟩ in `Result.auxiliaries`.
        keep_final_state: Whether to keep the whole of ρ̃ at the last time in `Result.final_state`.
        checkpoint: A file in which to save the run or the search as it goes. If the file exists,
            the job goes on from it.
        comm: An mpi4py communicator, whose ranks share the hierarchy. Each must make the same
            call, and each gets the result.
        **options: The options below, which every classical verb takes with the same meaning.

    Other Parameters:
        tol (float): The error allowed to each observable (or, without any, to the reduced state),
            as a fraction of its largest value. It covers the baths, the truncation and the time
            steps.
        rtol (float): The error allowed to the time integration or to a linear solver, relative to
            the state: by default 1e-8. An MPS keeps all that has this relative weight, and by
            default what suits its `bond_dim`.
        depth (int | dict): The highest tier of the HEOM: the most dissipatons in all, counting both
            sides. A dict gives each bath its own depth, and keeps Σ n_bath/depth_bath ≤ 1.
        n_max (int | dict): The most quanta in each bosonic dissipaton, for all or by mode.
        method (str): `"sparse"` stores each auxiliary operator, and `"mps"` a matrix product state.
            By default it is the first, and a search that outgrows it goes on in the second.
        bond_dim (int): The largest bond dimension of the MPS. `rank` is another name for it.
        time_limit (float): The most seconds to spend. A search then gives its best result.
        remake (bool): Whether a saved `rho0` is made again with each fit and truncation, as if one
            call did both jobs. By default it is, if a search found it or this call searches.

    Returns:
        The result. With `tol`, its `errors` estimate the total error. Its `equation` and
        `settings` say what was chosen, and can be passed back to repeat the run.

    Raises:
        ValueError: If an input is not valid, or the problem is too large for the memory.
        TimeoutError: If `time_limit` runs out before there is any result.

    Warns:
        UserWarning: If the equation breaks the trace or Hermiticity, the result leaves the
            physical range, a `Boson` reaches its top level, or `tol` cannot be met.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> equation = dqme.embed(s.x, dqme.BosonBath(s.z, eta=[0.2 - 0.05j], gamma=[1.0]))
        >>> result = dqme.solve(equation, [1, 0], [0, 1, 2], observables={"z": s.z}, tol=1e-4)
        >>> result.expect["z"].round(2)
        array([ 1.  , -0.34, -0.37])
    """
    observables = named(observables, "observables")
    auxiliaries = {str(name): value for name, value in named(auxiliaries, "auxiliaries").items()}
    if rho0 is None:
        raise TypeError("`rho0` must be a state, but is None")
    operators = [*observables.values(), *auxiliaries.values()]
    job = Job(equation, rho0, operators, Options.checked(options))
    for operator in operators:
        require_even_for_leads(operator, job.origin.is_odd)
    start = inputs.start_time(job.equation, rho0, start, time_grid(times, -np.inf))
    grid = time_grid(times, start)
    if job.tol is not None and not observables:
        job.require_states()
    journal = None
    if checkpoint is not None:
        path = writable_path(checkpoint)
        # In lists, since their order is that of the stored values.
        readings = {"observables": [*observables.items()], "auxiliaries": [*auxiliaries.items()]}
        problem = describe_job(job, grid, start, **readings)
        span = (start, float(grid[-1]))
        journal = Journal(path, problem, job.equation, [*observables.values()], span)
    dynamics = _Dynamics(job, grid, start, observables, auxiliaries, keep_final_state, journal)
    job.warn_of_faults((start, grid[-1]))
    outcome = job.run(dynamics.attempt, run_over(start, grid - start), memory=journal)
    result = dynamics.result(outcome)
    _warn_of(result, outcome.attempt.result, job.tol)
    return result


def _warn_of(result: Result, trajectory: Trajectory, tol: float | None) -> None:
    """Warn if a run has left the physical range, or has filled the top level of a boson."""
    has_diverged = result.states is not None and not np.isfinite(result.states).all()
    if not (trajectory.is_physical or has_diverged):
        return
    if result.equation.dissipatons:
        warn_if_unphysical(result)
    else:
        warn_if_unphysical(result, cure="check the signs of the rates")
    bosons = raised_bosons(result.equation)
    warn_if_populated(dict(zip(bosons, trajectory.top_levels, strict=True)), tol)


@dataclass(frozen=True)
class _Dynamics:
    """The arguments of `solve` that hold for any fit and truncation."""

    job: Job
    times: Array
    start: float
    observables: Observables
    auxiliaries: Observables
    keep_final_state: bool
    journal: Journal | None

    def attempt(self, run: Run) -> Attempt[Trajectory]:
        """Solve the problem for one fit and one truncation."""
        readout = Readout(
            run.equation,
            self.observables,
            self.auxiliaries,
            has_states=inputs.dimension(run.equation) <= run.backend.largest_matrix,
            is_uncorrelated=not self.job.is_correlated,
        )
        evolving = of_parity(run.equation, self.job.origin.is_odd)
        saved = self._resumed(run, evolving, readout)
        state = saved.state if saved else run.state
        evolution = run.backend.evolution(
            evolving, state, readout.numbers.static, readout.matrices.static
        )
        file = self.journal.file if self.journal else None
        values = follow(evolution, self.start, self.times, run.rtol, file, saved)

        is_physical = run.state.is_density_matrix()
        trajectory = readout.trajectory(evolution, values, self.times, self.start, is_physical)
        if self.keep_final_state:
            trajectory = replace(trajectory, final_state=evolution.state())
        size = 1 if is_physical else apparent_size(evolution, values)
        return Attempt(
            result=trajectory,
            watched=self._watched(trajectory, run.equation),
            noise=readout.noise(evolution, run.rtol * size, self.times),
            is_complete=evolution.is_complete,
            unknowns=evolution.unknowns,
            warning=evolution.warning,
        )

    def _watched(self, trajectory: Trajectory, equation: Equation) -> dict[str, Array]:
        watched = trajectory.expect or {"state": np.asarray(trajectory.states)}
        if self.job.counts_energy and equation.fit_error and self.times[-1] > self.start:
            # The jump of an energy current at the start needs all frequencies, and never settles.
            later = np.arange(len(self.times)).clip(min=np.sum(self.times == self.start))
            return {name: values[later] for name, values in watched.items()}
        return watched

    def _resumed(self, run: Run, evolving: Equation, readout: Readout) -> Snapshot | None:
        """Return how far the checkpoint has come with this run, if it holds it."""
        if self.journal is None:
            return None
        is_held = self.journal.begin(run)
        file = self.journal.file
        if file.released is None:
            return self.journal.snapshot(run) if is_held else None
        if isinstance(file.released, Format1):
            numbers = [run.equation.resolve(value) for value in self.observables.values()]
            matrices = [run.equation.resolve(value) for value in (1, *self.auxiliaries.values())]
            saved = format1.converted(file.released, run, numbers, matrices, self.times, self.start)
            if saved is None:
                raise format1.refusal(file.path, self.job.equation)
            return saved
        assert self.job.origin.root is not None
        readings = [readout.numbers.static, readout.matrices.static]
        problem = format2.describe_run(
            evolving,
            self.job.origin.root,
            self.times,
            self.start,
            readings,
            run.truncation,
            run.rtol,
        )
        file.require_same(problem, file.released.problem)
        return self.journal.snapshot(run)

    def result(self, outcome: Outcome[Trajectory]) -> Result:
        """Return what the user gets of the attempt that was chosen."""
        trajectory = outcome.attempt.result
        details = SolverDetails(
            settings=self.job.settings(outcome),
            equation=outcome.equation,
            unknowns=outcome.attempt.unknowns,
            reached=trajectory.reached,
            auxiliaries=trajectory.auxiliaries,
            final_state=self._final_state(outcome) if self.keep_final_state else None,
        )
        errors = {name: outcome.errors[name] for name in trajectory.expect if outcome.errors}
        return Result(
            self.times,
            trajectory.expect,
            trajectory.states,
            errors,
            method=outcome.truncation.method,
            note=outcome.note,
            solver=details,
        )

    def _final_state(self, outcome: Outcome[Trajectory]) -> State:
        """Return the state at the last time, with the history of how it was made."""
        state: Any = outcome.attempt.result.final_state
        if state is None:  # the attempt comes from a checkpoint, which holds only the latest state
            start = self.job.origin.start(outcome.equation, outcome.truncation, outcome.rtol)
            run = Run(outcome.equation, outcome.truncation, outcome.rtol, start)
            # If the file holds a finer run, which a `time_limit` has stopped, that must stay.
            is_held = self.journal is not None and self.journal.begin(run)
            again = self if is_held else replace(self, journal=None)
            state = again.attempt(run).result.final_state
        state = replace(state, tol=self.job.tol)
        read = [o for o in self.observables.values() if not dissipatons_in([o])]
        step = Evolved(
            equation=outcome.equation,
            given=self.job.equation,
            start=self.start,
            end=float(self.times[-1]),
            is_odd=self.job.origin.is_odd,
            observables=tuple(own_copy(read)),
        )
        return with_history(state, self.job.history(step, is_exact(state)))  # type: ignore[no-any-return]
