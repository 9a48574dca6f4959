"""Fitting the baths of an equation for its system."""

from typing import Any, NamedTuple

from dqme.algebra import Superoperator, Task
from dqme.models.baths import Bath


class Part(NamedTuple):
    """Exponentials of the bath that `embed` was given at the place `owner`."""

    owner: int
    bath: Bath[Any]


def refit(
    system: Superoperator,
    parts: list[Part],
    task: Task,
    tol: float | None,
    earlier: list[Part] | None,
    is_open: bool,
) -> list[Part]:
    """Return the parts, fitted."""
    return parts
