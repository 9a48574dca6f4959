"""The values of the functions of time in an equation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from dqme._support.jit import Array
from dqme.algebra.coefficients import numeric_function, t


def evaluator(drives: Sequence[sp.Expr]) -> Callable[[Any], Array]:
    """Return a function from a time, or a list of them, to one row of values for each drive.

    It copes with a user's function that takes no arrays, and with a gap such as that of sin(t)/t.
    """
    function = numeric_function(drives, [t])

    def evaluate(times: Any) -> Array:
        try:
            return function(times)
        except NameError as error:  # what SymPy's generated code raises for an unknown function
            raise ValueError(
                f"a coefficient must have numerical values, but one of {drives} has none: {error}"
            ) from None
        except (TypeError, ValueError):
            if np.ndim(times) == 0:
                return function(times + 2 * np.spacing(max(abs(times), 1e-100)))
        if len(times) == 1:
            return evaluate(times[0])[:, None]
        return np.hstack([evaluate(half) for half in np.array_split(times, 2)])

    return evaluate
