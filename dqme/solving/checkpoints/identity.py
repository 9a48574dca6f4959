"""The inputs of a run, described so that another process can tell whether its own are the same.

Files hold digests of these descriptions, so they must never change for a value that they cover.
"""

from collections.abc import Iterator, Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme._support.ranks import ALONE, current_ranks
from dqme.algebra import Equation, Mode, Monomial, Operator, Superoperator
from dqme.algebra.coefficients import split_time
from dqme.algebra.drives import python_functions
from dqme.algebra.matrices.arrays import as_array
from dqme.algebra.matrices.interchange import is_matrix
from dqme.algebra.sampling import evaluator
from dqme.algebra.scalars import to_plain
from dqme.backends.common.backend import State
from dqme.backends.common.checkpoint import ROUNDING, Description
from dqme.compile.fock import HierarchyState
from dqme.sweeps.fingerprint import fingerprint

_SAMPLES = 1024  # of a Python function, evenly over the run
_LARGEST = 4096  # numbers of one array that are stored as they are


def describe(value: Any, span: tuple[float, float], rtol: float = ROUNDING) -> Description:
    """Return the description of an input of a run over the times in `span`."""
    parts = list(_parts(value, span))
    numbers = [np.zeros(0, complex), *(part for part in parts if not isinstance(part, str))]
    text = repr([part for part in parts if isinstance(part, str)])
    return Description(text, np.concatenate(numbers), rtol)


def _parts(value: Any, span: tuple[float, float]) -> Iterator[str | Array]:
    if isinstance(value, State):
        yield from _parts([value.equation, value.truncation.limits], span)
        if isinstance(value, HierarchyState):  # alike on any number of ranks
            indices, values = value.distinct()
            yield (current_ranks() if value.share else ALONE).total(_sketch(values, indices))
        else:
            yield from _parts(value.arrays(), span)
    elif isinstance(value, Equation):
        yield from _parts([list(value.modes), value.rhs], span)
    elif isinstance(value, Mode):
        yield f"{value.name} {value.kind.name} {value.size}"
    elif isinstance(value, Operator | Superoperator):
        yield from _terms(value, span)
    elif isinstance(value, Mapping):
        yield from _parts(sorted(([str(k), v] for k, v in value.items()), key=itemgetter(0)), span)
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _parts(item, span)
    elif isinstance(value, float | complex | int | np.number) or is_matrix(value):
        array = np.asarray(as_array(value), dtype=complex)
        yield str(array.shape)
        entries = array.ravel()
        yield entries if array.size <= _LARGEST else _sketch(entries, np.arange(array.size))
    else:
        yield str(value)


class Term(NamedTuple):
    """A term of an expression: its `key`, with the coefficient `constant`·`drive`."""

    name: str
    key: Any
    drive: Any
    constant: complex


def ordered_terms(expression: Operator | Superoperator) -> list[Term]:
    """Return the terms in an order of their own, and not in that in which they were added up."""
    terms = []
    for key, coefficient in expression.terms.items():
        sides: Any = key if expression.has_rho else [key]
        for drive, constant in split_time(coefficient).items():
            # The name of a Python function says nothing; its code and what that reads do.
            code = fingerprint(functions) if (functions := python_functions([drive])) else ""
            name = f"{drive} {code} {list(map(_word, sides))}"
            terms.append(Term(name, key, drive, to_plain(constant)))
    return sorted(terms, key=itemgetter(0))


def _terms(
    expression: Operator | Superoperator, span: tuple[float, float]
) -> Iterator[str | Array]:
    terms = ordered_terms(expression)
    yield from (term.name for term in terms)
    yield np.array([term.constant for term in terms], dtype=complex)
    # What a function reads from a file is in neither its code nor its variables.
    if opaque := list(dict.fromkeys(t.drive for t in terms if python_functions([t.drive]))):
        yield evaluator(opaque)(np.linspace(*span, _SAMPLES + 2)[1:-1]).ravel()


def _word(monomial: Monomial) -> list[tuple[str, int, int, bool]]:
    return [(f.mode.name, int(f.p), int(f.q), bool(f.is_ketbra)) for f in monomial]


def _sketch(array: Array, places: Array) -> Array:
    """Return a few fixed, irregular combinations of the entries of a long array."""
    return np.array([array @ (2 + np.cos((places + 1) * np.sqrt(prime))) for prime in (2, 3, 5, 7)])
