"""How a state was made, kept with it so that a later job can make it again more accurately.

The history is no field of the state's dataclass. So a state that is built or changed by any other
means than its `apply` has none, and is never mistaken for the one that the history describes.
"""

import pickle
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dqme.algebra import ObservableLike

_ATTRIBUTE = "_history"
_State = TypeVar("_State")


class Kick(NamedTuple):
    """A step in which an `operator` acts on the state."""

    operator: ObservableLike


class History(NamedTuple):
    """What the first job started from, and the `steps` since: runs and `Kick`s."""

    root: Any
    steps: tuple[Any, ...]


@dataclass(frozen=True)
class _Attached:
    """A history, and the checksum and the equation of the state that it ends in."""

    history: History
    checksum: int
    equation: Any

    def __deepcopy__(self, memo: Any) -> "_Attached":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A state must not fail to be saved over a `lambda` in an earlier job. If its own equation
        # holds one too, then only a pickler that takes them gets this far.
        if can_pickle(self.equation) and not can_pickle(self.history):
            return type(None), ()
        return _Attached, (self.history, self.checksum, self.equation)


def can_pickle(value: object) -> bool:
    """Return whether the standard `pickle` can save `value`."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def history_of(state: Any) -> History | None:
    """Return the history of a state, unless it has none or its arrays were changed in place."""
    attached: _Attached | None = vars(state).get(_ATTRIBUTE)
    if attached is None or attached.checksum != _checksum(state):
        return None
    return attached.history


def with_history(state: _State, history: History | None) -> _State:
    """Attach `history` to a new `state`, and return that."""
    if history is not None:
        vars(state)[_ATTRIBUTE] = _Attached(history, _checksum(state), vars(state)["equation"])
    return state


def recorded(
    apply: Callable[[Any, ObservableLike], _State],
) -> Callable[[Any, ObservableLike], _State]:
    """Make a state's method `apply` hand the history on, with the operator as one more step."""

    @wraps(apply)
    def recording(self: Any, superoperator: ObservableLike) -> _State:
        result = apply(self, superoperator)
        if (history := history_of(self)) is None:
            return result
        kick = Kick(own_copy(superoperator))
        return with_history(result, History(history.root, (*history.steps, kick)))

    return recording


def own_copy(value: Any) -> Any:
    """Return a user's operator or state, in a form that the user cannot change afterwards."""
    if isinstance(value, list | tuple):
        return [own_copy(item) for item in value]
    return value.copy() if hasattr(value, "copy") else value


def _checksum(state: Any) -> int:
    checksum = 0
    for array in state.arrays().values():
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum
