"""Text and LaTeX for sums of terms. Long sums are abridged, and users' names stay text."""

import re
from collections.abc import Iterator
from enum import Enum
from itertools import islice
from typing import Final, Literal, NamedTuple

import sympy as sp
from sympy.printing.latex import greek_letters_set

from dqme.algebra.monomials import Factor, Kind, Mode
from dqme.algebra.scalars import Coefficient, is_inexact, to_sympy

MAX_TERMS = 24
_TERMS_IN_ONE_LINE = 4
_DIGITS = 6  # as the format `g` has them
_PAULI_LETTERS = {(1, 0): "x", (1, 1): "y", (0, 1): "z"}
_GREEK = {*greek_letters_set} | {letter.title() for letter in greek_letters_set}
_LATEX_ESCAPES = {
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    " ": r"\ ",
    "<": "{<} ",
    ">": "{>} ",
} | {character: "\\" + character for character in "#$%&_{}"}


class _Marker(Enum):
    RHO = "ρ"


RHO: Final = _Marker.RHO
Word = tuple[Factor | Literal[_Marker.RHO], ...]
"""A product as it is written: factors, and `RHO` for the state."""

Limit = tuple[sp.Symbol, Coefficient, Coefficient]
"""The index of a sum with its first and last value."""


class Label(NamedTuple):
    """Something other than modes to print beside a coefficient, such as a Pauli string."""

    text: str
    latex: str


class Bound(NamedTuple):
    """The condition low ≤ index < high, of which either end may be `None`."""

    low: Coefficient
    index: sp.Expr
    high: Coefficient


class Term(NamedTuple):
    """One printed term: Σ_limits [bounds] coefficient · word, the innermost sum first."""

    coefficient: Coefficient
    word: Word | Label
    limits: tuple[Limit, ...] = ()
    bounds: tuple[Bound, ...] = ()


class Printable:
    """A sum that prints as text, and as LaTeX in a notebook."""

    _heading = Label("", "")

    def _body(self) -> "Printable":
        """Return what has the terms."""
        return self

    def _printed_terms(self) -> Iterator[Term]:
        return self._body()._printed_terms()

    def _num_terms(self) -> int:
        return self._body()._num_terms()

    def _printed_range(self) -> tuple[Bound, ...]:
        """Return the conditions that all terms share, which are printed once, at the end."""
        return ()

    def to_text(self, *, max_terms: int | None = None) -> str:
        """Return the sum as text, with at most `max_terms` terms if that is given."""
        terms = self._rendered(max_terms, latex=False)
        separator = " " if len(terms) <= _TERMS_IN_ONE_LINE else "\n"
        return self._heading.text + separator.join(terms)

    def to_latex(self, *, max_terms: int | None = None) -> str:
        """Return the sum as LaTeX for math mode, with at most `max_terms` terms if given."""
        terms = self._rendered(max_terms, latex=True)
        if len(terms) <= _TERMS_IN_ONE_LINE:
            return self._heading.latex + " ".join(terms)
        lines = (
            terms[i : i + _TERMS_IN_ONE_LINE] for i in range(0, len(terms), _TERMS_IN_ONE_LINE)
        )
        body = r" \\ & ".join(map(" ".join, lines))
        return rf"\begin{{aligned}} {self._heading.latex} & {body} \end{{aligned}}"

    def _rendered(self, max_terms: int | None, *, latex: bool) -> list[str]:
        terms = [_term(term, latex) for term in islice(self._printed_terms(), max_terms)]
        if hidden := self._num_terms() - len(terms):
            more = f"({hidden:,} more terms)"
            terms.append(rf"+ \cdots \text{{ {more}}}" if latex else f"+ … {more}")
        if not terms:
            return ["0"]
        if bounds := _conditions(self._body()._printed_range(), latex):
            terms[-1] += rf" \quad \text{{for }} {bounds}" if latex else f" for {bounds}"
        return [re.sub(r"^(?:\+|(-)) ", r"\1", terms[0]), *terms[1:]]

    def __repr__(self) -> str:
        return self.to_text(max_terms=MAX_TERMS)

    def _latex(self, printer: object) -> str:
        """Serve `sympy.latex`."""
        return self.to_latex()

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.to_latex(max_terms=MAX_TERMS)}$"


def creators_first(word: Word) -> tuple[Word, int]:
    """Reorder each side of ρ as it is read, c₁†c₀ and not −c₀c₁†, and return the sign."""
    if RHO in word:
        middle = word.index(RHO)
        left, left_sign = creators_first(word[:middle])
        right, right_sign = creators_first(word[middle + 1 :])
        return (*left, RHO, *right), left_sign * right_sign
    factors = [factor for factor in word if factor is not RHO]
    odd = [factor for factor in factors if factor.is_odd]
    swaps = sum(a.q and b.p for i, a in enumerate(odd) for b in odd[i + 1 :])
    return tuple(sorted(factors, key=lambda f: f.is_odd and f.q)), -1 if swaps % 2 else 1


def latex_text(text: str) -> str:
    """Return `text` as upright LaTeX for math mode, with nothing in it taken as a command."""
    printable = (character if character.isprintable() else " " for character in text)
    return rf"\mathrm{{{''.join(_LATEX_ESCAPES.get(c, c) for c in printable)}}}"


def latex_name(name: str) -> str:
    """Return a user's name as LaTeX: b_0 as b₀, gamma as γ, and anything unusual as plain text."""
    parts = re.fullmatch(r"([A-Za-z]+)_?([0-9]+(?:_[0-9]+)*)?", name)
    if parts is None:
        return latex_text(name)
    stem, digits = parts.groups()
    if len(stem) > 1:
        stem = sp.latex(sp.Symbol(stem)) if stem in _GREEK else latex_text(stem)
    return f"{stem}_{{{digits.replace('_', ',')}}}" if digits else stem


def _is_tame(name: str) -> bool:
    """Return whether a symbol's name is at most Greek letters, subscripts and superscripts."""
    plain = re.sub(r"\\([A-Za-z]+)", lambda m: m[1] if m[1] in _GREEK else "\\", name)
    return bool(re.fullmatch(r"[^\W_]+'*([_^]([^\W_]+|[+-]|\{[^\W_][\w,+-]*\}))*", plain))


def _latex(value: sp.Expr) -> str:
    names = {s: latex_name(s.name) for s in value.atoms(sp.Symbol) if not _is_tame(s.name)}
    return str(sp.latex(value, symbol_names=names))


def _scalar(value: Coefficient, latex: bool) -> tuple[str, str]:
    """Return the sign and the rest, in brackets if that is a sum."""
    if is_inexact(value):
        real = value.real
        imag = value.imag
        if real and imag:
            sign = "+"
            text = f"({real:g}{imag:+g}i)"
        else:
            sign = "-" if (real or imag) < 0 else "+"
            text = f"{abs(real):g}" if real else re.sub("^1i", "i", f"{abs(imag):g}i")
        if latex:
            text = re.sub(r"e([+-]\d+)", lambda m: rf" \cdot 10^{{{int(m[1])}}}", text)
        return sign, text
    value = to_sympy(value)
    value = value.xreplace({number: sp.Float(number, _DIGITS) for number in value.atoms(sp.Float)})
    negative = not value.is_Add and value.could_extract_minus_sign()
    value = -value if negative else value
    text = _latex(value) if latex else sp.sstr(value, full_prec=False)
    if value.is_Add:
        text = rf"\left({text}\right)" if latex else f"({text})"
    return "-" if negative else "+", text


def _mode(mode: Mode, latex: bool) -> str:
    if not latex:
        return str(mode)
    name = latex_name(mode.name)
    return f"{{{name}}}_{{{','.join(map(_latex, mode.indices))}}}" if mode.indices else name


def _factor(factor: Factor, latex: bool) -> str:
    name = _mode(factor.mode, latex)
    p = factor.p
    q = factor.q
    if factor.is_ketbra:
        return rf"|{p}\rangle\langle {q}|_{{{name}}}" if latex else f"|{p}⟩⟨{q}|_{name}"
    if factor.mode.kind is Kind.SPIN:
        letter = _PAULI_LETTERS[p, q]
        return rf"\sigma^{letter}_{{{name}}}" if latex else f"{name}.{letter}"
    if latex:
        creators = rf"{name}^{{\dagger{f' {p}' * (p > 1)}}}"
        annihilators = f"{name}^{{{q}}}" if q > 1 else name
    else:
        creators = f"{name}†{f'^{p}' * (p > 1)}"
        annihilators = f"{name}{f'^{q}' * (q > 1)}"
    return " ".join([creators] * (p > 0) + [annihilators] * (q > 0))


def _conditions(bounds: tuple[Bound, ...], latex: bool) -> str:
    def text(bound: Bound) -> str:
        low, index, high = (
            x is not None and (_latex if latex else str)(to_sympy(x)) for x in bound
        )
        at_most = r" \le " if latex else " ≤ "
        return f"{low + at_most if low else ''}{index}{f' < {high}' if high else ''}"

    return ", ".join(map(text, bounds))


def _term(term: Term, latex: bool) -> str:
    sign, scalar = _scalar(term.coefficient, latex)
    if isinstance(term.word, Label):
        operators = [term.word.latex if latex else term.word.text]
    else:
        state = r"\tilde\rho" if latex else RHO.value
        operators = [state if f is RHO else _factor(f, latex) for f in term.word]
    sums = []
    for limit in reversed(term.limits):
        index, first, last = ((_latex if latex else str)(to_sympy(part)) for part in limit)
        sums.append(
            rf"\sum_{{{index}={first}}}^{{{last}}}" if latex else f"Σ_{{{index}={first}..{last}}}"
        )
    if term.bounds:
        sums.append(f"[{_conditions(term.bounds, latex)}]")
    scalars = [] if scalar == "1" and operators else [scalar]
    return f"{sign} " + (r" \, " if latex else " ").join(sums + scalars + operators)
