"""The steady state as an MPS, from sweeps that solve 𝓛ρ̃ = 0."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.backends.common.backend import NOT_UNIQUE, Backend, State, Stationary, SteadyProblem
from dqme.backends.common.inputs import dimension
from dqme.backends.common.stationary import long_run
from dqme.backends.mps.evolution import MPSEvolution
from dqme.backends.mps.initial import moved
from dqme.backends.mps.state import TrainState
from dqme.backends.mps.tdvp.linear import LinearSweeper, LinearSystem
from dqme.backends.mps.tdvp.stepping import blas_threads_for
from dqme.backends.mps.tdvp.sweeps import DivergenceError
from dqme.compile.local.products import driven_products

# The damping of a sweep, in units of the typical rate:
_FIRST_DAMPINGS = (1, 0.1, 0.1, 0.01)  # while the bonds grow
_TAIL_DAMPING = 30  # times the weight that is cut off, which blurs slower rates than that
_STILL_SWEEPS = 4  # whose values must agree
_PATIENCE = 6  # sweeps without progress: a bond dimension at its limit keeps the values wavering
_MOST_SWEEPS = 60
_SPREAD_SAFETY = 3  # by which the error of slowly converging values may exceed their spread
_TAIL_SHARE = 0.1  # of the weight that is cut off: the values need agree no better
_FAINT = 0.01  # of its range: a smaller value is found to the accuracy of one of this size
_APART = 10  # times their errors: two states that differ by more are distinct
_MET = 0.01  # of their first distance: two states that have come closer are the same


class Settled(NamedTuple):
    """The `values` at the end of some sweeps, and their estimated `errors`."""

    values: Array
    errors: Array


class Relaxation(MPSEvolution):
    """An MPS on its way to the solution of a linear system, from the guess `state`.

    Attributes:
        sweeper: The present MPS. It may be replaced by an earlier one, or one for another shift.
    """

    def __init__(
        self,
        equation: Equation,
        state: TrainState,
        numbers: Sequence[Superoperator],
        matrices: Sequence[Superoperator],
        system: LinearSystem,
        rtol: float,
    ) -> None:
        super().__init__(equation, moved(state, equation, is_stationary=True), numbers, matrices)
        self._rtol = rtol
        self._amplitudes = self._stepper.amplitudes(0.0, 0.0)
        sweeper = self._new_sweeper(LinearSweeper, rtol, is_complex=system.source is not None)
        self.sweeper = sweeper.solving(system).stepped(0, self._amplitudes)
        self.first_values = self._readout(self._state)

    @property
    def tail(self) -> float:
        """The largest relative weight that the bond dimension cuts off."""
        return self._tail

    def sweep(self, least_damping: float = 0.0) -> Array:
        """Sweep there and back, and return the values.

        Raises:
            RuntimeError: If the numbers overflow.
        """
        damping = max(least_damping, _TAIL_DAMPING * self.sweeper.tail) * self.sweeper.system.rate
        time = 2 / damping if damping else np.inf  # half of it goes to each direction
        try:
            with blas_threads_for(self.sweeper):
                return self._adopt(self.sweeper.stepped(time, self._amplitudes))
        except (DivergenceError, np.linalg.LinAlgError):
            raise RuntimeError("the sweeps of the MPS diverge: raise `bond_dim`") from None

    def _adopt(self, sweeper: LinearSweeper) -> Array:
        """Make `sweeper` the present one, forget the faults of others, and return its values."""
        self.sweeper = sweeper
        self._tail = 0.0
        self._fault = ""
        if sweeper.system.source is not None:  # the solution has a size of its own
            self._norm = float(np.linalg.norm(sweeper.cores[0]))
        self._record(sweeper, None)
        return self._values()

    def settle(self, num_still: int, least_sizes: Array | float) -> Settled:
        """Sweep until `num_still` sweeps in a row agree to `rtol`, or keep those that agree best.

        A value that is below its entry in `least_sizes` is judged as if it had that size.
        """
        rows = [self.sweep() for _ in range(num_still - 1)]
        least_misfit = np.inf
        best_count = 0
        for count in range(_MOST_SWEEPS):
            rows = [*rows, self.sweep()][-num_still:]
            errors = _SPREAD_SAFETY * abs(np.array(rows) - rows[-1]).max(axis=0)
            sizes = np.maximum(abs(rows[-1]), least_sizes)
            misfit = (errors[sizes > 0] / sizes[sizes > 0]).max(initial=0)
            if misfit < least_misfit:
                least_misfit = misfit
                best_count = count
                best = self.sweeper
                best_errors = errors + self._rtol * sizes
            is_still = misfit <= max(self._rtol, _TAIL_SHARE * self.sweeper.tail)
            if is_still or count - best_count >= _PATIENCE:
                break
        return Settled(self._adopt(best), best_errors)


def typical_rate(equation: Equation) -> float:
    """Return the median size of the terms of 𝓛, which its fastest dissipatons hardly move."""
    sizes = [abs(complex(product.coefficient)) for _, product in driven_products(equation.rhs)]
    return float(np.median(sizes or [1]))


def steady_mps(backend: Backend, problem: SteadyProblem) -> Stationary:
    """Return the solution of a `problem` without drives.

    Sweeps from two different states must meet. If they do not, something is conserved, which
    the sweeps do not respect. Then only a run in time can follow `problem.start`.
    """
    equation = problem.equation
    has_matrix = dimension(equation) <= backend.largest_matrix
    probes = [*problem.observables, *([] if has_matrix else long_run.single_mode_probes(equation))]
    matrices = [equation.resolve(1)] if has_matrix else []
    system = LinearSystem(typical_rate(equation), keeps_trace=True)

    def relaxed(start: State) -> tuple[Relaxation, Settled]:
        assert isinstance(start, TrainState)
        run = Relaxation(equation, start, probes, matrices, system, problem.rtol)
        for damping in _FIRST_DAMPINGS:
            run.sweep(damping)
        least_sizes = run.sensitivities.copy()
        least_sizes[: len(problem.observables)] *= _FAINT
        return run, run.settle(_STILL_SWEEPS, least_sizes)

    run, (values, errors) = relaxed(long_run.mixed_state(backend, problem))
    is_unique = problem.is_unique
    if not is_unique:
        witness, other = relaxed(long_run.generic_state(backend, problem))
        ranges = np.where(run.sensitivities > 0, run.sensitivities, 1)
        distances = abs(other.values - values)
        doubt = ((errors + other.errors) / ranges).max() + max(run.tail, witness.tail)
        distance = (distances / ranges).max()
        is_unique = distance <= _MET * (abs(witness.first_values - run.first_values) / ranges).max()
        if not is_unique and problem.start is not None:
            return long_run.end_of_a_long_run(backend, problem)
        if distance > _APART * doubt and not is_unique:
            raise ValueError(NOT_UNIQUE)
        errors = np.maximum(errors, distances)

    count = len(problem.observables)
    elements = values[len(probes) :]
    return Stationary(
        state=replace(run.state(), time=None),
        values=values[:count],
        noise=errors[:count],
        round_off=0.0,
        repels=False,
        unknowns=run.unknowns,
        reduced=elements.reshape(dimension(equation), -1) if has_matrix else None,
        reduced_noise=float(errors[len(probes) :].max(initial=0)),
        is_complete=False,
        is_unique=bool(is_unique),
        warning=run.warning,
        reached=run.reached,
    )
