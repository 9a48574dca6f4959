"""Whether an equation preserves the trace and the Hermiticity of the reduced state."""

import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, wraps
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from dqme.algebra.coefficients import numeric_function, parameters, split_time, t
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
)
from dqme.algebra.scalars import is_plain, to_plain

Mirror = dict[Mode, tuple[Mode, complex]]
_Key = tuple[Sandwich, Any]
"""A term and the function of time that multiplies it."""

_Value = TypeVar("_Value")
_RTOL = 1e-12


def lowering(sandwich: Sandwich, mode: Mode) -> tuple[int, int]:
    """Return by how much a term lowers the dissipaton `mode`, on the left and on the right."""
    left, right = (sum(f.q - f.p for f in side if f.mode == mode) for side in sandwich)
    return left, -right


def _dissipatons(sandwich: Sandwich) -> Sandwich:
    return split_dissipatons(sandwich[0])[1], split_dissipatons(sandwich[1])[1]


class _SampledTerms:
    """A superoperator with numbers for coefficients, its symbols at arbitrary fixed values.

    A symbol counts as real unless it is declared otherwise or its conjugate appears.
    """

    def __init__(self, superoperator: Superoperator) -> None:
        self.dissipatons = [mode for mode in superoperator.modes if mode.is_dissipaton]
        symbolic = [value for value in superoperator.terms.values() if not is_plain(value)]
        self.conjugated = {
            part.args[0] for value in symbolic for part in value.atoms(sp.conjugate, sp.re, sp.im)
        }
        complex_symbols = parameters(self.conjugated)
        draw = random.Random(0).uniform
        point = {}
        for symbol in sorted(parameters(symbolic) - {t}, key=str):
            value = sp.Float(draw(0.5, 1.5)) * (-1 if symbol.is_nonpositive else 1)
            if symbol.is_real is False or (symbol in complex_symbols and not symbol.is_real):
                value = sp.I * draw(0.5, 1.5) + (0 if symbol.is_imaginary else value)
            point[symbol] = value
        self.conjugated = {part.xreplace(point) for part in self.conjugated}
        self.values: dict[_Key, complex] = defaultdict(complex)
        self.sources: dict[_Key, list[Sandwich]] = defaultdict(list)
        # Terms with the same dissipatons rescale together, so they set each other's tolerance.
        self.scales: dict[Any, float] = defaultdict(float)
        for sandwich, value in superoperator.terms.items():
            value = value if is_plain(value) else value.xreplace(point)
            for function, constant in split_time(value).items():
                number, group = to_plain(constant), (_dissipatons(sandwich), function)
                self.scales[group] = max(self.scales[group], abs(number))
                for left, x in independent_form(sandwich[0]):
                    for right, y in independent_form(sandwich[1]):
                        self.values[(left, right), function] += x * y * number
                        self.sources[(left, right), function].append(sandwich)

    def is_small(self, value: complex, key: _Key) -> bool:
        """Return whether `value` is round-off beside the terms that are like `key`."""
        return abs(value) <= _RTOL * self.scales[_dissipatons(key[0]), key[1]]

    def blame(self, keys: Iterable[_Key]) -> list[Sandwich]:
        """Return the user's terms behind `keys`."""
        return list(dict.fromkeys(term for key in keys for term in self.sources[key]))


def _remembered(function: Callable[[Superoperator], _Value]) -> Callable[[Superoperator], _Value]:
    """Keep the last result: every run of a search for `tol` asks about the same superoperator."""
    last: list[tuple[Superoperator, _Value]] = []

    @wraps(function)
    def remembered(superoperator: Superoperator) -> _Value:
        for argument, value in last[:]:
            if argument is superoperator:
                return value
        last[:] = [(superoperator, value := function(superoperator))]
        return value

    return remembered


@_remembered
def _sampled(superoperator: Superoperator) -> _SampledTerms:
    return _SampledTerms(superoperator)


def _under_trace(sandwich: Sandwich) -> Iterator[tuple[tuple[Monomial, ...], complex]]:
    """Write tr_S ⟨0|Aρ̃B|0⟩ in independent terms, with the system's part of B cycled to the left."""
    (left, outer_left), (right, outer_right) = map(split_dissipatons, sandwich)
    if any(f.p for f in outer_left) or any(f.q for f in outer_right):
        return  # the vacuum annihilates it
    sign = -1 if is_odd(right) and is_odd(outer_right) else 1
    for cycled, x in product(right, left):
        for monomial, y in independent_form(cycled):
            yield (monomial, outer_left, outer_right), sign * to_plain(x) * y


def _mirror_image(sandwich: Sandwich, mirror: Mirror) -> tuple[Sandwich, complex]:
    """Return the adjoint of a term, as `Equation.mirror` defines it, and its weight."""
    left, right = sandwich
    kets = [f for f in left if f.mode.kind is Kind.BOSON_DISSIPATON]
    others = tuple(f for f in left if f not in kets) if kets else left
    (new_left, x), (new_right, y) = adjoint(right), adjoint(others)
    if kets:
        partners = (f._replace(mode=mirror[f.mode][0]) for f in kets)
        new_left, _ = sort_factors((*new_left, *partners))
    weight: complex = x * y
    for f in left:
        weight *= mirror[f.mode][1] ** (f.q - f.p) if f.mode.is_dissipaton else 1
    for f in right:
        weight *= mirror[f.mode][1].conjugate() ** (f.q - f.p) if f.mode.is_dissipaton else 1
    return (new_left, new_right), weight


def has_real_value(superoperator: Superoperator, mirror: Mirror) -> bool:
    """Return whether tr_S ⟨0|Sρ̃|0⟩ is real for every ρ̃ that is Hermitian under `mirror`."""
    if any(mode.is_dissipaton and mode not in mirror for mode in superoperator.modes):
        return False
    imaginary: dict[Any, complex] = defaultdict(complex)
    sizes: dict[Any, float] = defaultdict(float)
    for sandwich, coefficient in superoperator.terms.items():
        image, weight = _mirror_image(sandwich, mirror)
        for function, constant in split_time(coefficient).items():
            value, conjugate = to_plain(constant), _conjugate_function(function, None)
            for term, f, factor in (
                (sandwich, function, value),
                (image, conjugate, -weight * value.conjugate()),
            ):
                for key, x in _under_trace(term):
                    imaginary[key, f] += factor * x
                    sizes[f] = max(sizes[f], abs(factor * x))
    return all(abs(value) <= _RTOL * sizes[f] for (_, f), value in imaginary.items())


def trace_faults(superoperator: Superoperator) -> list[Sandwich]:
    """Return the terms that keep tr_S ⟨0|𝓛ρ̃|0⟩ from vanishing."""
    table = _sampled(superoperator)
    sums: dict[Any, complex] = defaultdict(complex)
    members = defaultdict(list)
    for key, value in table.values.items():
        for term, weight in _under_trace(key[0]):
            sums[term, key[1]] += weight * value
            members[term, key[1]].append(key)
    left_over = (group for group in sums if not table.is_small(sums[group], members[group][0]))
    return table.blame(key for group in left_over for key in members[group])


@lru_cache(maxsize=256)
def _conjugate_function(function: Any, known_complex: frozenset[sp.Expr] | None) -> Any:
    image = function.conjugate()
    if is_plain(image) or known_complex is None:
        return image
    return image.replace(
        lambda part: isinstance(part, sp.conjugate) and part.args[0] not in known_complex,
        lambda part: part.args[0],
    )


class _MirrorSearch:
    """Pairs each dissipaton with the partner and scale that map the equation onto its adjoint."""

    def __init__(self, table: _SampledTerms, known_complex: frozenset[sp.Expr] | None) -> None:
        self.table, self.known_complex = table, known_complex
        self.mirror: Mirror = {}
        self.keys: dict[Mode, list[_Key]] = {mode: [] for mode in table.dissipatons}
        for key in table.values:
            for mode in self._modes(key):
                self.keys[mode].append(key)
        pending = dict.fromkeys(self.keys)
        while pending:
            # A scale is read off a term that links the dissipaton to what is already paired.
            mode = next((m for m in pending if self._links(m)), next(iter(pending)))
            partner, scale = self._best_match(mode, pending)
            self.mirror[partner] = (mode, 1 / scale.conjugate())
            self.mirror[mode] = (partner, scale)
            del pending[mode]
            pending.pop(partner, None)

    @staticmethod
    def _modes(key: _Key) -> set[Mode]:
        return {f.mode for side in key[0] for f in side if f.mode.is_dissipaton}

    def _ready(self, mode: Mode) -> list[_Key]:
        return [
            k for k in self.keys[mode] if all(m == mode or m in self.mirror for m in self._modes(k))
        ]

    def _links(self, mode: Mode) -> list[_Key]:
        return [k for k in self._ready(mode) if sorted(map(abs, lowering(k[0], mode))) == [0, 1]]

    def _best_match(self, mode: Mode, pending: Iterable[Mode]) -> tuple[Mode, complex]:
        ready, links = self._ready(mode), self._links(mode)
        best: tuple[float, Mode, complex] = (float("inf"), mode, 1.0)
        others = (m for m in pending if m.kind is mode.kind is Kind.BOSON_DISSIPATON and m != mode)
        for partner in chain([mode], others):
            scales: list[complex] = [1.0]
            self.mirror[mode] = (partner, 1.0)
            for key in sorted(links, key=lambda key: -abs(self.table.values[key]))[:4]:
                image, value = self._image(key)
                if value and (target := self.table.values.get(image)):
                    left, right = lowering(key[0], mode)
                    ratio = target / value
                    scales.append(ratio**left if left else ratio.conjugate() ** -right)
            for scale in scales:
                self.mirror[mode] = (partner, scale)
                misses = len(self.mismatches(ready))
                if misses == 0:
                    return partner, scale
                best = min(best, (misses, partner, scale), key=lambda match: match[0])
        return best[1:]

    def _image(self, key: _Key) -> tuple[_Key, complex]:
        image, weight = _mirror_image(key[0], self.mirror)
        function = _conjugate_function(key[1], self.known_complex)
        return (image, function), weight * self.table.values[key].conjugate()

    def mismatches(self, keys: Iterable[_Key]) -> list[_Key]:
        """Return those of `keys` whose mirror image is not in the equation."""
        missed = []
        for key in keys:
            image, value = self._image(key)
            target = self.table.values.get(image, 0)
            if not self.table.is_small(value - target, image if target else key):
                missed.append(key)
        return missed


@_remembered
def find_mirror(superoperator: Superoperator) -> Mirror | None:
    """Return the pairing of dissipatons under which ρ̃ stays Hermitian, if there surely is one."""
    search = _MirrorSearch(_sampled(superoperator), None)
    return None if search.mismatches(search.table.values) else search.mirror


def _complex_at(times: Iterable[float], table: _SampledTerms) -> Iterator[sp.Expr]:
    """Yield the parts that SymPy cannot conjugate, where `times` show that they are not real."""
    for function in {function for _, function in table.values if function != 1}:
        assumed = _conjugate_function(function, frozenset(table.conjugated))
        if assumed != function.conjugate():
            evaluate = numeric_function([function, assumed], [t])
            # One at a time, since a user's function may take no arrays.
            values, images = np.transpose([evaluate(time) for time in times])
            if abs(values.conj() - images).max() > _RTOL * abs(values).max():
                yield from (part.args[0] for part in function.conjugate().atoms(sp.conjugate))


def hermiticity_faults(
    superoperator: Superoperator, times: Iterable[float] | None = None
) -> list[Sandwich]:
    """Return the terms whose adjoints are missing.

    A function of time counts as real unless its conjugate appears, or `times` show otherwise.
    """
    if find_mirror(superoperator) is not None:
        return []
    table = _sampled(superoperator)
    known_complex = table.conjugated | set(() if times is None else _complex_at(times, table))
    return table.blame(_MirrorSearch(table, frozenset(known_complex)).mismatches(table.values))


def require_hermitian(operator: Any, name: str) -> None:
    """Refuse an `operator` that is not Hermitian. Sums are checked once they are expanded."""
    if isinstance(operator, Operator) and (
        faults := hermiticity_faults(operator * rho + rho * operator)
    ):
        terms = {left: operator.terms[left] for left, right in faults if not right}
        raise ValueError(
            f"`{name}` must be Hermitian, but this part lacks its adjoint: {Operator(terms)}"
        )
