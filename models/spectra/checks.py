"""Checks of the numbers and functions that users hand in."""

import inspect
import math
import traceback
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def warn(message: str) -> None:
    """Warn, pointing at the line of the user's code that called the package."""
    frames = traceback.walk_stack(inspect.currentframe())
    ours = [frame.f_globals.get("__name__", "").startswith("dqme.models") for frame, _ in frames]
    warnings.warn(message, stacklevel=len(ours) - ours[::-1].index(True) + 1)


def real_number(
    name: str, value: Any, sign: Literal["positive", "non-negative"] | None = None
) -> float:
    """Return `value` as a finite float of the given sign, or refuse it."""
    try:
        if isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        number = float(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a real number, but is {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"`{name}` must be finite, but is {value!r}")
    if (sign and number < 0) or (sign == "positive" and number == 0):
        raise ValueError(f"`{name}` must be {sign}, but is {value!r}")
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


def without_crumbs(values: Complexes) -> Complexes:
    """Zero each real or imaginary part that is rounding error, as it would cost Pauli terms."""
    floor = 1e-12 * np.abs(values)
    real, imag = (np.where(np.abs(part) > floor, part, 0) for part in (values.real, values.imag))
    return np.asarray(real + 1j * imag)
