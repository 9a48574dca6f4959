"""Changes of the dissipatons that leave the physics alone: other names, and other scales."""

from collections.abc import Mapping

from dqme.algebra.expressions import Sandwich, Superoperator
from dqme.algebra.monomials import Mode, sort_factors
from dqme.algebra.scalars import Coefficient, accumulate, conjugate, multiply, reciprocal


def lowering(sandwich: Sandwich, mode: Mode) -> tuple[int, int]:
    """Return by how much a term lowers the dissipaton `mode`, on the left and on the right."""
    left, right = (sum(f.q - f.p for f in side if f.mode == mode) for side in sandwich)
    return left, -right


def renamed(superoperator: Superoperator, names: Mapping[Mode, Mode]) -> Superoperator:
    """Return `superoperator` with each mode in `names` replaced."""
    if not any(mode in names for mode in superoperator.modes):
        return superoperator
    terms: dict[Sandwich, Coefficient] = {}
    for key, value in superoperator.terms.items():
        (left, x), (right, y) = (
            sort_factors(f._replace(mode=names.get(f.mode, f.mode)) for f in side) for side in key
        )
        accumulate(terms, (left, right), multiply(value, x * y))
    return Superoperator(terms, (names.get(mode, mode) for mode in superoperator.modes))


def rescaled(superoperator: Superoperator, scales: Mapping[Mode, Coefficient]) -> Superoperator:
    """Return `superoperator` with b → s·b and b† → b†/s, and with s* on the right of ρ̃."""
    if not scales:
        return superoperator
    terms = {}
    for key, value in superoperator.terms.items():
        for mode in {factor.mode for side in key for factor in side if factor.mode in scales}:
            sides = (scales[mode], conjugate(scales[mode]))
            for scale, power in zip(sides, lowering(key, mode), strict=True):
                value = multiply(value, (scale if power > 0 else reciprocal(scale)) ** abs(power))
        terms[key] = value
    return Superoperator(terms, superoperator.modes)
