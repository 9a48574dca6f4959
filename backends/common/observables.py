"""The observables of a run, checked once for all backends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from dqme.algebra import Equation, Observables, Superoperator
from dqme.algebra.drives import python_functions
from dqme.algebra.monomials import split_dissipatons, survives_the_vacuum
from dqme.algebra.scalars import RTOL
from dqme.algebra.symmetry import has_real_value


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
        # Only its values tell whether a Python function is real.
        is_real = self.is_real or (
            bool(python_functions(self.superoperator.terms.values()))
            and abs(values.imag).max() <= RTOL * abs(values).max()
        )
        return values.real.copy() if is_real else values.astype(complex)


def named(operators: Observables | None, argument: str) -> Observables:
    """Return a user's dict of operators, which may be `None`."""
    if not isinstance(operators, Mapping | None):
        raise TypeError(
            f"`{argument}` must be a dict from names to operators, such as {{'z': s.z}}, "
            f"but is of type {type(operators).__name__}"
        )
    return operators or {}


def resolve_observables(
    equation: Equation, observables: Observables | None
) -> dict[str, Observable]:
    """Check a user's `observables` against `equation`, and find out which are real."""
    resolved = {}
    for name, observable in named(observables, "observables").items():
        if not isinstance(name, str):
            raise TypeError(f"the name of an observable must be a string, but is {name!r}")
        resolved[name] = equation.resolve(observable)
    on_baths = any(mode.is_dissipaton for s in resolved.values() for mode in s.modes)
    mirror = (equation.mirror() or {}) if on_baths else {}
    return {name: Observable(s, has_real_value(s, mirror)) for name, s in resolved.items()}


def seen_by_vacuum(superoperator: Superoperator) -> Superoperator:
    """Return the terms of S that add to ⟨0|Sρ̃|0⟩, since they raise no dissipaton."""
    return Superoperator(
        {
            sandwich: value
            for sandwich, value in superoperator.terms.items()
            if survives_the_vacuum(*(split_dissipatons(side)[1] for side in sandwich))
        }
    )
