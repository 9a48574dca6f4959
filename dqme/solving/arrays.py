"""An array that knows how it was computed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqme.algebra import Equation
from dqme.solving.attempts import Outcome


class Computed(np.ndarray[Any, Any]):
    """A NumPy array with three further attributes. Arithmetic and indexing give plain arrays.

    Attributes:
        errors: With `tol`, the estimated total error of each entry.
        equation: The equation that was solved, with its baths as they were fitted.
        settings: The keyword arguments that repeat the run on `equation`.
    """

    errors: NDArray[np.float64] | None = None
    equation: Equation | None = None
    settings: dict[str, Any] | None = None

    @classmethod
    def of(cls, outcome: Outcome[Any]) -> "Computed":
        """Return the one array that `outcome` has watched."""
        ((name, values),) = outcome.attempt.watched.items()
        array = np.array(values).view(cls)
        array.errors = outcome.errors.get(name)
        array.equation = outcome.equation
        array.settings = outcome.settings
        return array

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))
