"""Operators from other libraries, brought into the algebra."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from math import prod
from operator import mul
from typing import Any

import numpy as np

from dqme.algebra.expressions import Operator, total
from dqme.algebra.modes import (
    Fermion,
    NamedMode,
    Spin,
    as_mode,
    ketbra,
    matrix_entries,
    require_tensor_order,
)
from dqme.algebra.monomials import Factor, Kind, Mode
from dqme.algebra.sums import from_factor

_PAULI_BITS = {"X": (1, 0), "Y": (1, 1), "Z": (0, 1)}


def as_operator(source: Any, modes: Any = None) -> Operator:
    """Return another library's operator, or a matrix, as an operator of the algebra.

    Args:
        source: An OpenFermion `FermionOperator`, `BosonOperator` or `QubitOperator`, a Qiskit
            `SparsePauliOp`, or a NumPy, SciPy, SymPy or QuTiP matrix.
        modes: For a library's operator, the mode that stands for each index: a list, or one mode
            whose family is used. The defaults are `Fermion("c")` and `Spin("q")`. For a matrix,
            one mode or a list in `np.kron` order; fermions are Jordan-Wigner ordered as listed.

    Raises:
        ValueError: If `modes` do not fit `source`.
    """
    # By name, since importing OpenFermion and Qiskit takes seconds.
    classes = {base.__name__ for base in type(source).__mro__}
    if "SparsePauliOp" in classes:
        terms = [
            (list(zip(qubits, text, strict=True)), _from_qiskit(value))
            for text, qubits, value in source.to_sparse_list()
        ]
        return _from_terms(terms, Spin("q") if modes is None else modes, Kind.SPIN)
    for name, kind, default in (
        ("QubitOperator", Kind.SPIN, Spin("q")),
        ("FermionOperator", Kind.FERMION, Fermion("c")),
        ("BosonOperator", Kind.BOSON, None),
    ):
        if name in classes:
            return _from_terms(source.terms.items(), default if modes is None else modes, kind)
    if not is_matrix(source):
        raise TypeError(
            "`source` must be a matrix, a `SparsePauliOp`, or OpenFermion's `FermionOperator`, "
            f"`BosonOperator` or `QubitOperator`, but is of type {type(source).__name__}"
        )
    return _from_matrix(source, _listed(modes))


def is_matrix(value: Any) -> bool:
    """Return whether `value` is meant as a matrix, of any library or as nested lists."""
    return isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))


def _from_qiskit(value: Any) -> Any:
    return value.sympify() if hasattr(value, "parameters") else value


def _listed(modes: Any) -> list[Mode]:
    if modes is None:
        raise TypeError("`modes` must be given for a matrix or a bosonic operator")
    single = isinstance(modes, Mode | NamedMode)
    listed = [as_mode(mode) for mode in ([modes] if single else modes)]
    if len(set(listed)) < len(listed):
        raise ValueError(f"`modes` must all differ, but are {listed}")
    return listed


def _mode_finder(modes: Any, kind: Kind) -> Callable[[int], Mode]:
    listed = _listed(modes)
    if any(mode.kind is not kind for mode in listed):
        raise ValueError(
            f"`modes` must be {kind.name.title()}s for this operator, but are {listed}"
        )

    def find(index: int) -> Mode:
        if isinstance(modes, NamedMode):
            return as_mode(modes[index])
        if index >= len(listed):
            raise ValueError(f"the operator acts on index {index}, but `modes` has {len(listed)}")
        return listed[index]

    return find


def _from_terms(
    terms: Iterable[tuple[Sequence[tuple[int, Any]], Any]], modes: Any, kind: Kind
) -> Operator:
    find = _mode_finder(modes, kind)

    def factor(index: int, action: Any) -> Any:
        powers = _PAULI_BITS[action] if kind is Kind.SPIN else (action, 1 - action)
        return from_factor(Factor(find(index), *powers))

    return total(reduce(mul, (factor(*f) for f in word), value) for word, value in terms)  # type: ignore[no-any-return]


def _from_matrix(matrix: Any, modes: list[Mode]) -> Operator:
    if any(mode.is_dissipaton for mode in modes):
        raise ValueError(f"a matrix must act on modes of the system, but `modes` are {modes}")
    require_tensor_order(matrix, modes, "matrix")
    sizes = [mode.size for mode in modes]
    parts = [Operator({}, modes)]
    for row, column, value in matrix_entries(matrix, prod(sizes)):
        occupied = 0
        for mode, i, j in zip(
            modes, *(np.unravel_index(n, sizes) for n in (row, column)), strict=True
        ):
            if mode.is_fermionic:  # undo the Jordan-Wigner string that c and c† bring
                value = -value if i != j and occupied % 2 else value
                occupied += int(j)
            value = value * ketbra(mode, int(i), int(j))
        parts.append(value)
    return total(parts)  # type: ignore[no-any-return]
