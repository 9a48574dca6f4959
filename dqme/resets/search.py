"""The search for the cheapest circuit whose measured error meets the tolerance.

Pseudomodes start as crude as they can be. The step, the number of modes and the cutoffs are then
refined one at a time, always where a gate buys the most. Fitted steps go through ever larger
circuits, each with ever more steps. The two searches take turns, the cheaper one first, and both
end when they cost more than a circuit that has passed.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dqme.backends.circuits.methods.reset.brickwork import Brickwork
from dqme.models.densities.arrays import Reals
from dqme.resets.program import step_counts
from dqme.resets.reference import REFERENCE_SHARE
from dqme.resets.trials import Setting, Trial, Trials

TOO_FAR = 2
"""A circuit with a step of the user's own draws a warning if it misses `tol` by this factor."""

_STEP_GROWTH = (1.1, 1.35)  # the next number of steps is sought between these factors
_MOST_STEPS = 20_000
_MOST_SUBSTEPS = 8
_STRIDE = 2  # entries of the ladder: a shorter step about halves its error
_FIRST_TURN = 1.5  # radians of the highest Bohr frequency in the first step that is tried
_SLACKS = 32 / 2.0 ** np.arange(14)  # from one mode, to fits that no tolerance needs
_GAIN = 0.95  # a refinement has helped if it leaves this share of the error
_CLEAR_GAIN = 1.2  # if the error falls with this power of the gates, nothing else is tried
_MINOR = 0.25  # a share of the error that is not worth a trial
_PATIENCE = 3  # rounds in which no refinement may help

# One memory qubit and an ancilla take any two-outcome channel in 2 CZ, and two take one in 10.
# Three would need about 50, but 21 already do better than any circuit on two.
_LAYOUTS = (Brickwork(1, 2), Brickwork(2, 10), Brickwork(3, 21))
_MOST_FITTED_STEPS = 250  # training takes a time in proportion to them
_STALLED = 0.8  # a shorter step must leave less of the error than this, or the layout is at fault
_NEAR_MISS = 2  # times the tolerance
_RETRIES = 4
_HOPELESS = 4  # times the tolerance: more than the largest layout could still gain

Refinement = Callable[[Trials, Setting], Setting | None]


class Errors(NamedTuple):
    """The measured error of a circuit, and its parts from the `modes` and from the `step`."""

    total: float
    modes: float
    step: float


def step_ladder(outputs: Reals) -> list[int]:
    """Return rising numbers of steps, each with few different lengths of a last, shorter step."""

    def lengths(steps: int) -> int:
        return len(np.unique(step_counts(step_counts(outputs, outputs[-1] / steps) % 1, 1)))

    ladder = [1]
    while ladder[-1] < _MOST_STEPS:
        fewest, most = (math.ceil(factor * ladder[-1]) for factor in _STEP_GROWTH)
        ladder.append(min(range(fewest, min(most, fewest + len(outputs)) + 1), key=lengths))
    return ladder


def first_steps(trials: Trials) -> int:
    """Return the fewest steps that could resolve the Bohr frequencies."""
    selection = trials.selection
    frequency = max((series.frequency for series in selection.series), default=0)
    needed = frequency * selection.duration / _FIRST_TURN
    return next((steps for steps in trials.ladder if steps >= needed), math.ceil(needed))


def cheapest(trials: Trials) -> Trial | None:
    """Return the cheapest trial that meets the tolerance, or the best, or None if none can run."""
    crudest = trials.run(Setting(first_steps(trials), _SLACKS[0], added=0))
    if crudest is None:
        return None
    tol = trials.selection.tol
    goal = tol - min(trials.reference_error, REFERENCE_SHARE * tol)
    tried: list[Trial] = []
    searches = [
        _pseudomode_search(trials, crudest, goal, tried),
        _fitted_search(trials, goal, tried),
    ]
    upcoming = dict.fromkeys(searches, 0.0)
    while upcoming:
        search = min(upcoming, key=upcoming.__getitem__)
        ceiling = min((trial.gates for trial in tried if trial.error <= goal), default=math.inf)
        gates = next(search, None) if upcoming[search] < ceiling else None
        if gates is None:
            del upcoming[search]
        else:
            upcoming[search] = gates
    best = min(tried, key=lambda trial: (max(trial.error, goal), trial.gates))
    if best.setting.layout == _LAYOUTS[-1]:  # too dear to train again
        return best
    return _with_fewer_steps(trials, best, goal)


def for_given_step(trials: Trials, steps: int) -> tuple[Setting, Errors | None]:
    """Return modes and cutoffs that meet the tolerance, and their errors if those can be measured.

    The modes are no fewer than their own estimate asks for, so that they serve a shorter step too.
    """
    tol = trials.selection.tol
    expected = Setting(steps)
    trial = trials.run(expected._replace(added=0))
    if trial is None:
        return expected, None
    errors = _errors(trials, trial, tol / 2)
    # The estimate of the cutoffs errs on the safe side, so they are raised only while it helps.
    while _needs_better_modes(errors, tol) and trials.sizes(trial.setting) != trials.sizes(
        expected
    ):
        setting = _more_levels(trials, trial.setting)
        finer = setting and trials.run(setting)
        if setting and not finer:
            return expected, Errors(errors.total, 0, errors.step) if errors.step > tol else None
        if not finer:
            break
        finer_errors = _errors(trials, finer, tol / 2)
        has_helped = (
            finer_errors.modes <= errors.modes / 2 or finer_errors.total <= tol < errors.total
        )
        if errors.modes <= tol and not has_helped:
            break
        trial = finer
        errors = finer_errors
    while errors.modes > max(tol, errors.step):
        options = _refined(trials, trial, (_more_modes, _more_levels))
        judged = [(_errors(trials, option, tol), option) for option in options]
        better = [pair for pair in judged if pair[0].modes < _STALLED * errors.modes]
        if not better:
            break
        errors, trial = min(better, key=lambda pair: (max(pair[0].modes, tol), pair[1].gates))
    return trial.setting, errors._replace(total=errors.total + trials.reference_error)


def _needs_better_modes(errors: Errors, tol: float) -> bool:
    """Return whether the modes take over half of `tol`, or more than the step has left of it."""
    return errors.modes > tol / 2 or errors.step < tol < errors.total


def _errors(trials: Trials, trial: Trial, negligible: float) -> Errors:
    """Tell the step's error from that of the modes, by Richardson's extrapolation to δt = 0."""
    if trial.error <= negligible:
        return Errors(trial.error, trial.error, 0)
    halved = trials.run(trial.setting._replace(parts=2))
    if halved is None:
        return Errors(trial.error, trial.error, 0)
    pairs = zip(trial.differences, halved.differences, strict=True)
    from_step = [(coarse - fine) / (1 - 2.0**-trial.order) for coarse, fine in pairs]
    from_modes = [whole - part for whole, part in zip(trial.differences, from_step, strict=True)]
    modes, step = (float(trials.distances(part).max()) for part in (from_modes, from_step))
    return Errors(trial.error, modes, step)


def _more_steps(trials: Trials, setting: Setting, stride: int = _STRIDE) -> Setting | None:
    later = [steps for steps in trials.ladder if steps > setting.steps]
    return setting._replace(steps=later[:stride][-1]) if later else None


def _more_modes(trials: Trials, setting: Setting) -> Setting | None:
    settings = (setting._replace(slack=slack) for slack in _SLACKS if slack < setting.slack)
    sizes = trials.sizes(setting)
    return next((other for other in settings if trials.sizes(other) != sizes), None)


def _more_levels(trials: Trials, setting: Setting) -> Setting | None:
    finer = setting._replace(added=setting.added + 1)
    return finer if trials.sizes(finer) != trials.sizes(setting) else None


def _more_substeps(trials: Trials, setting: Setting) -> Setting | None:
    is_split = any(len(patch.system.modes) > 1 or patch.system.jumps for patch in trials.patches)
    has_baths = any(patch.positions for patch in trials.patches)
    can_help = is_split and has_baths and setting.substeps < _MOST_SUBSTEPS
    return setting._replace(substeps=setting.substeps + 1) if can_help else None


def _promising(trials: Trials, trial: Trial) -> list[Refinement]:
    """Return the refinements to try. More modes wait if the cutoffs are the likelier fault."""
    refinements: list[Refinement] = [_more_steps, _more_substeps, _more_levels]
    fits_are_good = trials.fit_error(trial.setting) < _MINOR * trial.error
    if not (fits_are_good and _more_levels(trials, trial.setting)):
        refinements.append(_more_modes)
    return refinements


def _refined(trials: Trials, trial: Trial, refinements: Iterable[Refinement]) -> Iterator[Trial]:
    """Yield the trial of each of `refinements` that is possible."""
    settings = filter(None, (refine(trials, trial.setting) for refine in refinements))
    return filter(None, map(trials.run, settings))


def _pseudomode_search(
    trials: Trials, crudest: Trial, goal: float, tried: list[Trial]
) -> Iterator[float]:
    """Add trials to `tried`, and before each round yield the fewest gates that it could take."""
    trial: Trial | None = crudest
    failures = 0
    while trial:
        tried.append(trial)
        if trial.error <= goal or failures > _PATIENCE:
            return
        yield trial.gates
        options = []
        for option in _refined(trials, trial, _promising(trials, trial)):
            options.append(option)
            if _gain_per_gate(trial, option) > _CLEAR_GAIN:
                break
        tried += options
        helpful = [x for x in options if x.typical_error < _GAIN * trial.typical_error]
        if helpful:
            trial = max(helpful, key=partial(_gain_per_gate, trial))
            continue
        # Without a bath the step is the only error, so shorter ones must help in the end.
        failures += bool(trials.selection.parts) or not options
        trial = trials.run(_all_refined(trials, trial.setting, is_last=failures > 1))


def _all_refined(trials: Trials, setting: Setting, *, is_last: bool) -> Setting:
    """Refine everything at once, since two errors may cancel, or one may hide another.

    If that has failed before, the modes and cutoffs are at least what their own estimates ask for.
    """
    for refine in (_more_steps, _more_modes, _more_levels):
        setting = refine(trials, setting) or setting
    return setting._replace(slack=min(setting.slack, 1), added=math.inf) if is_last else setting


def _gain_per_gate(old: Trial, new: Trial) -> float:
    """Return the power of the gates with which the error has fallen."""
    growth = max((new.gates + 1) / (old.gates + 1), _STEP_GROWTH[0])
    return math.log(old.typical_error / (new.typical_error or math.ulp(1))) / math.log(growth)


def _fitted_search(trials: Trials, goal: float, tried: list[Trial]) -> Iterator[float]:
    """Add trials to `tried`, and before each yield the fewest gates that it could take."""
    trained = {position for trainer in trials.trainers for position in trainer.couplings}
    baths = sum(len(trained.intersection(patch.positions)) for patch in trials.patches)
    best: Trial | None = None
    for layout in _LAYOUTS if baths else ():
        is_largest = layout == _LAYOUTS[-1]
        if is_largest and best and best.error > _HOPELESS * goal:
            return
        # The largest layout trains faster on few steps, and each fit starts from the one before.
        start = best.setting if best and not is_largest else Setting(first_steps(trials))
        setting: Setting | None = start._replace(layout=layout)
        previous = math.inf
        retries = _RETRIES
        while setting and setting.steps <= _MOST_FITTED_STEPS:
            yield setting.steps * baths * (layout.entanglers + 2)  # two CZ join it to the system
            trial = trials.run(setting)
            if trial is None:
                return
            trial = _with_substeps(trials, trial, goal)
            tried.append(trial)
            if trial.error <= goal:
                return
            has_stalled = trial.error > _STALLED * previous
            if best is None or trial.error < _STALLED * best.error:
                best = trial
            # Each fit ends in another local minimum, so a near miss is worth a few more of them.
            if has_stalled and (not retries or best.error > _NEAR_MISS * goal):
                break
            retries -= has_stalled
            previous = trial.error
            # Only the smaller layouts are later tried with fewer steps again.
            setting = _more_steps(
                trials, trial.setting, 1 if has_stalled or is_largest else _STRIDE
            )


def _with_substeps(trials: Trials, trial: Trial, goal: float) -> Trial:
    """Split the system's own evolution more finely, while that is needed and clearly helps."""
    while trial.error > goal:
        finer = next(_refined(trials, trial, [_more_substeps]), None)
        if finer is None or _gain_per_gate(trial, finer) < _CLEAR_GAIN:
            break
        trial = finer
    return trial


def _with_fewer_steps(trials: Trials, trial: Trial, goal: float) -> Trial:
    """Go down the ladder while the tolerance is still met."""
    for steps in reversed([steps for steps in trials.ladder if steps < trial.setting.steps]):
        coarser = trials.run(trial.setting._replace(steps=steps)) if trial.error <= goal else None
        if coarser is None or coarser.error > goal or coarser.gates > trial.gates:
            break
        trial = coarser
    return trial
