"""An equation in local parts: the terms of each dissipaton, and those of the system alone."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from itertools import chain, groupby
from operator import itemgetter
from typing import TypeVar

import sympy as sp

from dqme.algebra import Coefficient, Mode, Superoperator
from dqme.algebra.coefficients import split_symbols
from dqme.algebra.expressions import Sandwich
from dqme.algebra.scalars import (
    ROUND_OFF,
    accumulate,
    as_coefficient,
    is_number,
    to_plain,
    to_sympy,
)
from dqme.backends.circuits.synthesis.network import fits_one_search
from dqme.compile import Encoded
from dqme.compile.qubits.words import word_of_string

Terms = dict[int, Coefficient]
"""The real coefficient of each Pauli word."""
Part = tuple[Terms, Terms]
"""The Hermitian H and D of some terms −iH + D."""
_Register = tuple[int, Mode]
"""A dissipaton, after its side of ρ̃: 0 for the left and 1 for the right."""

_Key = TypeVar("_Key")


def _registers(term: Sandwich) -> tuple[_Register, ...]:
    """The registers of the dissipatons that a term acts on."""
    return tuple(
        (side, factor.mode)
        for side, monomial in enumerate(term)
        for factor in monomial
        if factor.mode.is_dissipaton
    )


def grouped(
    superoperator: Superoperator, key: Callable[[Sandwich], _Key]
) -> dict[_Key, Superoperator]:
    """The terms of a superoperator, gathered by their `key`."""
    groups: dict[_Key, dict[Sandwich, Coefficient]] = defaultdict(dict)
    for term, coefficient in superoperator.terms.items():
        groups[key(term)][term] = coefficient
    return {name: Superoperator(terms) for name, terms in groups.items()}


def split(encoded: Encoded, superoperator: Superoperator) -> Part:
    """The Hermitian H and D for which the superoperator is −iH + D, up to a global phase."""
    unitary = {}
    dissipative = {}
    for string, coefficient in encoded.pauli_sum(superoperator).terms.items():
        word = word_of_string(string)
        real, imaginary = _real_and_imaginary(coefficient)
        if word and imaginary != 0:
            unitary[word] = -imaginary
        if real != 0:
            dissipative[word] = real
    return unitary, dissipative


def energy_offset(encoded: Encoded) -> Coefficient:
    """The multiple of the identity in H, which `split` leaves out."""
    return _real_and_imaginary(encoded.generator.terms.get((), 0))[0]


def local_parts(encoded: Encoded) -> list[list[Part]]:
    """The parts of the equation along the qubits, in runs for a `rotation_network`.

    The system's left and right terms are parts of their own. They are then ordered alike, and a
    product formula takes a closed system from ρ to UρU† with one and the same U. The fermionic
    dissipatons of one coupling make a run on each side, in which each costs the same. Any other
    dissipatons are packed into parts as large as one search can order.
    """

    def place(term: Sandwich) -> tuple[tuple[_Register, ...], tuple[bool, ...]]:
        acted = _registers(term)
        return acted, () if acted else (bool(term[1]), bool(term[0]))

    groups = sorted(grouped(encoded.rhs, place).items(), key=itemgetter(0))
    runs = [[split(encoded, terms)] for (acted, _), terms in groups if not acted]
    for side in (0, 1):
        coupled = [(acted, terms) for (acted, _), terms in groups if acted and acted[0][0] == side]
        pack = None
        for _, members in groupby(coupled, lambda group: _coupling(*group)):
            run = [split(encoded, terms) for _, terms in members]
            if pack and len(run) == 1 and fits_one_search(list(chain(*pack, *run[0]))):
                for packed, added in zip(pack, run[0], strict=True):
                    for word, coefficient in added.items():
                        accumulate(packed, word, coefficient)
            else:
                runs.append(run)
                pack = run[0] if len(run) == 1 else None
    return runs


def _coupling(acted: tuple[_Register, ...], terms: Superoperator) -> Hashable:
    """What the fermionic dissipatons of one run have in common: their system modes."""
    if len(acted) > 1 or not acted[0][1].is_fermionic:
        return acted
    return tuple(mode for mode in terms.modes if not mode.is_dissipaton)


def _real_and_imaginary(coefficient: Coefficient) -> tuple[Coefficient, Coefficient]:
    if is_number(coefficient):
        number = complex(to_plain(coefficient))
        # A part that is only the rounding of the other, as in exp(iπ), is no term.
        noise = ROUND_OFF * abs(number)
        return number.real * (abs(number.real) > noise), number.imag * (abs(number.imag) > noise)
    real = imaginary = sp.S.Zero
    for function, factor in split_symbols(coefficient).items():
        a, b = map(to_sympy, _real_and_imaginary(factor))
        function = to_sympy(function)
        x, y = (function, 0) if function.is_real else (sp.re(function), sp.im(function))
        real = real + a * x - b * y
        imaginary = imaginary + a * y + b * x
    return _tidied(real), _tidied(imaginary)


def _tidied(part: sp.Expr) -> Coefficient:
    # SymPy leaves re and im outside a Piecewise, which hides that complex pulses cancel.
    return 0 if part.has(sp.re, sp.im) and sp.piecewise_fold(part) == 0 else as_coefficient(part)
