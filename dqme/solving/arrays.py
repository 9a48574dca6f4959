"""An array that knows how it was computed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqme.algebra import Equation
from dqme.compile.history import can_pickle
from dqme.solving.attempts import Outcome


def _rearranging(name: str) -> Callable[..., Any]:
    """Return the array method `name`, which picks or moves entries, and their errors with them."""

    def method(self: "Computed", *arguments: Any, **keywords: Any) -> Any:
        def rearranged(array: Any) -> Any:
            return getattr(np.asarray(array), name)(*arguments, **keywords)

        errors = None if self.errors is None else rearranged(self.errors)
        return computed(rearranged(self), errors, self.equation, self.settings)

    return method


def _part(name: str) -> Any:
    """Return the array property `name`, a part of each entry that errs by no more than it."""

    def read(self: "Computed") -> Any:
        return computed(getattr(np.asarray(self), name), self.errors, self.equation, self.settings)

    def write(self: "Computed", values: Any) -> None:
        setattr(np.asarray(self), name, values)

    return property(read, write)


class Computed(np.ndarray[Any, Any]):
    """A NumPy array with three further attributes.

    A copy, a pickle, a slice, another shape and the real or imaginary part keep them. Arithmetic
    gives plain arrays.

    Attributes:
        errors: With `tol`, the estimated total error of each entry.
        equation: The equation that was solved, with its baths as they were fitted.
        settings: The keyword arguments that repeat the run on `equation`.
    """

    errors: NDArray[np.float64] | None = None
    equation: Equation | None = None
    settings: dict[str, Any] | None = None

    __getitem__ = _rearranging("__getitem__")
    __copy__ = _rearranging("__copy__")
    __deepcopy__ = _rearranging("__deepcopy__")
    copy = _rearranging("copy")
    flatten = _rearranging("flatten")
    ravel = _rearranging("ravel")
    reshape = _rearranging("reshape")
    squeeze = _rearranging("squeeze")
    swapaxes = _rearranging("swapaxes")
    transpose = _rearranging("transpose")
    T = property(transpose)
    real = _part("real")
    imag = _part("imag")

    @classmethod
    def of(cls, outcome: Outcome[Any], settings: dict[str, Any], name: str = "") -> "Computed":
        """Return the array that `outcome` has watched under `name`, by default the first."""
        name = name or next(iter(outcome.attempt.watched))
        values = outcome.attempt.watched[name]
        errors = outcome.errors.get(name)
        errors = None if errors is None else np.asarray(errors)
        return computed(np.array(values), errors, outcome.equation, settings)  # type: ignore[no-any-return]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain

    def __reduce_ex__(self, protocol: Any) -> Any:
        # The values must not fail to be saved over a `lambda` in the equation.
        equation = self.equation if can_pickle(self.equation) else None
        return computed, (np.asarray(self), self.errors, equation, self.settings)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __str__(self) -> str:
        return str(np.asarray(self))


def computed(values: Any, errors: Any, equation: Equation | None, settings: Any) -> Any:
    """Return `values` with these attributes, unless it is a single number."""
    if not isinstance(values, np.ndarray):
        return values
    array = values.view(Computed)
    array.errors = errors
    array.equation = equation
    array.settings = settings
    return array
