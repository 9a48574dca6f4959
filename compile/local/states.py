"""An initial state as a product of small density matrices, which suits a system of any size."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dqme.algebra import Equation, Mode, Monomial, Operator, StateLike
from dqme.algebra.monomials import is_odd
from dqme.algebra.scalars import to_plain
from dqme.compile.local.space import STATE_TOLERANCE, SystemSpace, density_matrix

_ROUND_OFF = 1e-13
_Terms = dict[Monomial, complex]


class StateFactor(NamedTuple):
    """The density `matrix` of the modes of `space`, and its `operator` if it is an even one."""

    space: SystemSpace
    matrix: NDArray[np.complex128]
    operator: Operator | None = None


def state_factors(equation: Equation, rho0: StateLike) -> list[StateFactor]:
    """Return `rho0`, checked, as factors that hold each mode of the system once.

    A list of operators stands for their product, and each operator is cut further wherever it is a
    product itself. A ket, a matrix and a state of mixed fermion parity stay whole.
    """
    whole = SystemSpace(equation.system_modes)
    operators = whole.operators(rho0)
    if not operators or not all(o.terms and not any(map(is_odd, o.terms)) for o in operators):
        return [StateFactor(whole, density_matrix(equation, rho0))]
    parts = [part for operator in operators for part in _parts(operator)]
    absent = set(whole.modes).difference(*(operator.modes for operator in operators))
    parts += [((mode,), {(): 1}) for mode in absent]
    pairs = [(SystemSpace(modes), Operator(terms)) for modes, terms in parts if modes]
    traces = [complex(space.matrix(operator).trace()) for space, operator in pairs]
    trace = prod(traces) * prod(terms[()] for modes, terms in parts if not modes)
    if not abs(trace - 1) <= STATE_TOLERANCE:
        hint = f"; it says nothing of the mode {min(absent)}" if absent else ""
        raise ValueError(f"`rho0` must have trace 1, but has {np.real_if_close(trace):.8g}{hint}")
    factors = (
        StateFactor(space, space.density_matrix(operator / trace), operator / trace)
        for (space, operator), trace in zip(pairs, traces, strict=True)
    )
    return sorted(factors, key=lambda factor: factor.space.modes)


def _parts(operator: Operator) -> Iterator[tuple[tuple[Mode, ...], _Terms]]:
    """Cut `operator` into a product over runs of neighbouring modes."""
    terms = {monomial: to_plain(value) for monomial, value in operator.terms.items()}
    modes = operator.modes
    start = 0
    for end in range(1, len(modes)):
        head, tail = _divided(terms, modes[end])
        # An odd factor would trail a Jordan-Wigner string over the modes before it.
        if head and not any(map(is_odd, head)):
            yield modes[start:end], head
            terms = tail
            start = end
    yield modes[start:], terms


def _divided(terms: _Terms, mode: Mode) -> tuple[_Terms, _Terms]:
    """Return the factors before `mode` and from it on, or empty ones if there are no such."""
    table = {}
    for monomial, value in terms.items():
        count = sum(factor.mode < mode for factor in monomial)
        table[monomial[:count], monomial[count:]] = value
    (row, column), pivot = max(table.items(), key=lambda entry: abs(entry[1]))
    head = {a: value / pivot for (a, b), value in table.items() if b == column}
    tail = {b: value for (a, b), value in table.items() if a == row}
    is_product = len(head) * len(tail) == len(table) and all(
        abs(head.get(a, 0) * tail.get(b, 0) - value) <= _ROUND_OFF * abs(value)
        for (a, b), value in table.items()
    )
    return (head, tail) if is_product else ({}, {})
