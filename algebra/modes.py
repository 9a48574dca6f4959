"""The modes that users build operators from.

A mode is known by its name: two `Spin("s")` are the same spin. Indexing any mode gives a family,
so that `c[3]` is the mode named c_3, and `c[k]` with a symbol can stand in a `Sum`.
"""

from functools import reduce
from operator import mul
from typing import Any, Self

from dqme._support.checks import whole_number
from dqme.algebra.expressions import Operator, total
from dqme.algebra.indexed.expression import IndexedExpression, from_factor
from dqme.algebra.matrices.arrays import MatrixLike, array_on, matrix_entries
from dqme.algebra.monomials import Factor, Kind, Mode, as_mode as as_mode, ketbra_expansion
from dqme.algebra.scalars import as_coefficient, is_scalar


def ketbra(mode: Mode, i: int, j: int) -> Any:
    """Return |i⟩⟨j| on `mode`. For a fermion that is c†, c, n or 1 − n."""
    for level, name in ((i, "i"), (j, "j")):
        if whole_number(level, name, 0) >= mode.size:
            raise ValueError(f"`{name}` must be below {mode.size} for {mode!r}, but is {level}")
    parts = ketbra_expansion(mode, int(i), int(j))
    return total(reduce(mul, map(from_factor, monomial), weight) for monomial, weight in parts)


class NamedMode:
    """What all modes share: a name, and indexing into a family."""

    mode: Mode
    __iter__ = None  # indexing must not make a mode look like an endless sequence

    @property
    def name(self) -> str:
        """The name of the mode."""
        return self.mode.name

    def _member(self, index: Any) -> Mode:
        indices = index if isinstance(index, tuple) else (index,)
        if not all(map(is_scalar, indices)):
            raise TypeError(
                f"an index of {self.name} must be a whole number or a symbol, but is {index!r}"
            )
        return self.mode.member(tuple(map(as_coefficient, (*self.mode.indices, *indices))))

    def __getitem__(self, index: Any) -> Self:
        member = object.__new__(type(self))
        member.mode = self._member(index)
        return member

    def __hash__(self) -> int:
        return hash(self.mode)


class _FiniteMode(NamedMode):
    def ketbra(self, i: int, j: int) -> Operator:
        """Return |i⟩⟨j|."""
        return ketbra(self.mode, i, j)  # type: ignore[no-any-return]

    def operator(self, matrix: MatrixLike) -> Operator:
        """Return Σ M_ij |i⟩⟨j| for a NumPy, SciPy, SymPy, QuTiP or Qiskit matrix M."""
        entries = matrix_entries(array_on(matrix, [self.mode], "matrix"), self.mode.size)
        parts = (value * self.ketbra(i, j) for i, j, value in entries)
        return total([0 * self.ketbra(0, 0), *parts])  # type: ignore[no-any-return]


class _SystemWithoutLadder(_FiniteMode):
    __hash__ = NamedMode.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NamedMode) and self.mode == other.mode

    def __repr__(self) -> str:
        return repr(self.mode)


class Spin(_SystemWithoutLadder):
    """A spin ½, with the Pauli matrices `.x`, `.y` and `.z` = diag(1, −1). Level 0 is up.

    Args:
        name: The name, by which the mode is known and ordered.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> s.x * s.y
        I s.z
    """

    def __init__(self, name: str) -> None:
        self.mode = Mode.named(name, Kind.SPIN, 2)

    def _pauli(self, p: int, q: int) -> Operator:
        return from_factor(Factor(self.mode, p, q))  # type: ignore[no-any-return]

    @property
    def x(self) -> Operator:
        """The Pauli matrix σx."""
        return self._pauli(1, 0)

    @property
    def y(self) -> Operator:
        """The Pauli matrix σy."""
        return self._pauli(1, 1)

    @property
    def z(self) -> Operator:
        """The Pauli matrix σz."""
        return self._pauli(0, 1)

    @property
    def plus(self) -> Operator:
        """σ₊ = (σx + iσy)/2, which turns down into up."""
        return self.ketbra(0, 1)

    @property
    def minus(self) -> Operator:
        """σ₋ = (σx − iσy)/2, which turns up into down."""
        return self.ketbra(1, 0)


class Levels(_SystemWithoutLadder):
    """A system of `n` levels, numbered from 0, with `.ketbra(i, j)` and `.operator(matrix)`.

    Args:
        name: The name, by which the mode is known and ordered.
        n: The number of levels.

    Examples:
        >>> import dqme
        >>> atom = dqme.Levels("atom", 3)
        >>> atom.ketbra(0, 1) * atom.ketbra(1, 2)
        |0⟩⟨2|_atom
    """

    def __init__(self, name: str, n: int) -> None:
        self.mode = Mode.named(name, Kind.LEVELS, whole_number(n, "n", 2))


class _IndexedLadder(IndexedExpression):
    """The annihilator of a family's member at a symbolic index."""

    @property
    def n(self) -> IndexedExpression:
        """The number operator."""
        return self.dag() * self  # type: ignore[no-any-return, operator]


class _Ladder(NamedMode, Operator):
    """A mode that is its own annihilator."""

    __hash__ = NamedMode.__hash__

    def _become(self, mode: Mode) -> None:
        self.mode = mode
        Operator.__init__(self, {(Factor(mode, 0, 1),): 1})

    def __getitem__(self, index: Any) -> Any:
        member = super().__getitem__(index)
        if member.mode.indices:
            return _IndexedLadder(from_factor(Factor(member.mode, 0, 1)).terms)
        member._become(member.mode)
        return member

    @property
    def n(self) -> Operator:
        """The number operator."""
        return Operator({(Factor(self.mode, 1, 1),): 1})


class Fermion(_Ladder):
    """A fermionic mode of the system, as its annihilator c, with {c, c†} = 1.

    Args:
        name: The name, by which the mode is known and ordered.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> c * c.dag(), c[0] * c[1].dag()
        (-c† c + 1, -c_1† c_0)
    """

    def __init__(self, name: str) -> None:
        self._become(Mode.named(name, Kind.FERMION, 2))


class Boson(_Ladder, _FiniteMode):
    """A bosonic mode of the system, as its annihilator a, with [a, a†] = 1.

    Products are normal-ordered first and cut off after, at `n_max` quanta. `.ketbra(0, 0)` is
    the vacuum.

    Args:
        name: The name, by which the mode is known and ordered.
        n_max: The most quanta, so that there are `n_max + 1` levels.

    Examples:
        >>> import dqme
        >>> a = dqme.Boson("a", n_max=5)
        >>> a.n**2
        a†^2 a^2 + a† a
    """

    def __init__(self, name: str, n_max: int) -> None:
        self._become(Mode.named(name, Kind.BOSON, whole_number(n_max, "n_max", 1) + 1))


class BosonDissipaton(_Ladder):
    """A bosonic dissipaton, as its annihilator b. It acts on ρ̃ from the left only.

    Args:
        name: The name, by which the mode is known and ordered.

    Examples:
        >>> import dqme
        >>> b = dqme.BosonDissipaton("b")
        >>> b * b.dag() * dqme.rho
        b† b ρ + ρ
    """

    def __init__(self, name: str) -> None:
        self._become(Mode.named(name, Kind.BOSON_DISSIPATON, 0))


class FermionDissipaton(_Ladder):
    """A fermionic dissipaton, as its annihilator b. It anticommutes with every other fermion.

    Args:
        name: The name, by which the mode is known and ordered.

    Examples:
        >>> import dqme
        >>> b, c = dqme.FermionDissipaton("b"), dqme.Fermion("c")
        >>> b * c * dqme.rho * b.dag()
        -c b ρ b†
    """

    def __init__(self, name: str) -> None:
        self._become(Mode.named(name, Kind.FERMION_DISSIPATON, 2))
