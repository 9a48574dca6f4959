"""Operators and superoperators, as sums of normal-ordered monomials."""

from __future__ import annotations

import cmath
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from itertools import chain, repeat
from numbers import Integral
from typing import (
    Any,
    ClassVar,
    Generic,
    NamedTuple,
    NoReturn,
    Self,
    TypeAlias,
    TypeVar,
    cast,
    overload,
)

import sympy as sp

from dqme.algebra import printing
from dqme.algebra.coefficients import Substitution, SymbolValues, parameters, t
from dqme.algebra.drives import TimeFunction, drive
from dqme.algebra.linear import SumOfTerms, anticommutator
from dqme.algebra.matrices.entries import dense_matrix, matrix_modes, trace
from dqme.algebra.monomials import (
    Kind,
    Mode,
    ModeLike,
    Monomial,
    adjoint,
    independent_form,
    most_monomials,
    product,
)
from dqme.algebra.printing import RHO, Word
from dqme.algebra.scalars import (
    Coefficient,
    ScalarLike,
    accumulate,
    as_coefficient,
    conjugate,
    is_inexact,
    is_scalar,
    multiply,
    vanishes,
)
from dqme.algebra.sizes import QUICK_PRODUCTS, Size, require_power, require_products, require_terms

Key = TypeVar("Key", bound=Hashable)
Sandwich = tuple[Monomial, Monomial]
"""The monomials A and B of a term AρB."""


class _NotSymPyError(sp.SympifyError):  # type: ignore[misc]
    """Raised to SymPy, whose arithmetic takes this type as a sign to defer to ours."""

    def __str__(self) -> str:
        return (
            f"SymPy's functions take coefficients, not operators such as {self.expr}: "
            "use `dqme.Sum` for a sum, `.dag()` for the adjoint and `.subs` for values"
        )


class Expression(SumOfTerms, ABC, Generic[Key]):
    """A linear combination with `+ - * / **`, `.dag()`, `.subs()` and exact `==`.

    Attributes:
        terms: The coefficient of each product of operators. Treat it as read-only.
    """

    terms: dict[Key, Coefficient]
    _generality: ClassVar[int]
    """A product of two kinds of expression is of the more general kind."""
    _kind: ClassVar[type]
    _pair_cost: ClassVar[int] = 1
    """How long the product of two terms takes, beside that of two monomials."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_generality" in vars(cls):  # a mode's own class gives way to the plain kind
            cls._kind = cls

    def __init__(self, terms: Mapping[Key, Coefficient], modes: Iterable[Mode] = ()) -> None:
        self.terms = {key: value for key, value in terms.items() if value != 0}
        # Modes outlive their terms, so that a parameter of 0 does not change the space.
        self._modes: dict[str, Mode] = {}
        _include(self._modes, modes)
        _include(self._modes, (f.mode for key in terms for f in self._word(key) if f is not RHO))
        for key in self.terms:
            check_word(self._word(key))

    @classmethod
    def _trusted(cls, terms: dict[Key, Coefficient], modes: dict[str, Mode]) -> Any:
        """Build from parts that need no checking."""
        result: Any = object.__new__(cls._kind)
        result.terms = terms
        result._modes = modes
        return result

    @staticmethod
    @abstractmethod
    def _word(key: Key) -> Word:
        """Return the factors of a term in order, with `RHO` among them."""

    @classmethod
    @abstractmethod
    def _lift(cls, other: Expression[Any]) -> dict[Key, Coefficient]:
        """Return the terms of a less general expression, as this kind keeps them."""

    @classmethod
    @abstractmethod
    def _multiply(cls, first: Expression[Any], second: Expression[Any]) -> Any:
        """Return the product of two expressions, neither more general than this kind."""

    @abstractmethod
    def _is_zero(self) -> bool: ...

    @abstractmethod
    def dag(self) -> Self:
        """Return the adjoint. In a superoperator ρ counts as Hermitian: (AρB)† = B†ρA†."""

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The modes that the expression was built from: system first, then by name."""
        return tuple(sorted(self._modes.values()))

    @property
    def free_symbols(self) -> set[sp.Expr]:
        """The symbols that have no value yet, apart from the time."""
        return parameters(self.terms.values()) - {t}

    @property
    def has_rho(self) -> bool:
        """Whether the expression acts on ρ."""
        return self._generality > 0

    def subs(self, mapping: SymbolValues) -> Self:
        """Return the expression with values for its symbols, all put in at once.

        Args:
            mapping: From a symbol, an `IndexedBase` or the name of either to its value or array.
        """
        return self.map(Substitution(mapping))

    def map(self, change: Callable[[Coefficient], Coefficient]) -> Self:
        """Return the expression with `change` applied to each coefficient."""
        terms = {key: new for key, value in self.terms.items() if (new := change(value)) != 0}
        return self._trusted(terms, self._modes)  # type: ignore[no-any-return]

    def __add__(self, other: Any) -> Self:
        if not _is_operand(other):
            return NotImplemented
        return cast(Self, total([self, other]))

    @overload
    def __mul__(self, other: Superoperator) -> Superoperator: ...
    @overload
    def __mul__(self, other: Operator | complex | TimeFunction) -> Self: ...
    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Expression):
            return self.__rmul__(other)
        kind = self if self._generality >= other._generality else other
        if (pairs := len(self.terms) * len(other.terms)) * kind._pair_cost > QUICK_PRODUCTS:
            job = f"the product of {len(self.terms):,} terms with {len(other.terms):,} terms"
            require_products(pairs * kind._pair_cost, job)
            require_terms(min(pairs, most_monomials({*self.modes, *other.modes}) or pairs), job)
        return kind._multiply(self, other)

    def __rmul__(self, other: complex | TimeFunction) -> Self:
        other = _as_factor(other)
        if not _is_operand(other):
            return NotImplemented
        factor = as_coefficient(other)
        terms = {k: scaled for k, v in self.terms.items() if (scaled := multiply(v, factor)) != 0}
        return cast(Self, self._trusted(terms, self._modes))

    def __pow__(self, exponent: int) -> Self:
        if not isinstance(exponent, Integral) or exponent < 0:
            raise ValueError(f"a power must be a whole number from 0 up, but is {exponent!r}")
        if exponent == 0:
            return cast(Self, Operator({(): 1}, self._modes.values()))
        power: Any = self * 1
        done = 1
        sizes = {1: self._size()}
        for bit in bin(exponent)[3:]:
            by_squaring = sizes[done].total
            by_steps = done * sizes[1].total
            if done > 1 and sizes[done].total * min(by_squaring, by_steps) > QUICK_PRODUCTS / 10:
                finite = None if self._generality else most_monomials(self.modes)
                require_power(sizes, int(exponent), finite)
            for factor in [power] if by_squaring <= by_steps else repeat(self, done):
                power = power * factor
            power, done = (power * self, 2 * done + 1) if bit == "1" else (power, 2 * done)
            if not all(cmath.isfinite(v) for v in power.terms.values() if is_inexact(v)):
                raise ValueError(f"the power {exponent} of {self} is beyond the range of floats")
            sizes[done] = power._size()
        return cast(Self, power)

    def _size(self) -> Size:
        factors = [f for key in self.terms for f in self._word(key) if f is not RHO]
        ladders = [(f.p, f.q) for f in factors if not f.is_ketbra] or [(0, 0)]
        contractions = min(map(max, zip(*ladders, strict=True)))
        return Size.of(self.terms.values(), (self._pair_cost * max(contractions, 1)) ** 0.5)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Expression) and not is_scalar(other):
            return NotImplemented
        try:
            sides = self, as_expression(other)
            difference = self.__sub__(other)
        except ValueError:  # an operator and a superoperator, or unlike modes of one name
            return False
        simpler, general = sorted(sides, key=lambda side: side._generality)
        return general._equals(simpler, difference)

    def _equals(self, other: Expression[Any], difference: Expression[Any]) -> bool:
        return difference._is_zero()

    def _sympy_(self) -> NoReturn:
        raise _NotSymPyError(self)

    def _printed_terms(self) -> Iterator[printing.Term]:
        for key, value in self.terms.items():
            word, sign = printing.creators_first(self._word(key))
            yield printing.Term(multiply(value, sign), word)


OperatorLike: TypeAlias = Expression[Any] | ScalarLike
"""An operator or superoperator, indexed or not. A number is a multiple of the identity."""


class Operator(Expression[Monomial]):
    """An operator Σ c·A, each A a normal-ordered product. Build one from modes.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> (s.x + 2 * s.z) ** 2, s.plus.dag() == s.minus
        (5, True)
    """

    _generality = 0

    @staticmethod
    def _word(key: Monomial) -> Word:
        return key

    @classmethod
    def _lift(cls, other: Expression[Any]) -> dict[Monomial, Coefficient]:
        return other.terms

    @classmethod
    def _multiply(cls, first: Expression[Any], second: Expression[Any]) -> Any:
        terms: dict[Monomial, Coefficient] = {}
        for a, x in first.terms.items():
            for b, y in second.terms.items():
                for monomial, weight in product(a, b):
                    accumulate(terms, monomial, _weighted(x, y, weight))
        return cls._trusted(terms, merged_modes([first, second]))

    def _is_zero(self) -> bool:
        return (self * rho)._is_zero()

    def dag(self) -> Self:
        """Return the adjoint."""
        terms = {}
        for monomial, value in self.terms.items():
            image, sign = adjoint(monomial)
            terms[image] = multiply(conjugate(value), sign)
        return self._trusted(terms, self._modes)  # type: ignore[no-any-return]

    def to_matrix(self, modes: ModeLike | Iterable[ModeLike] | None = None) -> Any:
        """Return the dense matrix: a NumPy array, or a SymPy matrix if there are symbols.

        Args:
            modes: The modes in `np.kron` order, by default the operator's own. A fermion carries
                a Jordan-Wigner string over the fermions before it.

        Examples:
            >>> import dqme
            >>> dqme.Spin("s").plus.to_matrix().real
            array([[0., 1.],
                   [0., 0.]])
        """
        terms = {(monomial,): value for monomial, value in self.terms.items()}
        return dense_matrix(terms, matrix_modes(self.modes, modes), 1)

    def trace(self) -> ScalarLike:
        """Return the trace over the operator's own modes, without forming a matrix.

        Examples:
            >>> import dqme
            >>> (dqme.Boson("a", 3).n * dqme.Fermion("c").n).trace()
            6
        """
        return trace(self.terms, matrix_modes(self.modes))


class Jump(NamedTuple):
    """The term `rate`·(LρL† − ½{L†L, ρ}) of the `operator` L. The rate may depend on the time."""

    rate: Coefficient
    operator: Operator


class LindbladTerms(NamedTuple):
    """A superoperator as the `jumps` that `dissipator` was given, plus the `rest`."""

    jumps: tuple[Jump, ...]
    rest: Superoperator


class Superoperator(Expression[Sandwich]):
    """A linear map ρ ↦ Σ c·AρB. Build one by multiplying `rho` with operators.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> (s.x * dqme.rho * s.z).dag()
        s.z ρ s.x
    """

    _generality = 1
    _lindblad: LindbladTerms | None = None
    """How it was written, if with `dissipator`. Sums, multiples and `subs` keep this."""

    def __getstate__(self) -> dict[str, Any]:
        # Stored sweeps know an equation by this state, which is its value and not its history.
        return {name: value for name, value in vars(self).items() if name != "_lindblad"}

    def __rmul__(self, other: complex | TimeFunction) -> Self:
        factor = _as_factor(other)
        scaled = super().__rmul__(factor)
        if self._lindblad and scaled is not NotImplemented:
            jumps, rest = self._lindblad
            factor = as_coefficient(factor)
            jumps = tuple(Jump(multiply(rate, factor), operator) for rate, operator in jumps)
            scaled._lindblad = LindbladTerms(jumps, rest.__rmul__(factor))
        return scaled

    def subs(self, mapping: SymbolValues) -> Self:
        """Return the superoperator with values for its symbols, as `Operator.subs` does."""
        substitute = Substitution(mapping)
        result = self.map(substitute)
        if self._lindblad:
            jumps, rest = self._lindblad
            jumps = tuple(Jump(substitute(rate), jump.map(substitute)) for rate, jump in jumps)
            result._lindblad = LindbladTerms(jumps, rest.map(substitute))
        return result

    @staticmethod
    def _word(key: Sandwich) -> Word:
        return (*key[0], RHO, *key[1])

    @classmethod
    def _lift(cls, other: Expression[Any]) -> dict[Sandwich, Coefficient]:
        return other.terms  # only an empty operator can be added to a superoperator

    @classmethod
    def _multiply(cls, first: Expression[Any], second: Expression[Any]) -> Any:
        terms: dict[Sandwich, Coefficient] = {}
        if isinstance(first, Operator):
            for a, x in first.terms.items():
                for (left, right), y in second.terms.items():
                    for monomial, weight in product(a, left):
                        accumulate(terms, (monomial, right), _weighted(x, y, weight))
        elif isinstance(second, Operator):
            for b, y in second.terms.items():
                check_word((RHO, *b))
                for (left, right), x in first.terms.items():
                    for monomial, weight in product(right, b):
                        accumulate(terms, (left, monomial), _weighted(x, y, weight))
        else:
            check_word((RHO, RHO))
        return cls._trusted(terms, merged_modes([first, second]))

    def _is_zero(self) -> bool:
        # This form is unique, as Σ|i⟩⟨i| = 1 is used up.
        terms: dict[Sandwich, Coefficient] = {}
        for (left, right), value in self.terms.items():
            for a, x in independent_form(left):
                for b, y in independent_form(right):
                    accumulate(terms, (a, b), _weighted(value, x, y))
        return all(map(vanishes, terms.values()))

    def dag(self) -> Self:
        """Return the adjoint, with ρ taken as Hermitian: (AρB)† = B†ρA†."""
        terms = {}
        for (left, right), value in self.terms.items():
            a, x = adjoint(right)
            b, y = adjoint(left)
            check_word((RHO, *b))
            terms[a, b] = multiply(conjugate(value), x * y)
        return self._trusted(terms, self._modes)  # type: ignore[no-any-return]

    def to_matrix(self, modes: ModeLike | Iterable[ModeLike] | None = None) -> Any:
        """Return the dense matrix that acts on `rho.ravel()`, in which AρB is A ⊗ Bᵀ.

        Args:
            modes: As for `Operator.to_matrix`.

        Examples:
            >>> import dqme
            >>> dqme.dissipator(dqme.Spin("s").z).to_matrix().diagonal().real
            array([ 0., -2., -2.,  0.])
        """
        return dense_matrix(self.terms, matrix_modes(self.modes, modes), 2)


def check_word(word: Word) -> None:
    """Refuse a product that is not linear in ρ, or has a bosonic dissipaton right of it."""
    if RHO not in word:
        return
    for factor in word[word.index(RHO) + 1 :]:
        if factor is RHO:
            raise ValueError("an equation must be linear in rho, but this product holds rho twice")
        if factor.mode.kind is Kind.BOSON_DISSIPATON:
            raise ValueError(
                f"the bosonic dissipaton {factor.mode} must stand left of rho, which is a ket in "
                "its Fock space; for a mode that acts on both sides use `Boson`"
            )


def _weighted(*values: Coefficient) -> Coefficient:
    result, *others = values
    for value in others:
        if type(value) is not int or value != 1:
            result = multiply(result, value)
    return result


def _include(known: dict[str, Mode], modes: Iterable[Mode]) -> None:
    for mode in modes:
        if not mode.indices and known.setdefault(mode.name, mode) != mode:
            raise ValueError(
                f"two different modes are named {mode.name!r}: {known[mode.name]!r} and {mode!r}"
            )


def merged_modes(expressions: Iterable[Expression[Any]]) -> dict[str, Mode]:
    """Return the modes of `expressions` by name, refusing unlike modes of one name."""
    first, *others = expressions
    merged = dict(first._modes)
    for other in others:
        if not other._modes.items() <= merged.items():
            _include(merged, other._modes.values())
    return merged


def _as_factor(value: Any) -> Any:
    """Return a Python function of the time as a coefficient, and anything else as it is."""
    is_function = callable(value) and not is_scalar(value) and not hasattr(value, "shape")
    return drive(value) if is_function else value


def _is_operand(value: object) -> bool:
    if isinstance(value, Expression) or is_scalar(value):
        return True
    if hasattr(value, "shape"):
        raise TypeError(
            "a matrix must be given its modes before it meets an operator: "
            "use `mode.operator(matrix)` or `as_operator(matrix, modes)`"
        )
    return False


def as_expression(value: Any, name: str = "an operand") -> Expression[Any]:
    """Return `value` as an expression; a number is a multiple of the identity."""
    if isinstance(value, Expression):
        return value
    if not is_scalar(value):
        cure = (
            "take one of its operators, such as `.z` or `.ketbra(i, j)`"
            if hasattr(value, "ketbra")
            else "`as_operator` converts matrices and other libraries' operators"
        )
        raise TypeError(
            f"{name} must be an operator expression, but is of type {type(value).__name__}; {cure}"
        )
    return Operator({(): as_coefficient(value)})


def total(summands: Iterable[Any]) -> Any:
    """Return the sum of expressions and numbers, in a time linear in their size."""
    parts = [as_expression(summand) for summand in summands] or [Operator({})]
    strays = [part for part in parts if part.terms and not part.has_rho]
    if strays and any(part.has_rho for part in parts):
        raise ValueError(f"an equation must be linear in rho, but {strays[0]} has no rho")
    kind = max(parts, key=lambda part: part._generality)
    terms = dict(kind._lift(parts[0]))
    for part in parts[1:]:
        for key, value in kind._lift(part).items():
            accumulate(terms, key, value)
    result = kind._trusted(terms, merged_modes(parts))
    if isinstance(result, Superoperator) and any(getattr(p, "_lindblad", None) for p in parts):
        written = [lindblad_terms(part) for part in parts if isinstance(part, Superoperator)]
        jumps = tuple(chain.from_iterable(part.jumps for part in written))
        result._lindblad = LindbladTerms(jumps, total(part.rest for part in written))
    return result


def lindblad_terms(superoperator: Superoperator) -> LindbladTerms:
    """Return the jumps with which `superoperator` was written, and its other terms."""
    return superoperator._lindblad or LindbladTerms((), superoperator)


rho = Superoperator({((), ()): 1})
"""The state ρ̃. Operators multiply it from either side, as in `b * rho * c.dag()`."""


def dissipator(jump: OperatorLike) -> Any:
    """Return the Lindblad term LρL† − ½{L†L, ρ} of the jump operator L.

    Args:
        jump: The operator L. Multiply the result by the rate.

    Examples:
        >>> import dqme
        >>> dqme.dissipator(dqme.Fermion("c"))
        c ρ c† - 1/2 c† c ρ - 1/2 ρ c† c
    """
    operator: Any = as_expression(jump, "`jump`")
    term = operator * rho * operator.dag() - anticommutator(operator.dag() * operator, rho) / 2
    if isinstance(term, Superoperator):  # one with an open index has no single jump
        term._lindblad = LindbladTerms((Jump(1, operator),), Superoperator({}))
    return term
