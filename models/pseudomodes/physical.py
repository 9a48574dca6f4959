"""A system with pseudomodes in place of its baths: a Lindblad equation (arXiv:2401.17255, A)."""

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
from dqme.algebra.expressions import Expression, Jump, total
from dqme.algebra.matrices.arrays import array_on
from dqme.models.pseudomodes.bath import PseudomodeBath
from dqme.models.pseudomodes.bath_fit import BathFit
from dqme.models.pseudomodes.modes import Pseudomodes, chopped
from dqme.models.pseudomodes.response import imaginary_part


@dataclass(frozen=True, eq=False, repr=False)
class PhysicalModel:
    """A system and the pseudomodes that stand for its baths, as `physical_model` makes them.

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
    baths: Sequence[PseudomodeBath]
    duration: float
    tol: float
    _measured_error: float | None = None

    @property
    def error(self) -> float:
        """The error that is expected in a probability, from the fits and the cutoffs.

        For the model of a circuit it is that of the circuit, with the error of its time step.
        """
        if self._measured_error is not None:
            return self._measured_error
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
    def sets(self) -> list[Pseudomodes]:
        """The independent sets of modes, through all baths."""
        return [modes for bath in self.baths for modes in bath.sets]

    @property
    def shifted_hamiltonian(self) -> Operator:
        """The Hamiltonian of the system with the level shifts of the baths."""
        shifts = (bath.level_shift(self.hamiltonian) for bath in self.baths)
        return total([self.hamiltonian, *shifts])  # type: ignore[no-any-return]

    @cached_property
    def modes(self) -> tuple[Any, ...]:
        """The pseudomodes, each a `Boson` or a `Fermion`."""
        count = sum(len(modes.levels) for modes in self.sets)
        names = iter(mode_names(self.source.system_modes, count))
        return tuple(
            Boson(next(names), size - 1) if modes.filling is None else Fermion(next(names))
            for modes in self.sets
            for size in modes.levels
        )

    def _named_sets(self) -> Iterator[tuple[Pseudomodes, list[Any]]]:
        named = iter(self.modes)
        return ((modes, list(islice(named, len(modes.levels)))) for modes in self.sets)

    @cached_property
    def equation(self) -> Equation:
        """The Lindblad equation of the system and the modes, which holds no dissipatons."""
        energies = [self.shifted_hamiltonian, Operator({}, self.source.system_modes)]
        terms = [jump.rate * dissipator(jump.operator) for jump in self.jumps]
        for modes, operators in self._named_sets():
            for row, mode in zip(imaginary_part(modes.drift), operators, strict=True):
                energies.append(mode.dag() * _combined(row, operators))
            for coupling, strengths in zip(modes.couplings, modes.strengths.T, strict=True):
                absorption = coupling.dag() * _combined(strengths.conj(), operators)
                energies += [absorption, absorption.dag()]
            # The empty fresh mode takes quanta away. Fermions also have a filled one.
            loss, *gains = (_combined(column.conj(), operators) for column in modes.inputs.T)
            terms.append(dissipator(loss))
            terms += [dissipator(gain.dag()) for gain in gains]
        return Equation(total([-1j * commutator(total(energies), rho), *terms]))

    def initial_state(self, rho0: StateLike) -> list[Operator]:
        """Return the state from which `equation` starts if the system starts from `rho0`.

        It is a list of factors: `rho0`, and the stationary state of each set of modes.
        """
        factors: Any = rho0 if isinstance(rho0, list | tuple) else [rho0]
        if not any(isinstance(factor, Expression) for factor in factors):
            array = np.asarray(array_on(rho0, self.source.system_modes, "rho0"), dtype=complex)
            is_ket = array.shape[1:] in ((), (1,))
            matrix = np.outer(array, array.conj()) if is_ket else array
            factors = [as_operator(matrix, self.source.system_modes)]
        return [*factors, *(state for named in self._named_sets() for state in _at_rest(*named))]

    def in_steps(self, dt: float) -> "PhysicalModel":
        """Return the same modes as a circuit with the step `dt` meets them."""
        return replace(self, baths=[bath.in_steps(dt) for bath in self.baths])

    def __repr__(self) -> str:
        return "\n  ".join([f"PhysicalModel({len(self.modes)} pseudomodes)", *self.summary()])

    def summary(self) -> list[str]:
        """Return lines that say which modes were chosen, and what error to expect."""
        if self._measured_error is None:
            origin = "from the modes alone. The time step and any noise add to it"
        else:
            origin = "with the time step. Shots and any noise add to it"
        error = f"expected error {self.error:.1g} up to t = {self.duration:g}, {origin}"
        return [*described(self.baths), error]


def mode_names(system: Sequence[Mode], count: int) -> list[str]:
    """Return names for `count` pseudomodes that no mode of the `system` has."""
    family = "a"
    while any(mode.name.startswith(f"{family}_") for mode in system):
        family += "a"
    return [f"{family}_{index}" for index in range(count)]


def _combined(weights: np.ndarray, modes: Sequence[Any]) -> Any:
    """Return Σ w_k a_k, with no weight that is only round-off."""
    return total(w * mode for w, mode in zip(chopped(weights).tolist(), modes, strict=True))


def _at_rest(modes: Pseudomodes, operators: Sequence[Any]) -> list[Any]:
    """Return the factors of the stationary state: the vacuum, or independently filled orbitals."""
    if modes.filling is None:
        return [mode.ketbra(0, 0) for mode in operators]
    fillings, orbitals = np.linalg.eigh(modes.filling)
    factors = []
    for filling, column in zip(fillings.tolist(), orbitals.T, strict=True):
        orbital = _combined(column.conj(), operators)
        number = orbital.dag() * orbital
        factors.append(filling * number + (1 - filling) * (1 - number))
    return [math.prod(factors)]


def described(baths: Sequence[PseudomodeBath]) -> list[str]:
    """Return a line for each group of `baths` that have the same fit and cutoffs."""
    alike: dict[tuple[BathFit, tuple[int, ...]], list[PseudomodeBath]] = {}
    for bath in baths:
        alike.setdefault((bath.fit, tuple(bath.levels)), []).append(bath)
    return list(map(describe, alike.values()))


def describe(baths: Sequence[PseudomodeBath]) -> str:
    """Return the line of a summary for `baths`, which have the same fit and cutoffs."""
    first = baths[0]
    count = len(first.levels)
    modes = listed({mode for bath in baths for mode in bath.channels.modes})
    amount = "1 pseudomode" if count == 1 else f"{count} pseudomodes"
    if len(baths) == 1:
        line = f"the bath on {modes}: {amount}"
    else:
        line = f"{len(baths)} baths on {modes}: {amount} each"
    if first.channels.kind != "fermionic":
        line += f" with n_max {', '.join(str(size - 1) for size in first.levels)}"
    if first.negativity:
        line += (
            f". The exponents' spectrum is negative, down to {first.negativity:.1g} of its peak, "
            f"so this is the nearest physical bath, at a distance of {first.fit.error:.1g}"
        )
    return line
