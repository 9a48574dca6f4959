"""Fitting the baths of an equation for its system, and judging those that must stay."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dqme._support.checks import warn
from dqme.algebra import Superoperator
from dqme.algebra.equation import FitRequirements
from dqme.models.baths import Bath
from dqme.models.baths.base import Contact
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.fitting.response import Response
from dqme.models.fitting.source import Source
from dqme.models.refitting.lines import SystemLevels, merged
from dqme.models.refitting.listener import Listener
from dqme.models.refitting.tailoring import complaint, error_of, tailored


class Part(NamedTuple):
    """Exponentials of the bath that `embed` was given at the place `owner`.

    A bath has one part. If a run starts from a saved state, the parts of that state stay, and a
    further one corrects them for the new system.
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
    """
    kept = _inherited(parts, earlier) if is_open else list(parts)
    corrections = []
    complaints = []
    error = 0.0
    for owners, listener in _listeners(system, parts, requirements):
        if not (is_open and listener.source.can_refit):
            own = [b.decomposition for o, b in parts if o == owners[0] and b.decomposition]
            complaints.append(complaint(listener, own, is_new=False))
            continue
        fits: dict[tuple[int, ...], Decomposition] = {}
        for owner in owners:
            given = [b.decomposition for o, b in kept if o == owner and earlier and b.decomposition]
            if (key := tuple(map(id, given))) not in fits:
                fits[key] = tailored(listener, tol, given)
                error = max(error, error_of([*given, fits[key]], listener, tol))
                if tol is None:  # a search judges the answer itself
                    complaints.append(complaint(listener, [*given, fits[key]], is_new=True))
            part = Part(owner, parts[owner].bath.with_fit(fits[key]))
            if given:
                corrections.append(part)
            else:
                kept[kept.index(parts[owner])] = part
    if worst := max(filter(None, complaints), default=None):
        warn(worst[1])
    return kept + corrections, error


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
            if not (old.source and old.decomposition) or not bath.source.resembles(old.source):
                raise ValueError(
                    "`rho0` must hold the correlations with this equation's baths, but was found "
                    "with others; for a start without them, pass `rho0.auxiliary()`"
                )
            inherited.append(Part(owner, bath.with_fit(old.decomposition)))
        elif owner in unplaced:
            inherited.append(parts[owner])
        unplaced.pop(owner, None)
    return inherited + [parts[owner] for owner in unplaced]


def _shift(response: Response, contact: Contact, frequency: float) -> float:
    """Return Im K(iω), the weight of Q² from the part of a bath that is faster than ω."""
    z = np.array([1j * (frequency or 1e-6 * response.scale)])
    return contact.sign * float(response(z)[0, contact.column].imag)


def _listeners(
    system: Superoperator, parts: list[Part], requirements: FitRequirements
) -> Iterator[tuple[list[int], Listener]]:
    """Yield the places of baths that can share a fit, and what hears them."""
    groups: list[tuple[list[int], Source]] = []
    baths = dict(parts)
    for owner, bath in baths.items():
        if (source := bath.source) and source.is_judged:
            twins = (o for o, s in groups if s.request == source.request and s.resembles(source))
            if owners := next(twins, None):
                owners.append(owner)
            else:
                groups.append(([owner], source))
    if not groups:
        return
    shifts = [
        (contact.operator, partial(_shift, source.response, contact))
        for owners, source in groups
        for owner in owners
        for contact in baths[owner].contacts
        if source.response.is_paired
    ]
    levels = SystemLevels(
        system, shifts, (requirements.start, requirements.start + requirements.duration)
    )
    potentials = [source.mu for _, source in groups if source.mu is not None]
    for owners, source in groups:
        couplings = [c.operator for owner in owners for c in baths[owner].contacts]
        lines = merged([levels.lines(q) for q in couplings])
        if len(lines.frequencies) and requirements.duration:
            squares = (q * q for q in couplings)
            ignores_shift = source.response.is_paired and not any(any(q.terms) for q in squares)
            yield owners, Listener(source, lines, requirements, potentials, ignores_shift)
