"""The options of every classical verb, declared and checked once."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict, TypeVar

from dqme._support.checks import real_number, whole_number
from dqme._support.ranks import current_ranks
from dqme.backends.common import inputs
from dqme.backends.common.backend import Backend, registered
from dqme.backends.sparse import SparseBackend
from dqme.compile.local.factors import Cutoff
from dqme.compile.truncation import Depth, Method, Truncation

DEFAULT_TOL = 1e-3
DEFAULT_RTOL = 1e-8

_Verb = TypeVar("_Verb", bound=Callable[..., Any])


class Keywords(TypedDict, total=False):
    """The options as a user passes them. The docstring of `solve` explains each."""

    tol: float | None
    rtol: float | None
    depth: Depth
    n_max: Cutoff
    method: Method | None
    bond_dim: int | None
    rank: int | None
    time_limit: float | None
    remake: bool | None


def takes_options(verb: _Verb) -> _Verb:
    """Spell out the `**options` of `verb` in its signature, which `help` and editors show."""
    signature = inspect.signature(verb)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in Keywords.__annotations__.items()
    ]
    vars(verb)["__signature__"] = signature.replace(parameters=own + shared)
    return verb


@dataclass(frozen=True)
class Options:
    """The options of one call. `None` stands for one that was not given."""

    tol: float | None = None
    rtol: float | None = None
    depth: Depth = None
    n_max: Cutoff = None
    method: Method | None = None
    bond_dim: int | None = None
    time_limit: float | None = None
    remake: bool | None = None

    @classmethod
    def checked(cls, keywords: Mapping[str, Any]) -> "Options":
        """Return a user's options, or refuse them. The limits by name wait for the equation."""
        for name in keywords.keys() - Keywords.__annotations__.keys():
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        given = {name: value for name, value in keywords.items() if value is not None}
        for name in given.keys() & {"tol", "rtol"}:
            given[name] = inputs.tolerance(given[name], name)
        for name in given.keys() & {"bond_dim", "rank"}:
            given[name] = whole_number(given[name], name, 1)
        if "rank" in given and given.setdefault("bond_dim", given["rank"]) != given.pop("rank"):
            raise ValueError("`rank` is another name for `bond_dim`, so the two must not differ")
        if "time_limit" in given:
            given["time_limit"] = real_number(given["time_limit"], "time_limit", "positive")
        if given.get("remake") not in (None, True, False):
            raise TypeError(f"`remake` must be True, False or None, but is {given['remake']!r}")
        return cls(**given)

    @property
    def has_limits(self) -> bool:
        """Whether the user has chosen a truncation."""
        return bool(Truncation(self.n_max, self.depth, self.bond_dim).limits)

    def methods(self) -> tuple[Method, ...]:
        """Return the backends that can take these options, in the order in which to try them."""
        known = ("sparse", "mps", *registered)
        if self.method not in (None, *known):
            raise ValueError(
                f"`method` must be {', '.join(map(repr, known))} or None, but is {self.method!r}"
            )
        is_shared = current_ranks().size > 1
        if self.method != "mps" and self.bond_dim is None:
            if self.method:
                return (self.method,)
            return ("sparse",) if is_shared else ("sparse", "mps")
        if self.method not in (None, "mps"):
            raise ValueError(
                "`bond_dim` or `rank` limits an MPS, so it must come with `method='mps'`"
            )
        if is_shared:
            raise ValueError("an MPS runs on one rank, so it must come without `comm`")
        if self.depth is not None:
            raise ValueError("an MPS has no `depth`: limit each dissipaton with `n_max`")
        return ("mps",)


def backend_for(truncation: Truncation) -> Backend:
    """Return the backend that stores the state as `truncation` says."""
    if truncation.method == "mps":
        from dqme.backends.mps import MPSBackend

        return MPSBackend()
    return registered.get(truncation.method) or SparseBackend()
