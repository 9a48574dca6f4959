"""A system with damped modes in place of its baths: a Lindblad equation (arXiv:2401.17255, A)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from dqme._support.checks import listed
from dqme.algebra import (
    Boson,
    Equation,
    Fermion,
    Mode,
    Operator,
    StateLike,
    as_operator,
    commutator,
    dissipator,
    rho,
)
from dqme.algebra.expressions import Expression, total
from dqme.algebra.matrices.arrays import as_array, require_tensor_order
from dqme.models.pseudomodes.bath import DampedBath
from dqme.models.pseudomodes.bath_fit import BathFit
from dqme.models.pseudomodes.lindblad import Jump
from dqme.models.pseudomodes.modes import DampedModes, chopped
from dqme.models.pseudomodes.response import imaginary_part


@dataclass(frozen=True, eq=False, repr=False)
class PhysicalModel:
    """A system and the damped modes that stand for its baths, as `physical_model` makes them.

    Its repr says what was chosen. The modes are named a_0, a_1, … through all baths in turn
    (aa_0, … if the system has a mode of such a name).

    Attributes:
        source: The equation that it stands for.
        hamiltonian: The Hamiltonian of the system, without the level shifts of the baths.
        jumps: The Lindblad terms of the system.
        baths: The modes of each bath.
        duration: The time up to which it holds.
        tol: The error that was asked for.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> lead = dqme.FermionBath(c, [0.1], [1], [0.3], [1])
        >>> physical = dqme.physical_model(dqme.embed(c.n, lead), 30)
        >>> start = physical.initial_state(c.n)
        >>> dqme.solve(physical.equation, start, [30], observables={"n": c.n}).expect["n"].round(2)
        array([0.25])
    """

    source: Equation
    hamiltonian: Operator
    jumps: Sequence[Jump]
    baths: Sequence[DampedBath]
    duration: float
    tol: float

    @property
    def error(self) -> float:
        """The error that is expected in a probability, from the fits and the cutoffs."""
        return max((bath.error for bath in self.baths), default=0.0)

    @property
    def distance(self) -> float:
        """The part of `error` that comes from exponents whose spectrum is negative somewhere."""
        return max((bath.fit.error for bath in self.baths if bath.negativity), default=0.0)

    @property
    def frequency(self) -> float:
        """The highest frequency at which a bath couples strongly, which a step must resolve."""
        return max((bath.fit.frequency for bath in self.baths), default=0.0)

    @property
    def sets(self) -> list[DampedModes]:
        """The independent sets of modes, through all baths."""
        return [modes for bath in self.baths for modes in bath.sets]

    @property
    def shifted_hamiltonian(self) -> Operator:
        """The Hamiltonian of the system with the level shifts of the baths."""
        shifts = (bath.level_shift(self.hamiltonian) for bath in self.baths)
        return total([self.hamiltonian, *shifts])  # type: ignore[no-any-return]

    @cached_property
    def modes(self) -> tuple[Any, ...]:
        """The damped modes, each a `Boson` or a `Fermion`."""
        sizes = [(size, s.filling is not None) for s in self.sets for size in s.levels]
        names = mode_names(self.source.system_modes, len(sizes))
        return tuple(
            Fermion(name) if is_fermion else Boson(name, size - 1)
            for name, (size, is_fermion) in zip(names, sizes, strict=True)
        )

    def _named_sets(self) -> Iterator[tuple[DampedModes, list[Any]]]:
        named = iter(self.modes)
        return ((modes, list(islice(named, len(modes.levels)))) for modes in self.sets)

    @cached_property
    def equation(self) -> Equation:
        """The Lindblad equation of the system and the modes, which holds no dissipatons."""
        energy = [self.shifted_hamiltonian, Operator({}, self.source.system_modes)]
        terms = [jump.rate * dissipator(jump.operator) for jump in self.jumps]
        for modes, a in self._named_sets():
            for row, mode in zip(imaginary_part(modes.drift), a, strict=True):
                energy.append(mode.dag() * _combined(row, a))
            for coupling, column in zip(modes.couplings, modes.strengths.T, strict=True):
                half = coupling.dag() * _combined(column.conj(), a)
                energy += [half, half.dag()]
            loss, *gain = (_combined(column.conj(), a) for column in modes.inputs.T)
            terms += [dissipator(loss), *(dissipator(jump.dag()) for jump in gain)]
        return Equation(total([-1j * commutator(total(energy), rho), *terms]))

    def initial_state(self, rho0: StateLike) -> list[Operator]:
        """Return the state from which `equation` starts if the system starts from `rho0`.

        It is a list of factors: `rho0`, and the stationary state of each set of modes.
        """
        factors: Any = rho0 if isinstance(rho0, list | tuple) else [rho0]
        if not any(isinstance(factor, Expression) for factor in factors):
            require_tensor_order(rho0, self.source.system_modes, "rho0")
            array = np.asarray(as_array(rho0), dtype=complex)
            is_ket = array.shape[1:] in ((), (1,))
            matrix = np.outer(array, array.conj()) if is_ket else array
            factors = [as_operator(matrix, self.source.system_modes)]
        return [*factors, *(state for named in self._named_sets() for state in _at_rest(*named))]

    def in_steps(self, dt: float) -> "PhysicalModel":
        """Return the same modes as a circuit with the step `dt` meets them."""
        return replace(self, baths=[bath.in_steps(dt) for bath in self.baths])

    def __repr__(self) -> str:
        return "\n  ".join([f"PhysicalModel({len(self.modes)} damped modes)", *self.summary()])

    def summary(self) -> list[str]:
        """Return lines that say which modes were chosen, and what error to expect."""
        alike: dict[tuple[BathFit, tuple[int, ...]], list[DampedBath]] = {}
        for bath in self.baths:
            alike.setdefault((bath.fit, tuple(bath.levels)), []).append(bath)
        return [
            *map(describe, alike.values()),
            f"expected error {self.error:.1g} up to t = {self.duration:g}, from the modes alone; "
            "the time step and any noise add to it",
        ]


def mode_names(system: Sequence[Mode], count: int) -> list[str]:
    """Return names for `count` damped modes that no mode of the `system` has."""
    family = "a"
    while any(mode.name.startswith(f"{family}_") for mode in system):
        family += "a"
    return [f"{family}_{index}" for index in range(count)]


def _combined(weights: np.ndarray, modes: Sequence[Any]) -> Any:
    """Return Σ w_k a_k, with no weight that is only round-off."""
    return total(w * mode for w, mode in zip(chopped(weights).tolist(), modes, strict=True))


def _at_rest(modes: DampedModes, a: Sequence[Any]) -> list[Any]:
    if modes.filling is None:
        return [mode.ketbra(0, 0) for mode in a]
    fillings, orbitals = np.linalg.eigh(modes.filling)
    numbers = (b.dag() * b for b in (_combined(column.conj(), a) for column in orbitals.T))
    return [
        math.prod(1 - f + (2 * f - 1) * n for f, n in zip(fillings.tolist(), numbers, strict=True))
    ]


def describe(baths: Sequence[DampedBath]) -> str:
    """Return the line of a summary for `baths`, which have the same fit and cutoffs."""
    first = baths[0]
    count = len(baths[0].levels)
    modes = listed({mode for bath in baths for mode in bath.channels.modes})
    line = f"{'the bath' if len(baths) == 1 else f'{len(baths)} baths'} on {modes}: "
    line += f"{count} damped mode{'s' * (count > 1)}{' each' * (len(baths) > 1)}"
    if first.channels.kind != "fermionic":
        line += f" with n_max {', '.join(str(size - 1) for size in first.levels)}"
    if first.negativity:
        line += (
            f"; the exponents' spectrum is negative, down to {first.negativity:.1g} of its peak, "
            f"so this is the nearest physical bath, at a distance of {first.fit.error:.1g}"
        )
    return line
