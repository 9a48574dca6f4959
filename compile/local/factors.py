"""The cutoffs that size the small matrices of local factors."""

from collections.abc import Iterable, Mapping
from typing import Any

from dqme._support.checks import whole_number
from dqme.algebra import Mode
from dqme.algebra.modes import as_mode

Cutoff = int | Mapping[Any, int] | None
"""The most quanta in a bosonic dissipaton: one number, or one for each mode or name."""


def named_cutoffs(n_max: Cutoff) -> int | dict[str, int] | None:
    """Return `n_max` checked, with names in place of modes."""
    if not isinstance(n_max, Mapping):
        return None if n_max is None else whole_number(n_max, "n_max", 1)
    return {
        key if isinstance(key, str) else as_mode(key).name: whole_number(value, "n_max", 1)
        for key, value in n_max.items()
    }


def mode_sizes(modes: Iterable[Mode], n_max: Cutoff) -> dict[Mode, int]:
    """Return the number of levels of each mode, with the bosonic dissipatons cut off at `n_max`.

    Raises:
        ValueError: If a bosonic dissipaton has no cutoff, or `n_max` names another mode.
    """
    sizes = {mode: mode.size for mode in modes}
    unsized = {mode.name: mode for mode, size in sizes.items() if not size}
    cutoffs = named_cutoffs(n_max)
    if not isinstance(cutoffs, dict):
        cutoffs = {} if cutoffs is None else dict.fromkeys(unsized, cutoffs)
    if unknown := cutoffs.keys() - unsized.keys():
        raise ValueError(f"`n_max` must name bosonic dissipatons only, but names {min(unknown)!r}")
    for name, mode in unsized.items():
        if name not in cutoffs:
            raise ValueError(
                f"the bosonic dissipaton {name!r} needs a truncation: give `n_max`, "
                "the most quanta that it may hold"
            )
        sizes[mode] = cutoffs[name] + 1
    return sizes
