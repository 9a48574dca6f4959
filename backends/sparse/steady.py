"""Steady states."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqme._support.checks import warn
from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.algebra import Equation
from dqme.algebra.coefficients import split_time
from dqme.backends.common import inputs
from dqme.backends.common.convergence import Attempt, converge
from dqme.backends.common.observables import Observable, resolve_observables
from dqme.backends.common.physical import UnphysicalWarning, warn_if_unphysical
from dqme.backends.common.result import Result
from dqme.backends.sparse.stationary.resolvent import Resolvent
from dqme.compile.fock import FockBasis, HierarchyState
from dqme.compile.local.factors import Cutoff
from dqme.compile.local.space import SystemSpace
from dqme.compile.qubits.encoding import Encoded

_VANISHED = 1e-7  # a random start holds less of a second steady state once in 1e14 tries
_ACCURACY = 1e-7
_NOISE = 1e-13
_FIRST_DEPTH = 2  # the least that holds cotunnelling


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(HierarchyState):
    """The ρ̃ with 𝓛ρ̃ = 0, dissipatons included. It can be the `rho0` of a run.

    Attributes:
        expect: Each observable's value: a float if it is Hermitian, complex otherwise.
        errors: With `tol`, an estimate of what the truncation costs each observable.
    """

    expect: dict[str, Any] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)

    @property
    def state(self) -> NDArray[np.complex128]:
        """The density matrix of the system."""
        return self.auxiliary()

    def apply(self, superoperator: Any) -> HierarchyState:
        """Return Sρ̃, which is steady no longer. An operator O stands for `O * rho`."""
        plain = HierarchyState(self.equation, self.basis, self.indices, self.values)
        return plain.apply(superoperator)

    def __repr__(self) -> str:
        cutoffs = [f"{k}={v}" for k in ("n_max", "depth") if (v := getattr(self.basis, k))]
        heading = f"SteadyState({', '.join([f'{len(self.values):,} unknowns', *cutoffs])})"
        errors = {name: f" ± {error:.2g}" for name, error in self.errors.items()}
        lines = (f"{name} = {v:.6g}{errors.get(name, '')}" for name, v in self.expect.items())
        return "\n  ".join([heading, *lines])


def steady_state(
    equation: Equation | Encoded,
    *,
    observables: Mapping[str, Any] | None = None,
    n_max: Cutoff = None,
    depth: int | None = None,
    tol: float | None = None,
    rho0: Any = None,
) -> SteadyState:
    """Solve 𝓛ρ̃ = 0 with tr_S ⟨0|ρ̃|0⟩ = 1, and check that there is no other solution.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        observables: By name, operators or matrices on the system, or quantities of a bath.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, as in HEOM.
        tol: In place of a truncation: raise the depth until each observable (or, without any,
            the reduced state) has settled to this fraction of its value.
        rho0: Where a conserved number allows several steady states, any state with the wanted
            number. The search is kept to what it can reach.

    Returns:
        The state, with `.expect[name]` and the system's density matrix `.state`.

    Raises:
        ValueError: If the steady state is not unique, the equation depends on the time or does
            not preserve the trace, or the problem is too large for the memory.
        RuntimeError: If the solver does not converge.

    Warns:
        UserWarning: If the state is not physical, growth outweighs decay, round-off costs more
            than 1e-7, or `tol` cannot be met.
    """
    equation, n_max = inputs.unpack(equation, n_max)
    require_static(equation, "a steady state")
    resolved = resolve_observables(equation, observables)
    faults = equation.faults()
    if not equation.preserves_trace():
        raise ValueError(f"there is no steady state, since {faults[0]}")
    space = SystemSpace(equation.system_modes)
    d = space.dimension
    require_memory(48 * d**2, f"a density matrix on {len(space.modes)} modes", "use fewer modes")
    start = None if rho0 is None else inputs.initial_state(equation, rho0)
    if tol is not None and (n_max is not None or depth is not None):
        raise ValueError("`tol` chooses the truncation, so it must come without `n_max` or `depth`")
    for fault in faults:
        warn(fault)

    if tol is None:
        result = _attempt(equation, resolved, start, n_max, depth).result
    else:
        attempt = partial(_attempt, equation, resolved, start, None)
        result = converge(attempt, _FIRST_DEPTH, inputs.tolerance(tol, "tol"))
    warn_if_unphysical(result)
    state = result.final_state
    expect, errors = (
        {name: values.item() for name, values in table.items()}
        for table in (result.expect, result.errors)
    )
    return SteadyState(equation, state.basis, state.indices, state.values, expect, errors)


def _attempt(
    equation: Equation,
    observables: dict[str, Observable],
    start: HierarchyState | Array | None,
    n_max: Cutoff,
    depth: int | None,
) -> Attempt:
    """Return the steady state under one truncation, as a result at infinite time."""
    space = SystemSpace(equation.system_modes)
    seed = truncated(equation, np.eye(space.dimension) if start is None else start, n_max, depth)
    resolvent = Resolvent(equation, seed)
    if not len(resolvent.populations):
        raise ValueError("`rho0` must be a density matrix, but has no populations")
    if resolvent.growth > _NOISE * resolvent.rate:
        message = "the equation has growing solutions, so no run settles in its steady state"
        warn(f"{message}: check the signs of the rates", UnphysicalWarning)
    weights = {name: resolvent.weights(o.superoperator) for name, o in observables.items()}
    _require_unique(resolvent)
    if start is None:
        # A coherence that the populations never feed can be steady too, as σx is under σx ρ σx.
        others = np.triu(np.equal.outer(space.parity, space.parity))
        others.flat[resolvent.indices[resolvent.vacuum]] = False
        if others.any():
            coherences = HierarchyState.from_matrix(equation, seed.basis, others)
            _require_unique(Resolvent(equation, coherences))
    vector, error = _refined(resolvent)
    if error > _ACCURACY:
        warn(
            f"round-off leaves the steady state accurate to only about {error:.0e}: the relaxation "
            "is very slow beside the system's energies, or the coupling very strong"
        )
    state = resolvent.state(vector)
    expect = {name: o.cast(weights[name][None] @ vector) for name, o in observables.items()}
    result = Result(
        np.array([np.inf]), expect, state.auxiliary()[None], depth=depth, final_state=state
    )
    noise = {name: (_NOISE + error) * float(np.linalg.norm(w)) for name, w in weights.items()}
    return Attempt(result, seed.basis.is_complete, noise)


def require_static(equation: Equation, wanted: str) -> None:
    """Raise `ValueError` if `equation` depends on the time."""
    for coefficient in equation.rhs.terms.values():
        for function in split_time(coefficient).keys() - {1}:
            raise ValueError(
                f"`equation` must not depend on the time to have {wanted}, but holds {function}; "
                "use `solve`"
            )


def truncated(
    equation: Equation, state: HierarchyState | Array, n_max: Cutoff, depth: int | None
) -> HierarchyState:
    """Return a checked initial state under the truncation, which by default is its own."""
    if isinstance(state, HierarchyState) and n_max is None and depth is None:
        return state
    basis = FockBasis(equation.dissipatons, n_max, depth)
    if isinstance(state, HierarchyState):
        return state.on(basis)
    return HierarchyState.from_matrix(equation, basis, state)


def _require_unique(resolvent: Resolvent) -> None:
    """Solve Az = 0 from a random start: z vanishes, unless it is a second steady state."""
    start, vacuum = np.zeros(len(resolvent.indices), dtype=complex), resolvent.vacuum
    start[vacuum] = np.random.default_rng(0).normal(size=2 * vacuum.stop).view(complex)

    def has_vanished(z: Array) -> bool:
        return bool(np.linalg.norm(z[vacuum]) < _VANISHED)

    if not has_vanished(resolvent.solve(0 * start, guess=start, suffices=has_vanished)):
        raise ValueError(
            "the steady state is not unique: something is conserved, as under pure dephasing or "
            "with a decoupled level, or it relaxes too slowly to tell from round-off. Choose a "
            "conserved number with `rho0`, or follow an initial state with `solve`"
        )


def _refined(resolvent: Resolvent) -> tuple[Array, float]:
    """Return the steady state, and how far one more correction moves its reduced state."""
    source = resolvent.source()
    vector = resolvent.solve(source)
    residual = source - resolvent.matrix @ vector
    correction = resolvent.solve(residual, atol=1e-4 * float(np.linalg.norm(residual)))
    return vector + correction, float(abs(correction[resolvent.vacuum]).max())
