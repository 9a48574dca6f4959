"""The options that all verbs share, and the choice between one run and a search."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from dqme._support.checks import real_number, warn, whole_number
from dqme._support.jit import Array
from dqme._support.progress import deadline
from dqme._support.ranks import current_ranks
from dqme.algebra import BathOperator, Equation, Observables, Superoperator
from dqme.algebra.expressions import Expression
from dqme.backends.common import inputs
from dqme.backends.common.backend import Backend, State, registered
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


@dataclass(frozen=True)
class SolverRequest:
    """An equation, and how exactly it is to be solved.

    Attributes:
        equation: The equation, whose baths are not fitted yet.
        after: The equation of `rho0`, if that is a saved state.
        refit: Whether the baths may be fitted anew.
        counts_energy: Whether a heat or energy current is among the operators.
        truncation: The limits that the user has set, or that `rho0` brings.
        methods: The backends to use, in the order in which to try them.
        tol: The tolerance of a search, or `None` for one run.
        rtol: The most error that is allowed to time steps and linear solvers, if it is given.
        time_limit: The most seconds to spend.
    """

    equation: Equation
    after: Equation | None
    refit: bool
    counts_energy: bool
    truncation: Truncation
    methods: tuple[Method, ...]
    tol: float | None
    rtol: float | None
    time_limit: float | None

    @classmethod
    def checked(
        cls,
        equation: Equation | Encoded,
        rho0: object,
        operators: Iterable[object],
        *,
        n_max: Cutoff,
        depth: Depth,
        tol: float | None,
        rtol: float | None,
        time_limit: float | None,
        method: Method | None = "sparse",
        rank: int | None = None,
        may_search: bool = True,
    ) -> "SolverRequest":
        """Check a user's arguments, and fill in what `rho0` or the defaults say.

        The `operators` are all that the verb will apply or read. Unless the verb `may_search`,
        a saved state brings its truncation in place of its `tol`.
        """
        equation, n_max = inputs.unpack(equation, n_max)
        saved = rho0 if isinstance(rho0, State) else None
        rank = None if rank is None else whole_number(rank, "rank", 1)
        if saved and method is None and rank is None:
            method = saved.truncation.method
        methods = _methods(method, depth, rank)
        truncation = Truncation(named_cutoffs(n_max), depth, rank, methods[0])
        operators = list(operators)
        refit = not _names_dissipatons(truncation, operators)
        energy = any(isinstance(value, BathOperator) and value.has_rates for value in operators)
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
            truncation, tol = _by_default(equation, truncation, saved)
        if time_limit is not None:
            time_limit = real_number(time_limit, "time_limit", "positive")
        after = saved.equation if saved else None
        rtol = None if rtol is None else inputs.tolerance(rtol, "rtol")
        return cls(equation, after, refit, energy, truncation, methods, tol, rtol, time_limit)

    def giving_states(self) -> "SolverRequest":
        """Return the request without a fall-back on a backend that gives no reduced state."""
        first, *others = self.methods
        size = prod(mode.size for mode in self.equation.system_modes)
        able = (m for m in others if size <= backend_for(Truncation(method=m)).largest_matrix)
        return replace(self, methods=(first, *able))

    def warn_of_faults(self, span: tuple[float, float] | None = None) -> None:
        """Warn if the equation breaks the trace or Hermiticity."""
        for fault in self.equation.outline.faults(span=span):
            warn(fault)

    def run(self, attempt: Attempter[Answer], task: Task) -> Outcome[Answer]:
        """Return the one attempt that was asked for, or the first that meets `tol`."""
        task = replace(task, after=self.after, refit=self.refit, methods=self.methods)
        task = replace(task, fixed=self.truncation, rtol=self.rtol or DEFAULT_RTOL)
        task = replace(task, counts_energy=self.counts_energy)
        attempt = partial(_guarded, attempt)
        with deadline(self.time_limit):
            if self.tol is None:
                equation = self.equation.fitted_for(task, None)
                truncation, rtol = self._truncation_of(equation), task.rtol
                if truncation.method == "mps" and self.rtol is None:
                    from dqme.backends.mps import default_rtol

                    rtol = default_rtol(equation, truncation, rtol)
                arguments = equation, truncation, rtol
                outcome = Outcome(attempt(*arguments), *arguments)
                if outcome.attempt.warning:
                    warn(outcome.attempt.warning)
            else:
                outcome = converge(self.equation, attempt, task, self.tol)
        if self.after:
            inputs.warn_if_other_baths(self.after, outcome.equation)
        return outcome

    def _truncation_of(self, fitted: Equation) -> Truncation:
        """Return the truncation by the names of the dissipatons, those new since `rho0` too."""
        n_max, depth = self.truncation.n_max, self.truncation.depth
        if self.after and self.refit:  # so that any names are those that `rho0` brings
            new = set(fitted.dissipatons) - set(self.after.dissipatons)
            if isinstance(n_max, dict):
                n_max = n_max | {b.name: max(n_max.values()) for b in new if not b.is_fermionic}
            if isinstance(depth, dict) and all(isinstance(key, str) for key in depth):
                depth = depth | {b.name: max(depth.values()) for b in new}
        return replace(self.truncation, n_max=n_max, depth=named_depths(fitted, depth))


def _by_default(
    equation: Equation, given: Truncation, saved: State | None
) -> tuple[Truncation, float | None]:
    """Return the truncation of a call without `tol`, and the default `tol` if it needs one."""
    is_open = given.n_max is None and given.depth is None
    if saved and is_open:
        own = saved.truncation
        if (given.method == "mps") == (own.method == "mps"):
            return replace(own, method=given.method, rank=given.rank or own.rank), None
        given = replace(given, n_max=own.n_max)
    if given.method == "mps":
        from dqme.backends.mps import is_small

        return given, None if given.rank or is_small(equation, given.n_max) else DEFAULT_TOL
    is_endless = equation.can_refit or any(not b.is_fermionic for b in equation.dissipatons)
    return given, DEFAULT_TOL if is_endless and not given.limits else None


def _guarded(
    attempt: Attempter[Answer], equation: Equation, truncation: Truncation, rtol: float
) -> Attempt[Answer]:
    """Make an attempt that fails on all ranks or on none, since a search may go on after it."""
    with current_ranks().guard():
        return attempt(equation, truncation, rtol)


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
        from dqme.backends.mps import TrainBackend

        return TrainBackend()
    return registered.get(truncation.method) or SparseBackend()


def named(operators: Observables | None, argument: str) -> Observables:
    """Return a user's dict of operators, which may be `None`."""
    if not isinstance(operators, Mapping | None):
        raise TypeError(
            f"`{argument}` must be a dict from names to operators, such as {{'z': s.z}}, "
            f"but is of type {type(operators).__name__}"
        )
    return operators or {}


def first_delay(delays: Array) -> float:
    """Return the least of `delays` that is positive, or infinity."""
    return float(delays[delays > 0].min(initial=np.inf))


def depth_of(superoperators: Iterable[Superoperator]) -> int:
    """Return the depth that it takes to read all of `superoperators`, and at least 1."""
    depths = [1]
    for left, right in (key for superoperator in superoperators for key in superoperator.terms):
        factors = [(f.q, f.p) for f in left if f.mode.is_dissipaton]
        factors += [(f.p, f.q) for f in right if f.mode.is_dissipaton]
        if not any(raised for _, raised in factors):  # or else the vacuum annihilates the term
            depths.append(sum(lowered for lowered, _ in factors))
    return max(depths)
