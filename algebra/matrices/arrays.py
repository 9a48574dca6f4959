"""The matrices of NumPy, SciPy, SymPy, QuTiP and Qiskit, read in one way."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import prod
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
"""A NumPy, SciPy, SymPy, QuTiP or Qiskit matrix, or nested lists."""


def class_names(value: Any, library: str = "") -> set[str]:
    """Return the names of the classes of `value` from a `library`, which need not be imported."""
    return {base.__name__ for base in type(value).__mro__ if base.__module__.startswith(library)}


def is_from_qiskit(value: Any) -> bool:
    """Return whether `value` is one of Qiskit's objects."""
    return bool(class_names(value, "qiskit."))


def array_on(matrix: Any, modes: Sequence[Mode], name: str) -> Any:
    """Return any library's ket or matrix as a NumPy array in the `np.kron` order of `modes`.

    Qiskit counts its qubits from the right, and its qubit 0 is the first of the `modes`.

    Raises:
        ValueError: If the argument `name` states tensor factors that are not those of `modes`.
    """
    require_tensor_order(matrix, modes, name)
    if not is_from_qiskit(matrix):
        return as_array(matrix)
    array = _in_qiskit(matrix).data
    sizes = [mode.size for mode in modes]
    return _reversed_factors(array, sizes) if set(array.shape) == {prod(sizes)} else array


def require_tensor_order(matrix: Any, modes: Sequence[Mode], name: str) -> None:
    """Refuse an object whose tensor factors are not those of `modes`, in that order."""
    sizes = [mode.size for mode in modes]
    if not (factors := _tensor_factors(matrix)):
        return
    # Either side may lump neighbouring factors together, so one's seams must all be the other's.
    theirs = set(accumulate(factors, mul))
    ours = set(accumulate(sizes, mul))
    if max(theirs) == max(ours) and not (theirs <= ours or ours <= theirs):
        raise ValueError(
            f"`{name}` must have the dimensions {sizes} of the modes "
            f"{', '.join(map(str, modes))}, in that order, but has {factors}"
        )


def as_array(matrix: Any) -> Any:
    """Return any library's matrix as a NumPy array with its first factor leftmost.

    Exact entries stay exact.
    """
    if is_from_qiskit(matrix):
        return _reversed_factors(_in_qiskit(matrix).data, _tensor_factors(matrix))
    if getattr(matrix, "issuper", False):
        raise TypeError(
            "a matrix must be an operator, but this is a QuTiP superoperator: "
            "`as_operator(superoperator, modes)` converts it"
        )
    if getattr(matrix, "isoperket", False):
        raise TypeError(
            "a matrix must be a ket or an operator, but this is a vectorised QuTiP operator: "
            "`qutip.vector_to_operator` converts it"
        )
    for method in ("full", "toarray"):
        if hasattr(matrix, method):
            return getattr(matrix, method)()
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix)
    return np.array(matrix.tolist() if hasattr(matrix, "tolist") else matrix, dtype=object)


def _tensor_factors(matrix: Any) -> list[int]:
    """Return the dimensions that an object states for its subsystems, if it states any."""
    if is_from_qiskit(matrix):
        dense = _in_qiskit(matrix)
        return list(dense.dims() if hasattr(dense, "dims") else dense.output_dims())
    dims = getattr(matrix, "dims", None)
    is_stated = isinstance(dims, list) and all(isinstance(n, Integral) for n in dims[0])
    return list(dims[0]) if dims and is_stated else []


def _in_qiskit(value: Any) -> Any:
    """Return one of Qiskit's objects as a state or an operator that holds its matrix."""
    from qiskit.quantum_info import Operator

    classes = class_names(value, "qiskit.")
    if classes & {"Statevector", "DensityMatrix", "Operator"}:
        return value
    if classes & {"Pauli", "SparsePauliOp", "ScalarOp", "Clifford", "Gate"}:
        return Operator(value)
    raise TypeError(
        f"Qiskit's `{type(value).__name__}` is neither a state nor an operator with a matrix: "
        "make a `Statevector`, a `DensityMatrix`, an `Operator` or a `SparsePauliOp` of it"
    )


def _reversed_factors(array: Any, sizes: Sequence[int]) -> Any:
    """Turn an array whose factor 0, of `sizes[0]` levels, is rightmost into the `np.kron` order."""
    order = np.arange(prod(sizes)).reshape(sizes[::-1]).T.ravel()
    return array[np.ix_(*[order] * array.ndim)]


def matrix_entries(array: Any, size: int) -> Iterator[tuple[int, int, Coefficient]]:
    """Yield the row, column and value of each non-zero entry of a `size` by `size` array."""
    if array.shape != (size, size):
        raise ValueError(f"`matrix` must have the shape {(size, size)}, but has {array.shape}")
    places = np.argwhere(array != 0)
    require_terms(len(places), "the operator of this matrix", "use fewer modes or levels")
    for row, column in places.tolist():
        yield row, column, as_coefficient(array[row, column])
