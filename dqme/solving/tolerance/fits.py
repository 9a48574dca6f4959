"""Ever finer fits of the baths."""

from dqme.algebra import Equation
from dqme.solving.attempts import Task

FIT_RATIO = 1 / 5
"""The weighted misfit of a fit is at most this share of that of the one before."""
COMPARED = 3
"""How many fits it takes to tell whether the changes shrink."""

# The first fit may be so coarse that the third is near `tol`. Fits come out about twice as good as
# asked, since exponentials come whole.
_FIRST_MISFIT = (2 / FIT_RATIO) ** (COMPARED - 1)
_FINEST = 1e-10  # below which round-off in K(z) decides
_LEAST_GAIN = 2  # of a fit that counts as finer
_TRIES = 2  # at a finer fit, since a search for exponents can be caught at one tolerance


class Fits:
    """The fitted equations of one search, from the coarsest on.

    Attributes:
        equations: The fits so far.
        is_exhausted: Whether there is no finer one.
    """

    def __init__(self, equation: Equation, task: Task, tol: float) -> None:
        self._fit = task.fit
        can_refit = equation.can_refit and task.requirements.refit
        self._target = min(_FIRST_MISFIT * tol, 1) if can_refit else tol
        self.equations = [task.fit(self._target)]
        self.is_exhausted = not can_refit or not self.misfit

    @property
    def finest(self) -> Equation:
        """The latest fit."""
        return self.equations[-1]

    @property
    def misfit(self) -> float:
        """The relative error that the latest fit causes, by its own estimate."""
        return self.finest.fit_error

    def refine(self) -> None:
        """Add a finer fit, or find that there is none."""
        for _ in range(_TRIES):
            if min(self._target, self.misfit) <= _FINEST:
                break
            self._target = max(FIT_RATIO * min(self._target, self.misfit), _FINEST)
            fitted = self._fit(self._target, self.finest)
            if _LEAST_GAIN * fitted.fit_error <= self.misfit:
                self.equations.append(fitted)
                return
        self.is_exhausted = True

    def limitation(self) -> str:
        """Return why there is no finer fit, and what the user can do."""
        sources = (bath.source for bath in self.finest.baths if bath.source)
        if clause := next(filter(None, (source.limitation for source in sources)), None):
            return f"a bath can be fitted no better, since {clause}; give better data"
        return f"the baths are fitted to {self.misfit:.0e}, and no finer fit is found; raise `tol`"
