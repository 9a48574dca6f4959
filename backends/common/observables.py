"""The observables of a run, checked once for both backends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from dqme.algebra import Equation, Superoperator
from dqme.algebra.drives import python_functions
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
            and abs(values.imag).max() <= 1e-12 * abs(values).max()
        )
        return values.real.copy() if is_real else values.astype(complex)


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
    return {name: Observable(s, has_real_value(s, mirror)) for name, s in resolved.items()}
