"""Checks on the numbers that the circuit backend's entries take."""

import math
from typing import Any

from dqme.algebra.scalars import is_scalar


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a float, refusing anything but a finite real number above zero."""
    try:
        if not is_scalar(value) or isinstance(value, bool | complex):
            raise TypeError
        number = float(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a real number, but is {value!r}") from None
    if not 0 < number < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, but is {value}")
    return number
