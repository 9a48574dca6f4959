"""Stepping through a span of time, with whichever integrator suits each stretch of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme.algebra.sampling import Panels
from dqme.backends.sparse.integrators import adams
from dqme.backends.sparse.integrators.krylov import Krylov
from dqme.backends.sparse.integrators.projected import MOST_VECTORS
from dqme.backends.sparse.integrators.stretch import Stretch
from dqme.backends.sparse.operator.space import LinearOperator, VectorSpace

# A longer Krylov basis takes fewer matvecs if decay is fast. The most bytes for half the longest
# basis, and for the whole:
_BASIS_BYTES = 1_600_000_000
_LONG_BASIS_BYTES = 80_000_000
_WORK_PER_CALL = 100_000_000  # about 0.1 s, since compiled code cannot be interrupted
# In one call.
_MOST_TIMES = 4096
_MOST_SAMPLES = 2**22
_MATVEC_OVERHEAD = 1000  # what a matvec costs besides its multiply-adds, in these
_PROJECTED_WORK = 20_000  # of a matvec, from which it pays to project the last Krylov vector
# In matvecs: a trial of an integrator, and what must be left of a run for that to pay.
_TRIAL = 400
_LONG_RUN = 2500
_KRYLOV_TRIAL = _TRIAL // 4  # shorter, since it needs no time to find its order
_TRIAL_SPACING = 4  # by which the run grows from one trial to the next
_ADAMS_COST = 1.3  # of a matvec with all that goes with it, beside one of Krylov's


class Waypoint(NamedTuple):
    """The `vector` at `time`, and a row of `samples` for each output time passed on the way."""

    time: float
    vector: Array
    samples: Array


@dataclass
class _Turn:
    """One integrator's spell on constant panels, with the time it has covered and at what cost."""

    is_adams: bool
    last_matvec: int
    time: float = 0.0
    cost: float = 0.0


class TimeStepper:
    """Krylov steps where L is constant, and Adams steps where it is not.

    The matrix-vector products (matvecs) of Krylov's method grow with the fastest decay, and those
    of the Adams method with the fastest oscillation. So on a long constant stretch with fast decay
    the two are raced.
    Every choice rests on counts that all processes share, and none on the clock.

    Args:
        operator: L.
        columns: The positions whose values are wanted at the output times.
        projects: Whether Krylov steps project their last vector. By default, if that pays.

    Attributes:
        state: The vector that is propagated, in place.
        size: Its length, as the mean over the processes.
        width: The number of `columns`, likewise.
        work: The cost of a matvec, likewise.
        matvecs: How many have been taken.
    """

    def __init__(
        self, operator: LinearOperator, columns: Array, projects: bool | None = None
    ) -> None:
        self.operator = operator
        self.columns = columns
        plan = operator.plan
        own = operator.size, len(columns), plan.work(), -plan.diagonal.min(initial=0), 1
        *totals, processes = operator.total(np.array(own, dtype=float))
        self.size, self.width, work, self._fastest = np.array(totals) / processes
        self.work = work + _MATVEC_OVERHEAD
        self.matvecs = 0
        vector_bytes = 8 * max(self.size, 1)
        usual_rows = min(int(_BASIS_BYTES / vector_bytes), MOST_VECTORS // 2 + 1)
        long_rows = min(int(_LONG_BASIS_BYTES / vector_bytes), MOST_VECTORS + 1)
        self._space = VectorSpace(operator, max(adams.ROWS, usual_rows, long_rows))
        self.state = self._space.vectors[0]
        if projects is None:
            projects = bool(self.work > _PROJECTED_WORK)
        self._krylov = Krylov(self._space, projects)
        self._speeds = {False: 0.0, True: 0.0}  # on constant panels, by whether it is Adams's
        self._turn = _Turn(False, 0)
        self._next_trial = 0

    @cached_property
    def _adams(self) -> adams.Adams:
        return adams.Adams(self._space, self.columns)

    @property
    def speed(self) -> float:
        """The time that one matvec has lately covered where L is constant."""
        return max(self._speeds.values())

    def run(
        self, panels: Panels, start: float, times: Array, error_rate: float, ceiling: float
    ) -> Iterator[Waypoint]:
        """Take `state` from `start` to the last of `times`, or until its norm passes `ceiling`.

        It may err by `error_rate` per unit of time.
        """
        edges = panels.edges
        is_constant = panels.degrees == 0
        # Half the error is shared out by time and half by panel, so that short ones get their due.
        rates = error_rate / 2 * (1 + np.diff(edges).mean() / np.diff(edges))
        ends = edges[1:][np.append(is_constant[1:] != is_constant[:-1], True)]
        room = int(np.clip(_MOST_SAMPLES / max(self.width, 1), 1, _MOST_TIMES))
        time = float(start)
        was_adams = False
        while len(times):
            if passed := int(times.searchsorted(time, "right")):
                yield Waypoint(time, self.state, np.tile(self.state[self.columns], (passed, 1)))
                times = times[passed:]
                continue
            end = min(ends[ends.searchsorted(time, "right")], times[:room][-1])
            own = np.array(times[: min(times.searchsorted(end, "right"), room)], dtype=float)
            is_static = is_constant[edges.searchsorted(time, "right") - 1]
            is_adams = True
            budget = int(_WORK_PER_CALL / self.work) + 1
            if is_static:
                turn = self._choose(times[-1] - time)
                is_adams = turn.is_adams
                budget = min(budget, turn.last_matvec - self.matvecs)
            if is_adams and not was_adams:
                self._adams.forget()
            samples = np.empty((len(own), len(self.columns)))
            stretch = Stretch(
                panels, rates, time, end, budget, float(ceiling) ** 2, own, self.columns, samples
            )
            integrator = self._adams if is_adams else self._krylov
            reached, passed, matvecs, square = integrator.advance(stretch)
            if not square < stretch.ceiling:
                return
            if is_static:
                turn.time += reached - time
                turn.cost += matvecs * (_ADAMS_COST if is_adams else 1)
                self._speeds[is_adams] = turn.time / turn.cost
            time = reached
            times = times[passed:]
            was_adams = is_adams
            self.matvecs += matvecs
            yield Waypoint(time, self.state, samples[:passed])

    def _choose(self, left: float) -> _Turn:
        """Return which integrator has its turn on constant panels, with the time `left`."""
        if self.matvecs < self._turn.last_matvec:
            return self._turn
        is_adams = self._speeds[True] > self._speeds[False]
        is_stiff = self._speeds[False] * self._fastest > 1
        length = self.matvecs // 2
        if is_stiff and left > _LONG_RUN * self.speed and self.matvecs >= self._next_trial:
            is_adams = not is_adams
            length = 0
            self._next_trial = _TRIAL_SPACING * (self.matvecs + _TRIAL)
        length = max(length, _TRIAL if is_adams else _KRYLOV_TRIAL)
        self._turn = _Turn(is_adams, self.matvecs + length)
        return self._turn
