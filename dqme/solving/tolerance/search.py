"""The search for an answer within `tol`.

An answer A(f, l) depends on the fit f of the baths and on the level l of the truncation. The error
of the truncation is told from the last three levels at the finest fit, and that of the baths from
the last three fits at that level. Whichever is larger is refined, until their sum is small
enough. Nothing here looks at a clock, so the choices are the same on every machine.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Generic

from dqme._support.checks import warn
from dqme._support.convergence import SAFETY, largest_change, negligible
from dqme._support.jit import Array
from dqme._support.memory import TooLargeError
from dqme._support.progress import TimeLimitError, status
from dqme.algebra import Equation
from dqme.backends.common.backend import TruncationWarning
from dqme.compile.truncation import Truncation, largest
from dqme.solving.attempts import Answer, Attempt, Attempter, Outcome, Task
from dqme.solving.tolerance.candidates import Candidate, best
from dqme.solving.tolerance.errors import (
    BATHS,
    INHERITED,
    ROUND_OFF,
    TRUNCATION,
    Budget,
    Errors,
    are_alike,
    last_changes,
    remainders,
    size,
)
from dqme.solving.tolerance.fits import COMPARED, Fits
from dqme.solving.tolerance.race import CHEAP, LEVEL_RATIO, Track, cheapest, is_outpriced
from dqme.solving.tolerance.runs import Runs
from dqme.solving.tolerance.schemes import Level, first_scheme, schemes

# A quantity that stays within its error of zero while that error falls with the fits is taken for
# zero, as a current at equilibrium is. That takes a misfit of this share of `tol`, and this fall.
_ZERO_MISFIT = 1e-4
_ZERO_FALL = 1e-2
_MOST_LUCK = 5  # times: no fit is believed to do better than its own estimate by a whole step
_SEEN = 4  # levels, whose three changes give the estimate and its trend
_REMEDIES = {
    INHERITED: (
        "a finer run cannot mend that: pass the state as `solve` or `steady_state` returned it, "
        "without `remake=False`, or find it with a smaller `tol`"
    ),
    ROUND_OFF: "the quantity is too small beside the state for double precision; raise `tol`",
}


def converge(
    equation: Equation, attempt: Attempter[Answer], task: Task, tol: float
) -> Outcome[Answer]:
    """Return the first outcome whose estimated total error is below `tol`, or else the best.

    Raises:
        TooLargeError, TimeLimitError, RuntimeError: If not even one attempt succeeds.
    """
    with status(f"tol={tol:g}") as show:
        show("fitting the baths")
        search = _Search(Fits(equation, task, tol), Runs(attempt, tol, task.rtol), task, tol, show)
        try:
            reason = search.run()
        except (TooLargeError, TimeLimitError, RuntimeError) as error:
            if not search.candidates:
                raise
            reason = _in_words(error)
    chosen = best(search.candidates.values()) if reason else search.latest
    outcome = chosen.outcome
    budget = chosen.budget.doubted() if reason else chosen.budget
    if reason:
        failure = "is not met" if budget.relative() > tol else "is not met with certainty"
        warn(f"`tol={tol:g}` {failure}: {_place(outcome.truncation)}{budget.verdict()}; {reason}")
    elif (warning := outcome.attempt.warning) and not isinstance(warning, TruncationWarning):
        warn(warning)
    note = budget.note()
    if any(bath.source and not bath.source.can_refit for bath in equation.baths):
        note += "; a bath with `terms` is taken as exact"
    return replace(outcome, errors=budget.error_bars(), note=note)


def _in_words(error: Exception) -> str:
    """Return what has stopped a search, with a remedy that applies to a search."""
    if isinstance(error, TimeLimitError):
        return f"{error}: allow more time, or a larger `tol`"
    if "`bond_dim=" in str(error):
        return str(error)
    cause = str(error).split(";")[0]
    remedy = "more memory, or a larger `tol`" if "memory" in cause else "a larger `tol`"
    return f"{cause}: allow {remedy}"


def _place(truncation: Truncation) -> str:
    if truncation.bond_dim:
        return f"at bond dimension {truncation.bond_dim} "
    return f"at depth {depth} " if (depth := largest(truncation.depth)) else ""


class _Search(Generic[Answer]):
    """The state of a search.

    Attributes:
        candidates: The finest run of each track.
    """

    def __init__(
        self, fits: Fits, runs: Runs[Answer], task: Task, tol: float, show: Callable[[str], object]
    ) -> None:
        self._fits = fits
        self._runs = runs
        self._tol = tol
        self._show = show
        self._task = task
        self._track = Track(first_scheme(task, tol))
        self._tracks = [self._track]
        self._bath_errors: Errors | None = None
        self._first_bath_errors: dict[str, float] = {}
        self._compared_fits = 0
        self.candidates: dict[Track, Candidate[Answer]] = {}

    @property
    def latest(self) -> Candidate[Answer]:
        """The finest run of the track that was advanced last."""
        return self.candidates[self._track]

    def _states(self) -> Array | None:
        return best(self.candidates.values()).outcome.attempt.states if self.candidates else None

    def run(self) -> str:
        """Refine until `tol` is met, or else return why it cannot be."""
        budget = self._begin()
        while True:
            # What no refinement lowers may take up to half of `tol`.
            fixed = budget.relative(ROUND_OFF, INHERITED)
            allowed = self._tol - min(fixed, self._tol / 2)
            truncation = budget.relative(TRUNCATION)
            baths = self._expected_bath_error(budget)
            goal = max(allowed - baths, baths)
            if truncation > goal:
                budget = self._deepen(goal)
            elif budget.relative(TRUNCATION, BATHS) > allowed and not self._fits.is_exhausted:
                budget = self._refit(baths / max(truncation, allowed / 2))
            elif self._may_have_decayed(budget):
                budget = self._refit(inf)
            else:
                budget = self._probed(budget, goal)
                is_unmoved = budget.relative(TRUNCATION) == truncation
                if is_unmoved or budget.relative(TRUNCATION, BATHS) <= allowed:
                    break
        if budget.relative() <= self._tol:
            return ""
        worst = max((BATHS, ROUND_OFF, INHERITED), key=budget.relative)
        return _REMEDIES.get(worst) or self._fits.limitation()

    def _begin(self) -> Budget:
        """Make the first fits, and run the first level of the scheme that suits the finest."""
        fits = self._fits
        if not fits.is_exhausted:
            self._sketch()
        while not fits.are_comparable:
            fits.refine()
        found = schemes(fits.current, self._task, self._tol, self._states)
        self._tracks = [Track(scheme) for scheme in found]
        self._track = self._tracks[0]
        return self._deepen(self._tol)

    def _sketch(self) -> None:
        """Make one cheap run of the first fit, which is a result should the time run out early."""
        scheme = self._track.scheme
        fitted = self._fits.current
        with suppress(ValueError, RuntimeError):
            levels = [*scheme.preliminary(fitted), scheme.first(fitted)]
            if cheap := [level for level in levels if scheme.trial(fitted, level).cost <= CHEAP]:
                self._track.levels = cheap[-1:]
                self._judged(self._track)

    def _may_have_decayed(self, budget: Budget) -> bool:
        """Return whether all is zero only because a coarse fit lets a slow tail die."""
        is_coarse = not self._fits.is_exhausted and self._fits.misfit > _ZERO_MISFIT * self._tol
        watched = budget.attempt.watched
        # An exact zero, or one in a steady state, comes from a symmetry.
        may_decay = self._task.requirements.duration < inf and any(map(size, watched.values()))
        return is_coarse and may_decay and budget.zeros == watched.keys()

    def _expected_bath_error(self, budget: Budget) -> float:
        """Return the error from the baths as it was measured, or else as the fit estimates it."""
        measured = budget.relative(BATHS)
        return measured if measured < inf else self._fits.misfit

    def _deepen(self, goal: float) -> Budget:
        """Run one more level, of the scheme that promises to reach `goal` soonest."""
        while True:
            try:
                track = cheapest(self._tracks, self._track, self._fits.current, goal)
            except RuntimeError:
                self._escape_a_coarse_fit()
                continue
            level = track.next_level(self._fits.current)
            track.levels = [*(track.levels or track.scheme.preliminary(self._fits.current)), level]
            try:
                return self._judged(track)
            except (TooLargeError, RuntimeError) as error:
                track.levels.pop()
                track.obstacle = error

    def _escape_a_coarse_fit(self) -> None:
        """Go on with a finer fit after a solver has failed, since a coarse one may be unstable."""
        if self._fits.is_exhausted or self._fits.misfit <= self._tol:
            raise
        self._fits.refine()
        for track in self._tracks:
            track.obstacle = None

    def _refit(self, excess: float) -> Budget:
        """Run a finer fit, since the error from the baths is `excess` times too large."""
        self._show("fitting the baths")
        fits = self._fits
        _, gain = fits.gains
        if self.latest.cost > CHEAP and not fits.is_ahead and excess * gain < 1:
            # A finer fit at a coarser level may show that this costly run is good enough.
            fits.look_ahead()
        else:
            fits.refine()
            self._track.retreat(fits.current, self.latest.cost)
        # More dissipatons may have made another scheme the cheaper one.
        if not is_outpriced(self._track, self._tracks, fits.current, self._tol):
            try:
                return self._judged(self._track)
            except (TooLargeError, RuntimeError) as error:
                self._track.obstacle = error
        return self._deepen(self._tol)

    def _attempts(self, track: Track, pairs: list[tuple[Equation, Level]]) -> list[Attempt[Answer]]:
        """Return the attempts at some fits and levels, of which the last must succeed."""
        *coarser, finest = (track.scheme.trial(fitted, level) for fitted, level in pairs)
        last = self._runs.outcome(finest).attempt
        return [*(self._runs.for_comparison(trial, last) for trial in coarser), last]

    def _judged(self, track: Track) -> Budget:
        """Return the errors of the finest fit at the last level of `track`, and keep the run."""
        fitted = self._fits.current
        trial = track.scheme.trial(fitted, track.levels[-1])
        outcome = self._runs.outcome(trial)
        attempt = outcome.attempt
        errors: Errors = dict.fromkeys(attempt.watched, 0.0)
        moved = errors
        if not (attempt.is_complete or trial.is_complete):
            attempts = self._attempts(track, [(fitted, level) for level in track.levels[-_SEEN:]])
            errors = remainders(attempts, LEVEL_RATIO, self._tol)
            moved = last_changes(attempts)
        self._track = track
        candidate = Candidate(outcome, self._budget(outcome, errors), trial.cost, moved)
        budget = self._keep(candidate)

        # Fits are compared before that is acted on, and early in a search that may be cut short.
        is_new = self._compared_fits < len(self._fits.equations) or self._fits.is_exhausted
        is_due = track.error <= max(self._tol, self._expected_bath_error(budget))
        if is_due or (is_new and track.error < 1 and trial.cost > CHEAP):
            self._compare_fits(errors)
            budget = self._keep(replace(candidate, budget=self._budget(outcome, errors)))
        error = best(self.candidates.values()).budget.relative()
        self._show(f"{attempt.unknowns:,} unknowns, error {error:.1e}")
        return budget

    def _compare_fits(self, truncation_errors: Errors) -> None:
        """Measure the error from the baths."""
        fits = self._fits
        if not fits.are_comparable:
            return
        level = self._settled_level()
        if fits.is_ahead and level == self._track.levels[-1]:
            level = self._track.levels[-2:][0]
        attempts = self._attempts(self._track, [(f, level) for f in fits.equations[-COMPARED:]])
        trend, ratio = fits.gains
        errors = dict(remainders(attempts, ratio, self._tol, truncation_errors, trend))
        if fits.is_ahead:
            errors = {name: errors[name] + step for name, step in last_changes(attempts).items()}
        for name, values in attempts[-1].watched.items():
            own = fits.misfit * size(values) if fits.misfit else 0.0
            if not fits.is_exhausted:
                errors[name] = max(errors[name], own / _MOST_LUCK)
            else:  # the changes to come cannot be seen, so the fit's own estimate stands for them
                errors[name] = max(errors[name] if len(attempts) == COMPARED else 0, SAFETY * own)
        self._bath_errors = errors
        known = {name: error for name, error in errors.items() if error < inf}
        self._first_bath_errors = known | self._first_bath_errors
        self._compared_fits = len(fits.equations)

    def _settled_level(self) -> Level:
        """Return the coarsest of the last levels from which on the answer hardly changes."""
        fitted = self._fits.current
        levels = self._track.levels[-_SEEN:]
        *coarser, last = self._attempts(self._track, [(fitted, level) for level in levels])
        while coarser and are_alike(coarser.pop(), last, self._tol):
            levels.pop()
        return levels[-1]

    def _probed(self, budget: Budget, goal: float) -> Budget:
        """Return `budget` with the effect of what the last levels have left unrefined."""
        track = self._track
        errors = budget.shares[TRUNCATION]
        fitted = self._fits.current
        is_complete = budget.attempt.is_complete
        level = None if is_complete else track.scheme.probe(fitted, track.levels)
        if level is None:
            return budget
        probe = self._runs.outcome(track.scheme.trial(fitted, level)).attempt
        errors = {
            name: max(errors[name], SAFETY * largest_change(values, probe.watched[name]))
            for name, values in budget.attempt.watched.items()
        }
        budget = self._keep(self.latest.with_truncation_errors(errors))
        if budget.relative(TRUNCATION) > goal:
            track.levels.append(level)
        return budget

    def _budget(self, outcome: Outcome[Answer], truncation_errors: Errors) -> Budget:
        """Return the errors of `outcome` from all sources."""
        attempt = outcome.attempt
        sizes = {name: size(values) for name, values in attempt.watched.items()}
        zeros = {name for name in sizes if sizes[name] <= attempt.noise[name]}
        shares = {TRUNCATION: dict(truncation_errors)}
        if self._fits.misfit:
            shares[BATHS] = dict(self._bath_errors or dict.fromkeys(sizes, inf))
            # What the fits agree to be zero may be a slow tail that all of them lack.
            for name in zeros if self._task.requirements.duration < inf else ():
                norm = attempt.noise[name] / outcome.rtol
                shares[BATHS][name] = max(shares[BATHS][name], self._fits.misfit * norm)
            if self._fits.misfit <= _ZERO_MISFIT * self._tol:
                for name, first in self._first_bath_errors.items():
                    if sizes[name] <= shares[BATHS][name] <= _ZERO_FALL * first:
                        zeros.add(name)
        # The levels of an MPS refine its time steps too.
        is_measured = outcome.truncation.bond_dim is not None
        is_exact = attempt.is_complete and all(
            attempt.noise[name] <= negligible(self._tol * sizes[name]) for name in sizes
        )
        if is_measured and zeros:
            shares[ROUND_OFF] = {name: attempt.noise[name] for name in zeros}
        elif not is_measured and not is_exact:
            shares[ROUND_OFF] = dict(attempt.noise)
        if attempt.inherited:
            shares[INHERITED] = dict(attempt.inherited)
        return Budget(attempt, shares, frozenset(zeros))

    def _keep(self, candidate: Candidate[Answer]) -> Budget:
        """Make `candidate` that of the present track, and return its errors beside its rivals."""
        track = self._track
        rivals = {own: self.candidates[own] for own in self._tracks if own in self.candidates}
        before = rivals.pop(track, None)
        budget = candidate.contested(rivals.values()).budget
        track.error = budget.relative(TRUNCATION)
        track.moved = candidate.with_truncation_errors(candidate.moved).budget.relative(TRUNCATION)
        if before and inf in map(size, candidate.outcome.attempt.watched.values()):
            # A run that has diverged is no answer, but it casts doubt on the one before.
            doubt = dict.fromkeys(candidate.moved, inf)
            candidate = replace(before.with_truncation_errors(doubt), moved=doubt)
        self.candidates = rivals | {track: candidate}
        return budget
