"""The ever finer truncations that a search tries for one fit."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice, takewhile
from math import comb, inf
from typing import NamedTuple

from dqme._support.jit import Array
from dqme._support.memory import TooLargeError
from dqme.algebra import Equation
from dqme.compile.fock import Depth, Rung, ladder
from dqme.compile.fock.importance import DEEPEST, next_depth
from dqme.compile.truncation import Truncation
from dqme.solving.attempts import Task

_FEW_NODES = 500


class Trial(NamedTuple):
    """A truncation to try.

    Attributes:
        truncation: The truncation.
        fineness: How far up the ladder it is, in a way that holds from fit to fit.
        rtol: The `rtol` that goes with it, if it needs its own.
    """

    truncation: Truncation
    fineness: float
    rtol: float | None = None

    @property
    def is_complete(self) -> bool:
        """Whether it cuts nothing off."""
        return self.fineness == inf


def deepest(depth: Depth) -> float:
    """Return the greatest depth of any dissipaton."""
    return max(depth.values()) if isinstance(depth, Mapping) else depth or 0


class Trials:
    """The truncations of one method for one fit, from the fineness `lowest` up.

    Attributes:
        states: The reduced states of a coarser attempt, which tell the ladder where the system is.
        is_uniform: Whether to give all dissipatons one depth, whatever their importance.
    """

    def __init__(
        self, equation: Equation, task: Task, fixed: Truncation, tol: float, lowest: float
    ) -> None:
        self._names = [mode.name for mode in equation.dissipatons]
        is_train = fixed.method == "mps"
        trials = _trains(equation, fixed, tol) if is_train else self._depths(equation, fixed, task)
        self._trials = (trial for trial in trials if trial.fineness >= lowest)
        self._least: dict[str, float] = {}
        self.passed: list[Trial] = []
        self.states: Array | None = None
        self.is_uniform = False

    def _depths(self, equation: Equation, fixed: Truncation, task: Task) -> Iterator[Trial]:
        def trial(rung: Rung) -> Trial:
            fineness = inf if rung.is_complete else deepest(rung.depth)
            return Trial(replace(fixed, depth=rung.depth), fineness)

        least = task.least_depth(equation)
        duration = task.requirements.duration or inf
        yield trial(next(ladder(equation, least, duration)))
        # Fast terms that cancel matter more than their importance says, up to about level three.
        slots = sum(1 + mode.is_fermionic for mode in equation.dissipatons)
        while least < 3 and comb(slots + least + 1, slots) <= _FEW_NODES:
            least += 1
            yield trial(next(ladder(equation, least, duration)))
        uneven = islice(ladder(equation, least, duration, self.states), 1, None)
        yield from map(trial, takewhile(lambda _: not self.is_uniform, uneven))
        while self.is_uniform and (least := next_depth(least)) <= DEEPEST:
            yield trial(next(ladder(equation, least, duration)))
        raise TooLargeError("the search has reached its greatest depth")

    def _by_name(self, trial: Trial) -> dict[str, float]:
        depth = trial.truncation.depth
        return dict(depth) if isinstance(depth, Mapping) else dict.fromkeys(self._names, depth or 0)

    def _taken(self, trial: Trial) -> Trial:
        if self._least and not trial.is_complete:
            depth = {name: max(d, self._least[name]) for name, d in self._by_name(trial).items()}
            trial = trial._replace(truncation=replace(trial.truncation, depth=depth))
        self.passed.append(trial)
        return trial

    def next(self) -> Trial:
        """Return the next finer truncation.

        Raises:
            TooLargeError: If there is none.
        """
        return self._taken(next(self._trials))

    @property
    def has_turned_uneven(self) -> bool:
        """Whether the latest truncation is the first to favour some dissipatons."""
        return [isinstance(t.truncation.depth, Mapping) for t in self.passed[-2:]] == [False, True]

    def check(self) -> Trial | None:
        """Return a further level for the dissipatons that the last three truncations gave none.

        The answer may have seemed to settle only because those stood still. One such check does
        for each rung of the ladder.
        """
        last = self.passed[-1]
        is_check = any(trial.fineness == last.fineness for trial in self.passed[:-1])
        if is_check or last.truncation.method == "mps":
            return None
        old = self._by_name(self.passed[-3:][0])
        new = self._by_name(last)
        raised = {name: round(d + (int(d) == int(old[name])), 2) for name, d in new.items()}
        if raised == new:
            return None
        self._least = raised
        return self._taken(last)


def _trains(equation: Equation, fixed: Truncation, tol: float) -> Iterator[Trial]:
    from dqme.backends.mps import is_small, refinements

    if fixed.bond_dim is None and is_small(equation, fixed.n_max):
        yield Trial(fixed, inf, tol / 100)
    for place, (truncation, rtol) in enumerate(refinements(fixed, tol)):
        yield Trial(truncation, place, rtol)
    raise TooLargeError("the `rank` allows no more")
