"""Sums of Pauli strings with exact, symbolic or numeric coefficients."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
import sympy as sp
from numpy.typing import ArrayLike

from dqme._support.checks import whole_number
from dqme._support.files import PathLike
from dqme._support.memory import require_memory
from dqme.algebra import Coefficient, ScalarLike, SymbolValues, printing
from dqme.algebra.coefficients import Substitution, refuse_unbound, t
from dqme.algebra.linear import SumOfTerms
from dqme.algebra.scalars import (
    accumulate,
    as_coefficient,
    conjugate,
    is_inexact,
    is_number,
    is_scalar,
    multiply,
    to_plain,
    vanishes,
)
from dqme.compile.qubits import pauli_file
from dqme.compile.qubits.binding import LinearForm, named_values
from dqme.compile.qubits.words import (
    PauliString,
    masks_of,
    quarter_turns,
    row_entries,
    spell,
    string_of,
    word_of_string,
)

if TYPE_CHECKING:
    from openfermion import QubitOperator
    from qiskit.quantum_info import SparsePauliOp

_POWERS_OF_I = (1, sp.I, -1, -sp.I)
_COUNTABLE_QUBITS = 10_000  # beyond that, even the number 2**n takes long to handle
# What building a sparse matrix takes at its peak, for each row and for each entry.
_BYTES_PER_ROW = 48
_BYTES_PER_ENTRY = 32
_QISKIT_BYTES_PER_LETTER = 4


class PauliSum(SumOfTerms):
    """An operator Σ c·P on qubits, with `+ - * /`, `len()` and exact `==`. No term is too small.

    Args:
        terms: The coefficient of each string, such as `{((0, "X"), (2, "Z")): 0.5}`.
        num_qubits: The size of the register.

    Examples:
        >>> import dqme
        >>> x, z = (dqme.PauliSum({((0, letter),): 1}, num_qubits=1) for letter in "XZ")
        >>> (x + z) * (x + z) == dqme.PauliSum({(): 2}, num_qubits=1)
        True
        >>> print((x + 2 * z).to_sparse().toarray().real)
        [[ 2.  1.]
         [ 1. -2.]]
    """

    def __init__(self, terms: Mapping[PauliString, Coefficient], num_qubits: int) -> None:
        self.num_qubits = whole_number(num_qubits, "num_qubits", 1)
        self.terms: dict[PauliString, Coefficient] = {}
        for string, value in terms.items():
            if not isinstance(string, tuple) or any(not isinstance(pair, tuple) for pair in string):
                raise TypeError(
                    f"a Pauli string must be a tuple like ((0, 'X'), (2, 'Z')), but is {string!r}"
                )
            valid = {
                int(qubit): letter
                for qubit, letter in string
                if isinstance(qubit, Integral)
                and 0 <= int(qubit) < num_qubits
                and letter in ("X", "Y", "Z")
            }
            if len(valid) < len(string):
                raise ValueError(
                    f"a Pauli string must put X, Y or Z on distinct qubits below {num_qubits}, "
                    f"but is {string}"
                )
            accumulate(self.terms, tuple(sorted(valid.items())), as_coefficient(value))

    @classmethod
    def from_checked(cls, terms: dict[PauliString, Coefficient], num_qubits: int) -> PauliSum:
        """Wrap sorted strings with non-zero coefficients, without reading them again."""
        result = cls({}, num_qubits)
        result.terms = terms
        return result

    def _map(self, change: Callable[[Coefficient], Coefficient]) -> PauliSum:
        changed = ((string, change(value)) for string, value in self.terms.items())
        return self.from_checked({s: value for s, value in changed if value != 0}, self.num_qubits)

    def __len__(self) -> int:
        return len(self.terms)

    def _operand(self, other: Any) -> PauliSum:
        if is_scalar(other):
            return PauliSum({(): other}, self.num_qubits)
        if not isinstance(other, PauliSum):
            raise TypeError(f"a Pauli sum combines with numbers and Pauli sums, not with {other!r}")
        return other

    def __add__(self, other: Any) -> PauliSum:
        other = self._operand(other)
        terms = dict(self.terms)
        for string, value in other.terms.items():
            accumulate(terms, string, value)
        return self.from_checked(terms, max(self.num_qubits, other.num_qubits))

    def __mul__(self, other: Any) -> PauliSum:
        if is_scalar(other):
            factor = as_coefficient(other)
            return self._map(lambda value: multiply(value, factor))
        other = self._operand(other)
        right_terms = [(word_of_string(string), value) for string, value in other.terms.items()]
        product: dict[int, Coefficient] = {}
        for string, x in self.terms.items():
            left = word_of_string(string)
            for right, y in right_terms:
                phase = _POWERS_OF_I[quarter_turns(left, right)]
                accumulate(product, left ^ right, multiply(multiply(x, y), phase))
        terms = {string_of(word): value for word, value in product.items()}
        return self.from_checked(terms, max(self.num_qubits, other.num_qubits))

    __rmul__ = __mul__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PauliSum):
            return NotImplemented
        difference = (self - other).terms.values()
        return self.num_qubits == other.num_qubits and all(map(vanishes, difference))

    def dag(self) -> PauliSum:
        """Return the adjoint."""
        return self._map(conjugate)

    def hermitian_part(self) -> PauliSum:
        """Return (Λ + Λ†)/2, the paper's Λ₀: the real part of each coefficient."""
        return self._map(lambda c: c.real if is_inexact(c) else as_coefficient(sp.re(c)))

    def antihermitian_part(self) -> PauliSum:
        """Return (Λ − Λ†)/2, the paper's Λ₁: i times the imaginary part of each coefficient."""
        return self._map(lambda c: 1j * c.imag if is_inexact(c) else multiply(sp.I, sp.im(c)))

    @cached_property
    def _kept_form(self) -> LinearForm:
        return LinearForm(list(self.terms.values()))

    @property
    def _form(self) -> LinearForm:
        """The coefficients, ready for `subs`. It is made anew if `terms` has been changed."""
        if self._kept_form.coefficients != list(self.terms.values()):
            del self._kept_form
        return self._kept_form

    @property
    def free_symbols(self) -> set[sp.Expr]:
        """The symbols that have no value yet, apart from the time."""
        return self._symbols() - {t}

    def _symbols(self) -> set[sp.Expr]:
        numeric = "_kept_form" not in vars(self) and all(map(is_inexact, self.terms.values()))
        return set() if numeric else self._form.symbols

    def bind(
        self, values: SymbolValues | None = None, /, **named: ScalarLike | ArrayLike
    ) -> PauliSum:
        """Return the sum with values for some or all symbols, as in `bind(gamma=1, t=0.5)`.

        Args:
            values: From a symbol, an `IndexedBase` or the name of either to its value or array.
            named: Values by name.

        Raises:
            ValueError: If a name is not that of a free symbol.
        """
        return self.subs(named_values(self._symbols(), values, named))

    def subs(self, mapping: SymbolValues) -> PauliSum:
        """Return the sum with values for its symbols, passing over those that it does not hold."""
        substitute = Substitution(mapping)
        numbers = self._form.evaluate(substitute)
        if numbers is None:
            return self._map(substitute)
        terms = {string: value for string, value in zip(self.terms, numbers, strict=True) if value}
        return self.from_checked(terms, self.num_qubits)

    def _numbers(self) -> list[complex]:
        refuse_unbound(self._symbols(), "`.bind(name=value)`")
        return [complex(to_plain(value)) for value in self.terms.values()]

    def to_qiskit(self) -> SparsePauliOp:
        """Return a Qiskit `SparsePauliOp` on the same qubits. Its labels read from the right."""
        from qiskit.quantum_info import SparsePauliOp

        size = _QISKIT_BYTES_PER_LETTER * len(self) * self.num_qubits
        require_memory(size, "the SparsePauliOp", "use `to_openfermion`")
        terms = [
            ("".join(letter for _, letter in string), [qubit for qubit, _ in string], value)
            for string, value in zip(self.terms, self._numbers(), strict=True)
        ]
        return SparsePauliOp.from_sparse_list(terms, self.num_qubits, do_checks=False)

    def to_openfermion(self) -> QubitOperator:
        """Return an OpenFermion `QubitOperator` with the same qubit numbers, and symbols kept.

        OpenFermion's own matrices make qubit 0 the most significant bit, unlike `to_sparse`.
        """
        from openfermion import QubitOperator

        operator = QubitOperator()
        # Set directly, since `+=` drops terms below 1e-8.
        operator.terms = {
            s: complex(to_plain(c)) if is_number(c) else c for s, c in self.terms.items()
        }
        return operator

    def to_sparse(self) -> scipy.sparse.csr_array:
        """Return the matrix in Qiskit's bit order: qubit 0 is the least significant bit."""
        size: Any = 2**self.num_qubits if self.num_qubits < _COUNTABLE_QUBITS else math.inf
        job = f"a matrix on {self.num_qubits:,} qubits"
        cure = "`solve` needs no such matrix"
        require_memory(_BYTES_PER_ROW * size, job, cure)
        groups = defaultdict(list)  # strings that flip the same bits fill the same entries
        for string, value in zip(self.terms, self._numbers(), strict=True):
            word = word_of_string(string)
            groups[masks_of(word)[0]].append((word, value))
        require_memory(size * (_BYTES_PER_ROW + _BYTES_PER_ENTRY * len(groups)), job, cure)
        rows = np.arange(size)
        data = np.zeros((len(groups), size), complex)
        for entries, terms in zip(data, groups.values(), strict=True):
            for word, value in terms:
                entries += value * row_entries(word, rows)
        row, group = data.T.nonzero()
        columns = row ^ np.array(list(groups), int)[group]
        return scipy.sparse.csr_array((data[group, row], (row, columns)), shape=(size, size))

    def save(self, path: PathLike) -> None:
        """Write the sum to a versioned JSON file, without loss."""
        pauli_file.write(path, self.terms, self.num_qubits)

    @classmethod
    def load(cls, path: PathLike) -> PauliSum:
        """Read a file that `save` wrote.

        Raises:
            ValueError: If the file is broken, cut short, or from a newer version.
        """
        return cls(*pauli_file.read(path))

    def _printed_terms(self) -> Iterator[printing.Term]:
        for string, value in self.terms.items():
            latex = " ".join(f"{letter}_{{{qubit}}}" for qubit, letter in string)
            label = printing.Label(spell(string), latex)
            yield printing.Term(value, label if string else ())
