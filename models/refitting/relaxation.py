"""Steady states that only the errors of the fits would bring about."""

from collections.abc import Iterable
from math import inf

from dqme._support.checks import warn
from dqme.algebra import Mode
from dqme.models.bohr_frequencies import modes_of
from dqme.models.refitting.filter_function import FilterFunction
from dqme.models.refitting.jobs import Job


def warn_if_nothing_relaxes(job: Job, filters: list[tuple[list[int], FilterFunction]]) -> None:
    """Warn if a part of the system meets only baths without noise at its Bohr frequencies."""
    if job.requirements.duration < inf or job.requirements.frequencies:
        return
    silent = {owner for owners, own in filters if own.is_silent for owner in owners}
    if not silent:
        return
    coupled = {
        owner: {mode for q in bath.couplings for term in q.terms for mode in modes_of(term)}
        for owner, bath in job.baths.items()
    }
    terms = [modes_of(left + right) for left, right in job.system.terms]
    damping = [modes_of(left + right) for left, right in job.system.terms if left and right]
    damping += [modes for owner, modes in coupled.items() if owner not in silent]
    damped = _connected(set().union(*damping), [*terms, *coupled.values()])
    if any(coupled[owner] - damped for owner in silent):
        warn(
            "the baths have no noise at the Bohr frequencies of the system, or of a part of it, so "
            "it may never relax, as in a bound state. Any fit of them does relax it, so this "
            "steady state may not be the one that it reaches: use `solve` at a finite time"
        )


def _connected(modes: set[Mode], links: Iterable[set[Mode]]) -> set[Mode]:
    """Return `modes` with all that a chain of `links` joins them to."""
    apart = list(links)
    while touching := [link for link in apart if link & modes]:
        modes = modes.union(*touching)
        apart = [link for link in apart if not link <= modes]
    return modes
