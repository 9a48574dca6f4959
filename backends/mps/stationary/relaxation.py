"""Sweeps towards the solution of a linear system: how much to damp them, and when to stop."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.backends.mps.evolution import MPSEvolution
from dqme.backends.mps.initial import moved
from dqme.backends.mps.state import TrainState
from dqme.backends.mps.tdvp.linear import LinearSweeper, LinearSystem
from dqme.backends.mps.tdvp.stepping import blas_threads_for
from dqme.backends.mps.tdvp.sweeps import DivergenceError
from dqme.compile.local.products import driven_products

USUAL_DAMPING = 0.1
"""In units of the typical rate. It keeps the spurious modes of the cores from growing."""

_TAIL_DAMPING = 30  # times the weight that is cut off, which blurs slower rates than that
_DAMPING_STEP = 4
_CREEPING = 0.5  # values creep if each change repeats at least this share of the one before,
_ASIDE = 0.3  # and at most this share of it goes in another direction
_SLOWEST_CREEP = 1e-6  # by which a change is taken to shrink, at least
_PATIENCE = 6  # sweeps without progress: a bond dimension at its limit keeps the values wavering
_MOST_SWEEPS = 60
_SPREAD_SAFETY = 3  # by which the error of converging values may exceed their spread
_TAIL_SHARE = 0.1  # of the weight that is cut off: the values need agree no better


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

    def sweep(self, least_damping: float) -> Array:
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

    def settle(
        self, num_still: int, least_sizes: Array | float, damping: float = USUAL_DAMPING
    ) -> Settled:
        """Sweep until `num_still` sweeps in a row agree to `rtol`, or keep those that agree best.

        The `damping` is lowered while the values creep, and raised while they waver more and more.
        A value that is below its entry in `least_sizes` is judged as if it had that size.
        """
        rows = [self.sweep(damping) for _ in range(num_still - 1)]
        least_misfit = np.inf
        idle_sweeps = 0
        for _ in range(_MOST_SWEEPS):
            rows.append(self.sweep(damping))
            sizes = np.maximum(abs(rows[-1]), least_sizes)
            units = np.where(sizes > 0, sizes, 1)
            creep, is_erratic = _trend(np.array(rows[-3:]) / units)
            to_come = max(_SPREAD_SAFETY, 1 / max(1 - creep, _SLOWEST_CREEP))
            errors = to_come * abs(np.array(rows[-num_still:]) - rows[-1]).max(axis=0)
            misfit = (errors / units).max()
            idle_sweeps += 1
            if misfit < least_misfit:
                least_misfit = misfit
                idle_sweeps = 0
                best = self.sweeper
                best_errors = errors + self._rtol * sizes
            if misfit <= max(self._rtol, _TAIL_SHARE * self.sweeper.tail):
                break
            if creep and damping > _TAIL_DAMPING * self.sweeper.tail:
                damping /= _DAMPING_STEP
                idle_sweeps = 0
            elif is_erratic:
                damping = min(_DAMPING_STEP * damping, USUAL_DAMPING)
            if idle_sweeps >= _PATIENCE:
                break
        return Settled(self._adopt(best), best_errors)


def _trend(rows: Array) -> tuple[float, bool]:
    """Return the ratio of the two changes in three `rows` if they creep, and else 0.

    Also return whether the second change is the larger, and goes elsewhere.
    """
    if len(rows) < 3 or not np.linalg.norm(rows[1] - rows[0]):
        return 0.0, False
    first, second = np.diff(rows, axis=0)
    ratio = float(np.vdot(first, second).real / np.vdot(first, first).real)
    size = np.linalg.norm(second)
    if ratio > _CREEPING and np.linalg.norm(second - ratio * first) < _ASIDE * size:
        return ratio, False
    return 0.0, bool(size > np.linalg.norm(first))


def typical_rate(equation: Equation) -> float:
    """Return the median size of the terms of 𝓛, which its fastest dissipatons hardly move."""
    sizes = [abs(complex(product.coefficient)) for _, product in driven_products(equation.rhs)]
    return float(np.median(sizes or [1]))
