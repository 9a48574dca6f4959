"""Whether an equation preserves the trace and the Hermiticity of the reduced state."""

import random
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cache, cached_property, lru_cache
from heapq import nlargest
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from dqme.algebra.coefficients import numeric_function, parameters, split_time, t
from dqme.algebra.dissipatons import lowering
from dqme.algebra.expressions import Operator, Sandwich, Superoperator, rho
from dqme.algebra.monomials import (
    Kind,
    Mode,
    Monomial,
    adjoint,
    independent_form,
    is_odd,
    product,
    sort_factors,
    split_dissipatons,
    survives_the_vacuum,
)
from dqme.algebra.scalars import is_plain, to_plain

Mirror = dict[Mode, tuple[Mode, complex]]
_RTOL = 1e-12


class _TermGroup(NamedTuple):
    """The terms with the same dissipatons and function of time. They rescale together."""

    dissipatons: Sandwich
    function: Any


_Key = tuple[_TermGroup, Sandwich]
"""A term, as its group and the system's factors."""

_Entry = tuple[Sandwich, Sandwich, complex]
"""A term, what is made of it, and the coefficient of that."""


def _split(sandwich: Sandwich) -> tuple[Sandwich, Sandwich]:
    """Return the system's factors and the dissipatons'."""
    (left, outer_left), (right, outer_right) = map(split_dissipatons, sandwich)
    return (left, right), (outer_left, outer_right)


class _SampledTerms:
    """A superoperator with numbers for coefficients, its symbols at arbitrary fixed values.

    A symbol counts as real unless it is declared otherwise or its conjugate appears.

    Attributes:
        groups: The coefficients of independent factors of the system, in each group.
        round_off: What counts as 0 in each group.
    """

    def __init__(self, superoperator: Superoperator) -> None:
        self.superoperator = superoperator
        symbolic = [value for value in superoperator.terms.values() if not is_plain(value)]
        conjugated = {
            part.args[0] for value in symbolic for part in value.atoms(sp.conjugate, sp.re, sp.im)
        }
        self._point = _generic_point(parameters(symbolic) - {t}, parameters(conjugated))
        self.conjugated = frozenset(part.xreplace(self._point) for part in conjugated)
        self.groups: dict[_TermGroup, dict[Sandwich, complex]] = {}
        self.round_off: dict[_TermGroup, float] = {}
        for group, terms in self._sources.items():
            values = self.groups[group] = defaultdict(complex)
            for _, system, value in terms:
                values[system] += value
            self.round_off[group] = _RTOL * max(abs(value) for _, _, value in terms)

    @cached_property
    def _sources(self) -> dict[_TermGroup, list[_Entry]]:
        """The user's terms in each group, each with an independent part and its value."""
        sources: dict[_TermGroup, list[_Entry]] = defaultdict(list)
        independent = cache(independent_form)
        for sandwich, value in self.superoperator.terms.items():
            (left, right), dissipatons = _split(sandwich)
            value = value if is_plain(value) else value.xreplace(self._point)
            for function, constant in split_time(value).items():
                sources[_TermGroup(dissipatons, function)] += [
                    (sandwich, (a, b), x * y * to_plain(constant))
                    for a, x in independent(left)
                    for b, y in independent(right)
                ]
        return sources

    @cached_property
    def adjoints(self) -> dict[_TermGroup, list[_Entry]]:
        """The system's factors in each group, with those of the adjoint and its coefficient."""

        @cache
        def image(monomial: Monomial, passes_odd: bool) -> tuple[Monomial, int]:
            reverse, sign = adjoint(monomial)
            return reverse, -sign if passes_odd and is_odd(monomial) else sign

        adjoints = defaultdict(list)
        for group, values in self.groups.items():
            odd_left, odd_right = map(is_odd, group.dissipatons)
            for system, value in values.items():
                (left, x) = image(system[1], odd_right)
                (right, y) = image(system[0], odd_left)
                adjoints[group].append((system, (left, right), x * y * value.conjugate()))
        return adjoints

    @cached_property
    def mirror(self) -> Mirror | None:
        """The pairing of dissipatons under which ρ̃ stays Hermitian, if there surely is one."""
        search = _MirrorSearch(self, None)
        return None if search.faults else search.mirror

    def blame(self, keys: Collection[_Key]) -> list[Sandwich]:
        """Return the user's terms behind `keys`."""
        faults = set(keys)
        terms = (
            term
            for group in dict.fromkeys(group for group, _ in keys)
            for term, system, _ in self._sources[group]
            if (group, system) in faults
        )
        return list(dict.fromkeys(terms))


def _generic_point(symbols: set[sp.Expr], conjugated: set[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    draw = random.Random(0).uniform
    point = {}
    for symbol in sorted(symbols, key=str):
        value = sp.Float(draw(0.5, 1.5)) * (-1 if symbol.is_nonpositive else 1)
        if symbol.is_real is False or (symbol in conjugated and not symbol.is_real):
            value = sp.I * draw(0.5, 1.5) + (0 if symbol.is_imaginary else value)
        point[symbol] = value
    return point


_latest: list[_SampledTerms] = []


def _sampled(superoperator: Superoperator) -> _SampledTerms:
    """Keep the last table: every run of a search for `tol` asks about the same superoperator."""
    for table in _latest[:]:
        if table.superoperator is superoperator:
            return table
    _latest[:] = [table := _SampledTerms(superoperator)]
    return table


def _under_trace(system: Sandwich, dissipatons: Sandwich) -> Iterator[tuple[Monomial, complex]]:
    """Write the system's part of tr_S ⟨0|Aρ̃B|0⟩ in independent terms, with B cycled to the left."""
    left, right = system
    sign = -1 if right and is_odd(dissipatons[1]) and is_odd(right) else 1
    for cycled, x in product(right, left):
        for monomial, y in independent_form(cycled):
            yield monomial, sign * to_plain(x) * y


def trace_faults(superoperator: Superoperator) -> list[Sandwich]:
    """Return the terms that keep tr_S ⟨0|𝓛ρ̃|0⟩ from vanishing."""
    table = _sampled(superoperator)
    faults = []
    for group, values in table.groups.items():
        if survives_the_vacuum(*group.dissipatons):
            shares = defaultdict(list)
            for system, value in values.items():
                for monomial, weight in _under_trace(system, group.dissipatons):
                    shares[monomial].append((system, weight * value))
            for share in shares.values():
                if not abs(sum(value for _, value in share)) <= table.round_off[group]:
                    faults += [(group, system) for system, _ in share]
    return table.blame(faults)


def _mirror_image(sandwich: Sandwich, mirror: Mirror) -> tuple[Sandwich, complex]:
    """Return the adjoint of a term, as `Equation.mirror` defines it, and its weight."""
    left, right = sandwich
    kets = [f for f in left if f.mode.kind is Kind.BOSON_DISSIPATON]
    others = tuple(f for f in left if f not in kets) if kets else left
    (new_left, x) = adjoint(right)
    (new_right, y) = adjoint(others)
    if kets:
        partners = (f._replace(mode=mirror[f.mode][0]) for f in kets)
        new_left, _ = sort_factors((*new_left, *partners))
    weight: complex = x * y
    for f in left:
        weight *= mirror[f.mode][1] ** (f.q - f.p) if f.mode.is_dissipaton else 1
    for f in right:
        weight *= mirror[f.mode][1].conjugate() ** (f.q - f.p) if f.mode.is_dissipaton else 1
    return (new_left, new_right), weight


@lru_cache(maxsize=256)
def _conjugate_function(function: Any, known_complex: frozenset[sp.Expr] | None) -> Any:
    image = function.conjugate()
    if is_plain(image) or known_complex is None:
        return image
    return image.replace(
        lambda part: isinstance(part, sp.conjugate) and part.args[0] not in known_complex,
        lambda part: part.args[0],
    )


def has_real_value(superoperator: Superoperator, mirror: Mirror) -> bool:
    """Return whether tr_S ⟨0|Sρ̃|0⟩ is real for every ρ̃ that is Hermitian under `mirror`."""
    if any(mode.is_dissipaton and mode not in mirror for mode in superoperator.modes):
        return False
    imaginary: dict[Any, complex] = defaultdict(complex)
    sizes: dict[Any, float] = defaultdict(float)
    for sandwich, coefficient in superoperator.terms.items():
        if not survives_the_vacuum(*_split(sandwich)[1]):
            continue
        image, weight = _mirror_image(sandwich, mirror)
        for function, constant in split_time(coefficient).items():
            value = to_plain(constant)
            conjugate = _conjugate_function(function, None)
            for (system, dissipatons), f, factor in (
                (_split(sandwich), function, value),
                (_split(image), conjugate, -weight * value.conjugate()),
            ):
                for monomial, x in _under_trace(system, dissipatons):
                    imaginary[monomial, dissipatons, f] += factor * x
                    sizes[f] = max(sizes[f], abs(factor * x))
    return all(abs(value) <= _RTOL * sizes[f] for (_, _, f), value in imaginary.items())


class _MirrorSearch:
    """Pairs each dissipaton with the partner and scale that map the equation onto its adjoint.

    Attributes:
        mirror: The best pairing.
        faults: The terms whose image under it is not in the equation.
    """

    def __init__(self, table: _SampledTerms, known_complex: frozenset[sp.Expr] | None) -> None:
        self._table = table
        self._known_complex = known_complex
        self._modes = {g: {f.mode for f in chain(*g.dissipatons)} for g in table.groups}
        self._groups: dict[Mode, list[_TermGroup]] = defaultdict(list)
        for group, modes in self._modes.items():
            for mode in modes:
                self._groups[mode].append(group)
        self._matched: set[_TermGroup] = set()
        self.mirror: Mirror = {}
        pending = dict.fromkeys(mode for mode in table.superoperator.modes if mode.is_dissipaton)
        while pending:
            # A scale is read off a term that links the dissipaton to what is already paired.
            mode = next((m for m in pending if any(self._links(m))), next(iter(pending)))
            partner, scale = self._best_match(mode, pending)
            self.mirror[partner] = (mode, 1 / scale.conjugate())
            self.mirror[mode] = (partner, scale)
            del pending[mode]
            pending.pop(partner, None)
        self.faults = self._mismatches(g for g in table.groups if g not in self._matched)

    def _ready(self, mode: Mode) -> list[_TermGroup]:
        return [
            group
            for group in self._groups[mode]
            if all(m == mode or m in self.mirror for m in self._modes[group])
        ]

    def _links(self, mode: Mode) -> Iterator[_TermGroup]:
        return (g for g in self._ready(mode) if sum(map(abs, lowering(g.dissipatons, mode))) == 1)

    def _best_match(self, mode: Mode, pending: Iterable[Mode]) -> tuple[Mode, complex]:
        ready = self._ready(mode)
        best = []
        others = (m for m in pending if m.kind is mode.kind is Kind.BOSON_DISSIPATON and m != mode)
        for partner in chain([mode], others):
            for scale in self._scales(mode, partner):
                self.mirror[mode] = (partner, scale)
                if not (misses := self._mismatches(ready)):
                    self._matched.update(ready)
                    return partner, scale
                best.append((len(misses), partner, scale))
        return min(best, key=lambda match: match[0])[1:]

    def _scales(self, mode: Mode, partner: Mode) -> Iterator[complex]:
        """Yield 1, and then the scales that match each of the largest links."""
        yield 1.0
        links = [(g, *term[1:]) for g in self._links(mode) for term in self._table.adjoints[g]]
        for group, system, value in nlargest(4, links, key=lambda link: abs(link[2])):
            self.mirror[mode] = (partner, 1.0)
            image, weight = self._image(group)
            if value and (target := self._table.groups.get(image, {}).get(system)):
                left, right = lowering(group.dissipatons, mode)
                ratio = target / (weight * value)
                yield ratio**left if left else ratio.conjugate() ** -right

    def _image(self, group: _TermGroup) -> tuple[_TermGroup, complex]:
        dissipatons, weight = _mirror_image(group.dissipatons, self.mirror)
        return _TermGroup(
            dissipatons, _conjugate_function(group.function, self._known_complex)
        ), weight

    def _mismatches(self, groups: Iterable[_TermGroup]) -> list[_Key]:
        table = self._table
        missed = []
        for group in groups:
            image, weight = self._image(group)
            targets = table.groups.get(image, {})
            ours = table.round_off[group]
            theirs = table.round_off.get(image, 0)
            for system, reverse, value in table.adjoints[group]:
                target = targets.get(reverse, 0)
                if not abs(weight * value - target) <= (theirs if target else ours):
                    missed.append((group, system))
        return missed


def find_mirror(superoperator: Superoperator) -> Mirror | None:
    """Return the pairing of dissipatons under which ρ̃ stays Hermitian, if there surely is one."""
    return _sampled(superoperator).mirror


def _complex_at(times: Iterable[float], table: _SampledTerms) -> Iterator[sp.Expr]:
    """Yield the parts that SymPy cannot conjugate, where `times` show that they are not real."""
    for function in {group.function for group in table.groups} - {1}:
        assumed = _conjugate_function(function, table.conjugated)
        if assumed != function.conjugate():
            evaluate = numeric_function([function, assumed], [t])
            try:
                values, images = evaluate(np.fromiter(times, float))
            except (TypeError, ValueError):  # a user's function may take no arrays
                values, images = np.transpose([evaluate(time) for time in times])
            if abs(values.conj() - images).max() > _RTOL * abs(values).max():
                yield from (part.args[0] for part in function.conjugate().atoms(sp.conjugate))


def hermiticity_faults(
    superoperator: Superoperator, times: Iterable[float] | None = None
) -> list[Sandwich]:
    """Return the terms whose adjoints are missing.

    A function of time counts as real unless its conjugate appears, or `times` show otherwise.
    """
    table = _sampled(superoperator)
    if table.mirror is not None:
        return []
    known_complex = table.conjugated.union(() if times is None else _complex_at(times, table))
    return table.blame(_MirrorSearch(table, known_complex).faults)


def require_hermitian(operator: Any, name: str) -> None:
    """Refuse an `operator` that is not Hermitian. Sums are checked once they are expanded."""
    if isinstance(operator, Operator) and (
        faults := hermiticity_faults(operator * rho + rho * operator)
    ):
        terms = {left: operator.terms[left] for left, right in faults if not right}
        raise ValueError(
            f"`{name}` must be Hermitian, but this part lacks its adjoint: {Operator(terms)}"
        )
