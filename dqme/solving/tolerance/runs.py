"""The attempts of one search, each made once and with time steps that are fine enough."""

from dataclasses import replace
from typing import Generic

import numpy as np

from dqme._support.convergence import negligible
from dqme._support.memory import TooLargeError
from dqme.solving.attempts import Answer, Attempt, Attempter, Outcome
from dqme.solving.tolerance.errors import size
from dqme.solving.tolerance.schemes import Trial

_FIRST_RTOL = 1e-3  # of `tol`: time steps are cheap to refine, so they get little of the error
_FINEST_RTOL = 1e-13  # near round-off
# The `noise` of an attempt is a bound. A quantity that is far below it is zero by symmetry, and
# one that is not may be real, and is looked at with finer steps.
_SURELY_ZERO = 1e-3


class Runs(Generic[Answer]):
    """Makes the attempts that trials ask for, and remembers them."""

    def __init__(self, attempt: Attempter[Answer], tol: float, rtol: float) -> None:
        self._attempt = attempt
        self._tol = tol
        self._rtol = min(rtol, max(_FIRST_RTOL * tol, _FINEST_RTOL))
        self._outcomes: dict[tuple[int, str], Outcome[Answer]] = {}

    def outcome(self, trial: Trial) -> Outcome[Answer]:
        """Return the outcome of `trial`, without errors.

        Raises:
            TooLargeError: If it does not fit the memory.
            RuntimeError: If a linear solver does not converge.
        """
        key = id(trial.equation), repr(trial.truncation)
        if key not in self._outcomes:
            try:
                self._outcomes[key] = self._resolved(trial)
            except MemoryError as error:
                raise TooLargeError(f"the memory has run out: {error}") from error
        return self._outcomes[key]

    def for_comparison(self, trial: Trial, finer: Attempt[Answer]) -> Attempt[Answer]:
        """Return the attempt of a trial that is coarser than `finer`, with NaN if it has none.

        A coarse trial may have no steady state, or too many, where the finer one has one.
        """
        try:
            return self.outcome(trial).attempt
        except (RuntimeError, ValueError):
            watched = {name: np.full_like(values, np.nan) for name, values in finer.watched.items()}
            return replace(finer, watched=watched)

    def _resolved(self, trial: Trial) -> Outcome[Answer]:
        rtol = trial.rtol or self._rtol
        attempt = self._attempt(trial.equation, trial.truncation, rtol)
        if trial.rtol is None and rtol > _FINEST_RTOL and (excess := self._excess(attempt)) > 1:
            # A factor of ten to spare, since the quantity may shrink further.
            self._rtol = rtol = max(rtol / excess / 10, _FINEST_RTOL)
            attempt = self._attempt(trial.equation, trial.truncation, rtol)
        return Outcome(attempt, trial.equation, trial.truncation, rtol)

    def _excess(self, attempt: Attempt[Answer]) -> float:
        """Return by what factor the noise is too large for the smallest quantity."""
        ratios = [
            attempt.noise[name] / negligible(self._tol * size(values))
            for name, values in attempt.watched.items()
            if size(values) > _SURELY_ZERO * attempt.noise[name]
        ]
        return max(ratios, default=0)
