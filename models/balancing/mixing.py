"""Writing any superoperator in linear combinations of its dissipatons."""

from collections.abc import Collection, Mapping, Sequence
from functools import cache, reduce
from operator import mul
from typing import Any

import numpy as np

from dqme.algebra import Factor, Mode, Monomial, Operator, Superoperator, rho
from dqme.algebra.expressions import total
from dqme.models.densities.arrays import Complexes


def split(
    superoperator: Superoperator, modes: Collection[Mode]
) -> tuple[Superoperator, Superoperator]:
    """Return the terms that hold any of `modes`, and the others."""
    wanted = set(modes)
    terms = superoperator.terms
    holding = {
        key: terms[key] for key in terms if any(f.mode in wanted for side in key for f in side)
    }
    others = {key: terms[key] for key in terms if key not in holding}
    return Superoperator(holding), Superoperator(others, set(superoperator.modes) - wanted)


class Mixing:
    """The substitution b → Tx and b† → x†T⁻¹, with T* on the right of ρ̃.

    It keeps the commutators of bosons and the anticommutators of fermions.

    Attributes:
        names: The x that stands in the place of each b.
    """

    def __init__(self, names: Mapping[Mode, Mode], transform: Complexes) -> None:
        self.names = dict(names)
        self._lowering = dict(zip(names, transform.tolist(), strict=True))
        self._raising = dict(zip(names, np.linalg.inv(transform).T.tolist(), strict=True))

    def __call__(self, superoperator: Superoperator) -> Superoperator:
        """Return `superoperator` in the new dissipatons.

        Raises:
            ValueError: If a term holds old and new ones, whose order it has then forgotten.
        """
        new_modes = [self.names[mode] for mode in superoperator.modes if mode in self.names]
        if not new_modes:
            return superoperator
        holding, others = split(superoperator, self.names)
        if not set(holding.modes).isdisjoint(self.names.values()):
            raise ValueError("a product must not hold both plain and balanced dissipatons")
        image = cache(self._image)
        images = (
            value * image(left, is_right=False) * rho * image(right, is_right=True)
            for (left, right), value in holding.terms.items()
        )
        return total([others, Superoperator({}, new_modes), *images])  # type: ignore[no-any-return]

    def _image(self, monomial: Monomial, is_right: bool) -> Operator:
        """Return the image of a monomial on one side of ρ̃."""
        factors = (self._factor_image(factor, is_right) for factor in monomial)
        return reduce(mul, factors, Operator({(): 1}))

    def _factor_image(self, factor: Factor, is_right: bool) -> Any:
        if factor.mode not in self.names:
            return Operator({(factor,): 1})
        if is_right:
            return self._factor_image(factor.dag(), is_right=False).dag()
        creator = self._combination(self._raising[factor.mode], 1, 0)
        annihilator = self._combination(self._lowering[factor.mode], 0, 1)
        return creator**factor.p * annihilator**factor.q

    def _combination(self, weights: Sequence[complex], created: int, annihilated: int) -> Operator:
        """Return Σ w_j x†_j or Σ w_j x_j."""
        pairs = zip(self.names.values(), weights, strict=True)
        return Operator({(Factor(mode, created, annihilated),): w for mode, w in pairs if w})
