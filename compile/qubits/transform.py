"""From a superoperator to Pauli strings, one local factor at a time: AρB becomes A ⊗ Bᵀ."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from fractions import Fraction
from functools import lru_cache
from operator import mul
from typing import Any, TypeVar

import sympy as sp

from dqme.algebra import Coefficient, Factor, Monomial, Superoperator
from dqme.algebra.bundles import unbundled
from dqme.algebra.monomials import local_entries
from dqme.algebra.scalars import ROUND_OFF, add, as_coefficient, is_inexact, multiply, to_sympy
from dqme.compile.local.products import products
from dqme.compile.qubits.codes import BosonCode
from dqme.compile.qubits.layout import SIDES, Layout, Side
from dqme.compile.qubits.pauli import PauliSum
from dqme.compile.qubits.words import PauliString, WordSum, string_of

_Key = TypeVar("_Key")
_Strings = list[tuple[PauliString, Coefficient]]
_Products = list[tuple[tuple[int, ...], Coefficient]]
"""Strings as the numbers of their parts, since long strings are slow to join and to hash."""
_Entries = tuple[tuple[int, int, tuple[int, ...], Coefficient], ...]
"""For each entry of a factor, the words of its row and column, its qubits, and its value."""

# Twice |a⟩⟨b| on one qubit, as Pauli letters with the power of i that multiplies each.
_KETBRAS = {
    (0, 0): (("", 0), ("Z", 0)),
    (1, 1): (("", 0), ("Z", 2)),
    (0, 1): (("X", 0), ("Y", 1)),
    (1, 0): (("X", 0), ("Y", 3)),
}


def _sum(values: list[Coefficient]) -> Coefficient:
    """Add the contributions to one string, leaving no round-off where they cancel."""
    real = imag = real_size = imag_size = 0.0
    exact = []
    for value in values:
        if is_inexact(value):
            real += value.real
            real_size += abs(value.real)
            imag += value.imag
            imag_size += abs(value.imag)
        else:
            exact.append(value)
    number = complex(
        real if abs(real) > ROUND_OFF * real_size else 0,
        imag if abs(imag) > ROUND_OFF * imag_size else 0,
    )
    return add(as_coefficient(sp.Add(*exact)), number or 0) if exact else number


def _collect(terms: Iterable[tuple[_Key, Coefficient]]) -> list[tuple[_Key, Coefficient]]:
    contributions = defaultdict(list)
    for key, value in terms:
        contributions[key].append(value)
    collected = []
    for key, values in contributions.items():
        total = values[0] if len(values) == 1 else _sum(values)
        if total != 0:
            collected.append((key, total))
    return collected


def _coded_entries(factor: Factor, levels: int, code: BosonCode, exact: bool) -> _Entries:
    return tuple(
        (code.word(row), code.word(column), tuple(code.support(row, column, levels)), value)
        for row, column, value in local_entries(factor, levels, exact=exact)
    )


@lru_cache(maxsize=256)  # on the words themselves, since a user's code may equal a different one
def _local_strings(entries: _Entries, exact: bool) -> _Strings:
    """Return one factor on qubits numbered from 0."""
    unit = sp.I if exact else 1j
    half = sp.S.Half if exact else 0.5
    strings: _Strings = []
    for ket, bra, support, value in entries:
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


class _Transform:
    """The work of one `to_pauli_sum`, in which each distinct factor is encoded once."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._pieces: dict[tuple[Monomial, Side, bool], _Products] = {}
        self._words: dict[Monomial, WordSum] = {}  # the two sides hold mostly the same monomials
        self._locals: dict[Hashable, _Strings] = {}  # modes of one kind and size share these
        self._numbers: dict[Hashable, tuple[int, ...]] = {(): (), (0, 0): ()}
        self._parts: list[PauliString] = []

    def terms(self, superoperator: Superoperator) -> dict[PauliString, Coefficient]:
        """Return the coefficient of each string."""
        strings: _Products = []
        for bundle, ket, bra in products(superoperator):
            coefficient = unbundled(bundle)
            exact = not is_inexact(coefficient)
            times = multiply if exact else mul
            term: _Products = [((), coefficient)]
            for factors, side in _split(ket, bra):
                piece = self._piece(factors, side, exact)
                term = [(a + b, times(x, y)) for a, x in term for b, y in piece]
            strings += term
        part = self._parts.__getitem__
        return {sum(map(part, numbers), ()): value for numbers, value in _collect(strings)}

    def _piece(self, factors: Monomial, side: Side, exact: bool) -> _Products:
        key = (factors, side, exact)
        if (piece := self._pieces.get(key)) is None:
            build = self._fermions if factors[0].mode.is_fermionic else self._single
            piece = self._pieces[key] = list(build(factors, side, exact))
        return piece

    def _add_part(self, key: Hashable, string: PauliString) -> tuple[int]:
        numbers = self._numbers[key] = (len(self._parts),)
        self._parts.append(string)
        return numbers

    def _single(self, factors: Monomial, side: Side, exact: bool) -> Iterator[Any]:
        (factor,) = factors
        layout = self._layout
        mode = factor.mode
        levels = layout.sizes[mode]
        offset = layout.qubits(mode, side).start
        if (key := (mode.kind, levels, factor[1:], exact)) not in self._locals:
            entries = _coded_entries(factor, levels, layout.code(mode), exact)
            self._locals[key] = _local_strings(entries, exact)
        for local, value in self._locals[key]:
            string = tuple([(qubit + offset, letter) for qubit, letter in local])
            if (numbers := self._numbers.get(string)) is None:
                numbers = self._add_part(string, string)
            yield numbers, value

    def _fermions(self, factors: Monomial, side: Side, exact: bool) -> Iterator[Any]:
        layout = self._layout
        offset = layout.fermion_offset(side)
        if (words := self._words.get(factors)) is None:
            powers = [(layout.fermions[f.mode], f.p, f.q) for f in factors]
            words = self._words[factors] = layout.register.product(powers)
        for word, weight in words.items():
            word <<= 2 * offset
            # With the length, because the hash of 1 << n repeats every 61 bits.
            key = (word, word.bit_length())
            if (numbers := self._numbers.get(key)) is None:
                numbers = self._add_part(key, string_of(word))
            yield numbers, _exactly(weight) if exact else weight


def to_pauli_sum(superoperator: Superoperator, layout: Layout) -> PauliSum:
    """Return what acts on the encoded ρ̃ as `superoperator` does. Nothing of size 2^n is built."""
    return PauliSum.from_checked(_Transform(layout).terms(superoperator), layout.num_qubits)


def _split(ket: Monomial, bra: Monomial) -> list[tuple[Monomial, Side]]:
    """Split a term into what is encoded apart: each side's fermions, and each other factor.

    They come in the layout's order, so that joining their strings keeps the qubits sorted.
    """
    pieces: list[tuple[Monomial, Side]] = []
    kets: list[tuple[Monomial, Side]] = []
    for monomial, side in zip((ket, bra), SIDES, strict=True):
        fermions = []
        for factor in monomial:
            if factor.mode.is_fermionic:
                fermions.append(factor)
            else:
                (kets if factor.mode.is_dissipaton else pieces).append(((factor,), side))
        if fermions:
            pieces.append((tuple(fermions), side))
    return pieces + kets


@lru_cache(maxsize=256)
def _exactly(weight: complex) -> Coefficient:
    """Return a power of ½ times a power of i, which a float holds exactly, as an exact number."""
    real, imag = (to_sympy(as_coefficient(Fraction(part))) for part in (weight.real, weight.imag))
    return real + sp.I * imag
