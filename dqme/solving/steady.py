"""Steady states."""

from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqme._support.checks import real_number, warn
from dqme._support.memory import require_memory
from dqme._support.ranks import Communicator, collective, current_ranks
from dqme.algebra import Equation, ObservableLike, Observables, StateLike
from dqme.algebra.equation import FitRequirements
from dqme.backends.common import inputs
from dqme.backends.common.backend import State
from dqme.backends.common.leaks import warn_if_cut_off
from dqme.backends.common.observables import named, resolve_observables
from dqme.backends.common.physical import UnphysicalWarning, warn_if_unphysical
from dqme.backends.common.result import Result
from dqme.backends.sparse.solver import SparseBackend, fock_basis
from dqme.backends.sparse.steady import Stationary, stationary
from dqme.compile.fock import Depth, HierarchyState
from dqme.compile.local.factors import Cutoff
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Truncation, in_brief
from dqme.solving.attempts import Attempt
from dqme.solving.periodic import over_a_period, require_period
from dqme.solving.request import SolverRequest

_ACCURACY = 1e-7
FIRST_DEPTH = 2
"""The least depth that holds cotunnelling."""


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(HierarchyState):
    """The ρ̃ with 𝓛ρ̃ = 0, dissipatons included. It can be the `rho0` of a run.

    Attributes:
        expect: Each observable's value: a float if it is Hermitian, complex otherwise.
        errors: With `tol`, an estimate of the total error of each observable.
        average: Each observable's mean over a period. Without one it equals `expect`.
        settings: The truncation with which `steady_state` finds it again on `equation`.
        period: The period, if it is the periodic state of a driven equation at t = 0.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> steady = dqme.steady_state(dqme.embed(s.z) + dqme.dissipator(s.minus))
        >>> steady.state.diagonal().real.round(3) + 0
        array([0., 1.])
    """

    expect: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    average: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    period: float | None = None

    @property
    def state(self) -> NDArray[np.complex128]:
        """The density matrix of the system."""
        return self.auxiliary()

    def apply(self, superoperator: ObservableLike) -> HierarchyState:
        """Return Sρ̃, which is steady no longer. An operator O stands for `O * rho`."""
        entries = self.equation, self.basis, self.indices, self.values
        plain = HierarchyState(*entries, time=self.time, tol=self.tol, share=self.share)
        return plain.apply(superoperator)

    def __repr__(self) -> str:
        limits = in_brief({**self.truncation.limits, "period": self.period})
        heading = f"SteadyState({', '.join([f'{len(self.values):,} unknowns', *limits])})"
        errors = {name: f" ± {error:.2g}" for name, error in self.errors.items()}
        lines = (f"{name} = {v:.6g}{errors.get(name, '')}" for name, v in self.expect.items())
        return "\n  ".join([heading, *lines])


@collective
def steady_state(
    equation: Equation | Encoded,
    *,
    observables: Observables | None = None,
    n_max: Cutoff = None,
    depth: Depth = None,
    tol: float | None = None,
    time_limit: float | None = None,
    rho0: StateLike | State | None = None,
    period: float | None = None,
    comm: Communicator = None,
) -> SteadyState:
    """Solve 𝓛ρ̃ = 0 with tr_S ⟨0|ρ̃|0⟩ = 1, and check that there is no other solution.

    With a `period` T, solve ρ̃(T) = ρ̃(0) instead. `solve` from that state gives the other phases.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        observables: By name, operators or matrices on the system, or quantities of a bath.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, as in HEOM. A dict gives each
            bath its own depth, and keeps the nodes with Σ n_bath/depth_bath ≤ 1.
        tol: In place of a truncation: the error allowed to each observable (or, without any, to
            the reduced state), as a fraction of its value. It is 1e-3 if one of them is needed.
        time_limit: The most seconds to spend. A search for `tol` then gives its best result.
        rho0: Where a conserved number allows several steady states, any state with the wanted
            number. The search is kept to what it can reach.
        period: The period of the drives. `expect` then holds the values at whole periods, and
            `average` the means over one.
        comm: An mpi4py communicator, whose ranks share the hierarchy. Each must make the same
            call, and each gets the result.

    Returns:
        The state, with `.expect[name]` and the system's density matrix `.state`.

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
    operators = list(observables.values())
    request = SolverRequest(equation, rho0, operators, n_max, depth, tol, None, time_limit)
    period = None if period is None else real_number(period, "period", "positive")
    if period is not None and current_ranks().size > 1:
        raise ValueError(
            "a periodic state is found on one rank, so `period` must come without `comm`"
        )
    require_steady_state(request.equation, period)
    request.warn_of_faults(None if period is None else (0, period))

    solved: list[Equation] = []

    def attempt(fitted: Equation, truncation: Truncation, rtol: float) -> Attempt[Stationary]:
        # What is conserved is so at any depth, so one check for each fit will do.
        is_unique = any(fitted is other for other in solved)
        found = attempt_steady(fitted, truncation, observables, rho0, period, is_unique)
        solved.append(fitted)
        return found

    outcome = request.run(attempt, FitRequirements(inf), FIRST_DEPTH)
    state = outcome.attempt.result.state
    watched = outcome.attempt.watched
    warn_of(outcome.attempt.result)
    warn_if_cut_off(outcome.equation, state.auxiliary(), request.tol)
    return SteadyState(
        outcome.equation,
        state.basis,
        state.indices,
        state.values,
        expect={name: watched[name][0].item() for name in observables},
        errors={name: outcome.errors[name].max().item() for name in observables if outcome.errors},
        average={name: watched[name][-1].item() for name in observables},
        settings=outcome.truncation.limits,
        period=period,
        tol=request.tol,
        share=state.share,
    )


def require_steady_state(
    equation: Equation, period: float | None = None, cure: str = "give its `period`, or use `solve`"
) -> None:
    """Raise `ValueError` if `equation` can have no steady state, or none that fits the memory."""
    outline = equation.outline
    if period is None:
        inputs.require_static(outline, "a steady state", cure)
    else:
        require_period(outline.rhs, period, "`equation`")
    if not outline.preserves_trace():
        raise ValueError(f"there is no steady state, since {outline.faults()[0]}")
    job = f"a density matrix on {len(outline.system_modes)} modes"
    require_memory(48 * inputs.dimension(outline) ** 2, job, "use fewer modes")


def attempt_steady(
    equation: Equation,
    truncation: Truncation,
    observables: Observables | None = None,
    rho0: StateLike | State | None = None,
    period: float | None = None,
    is_unique: bool = False,
) -> Attempt[Stationary]:
    """Find the steady state for one fit and one truncation. With a period, watch the means too."""
    resolved = resolve_observables(equation, observables)
    numbers = [observable.superoperator for observable in resolved.values()]
    for name, number in zip(resolved, numbers, strict=True):
        if period is not None:
            require_period(number, period, f"the observable {name!r}")
        elif inputs.drives(number):
            raise ValueError(f"the observable {name!r} must not depend on the time; give `period`")
    if isinstance(rho0, State):
        inputs.require_same_modes(rho0.equation, equation)
    start = None if rho0 is None else SparseBackend().prepare(equation, rho0, truncation)
    basis = start.basis if start else fock_basis(equation, truncation)
    if period is None:
        found = stationary(equation, basis, numbers, start, current_ranks(), is_unique)
    else:
        found = over_a_period(equation, basis, numbers, start, period)
    values = (np.atleast_1d(value) for value in found.values)
    watched = {name: o.cast(v) for (name, o), v in zip(resolved.items(), values, strict=True)}
    return Attempt(
        found,
        watched or {"state": found.state.auxiliary()},
        dict(zip(resolved, found.noise, strict=True)) or {"state": found.round_off},
        basis.is_complete,
        found.unknowns,
    )


def warn_of(found: Stationary) -> None:
    """Warn if a steady state repels, has lost digits or is not physical."""
    if found.repels:
        message = "the equation has growing solutions, so no run settles in its steady state"
        warn(f"{message}: check the signs of the rates", UnphysicalWarning)
    if found.round_off > _ACCURACY:
        warn(
            f"round-off leaves the steady state accurate to only about {found.round_off:.0e}: the "
            "relaxation is very slow beside the system's energies, or the coupling very strong"
        )
    warn_if_unphysical(Result(np.array([inf]), {}, found.state.auxiliary()[None]))
