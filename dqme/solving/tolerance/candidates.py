"""The answers that a search could give, one from each scheme, and the best of them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import inf
from typing import Generic, Self

from dqme._support.convergence import largest_change
from dqme.solving.attempts import Answer, Outcome
from dqme.solving.tolerance.errors import TRUNCATION, Budget, Errors


@dataclass(frozen=True)
class Candidate(Generic[Answer]):
    """The finest run of one scheme.

    Attributes:
        outcome: The run.
        budget: Its errors.
        cost: Its work.
        moved: How much each array has changed from the level before.
    """

    outcome: Outcome[Answer]
    budget: Budget
    cost: float
    moved: Errors

    def with_truncation_errors(self, errors: Errors) -> Self:
        """Return the candidate with other `errors` from its truncation."""
        shares = {**self.budget.shares, TRUNCATION: errors}
        return replace(self, budget=replace(self.budget, shares=shares))

    def contested(self, rivals: Iterable["Candidate[Answer]"]) -> Self:
        """Return the candidate with errors that also cover the larger runs among its `rivals`.

        A shallow hierarchy can rest on a plateau, far from what a deeper one has begun to show.
        """
        attempt = self.outcome.attempt
        errors = dict(self.budget.shares[TRUNCATION])
        for rival in rivals:
            if rival.cost <= self.cost or attempt.is_complete:
                continue
            for name, values in attempt.watched.items():
                known = rival.budget.total(name)
                doubt = known if known < inf else rival.moved[name]
                distance = largest_change(values, rival.outcome.attempt.watched[name])
                if distance > doubt:
                    errors[name] = max(errors[name], distance - doubt)
        return self.with_truncation_errors(errors)


def best(candidates: Iterable[Candidate[Answer]]) -> Candidate[Answer]:
    """Return the candidate with the least error, or the largest run if no error is known."""
    rivals = list(candidates)
    contested = (candidate.contested(rivals) for candidate in rivals)
    return min(contested, key=lambda candidate: (candidate.budget.relative(), -candidate.cost))
