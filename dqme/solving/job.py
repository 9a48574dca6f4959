"""A job: an equation, the state that it starts from, and the options. It is one run or a search."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from dqme._support.checks import warn
from dqme._support.jit import Array
from dqme._support.progress import deadline
from dqme._support.ranks import current_ranks
from dqme.algebra import BathOperator, Equation, ObservableLike, StateLike, Superoperator
from dqme.algebra.equation import FitRequirements
from dqme.backends.common import inputs
from dqme.backends.common.backend import Backend, State, gravest
from dqme.backends.common.observables import seen_by_vacuum
from dqme.compile.fock import named_depths
from dqme.compile.history import History, Kick
from dqme.compile.local.factors import named_cutoffs
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Truncation
from dqme.models.balancing import in_basis_of
from dqme.models.baths import Bath
from dqme.models.stored_fits import in_dissipatons_of
from dqme.solving.attempts import Answer, Attempt, Attempter, Outcome, Task
from dqme.solving.options import DEFAULT_RTOL, DEFAULT_TOL, Options, backend_for
from dqme.solving.states.frozen import inherited_errors
from dqme.solving.states.origin import Origin, Start
from dqme.solving.states.steps import FIRST_DEPTH, Evolved, Settled, dissipatons_in, require_room
from dqme.solving.tolerance import converge

Fitter = Callable[[], Equation]


@dataclass(frozen=True)
class Run:
    """What a verb is given for one attempt.

    Attributes:
        equation: The fitted equation.
        truncation: Its truncation.
        rtol: The error allowed to the time steps, or to a linear solver.
        start: The state at the start.
        is_probe: Whether it only measures the error that comes with a saved state.
    """

    equation: Equation
    truncation: Truncation
    rtol: float
    start: Start
    is_probe: bool = False

    @property
    def backend(self) -> Backend:
        """The backend that the truncation is for."""
        return backend_for(self.truncation)

    @property
    def state(self) -> State:
        """The state at the start, in a job that has one."""
        assert self.start.state is not None
        return self.start.state


class Memory(Protocol):
    """Something that may know a job's fits and attempts already, as a checkpoint does."""

    def fit(self, compute: Fitter, requirements: FitRequirements, tol: float | None) -> Equation:
        """Return `compute()`, which is the fit for `tol`, as it was the first time."""

    def attempt(
        self,
        compute: Attempter[Any],
        is_probe: bool,
        equation: Equation,
        truncation: Truncation,
        rtol: float,
    ) -> Attempt[Any]:
        """Return `compute(equation, truncation, rtol)`, as it was the first time."""


class Job:
    """A user's equation, initial state and options, with the defaults filled in.

    Args:
        equation: The equation, or an encoded one.
        rho0: The initial state, if the verb was given one.
        operators: All that the verb will apply or read.
        options: The options.

    Attributes:
        equation: The equation, whose baths are not fitted yet.
        origin: How the state at the start comes about.
        is_remade: Whether `rho0` is a saved state that each attempt makes again.
        truncation: The limits that the user or a saved state has set.
        tol: The tolerance of a search, or `None` for one run.
        options: The options as they were given.
        counts_energy: Whether a heat or energy current is among the operators.
    """

    def __init__(
        self,
        equation: Equation | Encoded,
        rho0: StateLike | State | None,
        operators: Sequence[ObservableLike],
        options: Options,
    ) -> None:
        self.equation, n_max = inputs.unpack(equation, options.n_max)
        self._saved = saved = rho0 if isinstance(rho0, State) else None
        self.options = options
        if saved and options.method is None and options.bond_dim is None:
            options = replace(options, method=saved.truncation.method)
        self._methods = options.methods()
        given = Truncation(named_cutoffs(n_max), options.depth, options.bond_dim, self._methods[0])
        if options.tol is not None and given.limits and given.method != "mps":
            raise ValueError(
                "`tol` chooses the truncation, so it must come without `n_max` or `depth`, and "
                "without an encoding that has a cutoff"
            )
        self._operators = operators
        self._may_refit = not (_has_names(given) or dissipatons_in(operators))
        self.counts_energy = any(isinstance(o, BathOperator) and o.has_rates for o in operators)

        self.origin = Origin.as_given(self.equation, rho0)
        self._past = self.origin.unfolded() or self.origin
        self.is_remade = False
        wants_remake = options.remake
        if wants_remake is None:
            wants_remake = bool(saved and (saved.tol or self._with_defaults(given)[1]))
        if wants_remake:
            self._remake_if_possible()
        self.truncation, self.tol = self._with_defaults(given)

    def _remake_if_possible(self) -> None:
        if self._past.steps and self._past.can_lead_to(self.equation):
            self.origin = self._past
            self.is_remade = True
        elif self.options.remake and not self.origin.is_exact:
            raise ValueError(
                "`remake` needs `rho0` as `solve` or `steady_state` returned it, with the same "
                "baths and with drives that have not changed since"
            )
        self._past = self.origin

    def _with_defaults(self, given: Truncation) -> tuple[Truncation, float | None]:
        """Return the truncation, and the `tol` if there is to be a search."""
        saved = self._saved
        if self.options.tol is not None:
            return given, self.options.tol
        if saved is None:
            return given, _default_tol(self.equation, given)
        # One rank's share of a state fits only its own truncation.
        is_share = current_ranks().size > 1 and not self.is_remade
        if saved.tol and not given.limits and not is_share:
            return given, saved.tol  # its truncation was chosen for another job
        if given.n_max is None and given.depth is None and not self.is_remade:
            own = saved.truncation
            if (given.method == "mps") == (own.method == "mps"):
                bond_dim = given.bond_dim or own.bond_dim
                return replace(own, method=given.method, bond_dim=bond_dim), None
            given = replace(given, n_max=own.n_max)
        return given, _default_tol(self.equation, given)

    @property
    def is_correlated(self) -> bool:
        """Whether the system may be correlated with its baths at the start."""
        return self._saved is not None or bool(self.origin.steps)

    def start_from_steady_state(self, cure: str = "give `rho0`") -> None:
        """Let a job without `rho0` start from the steady state, or refuse if there is none."""
        if self.origin.root is None and not self.origin.steps:
            self.require_steady_state(cure)
            self.origin = Origin.steady(self.equation)

    def starts_steady(self, fitted: Equation) -> bool:
        """Return whether the state at the start is the steady state of the `fitted` equation."""
        if self.origin.is_own_steady_state:
            return True
        if self._saved is None or not hasattr(self._saved, "period"):
            return False
        return self._equation_before(self._saved, fitted) == fitted

    def _equation_before(self, saved: State, fitted: Equation) -> Equation:
        """Return the equation that has made `rho0` for an attempt with the `fitted` equation."""
        return in_dissipatons_of(saved.equation, fitted) if self.is_remade else saved.equation

    def require_steady_state(self, cure: str | None) -> None:
        """Refuse an equation that can have no steady state, or none that fits the memory.

        With a `cure`, one that depends on the time is refused too.
        """
        outline = self.equation.outline
        if cure is not None:
            inputs.require_static(outline, "a steady state", cure)
        if not outline.preserves_trace():
            raise ValueError(f"there is no steady state, since {outline.faults()[0]}")
        last_resort = self._methods[-1] if self.tol else self._methods[0]
        require_room(outline, Truncation(method=last_resort))

    def require_states(self) -> None:
        """Rule out a fall-back on a backend that gives no reduced state."""
        first, *others = self._methods
        size = inputs.dimension(self.equation)
        able = (m for m in others if size <= backend_for(Truncation(method=m)).largest_matrix)
        self._methods = (first, *able)

    def warn_of_faults(self, span: tuple[float, float] | None = None) -> None:
        """Warn if the equation breaks the trace or Hermiticity."""
        for fault in self.equation.outline.faults(span=span):
            warn(fault)

    def settings(self, outcome: Outcome[Any]) -> dict[str, Any]:
        """Return the options with which the verb repeats `outcome` on its fitted equation."""
        if self.is_remade:
            return outcome.settings | {"remake": True}
        if self._saved and self.options.remake is False:
            return outcome.settings | {"remake": False}
        return outcome.settings

    def history(self, step: Evolved | Settled, is_exact: bool) -> History | None:
        """Return the history of the state that this job ends in, unless it will need none."""
        if is_exact and self._past.is_exact:
            return None
        return self._past.then(step)

    def run(
        self,
        verb: Callable[[Run], Attempt[Answer]],
        requirements: FitRequirements,
        least_depth: int = 1,
        memory: Memory | None = None,
    ) -> Outcome[Answer]:
        """Return the one attempt that was asked for, or the first that meets `tol`."""
        requirements = replace(
            requirements,
            after=self._after,
            refit=self._may_refit,
            counts_energy=self.counts_energy,
            earlier=self.origin.earlier,
            reads_baths=any(isinstance(o, BathOperator) for o in self._all_operators),
            is_compared=self.tol is not None,
        )

        def fit(tol: float | None, coarser: Equation | None = None) -> Equation:
            wanted = replace(requirements, coarser=coarser)
            compute = partial(self.equation.fitted_for, wanted, tol)
            fitted = memory.fit(compute, requirements, tol) if memory else compute()
            return in_basis_of(fitted, self._after) if self._after else fitted

        attempt = self._attempter(verb, memory)
        rtol = self.options.rtol or DEFAULT_RTOL
        with deadline(self.options.time_limit):
            if self.tol is None:
                outcome = self._single(attempt, fit(None), rtol)
            else:
                first_depth = partial(self._first_depth, least_depth)
                task = Task(requirements, fit, first_depth, self._methods, self.truncation, rtol)
                outcome = converge(self.equation, attempt, task, self.tol)
        if self._saved:
            before = self._equation_before(self._saved, outcome.equation)
            inputs.warn_if_other_baths(before, outcome.equation)
        return outcome

    @property
    def _all_operators(self) -> list[ObservableLike]:
        """The verb's operators, and those that have acted on a state which is made again."""
        kicks = (step.operator for step in self.origin.steps if isinstance(step, Kick))
        return [*self._operators, *kicks]

    @property
    def _after(self) -> Equation | None:
        """The equation of a saved state whose dissipatons must stay, if there is one."""
        frozen = self.origin.frozen
        if frozen is None or not (frozen.equation.baths or frozen.equation.dissipatons):
            return None
        return frozen.equation

    def _first_depth(self, least: int, fitted: Equation) -> int:
        # An energy current is far off while any dissipaton lacks its second tier.
        if self.counts_energy or any(isinstance(run, Settled) for run in self.origin.runs):
            least = max(least, FIRST_DEPTH)
        return max([least, *(_depth(fitted.resolve(o)) for o in self._operators)])

    def _attempter(
        self, verb: Callable[[Run], Attempt[Answer]], memory: Memory | None
    ) -> Attempter[Answer]:
        """Return the attempt function, which also measures the error of a frozen `rho0`."""
        frozen = self.origin.frozen
        coarser = self.origin.coarsened() if self.tol else None

        def remembered(origin: Origin, *arguments: Any) -> Attempt[Answer]:
            is_probe = origin is coarser
            compute = partial(_attempt, verb, origin, is_probe)
            return memory.attempt(compute, is_probe, *arguments) if memory else compute(*arguments)

        def attempt(fitted: Equation, truncation: Truncation, rtol: float) -> Attempt[Answer]:
            found = remembered(self.origin, fitted, truncation, rtol)
            if frozen is None or coarser is None:
                return found
            probe = remembered(coarser, fitted, truncation, rtol)
            return replace(found, inherited=inherited_errors(frozen, found, probe))

        return attempt

    def _single(self, attempt: Attempter[Answer], fitted: Equation, rtol: float) -> Outcome[Answer]:
        """Run under the user's truncation, which also covers the dissipatons new since `rho0`."""
        n_max = self.truncation.n_max
        depth = self.truncation.depth
        if self._after and self._may_refit:  # so that any names are those that `rho0` brings
            new = set(fitted.dissipatons) - set(self._after.dissipatons)
            if isinstance(n_max, dict):
                n_max = n_max | {b.name: max(n_max.values()) for b in new if not b.is_fermionic}
            if isinstance(depth, dict) and all(isinstance(key, str) for key in depth):
                depth = depth | {b.name: max(depth.values()) for b in new}
        truncation = replace(self.truncation, n_max=n_max, depth=named_depths(fitted, depth))
        if truncation.method == "mps" and self.options.rtol is None:
            from dqme.backends.mps import default_rtol

            rtol = default_rtol(fitted, truncation, rtol)
        outcome = Outcome(attempt(fitted, truncation, rtol), fitted, truncation, rtol)
        if outcome.attempt.warning:
            warn(outcome.attempt.warning)
        return outcome


def _attempt(
    verb: Callable[[Run], Attempt[Answer]],
    origin: Origin,
    is_probe: bool,
    fitted: Equation,
    truncation: Truncation,
    rtol: float,
) -> Attempt[Answer]:
    """Make the initial state and let the `verb` run, for one fit and one truncation."""
    with current_ranks().guard():  # all ranks must fail together, since a search may go on
        start = origin.start(fitted, truncation, rtol)
        found = verb(Run(fitted, truncation, rtol, start, is_probe))
    if start.has_diverged:
        watched = {name: np.nan * values for name, values in found.watched.items()}
        return replace(found, watched=watched, is_complete=False, warning=start.warning)
    runs = 1 + len(origin.runs)  # each has had all of `rtol`
    noise = {name: runs * error for name, error in found.noise.items()}
    return replace(found, noise=noise, warning=gravest(start.warning, found.warning))


def _default_tol(equation: Equation, given: Truncation) -> float | None:
    """Return the `tol` of a call that gives none, if its limits leave the hierarchy endless."""
    if given.method == "mps":
        from dqme.backends.mps import is_small

        return None if given.bond_dim or is_small(equation, given.n_max) else DEFAULT_TOL
    is_endless = equation.can_refit or any(not b.is_fermionic for b in equation.dissipatons)
    return DEFAULT_TOL if is_endless and not given.limits else None


def _has_names(truncation: Truncation) -> bool:
    """Return whether a limit refers to the dissipatons that the baths have before a fit."""
    by_key = [limit for limit in truncation.limits.values() if isinstance(limit, Mapping)]
    return not all(isinstance(key, Bath) for limit in by_key for key in limit)


def run_over(start: float, *delays: Array) -> FitRequirements:
    """Return the requirements of a run from `start`, through each grid of `delays` in turn."""
    first = min(grid[grid > 0].min(initial=np.inf) for grid in delays)
    *earlier, last = delays
    # The last delays are counted from when the earlier ones are all shortest, and all longest.
    offsets = [sum(grid[end] for grid in earlier) for end in (0, -1)]
    outputs = np.unique(start + np.add.outer(offsets, last))
    return FitRequirements(
        duration=sum(grid[-1] for grid in delays),
        resolution=float(first),
        start=start,
        outputs=tuple(outputs.tolist()),
    )


def _depth(superoperator: Superoperator) -> int:
    """Return the depth that it takes to read `superoperator`."""
    quanta = (
        sum(f.p + f.q for f in left + right if f.mode.is_dissipaton)
        for left, right in seen_by_vacuum(superoperator).terms
    )
    return max(quanta, default=0)
