"""The matrices of NumPy, SciPy, SymPy and QuTiP, read in one way."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from numbers import Integral
from operator import mul
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dqme.algebra.monomials import Mode
from dqme.algebra.scalars import Coefficient, as_coefficient
from dqme.algebra.sizes import require_terms


class _Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


MatrixLike: TypeAlias = ArrayLike | _Shaped
"""A NumPy, SciPy, SymPy or QuTiP matrix, or nested lists."""


def require_tensor_order(matrix: Any, modes: Sequence[Mode], name: str) -> None:
    """Refuse a QuTiP object whose tensor factors are not those of `modes`, in that order."""
    dims = getattr(matrix, "dims", None)
    sizes = [mode.size for mode in modes]
    if not isinstance(dims, list) or not all(isinstance(n, Integral) for n in dims[0]):
        return
    # Either side may lump neighbouring factors together, so one's seams must all be the other's.
    theirs, ours = (set(accumulate(factors, mul)) for factors in (dims[0], sizes))
    if max(theirs) == max(ours) and not (theirs <= ours or ours <= theirs):
        raise ValueError(
            f"`{name}` must have the dimensions {sizes} of the modes "
            f"{', '.join(map(str, modes))}, in that order, but has {dims[0]}"
        )


def as_array(matrix: Any) -> Any:
    """Return a NumPy, SciPy, SymPy or QuTiP matrix as a NumPy array, keeping exact entries."""
    if getattr(matrix, "issuper", False):
        raise TypeError(
            "a matrix must be an operator, but this is a QuTiP superoperator: "
            "`as_operator(superoperator, modes)` converts it"
        )
    for method in ("full", "toarray"):
        if hasattr(matrix, method):
            return getattr(matrix, method)()
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix)
    return np.array(matrix.tolist() if hasattr(matrix, "tolist") else matrix, dtype=object)


def matrix_entries(matrix: Any, size: int) -> Iterator[tuple[int, int, Coefficient]]:
    """Yield the row, column and value of each non-zero entry of a `size` by `size` matrix."""
    array = as_array(matrix)
    if array.shape != (size, size):
        raise ValueError(f"`matrix` must have the shape {(size, size)}, but has {array.shape}")
    places = np.argwhere(array != 0)
    require_terms(len(places), "the operator of this matrix", "use fewer modes or levels")
    for row, column in places.tolist():
        yield row, column, as_coefficient(array[row, column])
