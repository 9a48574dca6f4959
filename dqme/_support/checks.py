"""Checks of the plain numbers that every layer takes from users, and the warning they all give."""

import inspect
import math
import traceback
import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

_MOST_NAMES = 12  # in a message
_SMALLEST = 1e-60  # of a time or an energy, whose powers up to the fifth must still be floats


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the line of the user's code that called the package."""
    frames = traceback.walk_stack(inspect.currentframe())
    ours = [frame.f_globals.get("__name__", "").startswith("dqme.") for frame, _ in frames]
    warnings.warn(message, category, stacklevel=len(ours) - ours[::-1].index(True) + 1)


def listed(things: Iterable[object]) -> str:
    """Return the sorted names of `things` for a message, abridged if they are many."""
    names = sorted(map(str, things))
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {rest} more" if rest > 0 else "")


def whole_number(value: Any, name: str, minimum: int) -> int:
    """Return `value` as an `int`, refusing anything but a whole number from `minimum` up."""
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be a whole number, but is {value!r}")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but is {value}")
    return int(value)


def real_number(
    value: Any, name: str, sign: Literal["positive", "non-negative"] | None = None
) -> float:
    """Return `value` as a finite float of the given sign, or refuse it."""
    try:
        if isinstance(value, str | bytes | bool) or np.iscomplexobj(value) or np.ndim(value):
            raise TypeError
        number = float(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a real number, but is {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"`{name}` must be finite, but is {value}")
    if (sign and number < 0) or (sign == "positive" and number == 0):
        raise ValueError(f"`{name}` must be {sign}, but is {value}")
    if sign == "positive" and number < _SMALLEST:
        raise ValueError(f"`{name}` must be at least {_SMALLEST:g}, but is {value}")
    return number


def real_array(values: Any, name: str) -> NDArray[np.float64]:
    """Return `values` as a non-empty list of finite floats, or refuse them."""
    try:
        if np.iscomplexobj(values) or np.asarray(values).dtype.kind in "SU":
            raise TypeError
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be a list of real numbers, but is {values!r}") from None
    if array.ndim != 1 or not len(array):
        raise ValueError(f"`{name}` must be a non-empty list of numbers, but is {values!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite, but holds NaN or infinity")
    return array


def time_grid(times: Any, start: float = 0.0) -> NDArray[np.float64]:
    """Return `times` as finite floats that ascend from `start` or later."""
    grid = real_array(times, "times")
    for i in np.flatnonzero(np.diff(grid) < 0)[:1]:
        raise ValueError(f"`times` must be sorted, but has {grid[i + 1]:g} after {grid[i]:g}")
    if grid[0] < start:
        raise ValueError(
            f"`times` must not begin before the run does, at {start:g}, but begins at {grid[0]:g}"
        )
    return grid
