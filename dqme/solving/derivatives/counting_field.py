"""How a counting field χ enters the terms that a lead brings to the equation.

With N for the charge of the system, a term AρB becomes e^(χN/2) A e^(−χN/2) ρ e^(−χN/2) B e^(χN/2).
So each derivative by χ turns it into ½[N, A]ρB − ½Aρ[N, B].
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from dqme.algebra import (
    Equation,
    Factor,
    Kind,
    Mode,
    Monomial,
    Operator,
    Superoperator,
    as_operator,
    commutator,
)
from dqme.algebra.expressions import total
from dqme.algebra.scalars import to_plain

_ROUND_OFF = 1e-9  # of the least squares, relative to the coupling
_DIGITS = 13  # of a charge, which is a small whole number but for round-off
_MOST_MIXED_LEVELS = 16  # of a mode whose charge may be any matrix, and not just a diagonal one


def tilted_derivatives(equation: Equation, key: str, order: int) -> list[Superoperator]:
    """Return ∂ᵐ𝓛/∂χᵐ from m = 1 up to `order`, for the lead that has this `key`."""
    lead = next(bath for bath in equation.baths if bath.key == key)
    charge = _charge(lead)

    @cache
    def bracket(monomial: Monomial) -> list[tuple[Monomial, complex]]:
        terms = commutator(charge, Operator({monomial: 1})).terms
        return [(image, to_plain(value) / 2) for image, value in terms.items()]

    derivatives = [equation.resolve(lead.superoperator(lead.dissipatons()))]
    for _ in range(order):
        terms: dict[Any, complex] = {}
        for (left, right), value in derivatives[-1].terms.items():
            images = [((image, right), half) for image, half in bracket(left)]
            images += [((left, image), -half) for image, half in bracket(right)]
            for sandwich, factor in images:
                terms[sandwich] = terms.get(sandwich, 0) + factor * to_plain(value)
        derivatives.append(Superoperator({term: value for term, value in terms.items() if value}))
    return derivatives[1:]


def _charge(lead: Any) -> Operator:
    """Return a sum N of operators on single modes, for which the current is −i[N, H_SE].

    Raises:
        ValueError: If there is none.
    """
    couplings = lead.coupling_energy.terms
    modes = sorted({mode for coupling in couplings.values() for mode in coupling.modes})
    candidates = [operator for mode in modes for operator in _possible_charges(mode)]

    def entries(parts: Any) -> dict[Any, complex]:
        return {(f, m): to_plain(c) for f, part in parts.items() for m, c in part.terms.items()}

    columns = [
        entries({fields: -1j * commutator(each, part) for fields, part in couplings.items()})
        for each in candidates
    ]
    columns.append(entries(lead.current.terms))
    rows = list({row: None for column in columns for row in column})
    table = np.array([[column.get(row, 0) for column in columns] for row in rows], dtype=complex)
    table = table.reshape(len(rows), len(columns))
    current = table[:, -1]
    weights: Any = np.linalg.lstsq(table[:, :-1], current)[0]
    if np.linalg.norm(table[:, :-1] @ weights - current) > _ROUND_OFF * np.linalg.norm(current):
        raise ValueError(
            "`lead` must couple to an operator that lowers some charge of the system by one, "
            "unlike a Majorana operator or σx"
        )
    kept = zip(np.round(weights, _DIGITS).tolist(), candidates, strict=True)
    return total([Operator({}), *(weight * each for weight, each in kept if weight)])  # type: ignore[no-any-return]


def _possible_charges(mode: Mode) -> Iterator[Any]:
    if mode.is_fermionic or mode.kind is Kind.BOSON:
        yield Operator({(Factor(mode, 1, 1),): 1})
        return
    levels = np.eye(mode.size)
    for i, j in product(range(mode.size), repeat=2):
        if i == j or mode.size <= _MOST_MIXED_LEVELS:
            yield as_operator(np.outer(levels[i], levels[j]), [mode])
