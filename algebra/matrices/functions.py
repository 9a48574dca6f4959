"""The exponential and other functions of operators, by way of their matrices."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import combinations
from operator import mul
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from dqme._support.checks import listed
from dqme.algebra.coefficients import parameters, refuse_unbound, split_symbols
from dqme.algebra.expressions import Operator, OperatorLike, as_expression, total
from dqme.algebra.matrices.interchange import as_operator
from dqme.algebra.monomials import Mode, Monomial
from dqme.algebra.scalars import (
    ROUND_OFF,
    RTOL,
    Coefficient,
    ScalarLike,
    as_coefficient,
    is_number,
    multiply,
    to_plain,
    to_sympy,
)

_Matrix = NDArray[np.complex128]
_DIGITS = 14  # that a diagonalisation of a small matrix gets right


def exp(operator: OperatorLike) -> Operator:
    """Return the exponential e^A of an operator A of the system.

    A `Boson` is cut off before the exponential is taken, so e^(iA) is unitary for a Hermitian A.
    Symbols and the time may appear as in e^(f·A + g·B), if A and B commute with each other and
    with their adjoints.

    Args:
        operator: The operator A.

    Raises:
        ValueError: If the result overflows, or its symbols multiply parts that do not commute.

    Examples:
        >>> import dqme
        >>> s, a = dqme.Spin("s"), dqme.Boson("a", 20)
        >>> weights = dqme.exp(-s.z / 2)
        >>> weights / weights.trace()
        0.5 - 0.231059 s.z
        >>> shift = dqme.exp(1.5 * a.dag() - 1.5 * a)
        >>> coherent = shift * a.ketbra(0, 0) * shift.dag()
        >>> round((a.n * coherent).trace(), 6)
        2.25
    """
    operator = _plain_operator(operator)
    modes = operator.modes
    parts = _by_symbols(operator)
    symbols = listed(parameters(operator.terms.values()))
    pairs = [
        *combinations(parts.values(), 2),
        *((a, a.conj().T) for f, a in parts.items() if f != 1),
    ]
    if not all(_is_small(a @ b - b @ a, abs(a).max() * abs(b).max()) for a, b in pairs):
        raise ValueError(
            f"the exponential with symbols needs parts that commute: give values for {symbols} "
            "with `.subs({symbol: value})` first"
        )
    factors = (
        _numeric_exp(matrix, modes)
        if scale == 1
        else _spectral_sum(lambda x, f=scale: sp.exp(multiply(f, x)), matrix, modes)  # type: ignore[misc]
        for scale, matrix in parts.items()
    )
    return reduce(mul, factors, Operator({(): 1}, modes))


def apply(function: Callable[[float], ScalarLike], operator: OperatorLike) -> Operator:
    """Return f(A) = Σ f(λ) P_λ for a Hermitian operator A = Σ λ P_λ of the system.

    A `Boson` is cut off before the eigenvalues λ are found.

    Args:
        function: The function f of one real number. Its values may hold symbols.
        operator: The operator A, without symbols.

    Raises:
        ValueError: If `operator` is not Hermitian, or `function` is not finite at an eigenvalue.

    Examples:
        >>> import dqme, math
        >>> s = dqme.Spin("s")
        >>> dqme.apply(math.sin, 3 * s.x + 4 * s.z)
        -0.767139 s.z - 0.575355 s.x
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function of one number, but is {function!r}")
    operator = _plain_operator(operator)
    refuse_unbound(parameters(operator.terms.values()))
    matrix = operator.to_matrix()
    if not _is_small(matrix - matrix.conj().T, abs(matrix).max()):
        raise ValueError(f"`operator` must be Hermitian, but is {operator}")
    return _spectral_sum(function, matrix, operator.modes)


def _plain_operator(value: OperatorLike) -> Operator:
    operator = as_expression(value, "`operator`")
    if operator.has_rho:
        raise TypeError("`operator` must be an operator, but holds rho")
    if not isinstance(operator, Operator):
        refuse_unbound(operator.free_symbols)
    assert isinstance(operator, Operator)
    return operator


def _is_small(matrix: _Matrix, scale: float) -> bool:
    return bool(abs(matrix).max() <= RTOL * scale)


def _by_symbols(operator: Operator) -> dict[Coefficient, _Matrix]:
    """Write `operator` as Σ f·A, with all symbols in f, and return the matrix of each A."""
    parts: dict[Coefficient, dict[Monomial, Coefficient]] = defaultdict(dict)
    for monomial, value in operator.terms.items():
        for scale, number in split_symbols(value).items():
            parts[scale][monomial] = number
    return {scale: Operator(terms, operator.modes).to_matrix() for scale, terms in parts.items()}


def _blocks(matrix: _Matrix) -> Iterator[tuple[Any, ...]]:
    """Yield the index of each diagonal block, so that round-off breaks no conservation law."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrix != 0, directed=False)
    for label in range(count):
        states = np.flatnonzero(labels == label)
        yield np.ix_(states, states)


def _numeric_exp(matrix: _Matrix, modes: tuple[Mode, ...]) -> Operator:
    from scipy.linalg import expm

    result = np.zeros_like(matrix)
    with np.errstate(all="ignore"):
        for block in _blocks(matrix):
            result[block] = expm(matrix[block])
    if not np.isfinite(result).all() or not result.any():
        raise ValueError(
            "the exponential is beyond the range of floats; for a thermal state, measure the "
            "energies from the lowest one"
        )
    return _without_round_off(result, modes)


def _spectral_sum(
    function: Callable[[Any], Any], matrix: _Matrix, modes: tuple[Mode, ...]
) -> Operator:
    """Return Σ f(λ) P_λ for a matrix that commutes with its adjoint."""
    from scipy.linalg import schur

    eigenvalues = np.zeros(len(matrix), complex)
    vectors = np.zeros_like(matrix)
    for block in _blocks(matrix):
        triangle, vectors[block] = schur(matrix[block], output="complex")
        eigenvalues[block[1].ravel()] = [
            _rounded(x, abs(triangle).max()) for x in triangle.diagonal()
        ]
    values = {x: _value(function, x if x.imag else x.real) for x in set(eigenvalues.tolist())}
    if all(map(is_number, values.values())):
        weights = np.array([to_plain(values[x]) for x in eigenvalues.tolist()])
        return _without_round_off((vectors * weights) @ vectors.conj().T, modes)
    parts = []
    for eigenvalue, value in values.items():
        space = vectors[:, eigenvalues == eigenvalue]
        projector = (space @ space.conj().T).round(_DIGITS)
        parts.append(value * _without_round_off(projector, modes))
    return total(parts)  # type: ignore[no-any-return]


def _rounded(eigenvalue: complex, scale: float) -> complex:
    """Drop the last digits, which would split a level or give √0 a negative argument."""
    if not scale:
        return 0j
    leading = int(np.floor(np.log10(scale))) + 1
    return complex(np.round(eigenvalue, _DIGITS - leading))


def _value(function: Callable[[Any], Any], eigenvalue: complex) -> Coefficient:
    try:
        with np.errstate(all="ignore"):
            value = as_coefficient(function(eigenvalue))
    except (ArithmeticError, ValueError) as error:
        raise ValueError(
            f"`function` must be finite at the eigenvalue {eigenvalue:.6g}, but: {error}"
        ) from None
    if is_number(value):
        return value
    return value.xreplace({x: to_sympy(float(x)) for x in value.atoms(sp.Float)})  # 1.0·θ is θ


def _without_round_off(matrix: _Matrix, modes: tuple[Mode, ...]) -> Operator:
    """Return `matrix` as an operator, without what a diagonalisation cannot tell from 0."""
    is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
    noise = 0 if is_diagonal else 4 * ROUND_OFF * abs(matrix).max()
    terms = {}
    for monomial, value in as_operator(matrix, modes).terms.items():
        real, imag = (part if abs(part) > noise else 0 for part in (value.real, value.imag))
        terms[monomial] = complex(real, imag) if imag else real
    return Operator(terms, modes)
