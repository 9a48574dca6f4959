"""Calling users' functions, and tidying the numbers that come back."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dqme._support.checks import real_number

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]

LARGEST_ENERGY = 1e60  # in any unit, so that the fourth power of one is still a float
TINY = 1e-300  # keeps a divisor from being zero
_ROUND_OFF = 1e-12


def checked_energy(
    value: Any, name: str, sign: Literal["positive", "non-negative"] | None = None
) -> float:
    """Return an energy, a rate or a temperature as a float, or refuse it."""
    number = real_number(value, name, sign)
    if abs(number) > LARGEST_ENERGY:
        raise ValueError(
            f"`{name}` must be at most {LARGEST_ENERGY:g} in size, but is {value}: "
            "choose a larger unit of energy"
        )
    return number


def evaluate(function: Callable[[Any], Any], points: Reals) -> Complexes:
    """Call a user's function on an array, point by point if it only takes numbers.

    Scans probe far outside the scales that the function was written for, so an overflow gives NaN
    here, and the caller judges whether that point matters.
    """

    def at(point: float) -> complex:
        try:
            value = function(point)
        except (ArithmeticError, ValueError):  # how `math` reports what NumPy gives as NaN
            return math.nan
        try:
            return complex(value)
        except (TypeError, ValueError):
            raise TypeError(f"the function must return a number, but returns {value!r}") from None

    flat = points.ravel()
    with np.errstate(all="ignore"):
        try:
            # NumPy passes an array of one element for a number, with a deprecation warning.
            values = np.asarray(function(flat.copy()), dtype=complex) if flat.size > 1 else None
        except Exception:  # a function of numbers can fail on an array in any way
            values = None
        if values is None or values.shape != flat.shape:
            values = np.array([at(point) for point in flat.tolist()], dtype=complex)
    return values.reshape(points.shape)


def without_round_off(values: Complexes) -> Complexes:
    """Zero each real or imaginary part that is rounding error, as it would cost Pauli terms."""
    floor = _ROUND_OFF * np.abs(values)
    real, imag = (np.where(np.abs(part) > floor, part, 0) for part in (values.real, values.imag))
    return np.asarray(real + 1j * imag)
