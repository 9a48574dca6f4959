"""An equation whose dissipatons are linear combinations of those of its baths."""

from typing import Any, NamedTuple, Self

import numpy as np

from dqme.algebra import Coefficient, Equation, Mode, Superoperator
from dqme.algebra.dissipatons import rescaled
from dqme.algebra.expressions import Expression, Sandwich, total
from dqme.algebra.fields import Field
from dqme.models.balancing.mixing import Mixing, split
from dqme.models.balancing.state_space import StateSpace, channels_of
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.embedding import Embedding

_OTHER_BASIS = (
    "the state's dissipatons must be those of the equation, but are in another basis: pass the "
    "equation that `embed` made, with the same baths"
)


class Basis(NamedTuple):
    """Dissipatons x with b = Tx, where the b are those of a fitted equation, in its order.

    Attributes:
        transform: T, which mixes only within a bath.
        hankel: The Hankel value of each x: the phase that it carries from the past to the future.
    """

    transform: Complexes
    hankel: Reals

    def of_first(self, count: int) -> "Basis":
        """Return the basis of the first `count` dissipatons.

        Raises:
            ValueError: If they are mixed with later ones.
        """
        if self.transform[:count, count:].any() or self.transform[count:, :count].any():
            raise ValueError(_OTHER_BASIS)
        return Basis(self.transform[:count, :count], self.hankel[:count])


class Block(NamedTuple):
    """The dissipatons `modes` of one fit, and their terms as matrices if those are numbers.

    Attributes:
        places: Where the `modes` stand among all dissipatons.
        terms: The terms that hold the `modes`.
    """

    modes: tuple[Mode, ...]
    places: slice
    terms: Superoperator
    state_space: StateSpace | None


class Balanced(Embedding):
    """A fitted equation in another basis of its dissipatons, as `in_basis` makes it.

    Its dissipatons are named x_k in place of b_k. An observable or an added term may be written
    with either.

    Attributes:
        basis: The basis. At first it covers no dissipaton.
        is_better: Whether `balanced` expects it to be cheaper to solve than the plain equation.
    """

    def __init__(self, plain: Embedding) -> None:
        vars(self).update(vars(plain))
        self.basis = Basis(np.zeros((0, 0), dtype=complex), np.zeros(0))
        self.is_better = False
        self._mixing = Mixing({}, self.basis.transform)
        self._state_spaces: dict[Mode, StateSpace] = {}

    def _blocks(self) -> list[Block]:
        """Return each fit in its plain dissipatons, in their order."""
        owners = {b.mode: k for k, (_, group) in enumerate(self._groups) for b in group}
        owned: list[dict[Sandwich, Coefficient]] = [{} for _ in self._groups]
        for (left, right), value in self._assembled.terms.items():
            for owner in {owners[f.mode] for f in left + right if f.mode in owners}:
                owned[owner][left, right] = value

        blocks = []
        first = 0
        for (bath, group), terms in zip(self._groups, map(Superoperator, owned), strict=True):
            modes = tuple(b.mode for b in group)
            channels = channels_of(bath.fields, self._bound(bath.coupling_energy))
            actions = [self._bound(bath.action(field, group)) for field in bath.fields]
            state_space = StateSpace.read(modes, channels, terms, actions) if modes else None
            places = slice(first, first + len(modes))
            blocks.append(Block(modes, places, terms, state_space))
            first = places.stop
        return blocks

    def _rebased(self, basis: Basis, blocks: list[Block]) -> Self:
        """Return the equation, which must still be plain, in `basis`."""
        plain = [mode for block in blocks for mode in block.modes][: len(basis.hankel)]
        basis = basis.of_first(len(plain))
        names = dict(zip(plain, self._new_modes(plain), strict=True))
        mixing = Mixing(names, basis.transform)

        # Matrices are faster to transform than terms, and keep the symmetries to the last digit.
        state_spaces = {}
        rest = [self._unscaled(self.rhs)]
        for block in blocks:
            if state_space := _transformed(block, basis, names):
                state_spaces[block.modes[0]] = state_space
                rest.append(-block.terms)
        rhs = total([mixing(total(rest)), *(own.superoperator() for own in state_spaces.values())])
        changes = {"_mixing": mixing, "_state_spaces": state_spaces, "_scales": {}}
        return self._changed(**changes, basis=basis, _edited_rhs=rhs)

    def _new_modes(self, plain: list[Mode]) -> list[Mode]:
        """Return x_0, x_1, …, or xx_0, … if the system has modes of such names."""
        name = "x"
        while any(mode.name.startswith(f"{name}_") for mode in self.system_modes):
            name += "x"
        return [Mode.named(f"{name}_{k}", mode.kind, mode.size) for k, mode in enumerate(plain)]

    @property
    def hankel_values(self) -> dict[str, float]:
        """The Hankel value of each dissipaton by name, or the largest for one beyond the basis."""
        known = dict(zip(self._mixing.names.values(), self.basis.hankel.tolist(), strict=True))
        return {mode.name: known.get(mode, max(known.values())) for mode in self.dissipatons}

    def dissipatons_of(self, bath: Any) -> tuple[Mode, ...]:
        """Return the dissipatons that stand for `bath` in this equation."""
        return tuple(self._mixing.names.get(mode, mode) for mode in super().dissipatons_of(bath))

    def _action(self, field: Field) -> Superoperator:
        parts = []
        for bath, group in self._groups_of(field.bath):
            action = self._bound(bath.action(field, group))
            if group and (state_space := self._state_spaces.get(group[0].mode)):
                _, at_once = split(action, [b.mode for b in group])
                parts += [at_once, state_space.action(field)]
            else:
                parts.append(self._mixing(action))
        return total(parts)  # type: ignore[no-any-return]

    def _translated(self, expression: Expression[Any]) -> Any:
        translated = super()._translated(expression)
        if not isinstance(translated, Superoperator):
            return translated
        return rescaled(self._mixing(self._unscaled(translated)), self._scales)


def _transformed(block: Block, basis: Basis, names: dict[Mode, Mode]) -> StateSpace | None:
    """Return the matrices of `block` in `basis`, if that mixes all its dissipatons and no more."""
    own = basis.transform[block.places, block.places]
    is_closed = np.count_nonzero(own) == np.count_nonzero(basis.transform[block.places])
    if block.state_space and len(own) == len(block.modes) and is_closed:
        return block.state_space.transformed(own, [names[mode] for mode in block.modes])
    return None


def basis_of(equation: Equation) -> Basis | None:
    """Return the basis of `equation`, or None if it has the dissipatons of its baths."""
    return equation.basis if isinstance(equation, Balanced) else None


def _is_same(first: Basis | None, second: Basis | None) -> bool:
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
    if _is_same(basis_of(equation), basis) or not equation.dissipatons:
        return equation
    if basis is None or type(equation) is not Embedding or equation.can_refit:
        raise ValueError(_OTHER_BASIS)
    start = Balanced(equation)
    return start._rebased(basis, start._blocks())


def in_basis_of(equation: Equation, other: Equation) -> Equation:
    """Return the fitted `equation` in the dissipatons of `other`, as far as they share baths.

    Raises:
        ValueError: If `equation` is in another basis already.
    """
    return in_basis(equation, basis_of(other))
