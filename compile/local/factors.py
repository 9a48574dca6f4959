"""Local factors as the entries of small matrices, and the cutoffs that size them."""

from collections.abc import Iterable, Mapping
from math import perm, sqrt
from typing import Any

import sympy as sp

from dqme._support.checks import whole_number
from dqme.algebra import Coefficient, Factor, Kind, Mode
from dqme.algebra.modes import as_mode

Cutoff = int | Mapping[Any, int] | None
"""The most quanta in a bosonic dissipaton: one number, or one for each mode or name."""


def local_entries(
    factor: Factor, levels: int, *, exact: bool = False
) -> list[tuple[int, int, Coefficient]]:
    """Return the row, column and value of each entry of `factor`; no column has two.

    The matrix has no Jordan-Wigner string. It is that of the normal-ordered a†^p a^q, cut off.
    """
    p, q = factor.p, factor.q
    if factor.is_ketbra:
        return [(p, q, 1)] if max(p, q) < levels else []
    if factor.mode.kind is Kind.SPIN:
        phase = (sp.I if exact else 1j) if p and q else 1
        return [(p, 0, phase), (1 - p, 1, -phase if q else phase)]
    root = sp.sqrt if exact else sqrt
    spectators = range(levels - max(p, q))
    return [(n + p, n + q, root(perm(n + p, p) * perm(n + q, q))) for n in spectators]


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
