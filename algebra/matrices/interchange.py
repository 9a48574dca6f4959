"""Operators from other libraries, brought into the algebra."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, reduce
from math import prod
from operator import mul
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from dqme.algebra.drives import drive
from dqme.algebra.expressions import Expression, Operator, OperatorLike, Superoperator, total
from dqme.algebra.fields import BathOperator
from dqme.algebra.indexed.expression import from_factor
from dqme.algebra.matrices.arrays import (
    MatrixLike,
    array_on,
    class_names,
    is_from_qiskit,
    matrix_entries,
    require_tensor_order,
)
from dqme.algebra.matrices.entries import expand_entries, listed_modes, matrix_modes
from dqme.algebra.modes import Fermion, NamedMode, Spin
from dqme.algebra.monomials import Factor, Kind, Mode, ModeLike, as_mode
from dqme.algebra.scalars import multiply

StateLike: TypeAlias = Expression[Any] | Sequence[Expression[Any]] | MatrixLike
"""A state of the system: an operator, a list of its factors, a ket or a density matrix."""

ObservableLike: TypeAlias = OperatorLike | MatrixLike | BathOperator
"""An operator, a matrix, a quantity of a bath, or a superoperator S, read as tr ⟨0|Sρ̃|0⟩."""

Observables: TypeAlias = Mapping[str, ObservableLike]
"""Observables by name, such as `{"z": s.z}`."""

ForeignOperator: TypeAlias = object
"""An operator of OpenFermion, Qiskit or QuTiP, none of which needs to be installed."""

_Modes: TypeAlias = ModeLike | Iterable[ModeLike]
_Terms: TypeAlias = Iterable[tuple[Iterable[tuple[int, Any]], Any]]
"""Products of (index, action), each with its coefficient, as OpenFermion writes them."""

_PAULI_BITS = {"X": (1, 0), "Y": (1, 1), "Z": (0, 1)}


def as_operator(source: MatrixLike | ForeignOperator, modes: _Modes | None = None) -> Any:
    """Return another library's operator, or a matrix, as an expression of the algebra.

    Args:
        source: A NumPy, SciPy or SymPy matrix; a QuTiP operator, superoperator or `QobjEvo`; a
            Qiskit `SparsePauliOp`, whose parameters become real symbols, `SparseObservable`,
            `Pauli`, `Operator` or state, which becomes its density matrix; or OpenFermion's
            `FermionOperator`, `BosonOperator`, `QubitOperator`, `MajoranaOperator`,
            `InteractionOperator`, `QuadraticHamiltonian` or `DiagonalCoulombHamiltonian`.
        modes: For a library's operator, the mode that stands for each index: a list, or one mode
            whose family is used. The defaults are `Fermion("c")` and `Spin("q")`. For a matrix,
            one mode or a list in `np.kron` order; fermions are Jordan-Wigner ordered as listed.
            Qiskit's qubit 0, the rightmost in its labels, is the first mode.

    Returns:
        An `Operator`, or a `Superoperator` for one of QuTiP's.

    Raises:
        ValueError: If `modes` do not fit `source`.

    Examples:
        >>> import dqme
        >>> s, c = dqme.Spin("s"), dqme.Fermion("c")
        >>> dqme.as_operator([[0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, -1]], [s, c])
        c† c s.z
    """
    # By name, since importing OpenFermion and Qiskit takes seconds.
    classes = class_names(source)
    for name, (kind, read) in _READERS.items():
        if name in classes:
            return _from_terms(read(source), modes, kind)
    if not is_matrix(source):
        raise TypeError(
            "`source` must be a matrix, or an operator of OpenFermion, Qiskit or QuTiP, "
            f"but is of type {type(source).__name__}"
        )
    if is_from_qiskit(source):
        modes = _qubits(source, modes)
    if modes is None:
        raise TypeError("`modes` must be given for a matrix")
    listed = matrix_modes((), modes)
    if "QobjEvo" in classes or _is_qutip_list(source):
        return total(_from_qobjevo(source, listed))
    if getattr(source, "issuper", False):
        return _from_superoperator(source, listed)
    array = array_on(source, listed, "matrix")
    if "Statevector" in classes:
        array = np.outer(array, array.conj())
    size = prod(mode.size for mode in listed)
    entries = {(None, row, column): value for row, column, value in matrix_entries(array, size)}
    return Operator({key: v for (_, key), v in expand_entries(entries, listed).items()}, listed)


def is_matrix(value: Any) -> bool:
    """Return whether `value` is meant as a matrix, of any library or as nested lists."""
    has_shape = bool(getattr(value, "shape", ()))
    return has_shape or isinstance(value, list | tuple) or is_from_qiskit(value)


def _qubits(source: Any, modes: _Modes | None) -> _Modes | None:
    """Return a spin for each of Qiskit's qubits, where `modes` is a family of them or nothing."""
    count = getattr(source, "num_qubits", None)
    if count and (modes is None or (isinstance(modes, Spin | Fermion) and count > 1)):
        family = Spin("q") if modes is None else modes
        return [family[qubit] for qubit in range(count)]
    return modes


def _is_qutip_list(source: Any) -> bool:
    """Return whether `source` is of the form `[H0, [H1, f]]`."""
    if not isinstance(source, list) or not source:
        return False
    first = source[0][0] if isinstance(source[0], list) and source[0] else source[0]
    return bool(class_names(first, "qutip."))


def _pauli_terms(source: Any) -> _Terms:
    from qiskit.quantum_info import SparsePauliOp

    paulis = source.as_paulis() if hasattr(source, "as_paulis") else SparsePauliOp(source)
    for text, qubits, value in paulis.to_sparse_list():
        if hasattr(value, "parameters"):
            value = sp.sympify(value.sympify(), strict=True)
            value = value.xreplace({s: sp.Symbol(s.name, real=True) for s in value.free_symbols})
        yield zip(qubits, text, strict=True), value


def _majorana_terms(source: Any) -> _Terms:
    for word, value in source.terms.items():
        yield [(index // 2, "XY"[index % 2]) for index in word], value


def _tensor_terms(source: Any) -> _Terms:
    # Not `get_fermion_operator`, which drops small terms.
    yield from (([(index, 0)], 0) for index in range(source.n_qubits))
    for actions, tensor in source.n_body_tensors.items():
        tensor = np.asarray(tensor)
        for indices in np.argwhere(tensor != 0).tolist():
            yield zip(indices, actions, strict=True), tensor[tuple(indices)]


def _coulomb_terms(source: Any) -> _Terms:
    yield [], source.constant
    for i, j in np.ndindex(source.one_body.shape):
        yield [(i, 1), (j, 0)], source.one_body[i, j]
        yield [(i, 1), (i, 0), (j, 1), (j, 0)], source.two_body[i, j]


_READERS: dict[str, tuple[Kind, Callable[[Any], _Terms]]] = {
    "SparsePauliOp": (Kind.SPIN, _pauli_terms),
    "SparseObservable": (Kind.SPIN, _pauli_terms),
    "Pauli": (Kind.SPIN, _pauli_terms),
    "QubitOperator": (Kind.SPIN, lambda source: source.terms.items()),
    "FermionOperator": (Kind.FERMION, lambda source: source.terms.items()),
    "BosonOperator": (Kind.BOSON, lambda source: source.terms.items()),
    "MajoranaOperator": (Kind.FERMION, _majorana_terms),
    "PolynomialTensor": (Kind.FERMION, _tensor_terms),
    "DiagonalCoulombHamiltonian": (Kind.FERMION, _coulomb_terms),
}


def _mode_finder(modes: _Modes | None, kind: Kind) -> Callable[[int], Mode]:
    if modes is None and kind is Kind.BOSON:
        raise TypeError("`modes` must be given for a bosonic operator")
    if modes is None:
        modes = Spin("q") if kind is Kind.SPIN else Fermion("c")
    listed = listed_modes(modes)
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


def _from_terms(terms: _Terms, modes: _Modes | None, kind: Kind) -> Any:
    find = _mode_finder(modes, kind)

    @cache
    def factor(index: int, action: Any) -> Any:
        if kind is Kind.SPIN:
            return from_factor(Factor(find(index), *_PAULI_BITS[action]))
        c = from_factor(Factor(find(index), 0, 1))
        return {0: c, 1: c.dag(), "X": c.dag() + c, "Y": sp.I * (c.dag() - c)}[action]

    return total(reduce(mul, (factor(*f) for f in word), value) for word, value in terms)


def _from_qobjevo(source: Any, modes: Sequence[Mode]) -> Iterator[Any]:
    import qutip

    for part in qutip.QobjEvo(source).to_list():
        if isinstance(part, list) and hasattr(part[0], "dims"):
            yield _from_coefficient(part[1]) * as_operator(part[0], modes)
        elif hasattr(part, "dims"):
            yield as_operator(part, modes)
        else:
            raise TypeError("a `QobjEvo` must be a sum of operators with coefficients")


def _from_coefficient(coefficient: Any) -> sp.Expr:
    """Return QuTiP's function of time, with conjugates, sums and products of it as such.

    `dag` and `liouvillian` wrap a function, which would then pass for another one. Only its pickle
    shows what is inside. One that cannot be read there still has the right values.
    """
    kind = type(coefficient).__name__
    state = coefficient.__reduce__()[-1]
    state = state if isinstance(state, tuple) else ()
    parts = [_from_coefficient(part) for part in state if "Coefficient" in class_names(part)]
    match kind, parts:
        case "ConjCoefficient", [inner]:
            return inner.conjugate()
        case "NormCoefficient", [inner]:
            return multiply(inner, inner.conjugate())
        case "MulCoefficient", [first, second]:
            return multiply(first, second)
        case "SumCoefficient", [first, second]:
            return first + second
    has_samples = kind == "InterCoefficient" and state and isinstance(state[0], np.ndarray)
    return drive(coefficient, breakpoints=state[0] if has_samples else ())


def _from_superoperator(source: Any, modes: Sequence[Mode]) -> Superoperator:
    import qutip

    source = qutip.to_super(source)
    require_tensor_order(qutip.qzero(source.dims[0][0]), modes, "matrix")
    size = prod(mode.size for mode in modes)
    # QuTiP stacks columns: the entry (i + size·j, k + size·m) is the term |i⟩⟨k| ρ |m⟩⟨j|.
    lefts = {
        ((column // size, row // size), row % size, column % size): value
        for row, column, value in matrix_entries(source.full(), size**2)
    }
    rights = {(left, *entry): v for (entry, left), v in expand_entries(lefts, modes).items()}
    return Superoperator(expand_entries(rights, modes), modes)
