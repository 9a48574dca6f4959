"""From the jobs that one fit must serve to a filter function for each bath."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dqme.algebra import Operator, Superoperator
from dqme.algebra.equation import FitRequirements
from dqme.models.baths import Bath
from dqme.models.baths.base import Contact
from dqme.models.bohr_frequencies import SystemLevels
from dqme.models.fitting.response import Response
from dqme.models.fitting.source import Source
from dqme.models.refitting.filter_function import FilterFunction, Run
from dqme.models.refitting.transitions import (
    drives_of,
    shifted_levels,
    time_resolution,
    transitions,
)

_STATIC = 1e-6  # of a bath's scale: a frequency that stands for zero, where K may diverge


class Job(NamedTuple):
    """The terms that no bath brings, the baths by their places, and what the run asks."""

    system: Superoperator
    baths: Mapping[int, Bath[Any]]
    requirements: FitRequirements

    @property
    def hamiltonian(self) -> Operator:
        """The H of the terms −iHρ. Lindblad terms add an anti-Hermitian part, which is ignored."""
        return Operator(
            {left: 1j * c for (left, right), c in self.system.terms.items() if not right}
        )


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
    # Levels that one lead binds are damped and filled by all leads.
    contacts = (contact for bath in jobs[-1].baths.values() for contact in bath.contacts)
    bound_states = max((contact.bound_states for contact in contacts), default=0)
    for owners, source in groups:
        sources = []
        is_driven = False
        for job, own_levels in zip(jobs, levels, strict=True):
            couplings = [contact.operator for contact in _contacts(job, owners)]
            sources += [(own_levels, coupling) for coupling in couplings]
            is_driven |= bool(drives_of([job.hamiltonian, *couplings]))
        is_paired = source.response.is_paired
        if (found := transitions(sources, is_paired, is_driven)) is None:
            continue
        if bound_states and source.mu is not None:
            found = found.with_band(bound_states)
        run = Run(
            duration,
            time_resolution(drives_of([jobs[-1].hamiltonian, *couplings]), asked[-1]),
            np.array(asked[-1].frequencies),
            asked[-1].reads_baths or asked[-1].counts_energy,
            asked[-1].counts_energy,
            len(jobs[-1].baths) > len(owners),
            asked[-1].is_compared,
            np.array([other.mu for _, other in groups if other.mu is not None]),
        )
        ignores_shift = is_paired and all(_is_a_number(q * q) for _, q in sources)
        yield owners, FilterFunction(source, found, run, ignores_shift)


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
    return [
        contact for owner in owners if owner in job.baths for contact in job.baths[owner].contacts
    ]


def _levels(job: Job, groups: Sequence[tuple[list[int], Source]]) -> SystemLevels:
    shifts = []
    couplings = []
    for owners, source in groups:
        for contact in _contacts(job, owners) if source.response.is_paired else ():
            if not _is_a_number(square := contact.operator * contact.operator):
                shifts.append((square, partial(_shift, source.response, contact)))
                couplings.append(contact.operator)
    start = job.requirements.start
    span = start, start + job.requirements.duration
    return shifted_levels(job.hamiltonian, shifts, couplings, span)


def _is_a_number(operator: Operator) -> bool:
    return not any(operator.terms)


def _shift(response: Response, contact: Contact, frequency: float) -> float:
    """Return Im K(iω), the weight of Q² from the part of a bath that is faster than ω."""
    z = np.array([1j * (frequency or _STATIC * response.scale)])
    return contact.sign * float(response(z)[0, contact.column].imag)
