"""The reduced dynamics of an equation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import real_number, time_grid, warn
from dqme._support.files import PathLike, writable_path
from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.backends.common import inputs
from dqme.backends.common.convergence import Attempt, converge
from dqme.backends.common.leaks import warn_if_cut_off
from dqme.backends.common.observables import Observable, resolve_observables
from dqme.backends.common.physical import warn_if_unphysical
from dqme.backends.common.result import Result
from dqme.backends.sparse.operator.generator import Generator
from dqme.backends.sparse.propagation import propagate
from dqme.compile.fock import FockBasis, HierarchyState, readout
from dqme.compile.local.factors import Cutoff, named_cutoffs
from dqme.compile.local.space import SystemSpace
from dqme.compile.qubits.encoding import Encoded


def solve(
    equation: Equation | Encoded,
    rho0: Any,
    times: ArrayLike,
    *,
    observables: Mapping[str, Any] | None = None,
    n_max: Cutoff = None,
    depth: int | None = None,
    tol: float | None = None,
    rtol: float = 1e-8,
    start: float = 0.0,
    auxiliaries: Mapping[str, Any] | None = None,
    keep_final_state: bool = False,
    checkpoint: PathLike | None = None,
) -> Result:
    """Integrate dρ̃/dt = 𝓛(t)ρ̃, and return ⟨O⟩(t) = tr_S ⟨0|Oρ̃(t)|0⟩ and the reduced states.

    Bosonic dissipatons need `n_max`, `depth` or both, or else `tol`. Fermionic ones are kept in
    full unless `depth` or `tol` is given.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        rho0: The state at `start`: an operator expression, a ket or a density matrix, with the
            dissipatons in the vacuum, or a `HierarchyState`, whose truncation is the default.
        times: The times of the output, ascending. They need not begin at `start`.
        observables: By name, operators or matrices on the system, or quantities of a bath.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, as in HEOM.
        tol: In place of a truncation: raise the depth until each observable (or, without any,
            the reduced state) has settled to this fraction of its largest value.
        rtol: The error allowed to the time integration over the whole run, relative to `rho0`.
        start: The time at which the state is `rho0`.
        auxiliaries: By name, superoperators S such as `b1 * b2 * rho`, for the matrices
            ⟨0|Sρ̃(t)|0⟩ in `Result.auxiliaries`.
        keep_final_state: Whether to keep the whole of ρ̃ at the last time in `Result.final_state`.
        checkpoint: A file in which to save the run as it goes. If the file exists, the run goes
            on from it.

    Returns:
        The result. With `tol`, its `errors` estimate what the truncation at its `depth` costs.

    Raises:
        ValueError: If an input is not valid, or the problem is too large for the memory.

    Warns:
        UserWarning: If the equation breaks the trace or Hermiticity, the result leaves the
            physical range, or `tol` cannot be met.
    """
    equation, n_max = inputs.unpack(equation, n_max)
    start = real_number(start, "start")
    if not isinstance(auxiliaries, Mapping | None):
        raise TypeError(f"`auxiliaries` must be a dict by name, but is {auxiliaries!r}")
    problem = _Problem(
        equation,
        inputs.initial_state(equation, rho0),
        time_grid(times, start),
        resolve_observables(equation, observables),
        {str(name): equation.resolve(value) for name, value in (auxiliaries or {}).items()},
        start,
        inputs.tolerance(rtol, "rtol"),
        keep_final_state,
        None if checkpoint is None else writable_path(checkpoint),
    )
    if tol is not None:
        tol = inputs.tolerance(tol, "tol")
        if n_max is not None or depth is not None or checkpoint is not None:
            raise ValueError(
                "`tol` chooses the truncation over several runs, so it must come without `n_max`, "
                "`depth`, `checkpoint` or an encoding that has a cutoff"
            )
    elif isinstance(rho0, HierarchyState) and n_max is None and depth is None:
        n_max, depth = rho0.basis.n_max, rho0.basis.depth
    for fault in equation.faults(span=(start, problem.times[-1])):
        warn(fault)

    if tol is None:
        result = problem.run(n_max, depth, problem.rtol).result
    else:
        rtol = min(problem.rtol, max(tol / 1000, 1e-14))
        result = converge(lambda depth: problem.run(None, depth, rtol), problem.least_depth(), tol)
    if problem.is_density_matrix() or not np.isfinite(np.asarray(result.states)).all():
        if equation.dissipatons:
            warn_if_unphysical(result)
        else:
            warn_if_unphysical(result, cure="check the signs of the rates")
        warn_if_cut_off(equation, np.asarray(result.states))
    return result


@dataclass(frozen=True)
class _Problem:
    """The checked arguments of `solve`, apart from the truncation."""

    equation: Equation
    rho0: HierarchyState | Array
    times: Array
    observables: dict[str, Observable]
    auxiliaries: dict[str, Superoperator]
    start: float
    rtol: float
    keep_final_state: bool
    checkpoint: PathLike | None

    def is_density_matrix(self) -> bool:
        """Return whether the run starts from a physical state, and not from one like c†ρ̃."""
        if not isinstance(self.rho0, HierarchyState):
            return True
        reduced = self.rho0.auxiliary()
        return bool(abs(reduced.trace() - 1) + abs(reduced - reduced.conj().T).max() < 1e-6)

    def least_depth(self) -> int:
        """Return the depth that it takes to hold all that is asked for."""
        wanted = [*(o.superoperator for o in self.observables.values()), *self.auxiliaries.values()]
        words = (left + right for superoperator in wanted for left, right in superoperator.terms)
        return max([1, *(sum(f.p + f.q for f in word if f.mode.is_dissipaton) for word in words)])

    def run(self, n_max: Cutoff, depth: int | None, rtol: float) -> Attempt:
        """Solve the problem under one truncation."""
        equation, space = self.equation, SystemSpace(self.equation.system_modes)
        basis = FockBasis(equation.dissipatons, n_max, depth)
        if isinstance(self.rho0, HierarchyState):
            seed = self.rho0.on(basis)
        else:
            seed = HierarchyState.from_matrix(equation, basis, self.rho0)
        numbers = [
            readout.expectation(o.superoperator, space, basis) for o in self.observables.values()
        ]
        operators = [equation.resolve(1), *self.auxiliaries.values()]
        matrices = [readout.auxiliary(operator, space, basis) for operator in operators]

        generator = Generator(equation, basis, [seed])
        weights = generator.weights([*numbers, *matrices])
        options: dict[str, Any] = {"start": self.start, "rtol": rtol, "checkpoint": self.checkpoint}
        values, last = propagate(generator, generator.vector(seed), self.times, weights, **options)

        shape = (len(self.times), len(matrices), space.dimension, space.dimension)
        states, *others = values[:, len(numbers) :].reshape(shape).swapaxes(0, 1)
        cast = Observable.cast if self.is_density_matrix() else lambda _, column: column.copy()
        result = Result(
            self.times,
            {name: cast(o, values[:, i]) for i, (name, o) in enumerate(self.observables.items())},
            states,
            method="sparse",
            n_max=named_cutoffs(n_max),
            depth=basis.depth,
            auxiliaries=dict(zip(self.auxiliaries, others, strict=True)),
            final_state=generator.state(last) if self.keep_final_state else None,
        )
        sizes = np.sqrt(np.bincount(weights.row, abs(weights.data) ** 2, len(numbers)))
        noise = dict(zip(self.observables, rtol * sizes, strict=False))
        return Attempt(result, basis.is_complete, noise)
