"""From the jobs that one fit must serve to a filter function for each bath."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dqme.algebra import Operator, Superoperator
from dqme.algebra.equation import FitRequirements
from dqme.algebra.sampling import sample_drives
from dqme.algebra.scalars import is_number
from dqme.models.baths import Bath
from dqme.models.baths.base import Contact
from dqme.models.fitting.response import Response
from dqme.models.fitting.source import Source
from dqme.models.refitting.filter_function import FilterFunction, Run
from dqme.models.refitting.lines import SystemLevels, merged

_SWITCH = 0.1  # of its peak: a change of a coupling after which the bath answers anew
_LAGS = 0.5 ** np.arange(30, 0, -1)  # of the time since the start, at which a switch is looked for
_STATIC = 1e-6  # of a bath's scale: a frequency that stands for zero, where K may diverge


class Job(NamedTuple):
    """The terms that no bath brings, the baths by their places, and what the run asks."""

    system: Superoperator
    baths: Mapping[int, Bath[Any]]
    requirements: FitRequirements


def filter_functions(jobs: Sequence[Job]) -> Iterator[tuple[list[int], FilterFunction]]:
    """Yield the places of baths that can share a fit, and their filter function.

    The `jobs` follow each other, and the last has all the baths.
    """
    groups = _alike(jobs[-1].baths)
    asked = [job.requirements for job in jobs]
    duration = sum(requirements.duration for requirements in asked)
    if not groups or not duration:
        return
    levels = [_levels(job, groups) for job in jobs]
    for owners, source in groups:
        couplings = [[contact.operator for contact in _contacts(job, owners)] for job in jobs]
        found = [own.lines(q) for own, operators in zip(levels, couplings, strict=True) for q in operators]
        transitions = merged(found)
        if not len(transitions.frequencies):
            continue
        delays = [requirements.duration for requirements in asked[:-1] if requirements.duration]
        run = Run(
            duration,
            min([asked[-1].resolution, _time_after_a_switch(couplings[-1], asked[-1]), *delays]),
            np.array(asked[-1].frequencies),
            asked[-1].counts_energy,
            np.array([other.mu for _, other in groups if other.mu is not None]),
        )
        squares = (q * q for operators in couplings for q in operators)
        ignores_shift = source.response.is_paired and not any(any(q.terms) for q in squares)
        yield owners, FilterFunction(source, transitions, run, ignores_shift)


def _alike(baths: Mapping[int, Bath[Any]]) -> list[tuple[list[int], Source]]:
    """Return the places of the baths that are judged, in groups of one correlation function."""
    groups: list[tuple[list[int], Source]] = []
    for owner, bath in baths.items():
        if (source := bath.source) and source.is_judged:
            twins = (o for o, s in groups if s.request == source.request and s.resembles(source))
            if owners := next(twins, None):
                owners.append(owner)
            else:
                groups.append(([owner], source))
    return groups


def _contacts(job: Job, owners: Sequence[int]) -> list[Contact]:
    return [contact for owner in owners if owner in job.baths for contact in job.baths[owner].contacts]


def _levels(job: Job, groups: Sequence[tuple[list[int], Source]]) -> SystemLevels:
    shifts = [
        (contact.operator, partial(_shift, source.response, contact))
        for owners, source in groups
        if source.response.is_paired
        for contact in _contacts(job, owners)
    ]
    start = job.requirements.start
    return SystemLevels(job.system, shifts, (start, start + job.requirements.duration))


def _shift(response: Response, contact: Contact, frequency: float) -> float:
    """Return Im K(iω), the weight of Q² from the part of a bath that is faster than ω."""
    z = np.array([1j * (frequency or _STATIC * response.scale)])
    return contact.sign * float(response(z)[0, contact.column].imag)


def _time_after_a_switch(couplings: Sequence[Operator], requirements: FitRequirements) -> float:
    """Return the shortest time from a sizeable change of a coupling to an output."""
    drives = [value for q in couplings for value in q.terms.values() if not is_number(value)]
    outputs = np.array([time for time in requirements.outputs if time > requirements.start])
    if not drives or not len(outputs):
        return np.inf
    samples = sample_drives(drives, requirements.start, outputs.max(), outputs)
    lags = np.outer(outputs - requirements.start, _LAGS)
    values = samples.evaluate((outputs[:, None] - lags).ravel()).reshape(-1, *lags.shape)
    changes = np.abs(values - values[:, :, :1])
    has_switched = (changes > _SWITCH * samples.peaks[:, None, None]).any(axis=0)
    # The switch lies between that lag and the one before, which is half of it.
    return float(lags[has_switched].min(initial=np.inf)) / 2
