"""Steady states."""

from dataclasses import dataclass, field
from math import inf, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqme._support.checks import warn
from dqme._support.memory import require_memory
from dqme.algebra import Equation, ObservableLike, Observables, StateLike
from dqme.backends.common import inputs
from dqme.backends.common.backend import State
from dqme.backends.common.leaks import warn_if_cut_off
from dqme.backends.common.observables import resolve_observables
from dqme.backends.common.physical import UnphysicalWarning, warn_if_unphysical
from dqme.backends.common.result import Result
from dqme.backends.sparse.solver import SparseBackend, fock_basis
from dqme.backends.sparse.steady import Stationary, stationary
from dqme.compile.fock import Depth, HierarchyState
from dqme.compile.local.factors import Cutoff
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Truncation
from dqme.solving.attempts import Attempt
from dqme.solving.request import Request, depth_of

_ACCURACY = 1e-7
FIRST_DEPTH = 2
"""The least depth that holds cotunnelling."""


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(HierarchyState):
    """The ρ̃ with 𝓛ρ̃ = 0, dissipatons included. It can be the `rho0` of a run.

    Attributes:
        expect: Each observable's value: a float if it is Hermitian, complex otherwise.
        errors: With `tol`, an estimate of the total error of each observable.
        settings: The keyword arguments with which `steady_state` finds it again on `equation`.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> steady = dqme.steady_state(dqme.embed(s.z) + dqme.dissipator(s.minus))
        >>> steady.state.diagonal().real.round(3) + 0
        array([0., 1.])
    """

    expect: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def state(self) -> NDArray[np.complex128]:
        """The density matrix of the system."""
        return self.auxiliary()

    def apply(self, superoperator: ObservableLike) -> HierarchyState:
        """Return Sρ̃, which is steady no longer. An operator O stands for `O * rho`."""
        plain = HierarchyState(self.equation, self.basis, self.indices, self.values, time=self.time)
        return plain.apply(superoperator)

    def __repr__(self) -> str:
        limits = [f"{name}={value}" for name, value in self.truncation.limits.items()]
        heading = f"SteadyState({', '.join([f'{len(self.values):,} unknowns', *limits])})"
        errors = {name: f" ± {error:.2g}" for name, error in self.errors.items()}
        lines = (f"{name} = {v:.6g}{errors.get(name, '')}" for name, v in self.expect.items())
        return "\n  ".join([heading, *lines])


def steady_state(
    equation: Equation | Encoded,
    *,
    observables: Observables | None = None,
    n_max: Cutoff = None,
    depth: Depth = None,
    tol: float | None = None,
    time_limit: float | None = None,
    rho0: StateLike | State | None = None,
) -> SteadyState:
    """Solve 𝓛ρ̃ = 0 with tr_S ⟨0|ρ̃|0⟩ = 1, and check that there is no other solution.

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

    Returns:
        The state, with `.expect[name]` and the system's density matrix `.state`.

    Raises:
        ValueError: If the steady state is not unique, the equation depends on the time or does
            not preserve the trace, or the problem is too large for the memory.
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
    request = Request.checked(
        equation, rho0, n_max=n_max, depth=depth, tol=tol, rtol=1e-8, time_limit=time_limit
    )
    require_steady_state(request.equation)
    request.warn_of_faults()

    def least_depth(fitted: Equation) -> int:
        resolved = resolve_observables(fitted, observables).values()
        return max(FIRST_DEPTH, depth_of(observable.superoperator for observable in resolved))

    def attempt(fitted: Equation, truncation: Truncation, rtol: float) -> Attempt[Stationary]:
        return attempt_steady(fitted, truncation, observables, rho0)

    outcome = request.run(attempt, inf, least_depth=least_depth)
    state, watched = outcome.attempt.result.state, outcome.attempt.watched
    warn_of(outcome.attempt.result)
    if request.tol is not None:
        warn_if_cut_off(outcome.equation, state.auxiliary(), request.tol)
    expect, errors = (
        {name: table[name].item() for name in observables or () if name in table}
        for table in (watched, outcome.errors)
    )
    entries = state.basis, state.indices, state.values
    return SteadyState(outcome.equation, *entries, expect, errors, outcome.truncation.limits)


def require_steady_state(equation: Equation) -> None:
    """Raise `ValueError` if `equation` can have no steady state, or none that fits the memory."""
    inputs.require_static(equation, "a steady state")
    if not equation.preserves_trace():
        raise ValueError(f"there is no steady state, since {equation.faults()[0]}")
    modes = equation.system_modes
    job = f"a density matrix on {len(modes)} modes"
    require_memory(48 * prod(mode.size for mode in modes) ** 2, job, "use fewer modes")


def attempt_steady(
    equation: Equation,
    truncation: Truncation,
    observables: Observables | None = None,
    rho0: StateLike | State | None = None,
) -> Attempt[Stationary]:
    """Find the steady state for one fit and one truncation."""
    resolved = resolve_observables(equation, observables)
    start = None if rho0 is None else SparseBackend().prepare(equation, rho0, truncation)
    basis = start.basis if start else fock_basis(equation, truncation)
    found = stationary(equation, basis, [o.superoperator for o in resolved.values()], start)
    watched = {name: o.cast(found.values[[i]]) for i, (name, o) in enumerate(resolved.items())}
    return Attempt(
        found,
        watched or {"state": found.state.auxiliary()},
        dict(zip(resolved, found.noise, strict=True)) or {"state": found.round_off},
        basis.is_complete,
        len(found.state.values),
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
