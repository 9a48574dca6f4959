"""A depth for each bath or dissipaton: the ADOs n with Σ_k n_k/depth_k ≤ 1 are kept."""

from collections.abc import Iterator, Mapping, Sequence
from math import gcd
from typing import Any

from dqme._support.checks import listed, real_number, whole_number
from dqme.algebra import Equation, Mode
from dqme.algebra.modes import NamedMode, as_mode
from dqme.compile.truncation import Depth

NamedDepth = int | dict[str, float] | None
"""A checked `Depth`, with the names of the dissipatons as its keys."""

_BUDGET = 5040  # has every depth up to 10 as a divisor
_DEEPEST = 1000  # beyond which a cost is too coarse a whole number
_ROUNDING = 1e-9


def named_depths(equation: Equation, depth: Depth) -> NamedDepth:
    """Return `depth` checked and by the names of the dissipatons, or as one number if it is one.

    A dissipaton's own entry overrides that of its bath.

    Raises:
        ValueError: If a depth is negative, a dissipaton has none, or a key is not in `equation`.
    """
    if not isinstance(depth, Mapping):
        return None if depth is None else whole_number(depth, "depth", 0)
    names = [mode.name for mode in equation.dissipatons]
    given = dict(_by_name(equation, depth))
    if unknown := given.keys() - set(names):
        raise ValueError(
            f"`depth` must name baths or dissipatons of the equation, but names {min(unknown)!r}; "
            f"the dissipatons are {listed(names) or 'none'}"
        )
    if missing := set(names) - given.keys():
        raise ValueError(f"`depth` must cover every bath, but leaves out {listed(missing)}")
    depths = {name: _checked(given[name]) for name in names}
    common, *others = set(depths.values()) or {0}
    return common if isinstance(common, int) and not others else depths


def _by_name(equation: Equation, depth: Mapping[Any, float]) -> Iterator[tuple[str, float]]:
    """Yield the entries of the baths, and then those of single dissipatons."""
    single = {key: n for key, n in depth.items() if isinstance(key, str | Mode | NamedMode)}
    for key, value in depth.items():
        if not isinstance(key, str | Mode | NamedMode):
            if not hasattr(key, "couplings"):
                raise TypeError(f"`depth` must have baths or dissipatons as keys, but has {key!r}")
            yield from ((mode.name, value) for mode in equation.dissipatons_of(key))
    for key, value in single.items():
        yield key if isinstance(key, str) else as_mode(key).name, value


def _checked(value: float) -> float:
    number = real_number(value, "depth", "non-negative")
    if number > _DEEPEST:
        raise ValueError(f"each entry of `depth` must be at most {_DEEPEST}, but one is {value}")
    return int(number) if number.is_integer() else number


def whole_costs(depths: Sequence[float]) -> tuple[list[int], int]:
    """Return whole numbers c_k and B for which Σ n_k·c_k ≤ B stands for Σ n_k/`depths[k]` ≤ 1.

    Costs are rounded down, so an ADO on the boundary is always kept.
    """
    costs = [int(_BUDGET / depth + _ROUNDING) if depth >= 1 else 0 for depth in depths]
    unit = gcd(*costs) or _BUDGET + 1
    budget = _BUDGET // unit
    return [cost // unit or budget + 1 for cost in costs], budget
