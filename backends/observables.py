"""The observables of a run, checked once for both backends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from dqme.algebra import Equation, Kind, Superoperator
from dqme.algebra.monomials import adjoint, is_odd, product, sort_factors, split_dissipatons
from dqme.algebra.scalars import Coefficient, accumulate, to_plain
from dqme.algebra.symmetry import Mirror

_ROUND_OFF = 1e-11


@dataclass(frozen=True)
class Observable:
    """The quantity tr_S ⟨0|Sρ̃|0⟩.

    Attributes:
        superoperator: S.
        is_real: Whether the quantity is real for every Hermitian state.
    """

    superoperator: Superoperator
    is_real: bool

    def cast(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the observable's `values` as a real array if it is real, else as a complex one."""
        return values.real.copy() if self.is_real else values.astype(complex)


def resolve_observables(
    equation: Equation, observables: Mapping[str, Any] | None
) -> dict[str, Observable]:
    """Check a user's `observables` against `equation`, and find out which are real."""
    if observables is None:
        return {}
    if not isinstance(observables, Mapping):
        raise TypeError(
            "`observables` must be a dict from names to operators, such as {'z': s.z}, "
            f"but is of type {type(observables).__name__}"
        )
    resolved = {}
    for name, observable in observables.items():
        if not isinstance(name, str):
            raise TypeError(f"the name of an observable must be a string, but is {name!r}")
        resolved[name] = equation.resolve(observable)
    on_baths = any(mode.is_dissipaton for s in resolved.values() for mode in s.modes)
    mirror = (equation.mirror() or {}) if on_baths else {}
    return {name: Observable(s, _is_real(s, mirror)) for name, s in resolved.items()}


def _is_real(superoperator: Superoperator, mirror: Mirror) -> bool:
    if any(mode.is_dissipaton and mode not in mirror for mode in superoperator.modes):
        return False
    terms, image = _under_trace(superoperator), _under_trace(_conjugate(superoperator, mirror))
    size = max(map(abs, terms.values()), default=0.0)
    return all(abs(terms.get(k, 0) - image.get(k, 0)) <= _ROUND_OFF * size for k in terms | image)


def _conjugate(superoperator: Superoperator, mirror: Mirror) -> Superoperator:
    """Return the superoperator whose value is the complex conjugate, by `Equation.mirror`."""
    terms: dict[Any, Coefficient] = {}
    for (left, right), value in superoperator.terms.items():
        value = complex(to_plain(value)).conjugate()
        for f in split_dissipatons(left)[1]:
            value *= complex(mirror[f.mode][1]) ** (f.q - f.p)
        for f in split_dissipatons(right)[1]:
            value *= complex(mirror[f.mode][1]).conjugate() ** (f.q - f.p)
        kets = [f for f in left if f.mode.kind is Kind.BOSON_DISSIPATON]
        new_left, x = adjoint(right)
        new_right, y = adjoint(tuple(f for f in left if f not in kets))
        new_left, _ = sort_factors([*new_left, *(f._replace(mode=mirror[f.mode][0]) for f in kets)])
        accumulate(terms, (new_left, new_right), x * y * value)
    return Superoperator(terms)


def _under_trace(superoperator: Superoperator) -> dict[Any, complex]:
    """Return terms that are equal for equal quantities, with the system's factors cycled left."""
    terms: dict[Any, Coefficient] = {}
    for (left, right), value in superoperator.terms.items():
        system, bath = split_dissipatons(right)
        if any(f.p for f in split_dissipatons(left)[1]) or any(f.q for f in bath):
            continue  # vanishes in the vacuum
        sign = -1 if is_odd(system) and is_odd(bath) else 1
        for monomial, weight in product(system, left):
            accumulate(terms, (monomial, bath), sign * to_plain(weight) * to_plain(value))
    return {k: to_plain(c) for k, c in Superoperator(terms).independent_terms().items()}
