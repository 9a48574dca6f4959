"""An equation whose dissipatons are linear combinations of those of its baths."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from dqme.algebra import Equation, Factor, Mode, Monomial, Operator, Superoperator, rho
from dqme.algebra.dissipatons import rescaled
from dqme.algebra.expressions import Expression, total
from dqme.algebra.fields import Field
from dqme.algebra.scalars import conjugate
from dqme.models.balancing.state_space import Channel, StateSpace
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.embedding import Embedding

_OTHER_BASIS = (
    "the state's dissipatons must be those of the equation, but are in another basis: pass the "
    "equation that `embed` made, with the same baths"
)


class Basis(NamedTuple):
    """Dissipatons x with b = Tx, where the b are those of a fitted equation, in its order.

    Attributes:
        transform: T. It mixes only within a bath, and is 1 on a bath that stays as it is.
        hankel: The Hankel value of each x: the phase that it carries from the past to the future.
    """

    transform: Complexes
    hankel: Reals


class Block(NamedTuple):
    """The dissipatons `modes` of one fit, its `terms` in the equation, and those as matrices."""

    modes: tuple[Mode, ...]
    terms: Superoperator
    state_space: StateSpace | None


def blocks(equation: Embedding) -> Iterator[Block]:
    """Yield each fit that has dissipatons, in the order of the dissipatons."""
    for bath, group in equation._groups:
        if not group:
            continue
        modes = tuple(b.mode for b in group)
        whole = equation._bound(bath.superoperator(group))
        couplings = equation._bound(bath.coupling_energy).terms
        channels = [Channel(field, couplings[field,]) for field in bath.fields]
        actions = [equation._bound(bath.action(field, group)) for field in bath.fields]
        terms = Superoperator(dict(_terms_on(whole, modes)))
        yield Block(modes, terms, StateSpace.read(modes, channels, terms, actions))


def _terms_on(superoperator: Superoperator, modes: Sequence[Mode]) -> Iterator[tuple[Any, Any]]:
    wanted = set(modes)
    for (left, right), value in superoperator.terms.items():
        if any(factor.mode in wanted for factor in left + right):
            yield (left, right), value


class Mixing:
    """The substitution b → Tx and b† → x†T⁻¹, with T* on the right of ρ̃.

    Attributes:
        names: The x that stands in the place of each b.
    """

    def __init__(self, names: Mapping[Mode, Mode], transform: Complexes) -> None:
        self.names = dict(names)
        self._rows = dict(zip(names, transform.tolist(), strict=True))
        self._inverse_columns = dict(zip(names, np.linalg.inv(transform).T.tolist(), strict=True))

    def __call__(self, superoperator: Superoperator) -> Superoperator:
        """Return `superoperator` in the new dissipatons."""
        if not any(mode in self.names for mode in superoperator.modes):
            return superoperator
        touched = dict(_terms_on(superoperator, list(self.names)))
        new = list(self.names.values())
        if any(_terms_on(Superoperator(touched), new)):
            raise ValueError("a product must not hold both plain and balanced dissipatons")
        others = {key: value for key, value in superoperator.terms.items() if key not in touched}
        modes = [self.names.get(mode, mode) for mode in superoperator.modes]
        image = cache(self._image)
        images = (
            value * image(left, False) * rho * image(right, True)
            for (left, right), value in touched.items()
        )
        return total([Superoperator(others, modes), *images])  # type: ignore[no-any-return]

    def _image(self, monomial: Monomial, is_right: bool) -> Operator:
        """Return the image of a monomial on one side of ρ̃."""
        factors = (self._factor_image(factor, is_right) for factor in monomial)
        return reduce(mul, factors, Operator({(): 1}))

    def _factor_image(self, factor: Factor, is_right: bool) -> Any:
        if factor.mode not in self.names:
            return Operator({(factor,): 1})
        if is_right:
            return self._factor_image(factor.dag(), False).dag()
        creator = self._sum(self._inverse_columns[factor.mode]).map(conjugate).dag()
        return creator**factor.p * self._sum(self._rows[factor.mode]) ** factor.q

    def _sum(self, weights: Sequence[complex]) -> Operator:
        """Return Σ w_j x_j."""
        pairs = zip(self.names.values(), weights, strict=True)
        return Operator({(Factor(mode, 0, 1),): weight for mode, weight in pairs if weight})


class Balanced(Embedding):
    """A fitted equation in another basis of its dissipatons, as `in_basis` makes it.

    The dissipatons of a bath that is mixed are named x_k in place of b_k. An observable or an
    added term may be written with either.

    Attributes:
        basis: The basis.
        is_better: Whether `balanced` expects it to be cheaper to solve than the plain equation.
    """

    is_better = False
    basis: Basis
    _mixing: Mixing
    _state_spaces: Mapping[Mode, StateSpace]

    @property
    def hankel_values(self) -> dict[str, float]:
        """The Hankel value of each dissipaton by name, or the largest for one beyond the basis."""
        plain = (b.mode for _, group in self._groups for b in group)
        names = (self._mixing.names.get(mode, mode).name for mode in plain)
        known = dict(zip(names, self.basis.hankel.tolist(), strict=False))
        return {mode.name: known.get(mode.name, max(known.values())) for mode in self.dissipatons}

    def dissipatons_of(self, bath: Any) -> tuple[Mode, ...]:
        """Return the dissipatons that stand for `bath` in this equation."""
        return tuple(self._mixing.names.get(mode, mode) for mode in super().dissipatons_of(bath))

    def _action(self, field: Field) -> Superoperator:
        parts = []
        for bath, group in self._groups_of(field.bath):
            action = self._bound(bath.action(field, group))
            if group and (state_space := self._state_spaces.get(group[0].mode)):
                parts += [_without(action, [b.mode for b in group]), state_space.action(field)]
            else:
                parts.append(self._mixing(action))
        return total(parts)  # type: ignore[no-any-return]

    def _translated(self, expression: Expression[Any]) -> Any:
        translated = super()._translated(expression)
        if not isinstance(translated, Superoperator):
            return translated
        return rescaled(self._mixing(self._unscaled(translated)), self._scales)


def _without(superoperator: Superoperator, modes: Sequence[Mode]) -> Superoperator:
    """Return the terms that hold none of `modes`."""
    dropped = dict(_terms_on(superoperator, modes))
    terms = {key: value for key, value in superoperator.terms.items() if key not in dropped}
    return Superoperator(terms, set(superoperator.modes).difference(modes))


def in_basis_of(equation: Equation, other: Equation) -> Equation:
    """Return the fitted `equation` in the dissipatons of `other`, as far as they share baths.

    Raises:
        ValueError: If `equation` is in another basis already.
    """
    return in_basis(equation, basis_of(other))


def basis_of(equation: Equation) -> Basis | None:
    """Return the basis of `equation`, or None if it has the dissipatons of its baths."""
    return equation.basis if isinstance(equation, Balanced) else None


def is_same_basis(first: Basis | None, second: Basis | None) -> bool:
    """Return whether the dissipatons that both bases cover are the same in each."""
    if first is None or second is None:
        return first is second
    common = np.s_[: min(len(first.hankel), len(second.hankel))]
    return np.array_equal(first.transform[common, common], second.transform[common, common])


def in_basis(equation: Equation, basis: Basis | None) -> Equation:
    """Return the same physics as the fitted `equation`, in `basis`.

    That is exact whatever the system, so an equation can follow a state into its basis. Dissipatons
    beyond those that `basis` covers stay as they are, and `basis` may cover further baths.

    Raises:
        ValueError: If `equation` is in another basis already, or its baths do not fit `basis`.
    """
    if is_same_basis(basis_of(equation), basis) or not equation.dissipatons:
        return equation
    if basis is None or type(equation) is not Embedding or equation.can_refit:
        raise ValueError(_OTHER_BASIS)
    return rebased(equation, basis, list(blocks(equation)))


def rebased(equation: Embedding, basis: Basis, fits: Sequence[Block]) -> Balanced:
    """Return `equation` in `basis`, given its `blocks`."""
    covered = [mode for fit in fits for mode in fit.modes][: len(basis.hankel)]
    size = len(covered)
    if basis.transform[:size, size:].any() or basis.transform[size:, :size].any():
        raise ValueError(_OTHER_BASIS)
    basis = Basis(basis.transform[:size, :size], basis.hankel[:size])
    is_mixed = (basis.transform != np.eye(len(covered))).any(axis=0)
    places = {mode: k for k, mode in enumerate(covered) if is_mixed[k]}
    names = {mode: _new_mode(equation, mode, k) for mode, k in places.items()}

    def transform_of(modes: Sequence[Mode]) -> Complexes:
        own = [places[mode] for mode in modes]
        return basis.transform[np.ix_(own, own)]

    state_spaces = {}
    rest = equation._unscaled(equation.rhs)
    for modes, terms, state_space in fits:
        if state_space and all(mode in places for mode in modes):
            own = transform_of(modes)
            stays_within = np.count_nonzero(basis.transform[:, [places[m] for m in modes]])
            mixed = state_space.transformed(own, [names[mode] for mode in modes])
            if mixed and stays_within == np.count_nonzero(own):
                state_spaces[modes[0]] = mixed
                rest -= terms

    result = object.__new__(Balanced)
    vars(result).update(vars(equation._changed()))
    result.basis = basis
    result._mixing = Mixing(names, transform_of(list(names)))
    result._state_spaces = state_spaces
    result._scales = {}
    result._rhs = total([result._mixing(rest), *(s.superoperator() for s in state_spaces.values())])
    return result


def _new_mode(equation: Equation, mode: Mode, number: int) -> Mode:
    """Return the dissipaton x_`number`, or xx_`number` if the system has modes of such names."""
    name = "x"
    while any(other.name.startswith(f"{name}_") for other in equation.system_modes):
        name += "x"
    return Mode.named(f"{name}_{number}", mode.kind, mode.size)
