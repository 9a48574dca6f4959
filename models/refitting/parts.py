"""Fitting the baths of an equation for its system, and judging those that must stay."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from dqme._support.checks import warn
from dqme._support.convergence import SAFETY, negligible
from dqme.algebra import Superoperator
from dqme.algebra.equation import FitRequirements
from dqme.models.baths import Bath, is_same_bath
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.refitting.filter_function import FilterFunction
from dqme.models.refitting.jobs import Job, filter_functions
from dqme.models.refitting.relaxation import warn_if_nothing_relaxes
from dqme.models.refitting.weighted_fit import complaint, error_of, weighted_fit

# The filter functions that each fit was made with, which a finer fit for the same run uses again.
_FILTERS: WeakKeyDictionary[Decomposition, list[tuple[list[int], FilterFunction]]] = (
    WeakKeyDictionary()
)


class Part(NamedTuple):
    """Exponentials of the bath that `embed` was given at the place `owner`.

    A bath has one part. If a run starts from a saved state that is not made again, the parts of
    that state stay, and a further one corrects them for the new system.
    """

    owner: int
    bath: Bath[Any]


def refitted(
    system: Superoperator,
    parts: list[Part],
    requirements: FitRequirements,
    tol: float | None,
    earlier: list[Part],
    is_open: bool,
    earlier_systems: Sequence[Superoperator] = (),
) -> tuple[list[Part], float]:
    """Return the parts fitted for `system`, and the error that their fits are estimated to cause.

    Args:
        system: The terms of the equation that no bath brings.
        parts: One part for each bath.
        requirements: What the run asks.
        tol: The error that the baths may cause, or None for the default.
        earlier: The parts of the state that the run starts from, if any.
        is_open: Whether the baths that allow it may change.
        earlier_systems: The `system` of each job in `requirements.earlier`.
    """
    jobs = [
        Job(own_system, dict(enumerate(equation.baths)), asked)
        for own_system, (equation, asked) in zip(earlier_systems, requirements.earlier, strict=True)
    ]
    jobs.append(Job(system, dict(parts), requirements))
    kept = _inherited(parts, earlier) if is_open else list(parts)
    coarser = requirements.coarser.baths if requirements.coarser and not earlier else ()
    starts = [bath.decomposition for bath in coarser]
    known = (_FILTERS[start] for start in starts if start and start in _FILTERS)
    filters = next(known, None) or list(filter_functions(jobs))
    if requirements.is_compared and requirements.coarser is None and is_open:
        warn_if_nothing_relaxes(jobs[-1], filters)
    corrections = []
    complaints = []
    error = 0.0
    for owners, filter_function in filters:
        if not (is_open and filter_function.source.can_refit):
            own = _decompositions(parts, owners[0])
            complaints.append(complaint(filter_function, own, is_new=False))
            continue
        fits: dict[tuple[int, ...], Decomposition] = {}
        for owner in owners:
            given = _decompositions(kept, owner) if earlier else []
            if (key := tuple(map(id, given))) not in fits:
                start = starts[owner] if starts else None
                own_tol = _finer_than(start, filter_function, tol)
                fits[key] = weighted_fit(filter_function, own_tol, given, start)
                _FILTERS[fits[key]] = filters
                error = max(error, error_of([*given, fits[key]], filter_function, tol))
                if tol is None:  # a search judges the answer itself
                    complaints.append(complaint(filter_function, [*given, fits[key]], is_new=True))
            part = Part(owner, parts[owner].bath.with_fit(fits[key]))
            if given:
                corrections.append(part)
            else:
                kept[kept.index(parts[owner])] = part
    if worst := max(filter(None, complaints), default=None):
        warn(worst.message)
    return kept + corrections, error


def _finer_than(
    coarser: Decomposition | None, filter_function: FilterFunction, tol: float | None
) -> float | None:
    """Return `tol`, lowered so that a bath's fit improves on the `coarser` one.

    A search sees the error of a bath only if its fit changes, and that of another bath may be what
    has set `tol`. A fit whose error is negligible beside `tol` may stay.
    """
    if coarser is None or tol is None:
        return tol
    misfit = error_of([coarser], filter_function, tol)
    return min(tol, misfit / SAFETY) if misfit > negligible(tol) else tol


def _decompositions(parts: list[Part], owner: int) -> list[Decomposition]:
    return [bath.decomposition for place, bath in parts if place == owner and bath.decomposition]


def _inherited(parts: list[Part], earlier: list[Part]) -> list[Part]:
    """Return the `earlier` parts, as far as their baths are free to change, and then the others.

    The dissipatons are numbered in this order, so those of a saved state keep their names.
    """
    inherited = []
    baths = dict(parts)
    unplaced = dict(parts)
    for owner, old in earlier:
        bath = baths.get(owner)
        if bath and bath.source and bath.source.can_refit and type(bath) is type(old):
            if not (old.decomposition and is_same_bath(bath, old)):
                raise ValueError(
                    "`rho0` must hold the correlations with this equation's baths, but was found "
                    "with others; for a start without them, pass `rho0.auxiliary()`"
                )
            inherited.append(Part(owner, bath.with_fit(old.decomposition)))
        elif owner in unplaced:
            inherited.append(parts[owner])
        unplaced.pop(owner, None)
    return inherited + [parts[owner] for owner in unplaced]
