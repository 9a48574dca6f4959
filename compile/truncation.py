"""What a classical solver keeps of an infinite hierarchy."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dqme.compile.local.factors import Cutoff

Depth = int | Mapping[Any, float] | None
"""The highest tier of the HEOM: one number, or one for each bath, dissipaton or its name."""

Method = str
"""The name of a backend: "sparse", "mps", or one that has been registered."""


@dataclass(frozen=True)
class Truncation:
    """The limits of one run. `None` sets no limit.

    Attributes:
        n_max: The most quanta in each bosonic dissipaton, for all or by name.
        depth: The most dissipatons in all, counting both sides, or a depth for each.
        bond_dim: The largest bond dimension of a matrix product state (MPS).
        method: How the state is stored: one auxiliary operator at a time, or as an MPS.
    """

    n_max: Cutoff = None
    depth: Depth = None
    bond_dim: int | None = None
    method: Method = "sparse"

    @property
    def rank(self) -> int | None:
        """Another name for `bond_dim`."""
        return self.bond_dim

    @property
    def limits(self) -> dict[str, Any]:
        """The limits that are set, by the name of their argument."""
        limits = {"n_max": self.n_max, "depth": self.depth, "rank": self.bond_dim}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def within(self, names: Collection[str]) -> "Truncation":
        """Return the same limits for an equation that has only the modes with these `names`."""

        def kept(limit: Any) -> Any:
            if not isinstance(limit, Mapping):
                return limit
            return {name: value for name, value in limit.items() if name in names}

        return replace(self, n_max=kept(self.n_max), depth=kept(self.depth))


def largest(limit: Depth | Cutoff) -> int | None:
    """Return the most quanta that a `depth` or an `n_max` allows to any one dissipaton."""
    return int(max(limit.values(), default=0)) if isinstance(limit, Mapping) else limit


def in_brief(limits: Mapping[str, Any]) -> list[str]:
    """Return the `limits` that are set as text, with only the largest of a limit by name."""
    return [
        f"{name}≤{largest(value)}" if isinstance(value, Mapping) else f"{name}={value}"
        for name, value in limits.items()
        if value is not None
    ]
