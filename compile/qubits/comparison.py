"""What each encoding of an equation costs."""

from itertools import product
from typing import NamedTuple

from dqme.algebra import Equation, Kind
from dqme.algebra.scalars import is_number, to_plain
from dqme.compile.local.factors import Cutoff
from dqme.compile.qubits.codes import BOSON_CODES, FERMION_CODES
from dqme.compile.qubits.encoding import Encoded, encode
from dqme.compile.qubits.listing import Listing


class EncodingCost(NamedTuple):
    """The size of Λ in one encoding. A weight is the number of qubits that a string acts on."""

    boson_code: str
    fermion_code: str
    qubits: int
    terms: int
    max_weight: int
    mean_weight: float
    one_norm: float | None
    """Σ|c| over the terms, or `None` while a coefficient holds a symbol."""


class Comparison(Listing, tuple[EncodingCost, ...]):
    """A row of costs for each encoding."""

    def _table(self) -> list[tuple[str, ...]]:
        headings = tuple(name.replace("_", " ") for name in EncodingCost._fields)
        return [headings, *(tuple(map(_cell, row)) for row in self)]


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _cost(encoded: Encoded) -> EncodingCost:
    terms = encoded.generator.terms
    layout = encoded.layout
    numeric = all(map(is_number, terms.values()))
    return EncodingCost(
        layout.boson_code.name,
        layout.fermion_code.name,
        encoded.num_qubits,
        len(terms),
        max(map(len, terms), default=0),
        sum(map(len, terms)) / max(len(terms), 1),
        float(sum(abs(to_plain(value)) for value in terms.values())) if numeric else None,
    )


def compare_encodings(equation: Equation, *, n_max: Cutoff = None) -> Comparison:
    """Return the qubits, terms, weights and 1-norm Σ|c| of Λ in every encoding that applies.

    Args:
        equation: The equation.
        n_max: The most quanta in a bosonic dissipaton, as for `encode`.

    Returns:
        A tuple of named rows that prints as a table.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> equation = dqme.embed(s.x, dqme.BosonBath(s.z, [0.2 - 0.05j], [1.0]))
        >>> [(row.boson_code, row.qubits) for row in dqme.compare_encodings(equation, n_max=3)]
        [('binary', 4), ('gray', 4), ('unary', 6)]
    """
    default = encode(equation, n_max=n_max)
    equation = default.equation  # with its baths fitted
    kinds = {mode.kind for mode in equation.modes}
    bosons = kinds & {Kind.BOSON, Kind.BOSON_DISSIPATON}
    fermions = default.layout.fermions
    _, *others = product(
        list(BOSON_CODES)[: None if bosons else 1], list(FERMION_CODES)[: None if fermions else 1]
    )
    encodings = (encode(equation, n_max=n_max, boson_code=b, fermion_code=f) for b, f in others)
    return Comparison(map(_cost, (default, *encodings)))
