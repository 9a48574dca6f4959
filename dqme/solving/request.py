"""The options that all verbs share, and the choice between one run and a search."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dqme._support.checks import real_number, warn, whole_number
from dqme._support.jit import Array
from dqme._support.progress import deadline
from dqme._support.ranks import current_ranks
from dqme.algebra import BathOperator, Equation, ObservableLike, StateLike, Superoperator
from dqme.algebra.equation import FitRequirements
from dqme.algebra.expressions import Expression
from dqme.backends.common import inputs
from dqme.backends.common.backend import Backend, State, registered
from dqme.backends.common.observables import seen_by_vacuum
from dqme.backends.sparse import SparseBackend
from dqme.compile.fock import Depth, named_depths
from dqme.compile.local.factors import Cutoff, named_cutoffs
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Method, Truncation
from dqme.models.baths import Bath
from dqme.solving.attempts import Answer, Attempt, Attempter, Outcome, Task
from dqme.solving.tolerance import converge

DEFAULT_TOL = 1e-3
DEFAULT_RTOL = 1e-8


class SolverRequest:
    """A user's equation and options, checked, and filled in from `rho0` or the defaults.

    The `operators` are all that the verb will apply or read. Unless the verb `may_search`, a saved
    state brings its truncation in place of its `tol`.

    Attributes:
        equation: The equation, whose baths are not fitted yet.
        after: The equation of `rho0`, if that is a saved state.
        counts_energy: Whether a heat or energy current is among the operators.
        tol: The tolerance of a search, or `None` for one run.
    """

    def __init__(
        self,
        equation: Equation | Encoded,
        rho0: StateLike | State | None,
        operators: Sequence[ObservableLike],
        n_max: Cutoff,
        depth: Depth,
        tol: float | None,
        rtol: float | None,
        time_limit: float | None,
        method: Method | None = "sparse",
        rank: int | None = None,
        may_search: bool = True,
    ) -> None:
        self.equation, n_max = inputs.unpack(equation, n_max)
        saved = rho0 if isinstance(rho0, State) else None
        rank = None if rank is None else whole_number(rank, "rank", 1)
        if saved and method is None and rank is None:
            method = saved.truncation.method
        self._methods = _methods(method, depth, rank)
        truncation = Truncation(named_cutoffs(n_max), depth, rank, self._methods[0])
        self._operators = operators
        self._refit = not _names_dissipatons(truncation, operators)
        self.counts_energy = any(isinstance(o, BathOperator) and o.has_rates for o in operators)
        is_shared = current_ranks().size > 1  # a share of a state fits only its own truncation
        if tol is not None:
            tol = inputs.tolerance(tol, "tol")
            if truncation.limits and truncation.method != "mps":
                raise ValueError(
                    "`tol` chooses the truncation, so it must come without `n_max` or `depth`, and "
                    "without an encoding that has a cutoff"
                )
        elif saved and saved.tol and may_search and not truncation.limits and not is_shared:
            tol = saved.tol  # its truncation was chosen for another job
        else:
            truncation, tol = _by_default(self.equation, truncation, saved)
        if time_limit is not None:
            time_limit = real_number(time_limit, "time_limit", "positive")
        self._truncation = truncation
        self.tol = tol
        self._time_limit = time_limit
        self._rtol = None if rtol is None else inputs.tolerance(rtol, "rtol")
        self.after = saved.equation if saved else None

    def require_states(self) -> None:
        """Rule out a fall-back on a backend that gives no reduced state."""
        (first, *others) = self._methods
        size = inputs.dimension(self.equation)
        able = (m for m in others if size <= backend_for(Truncation(method=m)).largest_matrix)
        self._methods = (first, *able)

    def warn_of_faults(self, span: tuple[float, float] | None = None) -> None:
        """Warn if the equation breaks the trace or Hermiticity."""
        for fault in self.equation.outline.faults(span=span):
            warn(fault)

    def run(
        self, attempt: Attempter[Answer], requirements: FitRequirements, least_depth: int = 1
    ) -> Outcome[Answer]:
        """Return the one attempt that was asked for, or the first that meets `tol`."""

        def guarded(fitted: Equation, truncation: Truncation, rtol: float) -> Attempt[Answer]:
            with current_ranks().guard():  # all ranks must fail together, since a search may go on
                return attempt(fitted, truncation, rtol)

        def first_depth(fitted: Equation) -> int:
            return max([least_depth, *(_depth(fitted.resolve(o)) for o in self._operators)])

        requirements = replace(
            requirements, after=self.after, refit=self._refit, counts_energy=self.counts_energy
        )
        rtol = self._rtol or DEFAULT_RTOL
        with deadline(self._time_limit):
            if self.tol is None:
                outcome = self._single(guarded, self.equation.fitted_for(requirements, None), rtol)
            else:
                fit = partial(self.equation.fitted_for, requirements)
                task = Task(requirements, fit, first_depth, self._methods, self._truncation, rtol)
                outcome = converge(self.equation, guarded, task, self.tol)
        if self.after:
            inputs.warn_if_other_baths(self.after, outcome.equation)
        return outcome

    def _single(self, attempt: Attempter[Answer], fitted: Equation, rtol: float) -> Outcome[Answer]:
        """Run under the user's truncation, which also covers the dissipatons new since `rho0`."""
        n_max = self._truncation.n_max
        depth = self._truncation.depth
        if self.after and self._refit:  # so that any names are those that `rho0` brings
            new = set(fitted.dissipatons) - set(self.after.dissipatons)
            if isinstance(n_max, dict):
                n_max = n_max | {b.name: max(n_max.values()) for b in new if not b.is_fermionic}
            if isinstance(depth, dict) and all(isinstance(key, str) for key in depth):
                depth = depth | {b.name: max(depth.values()) for b in new}
        truncation = replace(self._truncation, n_max=n_max, depth=named_depths(fitted, depth))
        if truncation.method == "mps" and self._rtol is None:
            from dqme.backends.mps import default_rtol

            rtol = default_rtol(fitted, truncation, rtol)
        outcome = Outcome(attempt(fitted, truncation, rtol), fitted, truncation, rtol)
        if outcome.attempt.warning:
            warn(outcome.attempt.warning)
        return outcome


def _by_default(
    equation: Equation, given: Truncation, saved: State | None
) -> tuple[Truncation, float | None]:
    """Return the truncation of a call without `tol`, and the default `tol` if it needs one."""
    is_open = given.n_max is None and given.depth is None
    if saved and is_open:
        own = saved.truncation
        if (given.method == "mps") == (own.method == "mps"):
            return replace(own, method=given.method, bond_dim=given.bond_dim or own.bond_dim), None
        given = replace(given, n_max=own.n_max)
    if given.method == "mps":
        from dqme.backends.mps import is_small

        return given, None if given.bond_dim or is_small(equation, given.n_max) else DEFAULT_TOL
    is_endless = equation.can_refit or any(not b.is_fermionic for b in equation.dissipatons)
    return given, DEFAULT_TOL if is_endless and not given.limits else None


def _methods(method: Method | None, depth: Depth, rank: int | None) -> tuple[Method, ...]:
    """Return the backends that can take these arguments, in the order in which to try them."""
    known = ("sparse", "mps", *registered)
    if method not in (None, *known):
        raise ValueError(
            f"`method` must be {', '.join(map(repr, known))} or None, but is {method!r}"
        )
    is_shared = current_ranks().size > 1
    if method != "mps" and rank is None:
        return (method,) if method else ("sparse",) if is_shared else ("sparse", "mps")
    if method not in (None, "mps"):
        raise ValueError("`rank` limits a tensor train, so it must come with `method='mps'`")
    if is_shared:
        raise ValueError("a tensor train runs on one rank, so it must come without `comm`")
    if depth is not None:
        raise ValueError("a tensor train has no `depth`: limit each dissipaton with `n_max`")
    return ("mps",)


def _names_dissipatons(truncation: Truncation, operators: Iterable[object]) -> bool:
    """Return whether an argument refers to the dissipatons that the baths have before a fit."""
    keys = [
        key for limit in truncation.limits.values() if isinstance(limit, Mapping) for key in limit
    ]
    modes = (mode for value in operators if isinstance(value, Expression) for mode in value.modes)
    return not all(isinstance(key, Bath) for key in keys) or any(m.is_dissipaton for m in modes)


def backend_for(truncation: Truncation) -> Backend:
    """Return the backend that stores the state as `truncation` says."""
    if truncation.method == "mps":
        from dqme.backends.mps import MPSBackend

        return MPSBackend()
    return registered.get(truncation.method) or SparseBackend()


def run_over(start: float, *delays: Array) -> FitRequirements:
    """Return the requirements of a run from `start`, through each grid of `delays` in turn."""
    first = min(grid[grid > 0].min(initial=np.inf) for grid in delays)
    return FitRequirements(sum(grid[-1] for grid in delays), resolution=float(first), start=start)


def _depth(superoperator: Superoperator) -> int:
    """Return the depth that it takes to read `superoperator`."""
    quanta = (
        sum(f.p + f.q for f in left + right if f.mode.is_dissipaton)
        for left, right in seen_by_vacuum(superoperator).terms
    )
    return max(quanta, default=0)
