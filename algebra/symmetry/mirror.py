"""The pairing of dissipatons under which ρ̃ stays Hermitian. `Equation.mirror` defines it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from heapq import nlargest
from itertools import chain
from typing import Any

import sympy as sp

from dqme.algebra.coefficients import split_time
from dqme.algebra.dissipatons import lowering
from dqme.algebra.expressions import Sandwich, Superoperator
from dqme.algebra.monomials import Kind, Mode, adjoint, sort_factors, survives_the_vacuum
from dqme.algebra.scalars import RTOL, is_plain, to_plain
from dqme.algebra.symmetry.terms import (
    KEPT_TABLES,
    TermGroup,
    TermKey,
    TermTable,
    split_term,
    term_table,
    under_trace,
)

Mirror = dict[Mode, tuple[Mode, complex]]
"""The partner and the scale of each dissipaton."""

_TRIED_LINKS = 4  # one link gives the scale, unless that very term is at fault


def _mirror_image(sandwich: Sandwich, mirror: Mirror) -> tuple[Sandwich, complex]:
    """Return the adjoint of a term, as `Equation.mirror` defines it, and its weight."""
    left, right = sandwich
    kets = [f for f in left if f.mode.kind is Kind.BOSON_DISSIPATON]
    others = tuple(f for f in left if f not in kets) if kets else left
    new_left, left_sign = adjoint(right)
    new_right, right_sign = adjoint(others)
    if kets:
        partners = (f._replace(mode=mirror[f.mode][0]) for f in kets)
        new_left, _ = sort_factors((*new_left, *partners))
    weight: complex = left_sign * right_sign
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
        if not survives_the_vacuum(*split_term(sandwich)[1]):
            continue
        image, weight = _mirror_image(sandwich, mirror)
        for function, constant in split_time(coefficient).items():
            value = to_plain(constant)
            conjugate = _conjugate_function(function, None)
            for (system, dissipatons), f, factor in (
                (split_term(sandwich), function, value),
                (split_term(image), conjugate, -weight * value.conjugate()),
            ):
                for monomial, x in under_trace(system, dissipatons):
                    imaginary[monomial, dissipatons, f] += factor * x
                    sizes[f] = max(sizes[f], abs(factor * x))
    return all(abs(value) <= RTOL * sizes[f] for (_, _, f), value in imaginary.items())


class MirrorSearch:
    """Pairs each dissipaton with the partner and scale that map the equation onto its adjoint.

    Args:
        table: The terms of the equation.
        known_complex: The functions of time that are not taken to be real, or `None` for all.

    Attributes:
        mirror: The best pairing.
        faults: The terms whose image under it is not in the equation.
    """

    def __init__(self, table: TermTable, known_complex: frozenset[sp.Expr] | None) -> None:
        self._table = table
        self._known_complex = known_complex
        self._modes = {g: {f.mode for f in chain(*g.dissipatons)} for g in table.groups}
        self._groups: dict[Mode, list[TermGroup]] = defaultdict(list)
        for group, modes in self._modes.items():
            for mode in modes:
                self._groups[mode].append(group)
        self._matched: set[TermGroup] = set()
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

    def _ready(self, mode: Mode) -> list[TermGroup]:
        return [
            group
            for group in self._groups[mode]
            if all(m == mode or m in self.mirror for m in self._modes[group])
        ]

    def _links(self, mode: Mode) -> Iterator[TermGroup]:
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
        for group, system, value in nlargest(_TRIED_LINKS, links, key=lambda link: abs(link[2])):
            self.mirror[mode] = (partner, 1.0)
            image, weight = self._image(group)
            if value and (target := self._table.groups.get(image, {}).get(system)):
                left, right = lowering(group.dissipatons, mode)
                ratio = target / (weight * value)
                yield ratio**left if left else ratio.conjugate() ** -right

    def _image(self, group: TermGroup) -> tuple[TermGroup, complex]:
        dissipatons, weight = _mirror_image(group.dissipatons, self.mirror)
        function = _conjugate_function(group.function, self._known_complex)
        return TermGroup(dissipatons, function), weight

    def _mismatches(self, groups: Iterable[TermGroup]) -> list[TermKey]:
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
    return _sure_mirror(term_table(superoperator))


@lru_cache(maxsize=KEPT_TABLES)
def _sure_mirror(table: TermTable) -> Mirror | None:
    search = MirrorSearch(table, None)
    return None if search.faults else search.mirror
