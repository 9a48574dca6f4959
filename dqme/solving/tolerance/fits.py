"""Ever finer fits of the baths."""

from itertools import pairwise
from math import sqrt

from dqme.algebra import Equation
from dqme.models.refitting.judging import misfit_for
from dqme.solving.attempts import Task

COMPARED = 3
"""How many fits it takes to tell whether the changes shrink."""

_RATIO = 1 / 5  # a fit is asked for this share of the misfit of the one before
# The first fit may be so coarse that the third is near `tol`. Fits come out about twice as good as
# asked, since exponentials come whole.
_FIRST_MISFIT = (2 / _RATIO) ** (COMPARED - 1)
_FINEST = 1e-10  # below which round-off in K(z) decides
_LEAST_GAIN = 2  # of a fit that counts as finer
_TRIES = 2  # at a finer fit, since a search for exponents can be caught at one tolerance


class Fits:
    """The fitted equations of one search, from the coarsest on.

    Attributes:
        equations: The fits so far.
        current: The one that answers are made with. It is the last, or the one before that.
        is_exhausted: Whether there is no finer one.
    """

    def __init__(self, equation: Equation, task: Task, tol: float) -> None:
        self._fit = task.fit
        can_refit = equation.can_refit and task.requirements.refit
        self._target = min(_FIRST_MISFIT * tol, 1) if can_refit else tol
        self.current = task.fit(self._target)
        self.equations = [self.current]
        # An equation that was fitted before this call may have been fitted for a shorter run.
        self._is_given = not can_refit and self.current.fit_error > 0
        self._given_misfit = 0.0
        if self._is_given:
            self._given_misfit = misfit_for(self.current, task.requirements, tol)
        self.is_exhausted = not can_refit or not self.misfit

    @property
    def misfit(self) -> float:
        """The relative error that the current fit causes, by its own estimate."""
        return max(self.current.fit_error, self._given_misfit)

    @property
    def are_comparable(self) -> bool:
        """Whether there are enough fits to tell the error from, or no more to be had."""
        return len(self.equations) >= COMPARED or self.is_exhausted

    @property
    def is_ahead(self) -> bool:
        """Whether there is a finer fit than the current one, which serves only to judge that."""
        return self.current is not self.equations[-1]

    @property
    def gains(self) -> tuple[float, float]:
        """The ratios by which the last two fits are expected to have lowered the error."""
        misfits = [equation.fit_error for equation in self.equations[-COMPARED:]]
        ratios = [finer / coarser for coarser, finer in pairwise(misfits)]
        earlier, latest = [_RATIO, _RATIO, *ratios][-2:]
        # A fit knows its own error only roughly, so half of a lucky gain is credited.
        return earlier, sqrt(latest * _RATIO)

    def look_ahead(self) -> None:
        """Add a fit that is finer than the current one, or find that there is none."""
        for _ in range(_TRIES):
            if min(self._target, self.misfit) <= _FINEST:
                break
            self._target = max(_RATIO * min(self._target, self.misfit), _FINEST)
            fitted = self._fit(self._target, self.current)
            if _LEAST_GAIN * fitted.fit_error <= self.misfit:
                self.equations.append(fitted)
                return
        self.is_exhausted = True

    def refine(self) -> None:
        """Make the next finer fit the current one, if there is one."""
        if not self.is_ahead:
            self.look_ahead()
        self.current = self.equations[-1]

    def limitation(self) -> str:
        """Return why there is no finer fit, and what the user can do."""
        if self._is_given:
            return "the equation was fitted for another run; pass the one that `embed` returned"
        sources = (bath.source for bath in self.current.baths if bath.source)
        if clause := next(filter(None, (source.limitation for source in sources)), None):
            return f"a bath can be fitted no better, since {clause}; give better data"
        return f"the baths are fitted to {self.misfit:.0e}, and no finer fit is found; raise `tol`"
