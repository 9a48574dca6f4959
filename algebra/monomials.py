"""Normal-ordered products of operators on modes: the keys of the canonical form."""

import re
from collections.abc import Iterable
from enum import IntEnum
from math import perm, prod, sqrt
from typing import NamedTuple, Protocol, TypeAlias

import sympy as sp

from dqme.algebra.scalars import Coefficient, is_number, multiply, square_root, to_sympy
from dqme.algebra.sizes import QUICK_PRODUCTS, require_products, require_terms


class Kind(IntEnum):
    """What a mode is."""

    SPIN = 0
    LEVELS = 1
    BOSON = 2
    FERMION = 3
    BOSON_DISSIPATON = 4
    FERMION_DISSIPATON = 5


_SORTED_DIGITS = 20  # numbers in names are padded to this length, and then sort as text
_FERMIONIC = frozenset({Kind.FERMION, Kind.FERMION_DISSIPATON})


class Mode(NamedTuple):
    """One degree of freedom. Modes sort system first, and then by name, with c2 before c10."""

    is_dissipaton: bool
    sort_key: str
    name: str
    kind: Kind
    size: int
    """The number of levels; 0 for a bosonic dissipaton, which a truncation sizes."""
    indices: tuple[sp.Expr, ...] = ()
    """The symbolic indices of a member of a family, such as b[k]."""

    @classmethod
    def named(cls, name: str, kind: Kind, size: int) -> "Mode":
        """Return the mode of that name."""
        if not isinstance(name, str):
            raise TypeError(f"`name` must be a string, but is {name!r}")
        if not name:
            raise ValueError("`name` must not be empty")
        sort_key = re.sub(r"[0-9]+", lambda digits: digits[0].zfill(_SORTED_DIGITS), name)
        return cls(kind >= Kind.BOSON_DISSIPATON, sort_key, name, kind, size)

    def member(self, indices: tuple[Coefficient, ...]) -> "Mode":
        """Return the member of this family at `indices`: b[3] is the mode b_3."""
        if not all(map(is_number, indices)):
            return self._replace(indices=tuple(map(to_sympy, indices)))
        if not all(type(index) is int and index >= 0 for index in indices):
            raise ValueError(
                f"an index of {self.name} must be a whole number from 0 up, but is {list(indices)}"
            )
        return Mode.named("_".join([self.name, *map(str, indices)]), self.kind, self.size)

    @property
    def is_fermionic(self) -> bool:
        """Whether the mode's ladder operators anticommute with those of other such modes."""
        return self.kind in _FERMIONIC

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(map(str, self.indices))}]" if self.indices else self.name

    def __repr__(self) -> str:
        size = {Kind.LEVELS: f", {self.size}", Kind.BOSON: f", {self.size - 1}"}.get(self.kind, "")
        return f"{self.kind.name.title().replace('_', '')}({str(self)!r}{size})"


class _HasMode(Protocol):
    mode: Mode


ModeLike: TypeAlias = _HasMode | Mode
"""A mode as users make it, such as `Spin("s")`, or as `equation.modes` lists it."""


def as_mode(value: object) -> Mode:
    """Return the `Mode` behind a user's mode object."""
    mode = getattr(value, "mode", value)
    if not isinstance(mode, Mode):
        raise TypeError(f"expected a mode, such as Spin('s'), but got {value!r}")
    return mode


class Factor(NamedTuple):
    """An operator on one mode: a†^p a^q, or |p⟩⟨q|, or for a spin x (1, 0), y (1, 1), z (0, 1)."""

    mode: Mode
    p: int
    q: int
    is_ketbra: bool = False

    @property
    def is_odd(self) -> bool:
        """Whether the factor changes the fermion parity."""
        return self.p != self.q and self.mode.kind in _FERMIONIC

    def dag(self) -> "Factor":
        """Return the adjoint."""
        if self.mode.kind is Kind.SPIN:
            return self
        return Factor(self.mode, self.q, self.p, self.is_ketbra)


Monomial = tuple[Factor, ...]
"""A product of factors, one for each mode, in the order of the modes."""

Expansion = list[tuple[Monomial, Coefficient]]


def is_odd(monomial: Iterable[Factor]) -> bool:
    """Return whether `monomial` changes the fermion parity."""
    return sum([factor.is_odd for factor in monomial]) % 2 == 1


def adjoint(monomial: Monomial) -> tuple[Monomial, int]:
    """Return the adjoint, and the sign from putting its fermions back in order."""
    odd = sum([factor.is_odd for factor in monomial])
    return tuple([factor.dag() for factor in monomial]), -1 if odd % 4 > 1 else 1


def sort_factors(factors: Iterable[Factor]) -> tuple[Monomial, int]:
    """Sort `factors` by mode, keeping the order within a mode, and return the sign as well."""
    factors = list(factors)
    odd = [factor.mode for factor in factors if factor.is_odd]
    swaps = sum(first > second for i, first in enumerate(odd) for second in odd[i + 1 :])
    return tuple(sorted(factors, key=lambda factor: factor.mode)), -1 if swaps % 2 else 1


def product(first: Monomial, second: Monomial) -> Expansion:
    """Return first · second in normal order."""
    if not first or not second or first[-1].mode < second[0].mode:
        return [(first + second, 1)]
    if second[-1].mode < first[0].mode:
        return [(second + first, -1 if is_odd(first) and is_odd(second) else 1)]
    factors, sign = sort_factors(first + second)
    parts: list[Expansion] = []
    position = 0
    while position < len(factors):
        pair = factors[position : position + 2]
        shared = len(pair) == 2 and pair[0].mode == pair[1].mode
        parts.append(local_product(*pair) if shared else [(pair[:1], 1)])
        position += 2 if shared else 1
    return _multiplied_out(parts, sign)


def _multiplied_out(parts: list[Expansion], sign: int = 1) -> Expansion:
    """Return the product of sums that act on one mode each, in the order of the modes."""
    require_terms(prod(map(len, parts)), "a product in normal order")
    terms: Expansion = [((), sign)]
    for local in parts:
        terms = [(head + tail, multiply(a, b)) for head, a in terms for tail, b in local]
    return terms


def _single(mode: Mode, p: int, q: int) -> Monomial:
    return (Factor(mode, p, q),) if p or q else ()


def local_product(a: Factor, b: Factor) -> Expansion:
    """Return a · b for two factors on one mode."""
    mode = a.mode
    if a.is_ketbra or b.is_ketbra:
        return _ketbra_product(a, b)
    if mode.kind is Kind.SPIN:
        cyclic = ((1, 0), (1, 1), (0, 1))
        turn = (cyclic.index((b.p, b.q)) - cyclic.index((a.p, a.q))) % 3
        return [(_single(mode, a.p ^ b.p, a.q ^ b.q), (1, sp.I, -sp.I)[turn])]
    # Wick's theorem: k of a's annihilators contract with creators of b.
    terms: Expansion = []
    ways = 1
    most = min(a.q, b.p)
    _require_factorial(most, mode)
    for k in range(most + 1):
        p = a.p + b.p - k
        q = a.q + b.q - k
        if not mode.is_fermionic:
            terms.append((_single(mode, p, q), ways))
            ways = ways * (a.q - k) * (b.p - k) // (k + 1)
        elif p < 2 and q < 2:
            terms.append((_single(mode, p, q), -1 if a.q and b.p and not k else 1))
    return terms


def _require_factorial(n: int, mode: Mode) -> None:
    """Refuse to work with n numbers of the size of n!."""
    if n * n > QUICK_PRODUCTS:
        require_products(n * n, f"the normal order of {mode}^{n}", "use a lower power")


def _ketbra_product(a: Factor, b: Factor) -> Expansion:
    if a.is_ketbra and b.is_ketbra:
        return [((a._replace(q=b.q),), 1)] if a.q == b.p else []
    if a.is_ketbra:
        return [((f.dag(),), weight) for (f,), weight in _ketbra_product(b.dag(), a.dag())]
    if b.p < a.q:
        return []
    level = b.p - a.q + a.p
    _require_factorial(max(a.p, a.q), a.mode)
    return [((b._replace(p=level),), square_root(perm(b.p, a.q) * perm(level, a.p)))]


def independent_form(monomial: Monomial) -> Expansion:
    """Write |0⟩⟨0| of N levels as 1 − Σ_{i>0} |i⟩⟨i|, which makes monomials independent.

    Only comparisons need it. Expressions keep |0⟩⟨0|, which reads better and is sparser.
    """
    if all(factor.p or factor.q for factor in monomial):
        return [(monomial, 1)]
    parts = []
    for factor in monomial:
        local: Expansion = [((factor,), 1)]
        if factor.mode.kind is Kind.LEVELS and factor.p == factor.q == 0:
            require_terms(factor.mode.size, f"the identity of {factor.mode!r}", "use fewer levels")
            others = range(1, factor.mode.size)
            local = [((), 1), *(((factor._replace(p=i, q=i),), -1) for i in others)]
        parts.append(local)
    return _multiplied_out(parts)


def ketbra_expansion(mode: Mode, i: int, j: int) -> Expansion:
    """Return |i⟩⟨j| on `mode`. For a fermion that is c†, c, n or 1 − n."""
    if mode.kind is Kind.SPIN:
        x, y, z = (_single(mode, *bits) for bits in ((1, 0), (1, 1), (0, 1)))
        half = sp.S.Half
        return [((), half), (z, half - i)] if i == j else [(x, half), (y, (half - i) * sp.I)]
    if mode.is_fermionic:
        return [(_single(mode, i, j), 1)] if i or j else [((), 1), (_single(mode, 1, 1), -1)]
    return [((Factor(mode, i, j, is_ketbra=True),), 1)]


def local_entries(
    factor: Factor, levels: int, *, exact: bool = False
) -> list[tuple[int, int, Coefficient]]:
    """Return the row, column and value of each entry of `factor`; no column has two.

    The matrix has no Jordan-Wigner string. It is that of the normal-ordered a†^p a^q, cut off.
    """
    p = factor.p
    q = factor.q
    if factor.is_ketbra:
        return [(p, q, 1)] if max(p, q) < levels else []
    if factor.mode.kind is Kind.SPIN:
        phase = (sp.I if exact else 1j) if p and q else 1
        return [(p, 0, phase), (1 - p, 1, -phase if q else phase)]
    root = sp.sqrt if exact else sqrt
    spectators = range(levels - max(p, q))
    return [(n + p, n + q, root(perm(n + p, p) * perm(n + q, q))) for n in spectators]


def most_monomials(modes: Iterable[Mode]) -> int | None:
    """Return how many monomials there are on `modes`, or `None` if a boson makes them endless."""
    modes = list(modes)
    if any(mode.kind in (Kind.BOSON, Kind.BOSON_DISSIPATON) for mode in modes):
        return None
    return prod(mode.size**2 + (mode.kind is Kind.LEVELS) for mode in modes)


def split_dissipatons(monomial: Monomial) -> tuple[Monomial, Monomial]:
    """Return the system's factors and the dissipatons', whose product is `monomial`."""
    for count, factor in enumerate(monomial):
        if factor.mode.is_dissipaton:
            return monomial[:count], monomial[count:]
    return monomial, ()


def survives_the_vacuum(left: Iterable[Factor], right: Iterable[Factor]) -> bool:
    """Return whether ⟨0|Aρ̃B|0⟩ can be non-zero, for the dissipatons' factors in A and B."""
    return not any(f.p for f in left) and not any(f.q for f in right)
