"""The reduced dynamics of an equation."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import time_grid
from dqme._support.files import PathLike, writable_path
from dqme._support.jit import Array
from dqme._support.ranks import Communicator, collective
from dqme.algebra import (
    BathOperator,
    Equation,
    Factor,
    Mode,
    Observables,
    Operator,
    StateLike,
    Superoperator,
)
from dqme.algebra.fields.operator import require_even_for_leads
from dqme.backends.common import inputs
from dqme.backends.common.backend import State
from dqme.backends.common.checkpoint import CURE, CURE_FOR_FITS, Checkpoint, Format1, Snapshot
from dqme.backends.common.leaks import raised_bosons, warn_if_populated
from dqme.backends.common.observables import named, resolve_observables
from dqme.backends.common.physical import warn_if_unphysical
from dqme.backends.common.readings import Readings
from dqme.backends.common.result import Result, SolverDetails
from dqme.backends.common.running import apparent_size, follow
from dqme.compile.fock import Depth, HierarchyState
from dqme.compile.local.factors import Cutoff
from dqme.compile.local.space import SystemSpace
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Method, Truncation
from dqme.solving.attempts import Attempt
from dqme.solving.initial import Initial
from dqme.solving.request import SolverRequest, backend_for, run_over


@collective
def solve(
    equation: Equation | Encoded,
    rho0: StateLike | State,
    times: ArrayLike,
    *,
    observables: Observables | None = None,
    n_max: Cutoff = None,
    depth: Depth = None,
    tol: float | None = None,
    rtol: float | None = None,
    time_limit: float | None = None,
    start: float | None = None,
    auxiliaries: Observables | None = None,
    keep_final_state: bool = False,
    checkpoint: PathLike | None = None,
    method: Method | None = None,
    rank: int | None = None,
    comm: Communicator = None,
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
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, as in HEOM. A dict gives each
            bath its own depth, and keeps the nodes with Σ n_bath/depth_bath ≤ 1.
        tol: The error allowed to each observable (or, without any, to the reduced state), as a
            fraction of its largest value. It covers the baths, the truncation and the time steps.
        rtol: The error allowed to the time integration over the whole run, relative to `rho0`:
            by default 1e-8. A tensor train keeps all that has this relative weight, and by default
            what suits its `rank`.
        time_limit: The most seconds to spend. A search for `tol` then gives its best result.
        start: The time at which the state is `rho0`: by default 0, but a state that was saved
            under drives goes on under them from its own time.
        auxiliaries: By name, superoperators S such as `b1 * b2 * rho`, for the matrices
            ⟨0|Sρ̃(t)|0⟩ in `Result.auxiliaries`.
        keep_final_state: Whether to keep the whole of ρ̃ at the last time in `Result.final_state`.
        checkpoint: A file in which to save the run as it goes. If the file exists, the run goes
            on from it.
        method: `"sparse"` stores the hierarchy node by node, and `"mps"` as a tensor train. By
            default it is the first, and a search for `tol` that outgrows it goes on in the second.
        rank: The largest bond dimension of the tensor train.
        comm: An mpi4py communicator, whose ranks share the hierarchy. Each must make the same
            call, and each gets the result.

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
    operators = [*observables.values(), *auxiliaries.values()]
    may_search = checkpoint is None
    request = SolverRequest(
        equation, rho0, operators, n_max, depth, tol, rtol, time_limit, method, rank, may_search
    )
    start = inputs.start_time(request.equation, rho0, start, time_grid(times, -np.inf))
    grid = time_grid(times, start)
    if checkpoint is not None and request.tol is not None:
        raise ValueError(
            "a `checkpoint` holds one run, so it must come with `depth`, `n_max` or `rank` and "
            "without `tol`, which chooses the truncation over several runs"
        )
    if request.tol is not None and not observables:
        request.require_states()
    path = None if checkpoint is None else writable_path(checkpoint)
    initial = Initial.of(request.equation, rho0)
    problem = _Dynamics(
        request, initial, grid, start, observables, auxiliaries, keep_final_state, path
    )
    request.warn_of_faults((start, grid[-1]))
    outcome = request.run(problem.attempt, run_over(start, grid - start))

    result, is_physical, top_levels = outcome.attempt.result
    assert result.solver is not None
    final = result.final_state and replace(result.final_state, tol=request.tol)
    result = replace(
        result,
        errors={name: outcome.errors[name] for name in result.expect if name in outcome.errors},
        note=outcome.note,
        solver=replace(result.solver, settings=outcome.settings, final_state=final),
    )
    if is_physical or not np.isfinite(result.states if result.states is not None else 0).all():
        if outcome.equation.dissipatons:
            warn_if_unphysical(result)
        else:
            warn_if_unphysical(result, cure="check the signs of the rates")
        warn_if_populated(top_levels, request.tol)
    return result


class _Run(NamedTuple):
    """A result, whether it began as a density matrix, and the most in each boson's top level."""

    result: Result
    is_physical: bool
    top_levels: dict[Mode, float]


@dataclass(frozen=True)
class _Dynamics:
    """The arguments of `solve` that hold for any fit and truncation."""

    request: SolverRequest
    initial: Initial
    times: Array
    start: float
    observables: Observables
    auxiliaries: Observables
    keep_final_state: bool
    checkpoint: Path | None

    def attempt(self, equation: Equation, truncation: Truncation, rtol: float) -> Attempt[_Run]:
        """Solve the problem for one fit and one truncation."""
        backend = backend_for(truncation)
        bosons = raised_bosons(equation)
        observables = resolve_observables(equation, self.observables)
        for value in (*self.observables.values(), *self.auxiliaries.values()):
            require_even_for_leads(value, self.initial.is_odd)
        state = self.initial.state(equation, truncation)
        d = inputs.dimension(equation)
        is_physical = state.is_density_matrix()
        has_states = d <= backend.largest_matrix
        if not has_states and not observables:
            raise ValueError(
                f"`observables` must be given, since the system's {d:,} levels are too many for "
                "its reduced state"
            )
        tops = [equation.resolve(_top_level(mode)) for mode in bosons]
        bare = self._without_fields(equation)
        numbers = Readings(
            [*(o.superoperator for o in observables.values()), *bare.values(), *tops]
        )
        matrices = Readings(map(equation.resolve, [*[1] * has_states, *self.auxiliaries.values()]))
        evolving = self.initial.evolving(equation)

        file, saved = self._checkpoint(evolving, state, truncation, rtol, numbers, matrices)
        evolution = backend.evolution(
            evolving, saved.state if saved else state, numbers.static, matrices.static
        )
        values = follow(evolution, self.start, self.times, rtol, file, saved)

        count = len(numbers.static)
        columns = iter(numbers.combined(values[:, :count], self.times))
        expect = {name: next(columns) for name in observables}
        expect |= {n: np.where(self.times == self.start, next(columns), expect[n]) for n in bare}
        expect = {n: observables[n].cast(v) if is_physical else v.copy() for n, v in expect.items()}
        top_levels = {mode: next(columns).real.max() for mode in bosons}
        shape = (len(self.times), len(matrices.static), *[d if matrices.static else 0] * 2)
        operators = matrices.combined(values[:, count:].reshape(shape), self.times)
        states = operators.pop(0) if has_states else None
        details = SolverDetails(
            equation=equation,
            unknowns=evolution.unknowns,
            reached=dict(evolution.reached),
            auxiliaries=dict(zip(self.auxiliaries, operators, strict=True)),
            final_state=evolution.state() if self.keep_final_state else None,
        )
        result = Result(self.times, expect, states, method=truncation.method, solver=details)
        run = _Run(result, is_physical, top_levels)
        error = rtol * (1 if is_physical else apparent_size(evolution, values))
        errors = numbers.errors(error * evolution.sensitivities[:count], self.times)
        noise = dict(zip(observables, errors, strict=False)) or {"state": error}
        watched = expect or {"state": np.asarray(states)}
        if self.request.counts_energy and equation.fit_error and self.times[-1] > self.start:
            # The jump of an energy current at the start hears all frequencies, and never settles.
            later = np.arange(len(self.times)).clip(min=np.sum(self.times == self.start))
            watched = {name: values[later] for name, values in watched.items()}
        return Attempt(
            run, watched, noise, evolution.is_complete, evolution.unknowns, evolution.warning
        )

    def _without_fields(self, equation: Equation) -> dict[str, Superoperator]:
        """Return what is left of each quantity of a bath at an uncorrelated start.

        A field has no mean then, but a terminator takes the bath's fast part to have answered.
        An energy current may jump at the start, as Drude's does. Its fit covers that instant, and
        the first law needs the value after the jump.
        """
        request = self.request
        if not equation.fit_error or request.after is not None or request.counts_energy:
            return {}
        return {
            name: equation.resolve(operator.terms.get((), 0))
            for name, operator in self.observables.items()
            if isinstance(operator, BathOperator) and max(map(len, operator.terms)) == 1
        }

    def _checkpoint(
        self,
        equation: Equation,
        state: State,
        truncation: Truncation,
        rtol: float,
        numbers: Readings,
        matrices: Readings,
    ) -> tuple[Checkpoint | None, Snapshot | None]:
        """Return the checkpoint of this physical problem, if one is wanted, and what it holds."""
        if self.checkpoint is None:
            return None, None
        from dqme.solving.identity import describe

        problem = {
            "equation": equation,
            "rho0": [self.initial.base, *self.initial.factors],
            "times": self.times,
            "start": self.start,
            "observables": numbers.static,
            "auxiliaries": matrices.static,
            "truncation": {
                "n_max": truncation.n_max,
                "depth": truncation.depth,
                "rank": truncation.bond_dim,
                "method": truncation.method,
            },
            "rtol": rtol,
        }
        span = self.start, float(self.times[-1])
        file = Checkpoint(self.checkpoint, {k: describe(v, span) for k, v in problem.items()})
        restore = partial(backend_for(truncation).restore, equation, truncation=truncation)
        return file, file.load(restore, partial(self._converted, state, rtol))

    def _converted(self, rho0: State, rtol: float, file: Format1) -> Snapshot:
        """Return what release 0.1.0 has saved of this run."""
        from dqme.backends.sparse.format1 import read_vector

        equation = rho0.equation
        state = None
        numbers = [equation.resolve(value) for value in self.observables.values()]
        matrices = [equation.resolve(value) for value in (1, *self.auxiliaries.values())]
        if isinstance(rho0, HierarchyState) and not any(map(inputs.drives, numbers + matrices)):
            run = rho0, numbers, matrices, self.times, self.start, rtol
            state = read_vector(file.run, file.vector, *run)
        if state is None:
            cure = CURE
            if self.request.equation.can_refit:
                cure = (
                    "release 0.1.0 wrote it, and baths are now fitted differently. To finish that "
                    f"run with its own fit, solve `equation.fitted(refit=False)`; or else {cure}"
                )
            elif any(bath.source for bath in self.request.equation.baths):
                cure = CURE_FOR_FITS
            raise ValueError(
                f"{self.checkpoint} is the checkpoint of a run with another equation, state, "
                f"times, observables or tolerance; {cure}"
            )
        # That release did not watch the top levels of the bosons.
        space = SystemSpace(equation.system_modes)
        count = len(numbers)
        diagonals = file.values[:, count :: space.dimension + 1][:, : space.dimension]
        tops = [diagonals @ (space.levels[a] == a.size - 1) for a in raised_bosons(equation)]
        values = np.column_stack([file.values[:, :count], *tops, file.values[:, count:]])
        return Snapshot(file.time, values, replace(state, time=file.time))


def _top_level(mode: Mode) -> Operator:
    return Operator({(Factor(mode, mode.size - 1, mode.size - 1, True),): 1})
