"""From a superoperator to Pauli strings, one local factor at a time: AρB becomes A ⊗ Bᵀ."""

from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

import sympy as sp

from dqme.algebra import Coefficient, Factor, Kind, Mode, Monomial, Superoperator
from dqme.algebra.scalars import ROUND_OFF, add, as_coefficient, is_inexact, multiply, to_sympy
from dqme.compile.codes import BosonCode
from dqme.compile.factors import local_entries
from dqme.compile.layout import Layout, Side
from dqme.compile.pauli import PauliString, PauliSum

_Strings = list[tuple[PauliString, Coefficient]]

# Twice |a⟩⟨b| on one qubit, as Pauli letters with the power of i that multiplies each.
_KETBRAS = {
    (0, 0): (("", 0), ("Z", 0)),
    (1, 1): (("", 0), ("Z", 2)),
    (0, 1): (("X", 0), ("Y", 1)),
    (1, 0): (("X", 0), ("Y", 3)),
}


def _sum(values: list[Coefficient]) -> Coefficient:
    """Add the contributions to one string, leaving no round-off where they cancel."""
    if len(values) == 1:
        return values[0]
    floats = [value for value in values if is_inexact(value)]
    parts = []
    for numbers in ([v.real for v in floats], [v.imag for v in floats]):
        part = sum(numbers)
        parts.append(part if abs(part) > ROUND_OFF * sum(map(abs, numbers)) else 0.0)
    if len(floats) == len(values):
        return complex(*parts)
    exact = as_coefficient(sp.Add(*(value for value in values if not is_inexact(value))))
    return add(exact, complex(*parts)) if any(parts) else exact


def _collect(strings: Iterable[tuple[PauliString, Coefficient]]) -> _Strings:
    contributions = defaultdict(list)
    for string, value in strings:
        contributions[string].append(value)
    sums = ((string, _sum(values)) for string, values in contributions.items())
    return [(string, value) for string, value in sums if value != 0]


@lru_cache(maxsize=256)
def _local_strings(
    factor: Factor, levels: int, code: BosonCode, side: Side, exact: bool
) -> _Strings:
    """Return one factor on qubits numbered from 0."""
    unit, half = (sp.I, sp.S.Half) if exact else (1j, 0.5)
    strings: _Strings = []
    for row, column, value in local_entries(factor, levels, exact=exact):
        if side == "right":
            row, column = column, row
        support = code.support(row, column, levels)
        ket, bra = code.word(row), code.word(column)
        phases = [value * half ** len(support) * unit**power for power in range(4)]
        partial: list[tuple[PauliString, int]] = [((), 0)]
        for qubit in sorted(support):
            partial = [
                ((*string, (qubit, letter)) if letter else string, power + turn)
                for string, power in partial
                for letter, turn in _KETBRAS[ket >> qubit & 1, bra >> qubit & 1]
            ]
        strings += [(string, phases[power % 4]) for string, power in partial]
    return _collect(strings)


class PauliTransform:
    """Turns superoperators into Pauli sums on one layout. Nothing of size 2^n is built."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._zs = tuple((qubit, "Z") for qubit in range(layout.num_qubits))
        self._cache: dict[tuple[Monomial, Side, bool], _Strings] = {}

    def __call__(self, superoperator: Superoperator) -> PauliSum:
        """Return the Pauli sum that acts on the encoded ρ̃ as `superoperator` does on ρ̃."""
        strings: _Strings = []
        for (left, right), coefficient in superoperator.terms.items():
            kets = tuple(f for f in left if f.mode.kind is Kind.BOSON_DISSIPATON)
            left = tuple(f for f in left if f.mode.kind is not Kind.BOSON_DISSIPATON)
            exact = not is_inexact(coefficient)
            term: _Strings = [((), coefficient)]
            # In the layout's order, so that joining strings keeps their qubits sorted.
            for factors, side in (
                *_pieces(left, "left"),
                *_pieces(right, "right"),
                *_pieces(kets, "left"),
            ):
                piece = self._piece(factors, side, exact)
                if exact:
                    term = [(a + b, multiply(x, y)) for a, x in term for b, y in piece]
                else:
                    term = [(a + b, x * y) for a, x in term for b, y in piece]
            strings += term
        return PauliSum.from_checked(dict(_collect(strings)), self._layout.num_qubits)

    def _piece(self, factors: Monomial, side: Side, exact: bool) -> _Strings:
        key = (factors, side, exact)
        if key not in self._cache:
            build = self._fermions if factors[0].mode.is_fermionic else self._single
            self._cache[key] = build(factors, side, exact)
        return self._cache[key]

    def _single(self, factors: Monomial, side: Side, exact: bool) -> _Strings:
        (factor,), layout = factors, self._layout
        mode = factor.mode
        anonymous = factor._replace(mode=Mode(False, "", "", mode.kind, 0))  # one entry for all
        local = _local_strings(anonymous, layout.sizes[mode], layout.code(mode), side, exact)
        offset = layout.qubits(mode, side).start
        return [(tuple([(q + offset, letter) for q, letter in s]), value) for s, value in local]

    def _fermions(self, factors: Monomial, side: Side, exact: bool) -> _Strings:
        layout = self._layout
        offset = layout.fermion_offset(side)
        masks = layout.register.product((layout.fermions[f.mode], f.p, f.q) for f in factors)
        strings = []
        for (x, z), weight in masks.items():
            if side == "right" and (x & z).bit_count() % 2:  # Yᵀ = −Y
                weight = -weight
            value = _exactly(weight) if exact else weight
            strings.append((self._string(x << offset, z << offset), value))
        return strings

    def _string(self, x: int, z: int) -> PauliString:
        """Spell the masks out, copying each run of Zs in one piece."""
        string: PauliString = ()
        while occupied := x | z:
            lowest = occupied & -occupied
            qubit = lowest.bit_length() - 1
            if x & lowest:
                string += ((qubit, "Y" if z & lowest else "X"),)
                done = lowest
            else:
                plain = z & ~x
                done = plain & ~(plain + lowest)
                string += self._zs[qubit : done.bit_length()]
            x, z = x & ~done, z & ~done
        return string


def _pieces(monomial: Monomial, side: Side) -> list[tuple[Monomial, Side]]:
    """Split one side into what is encoded apart: each non-fermionic factor, then all fermions."""
    pieces: list[tuple[Monomial, Side]] = [
        ((f,), side) for f in monomial if not f.mode.is_fermionic
    ]
    if len(pieces) < len(monomial):
        pieces.append((tuple(f for f in monomial if f.mode.is_fermionic), side))
    return pieces


@lru_cache(maxsize=256)
def _exactly(weight: complex) -> Coefficient:
    """Return a power of ½ times a power of i, which a float holds exactly, as an exact number."""
    real, imag = (to_sympy(as_coefficient(Fraction(part))) for part in (weight.real, weight.imag))
    return real + sp.I * imag
