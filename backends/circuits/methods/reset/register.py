"""The qubits of a system and its pseudomodes, and operators on them as Pauli sums.

A Jordan-Wigner string through the pseudomodes would make each jump and each hop long. So a fermion
of a bath is written κã, where ã has a string within its own bath only, and the Klein factor κ is a
Majorana operator in the string of the system. That string passes through one *species* after
another: a set of fermions, such as those of one spin, that turn into no others. Either end of a
species gives one κ for free. Each further pair takes a qubit beside its orbital.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain, combinations
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet

from dqme.algebra import Factor, Mode, Operator
from dqme.algebra.monomials import is_odd, local_entries
from dqme.algebra.scalars import accumulate
from dqme.compile import PauliSum
from dqme.compile.local.space import STATE_TOLERANCE
from dqme.compile.local.states import StateFactor


class ModeSet(Protocol):
    """Modes a_k with H_SE = Σ_u L_u† g_u†a + h.c., which each step takes to Ka + Ve.

    The fresh modes e are an empty one, and for fermions also a filled one. Of fermions only the
    first couples to the system.
    """

    @property
    def couplings(self) -> Sequence[Operator]:
        """The operators L_u of the system."""

    @property
    def strengths(self) -> NDArray[np.complex128]:
        """The vectors g_u, as columns."""

    @property
    def drift(self) -> NDArray[np.complex128]:
        """The matrix K."""

    @property
    def inputs(self) -> NDArray[np.complex128]:
        """The matrix V."""

    @property
    def levels(self) -> Sequence[int]:
        """The number of levels of each mode, a power of 2."""

    @property
    def input_levels(self) -> int:
        """The same for the empty fresh mode."""

    @property
    def first_kick(self) -> float:
        """The factor of the coupling in the first step."""

    @property
    def filling(self) -> NDArray[np.complex128] | None:
        """The initial ⟨a_l† a_k⟩ of fermions, indexed [k, l]. Bosons start empty and have None."""


class Register:
    """The system's modes in their order, then pseudomodes, memories, Klein factors and ancillas.

    Args:
        factors: The initial state, whose factors hold each mode of the system once.
        hamiltonian: The Hamiltonian of the system.
        jumps: Its jump operators.
        sets: The pseudomodes.
        memories: The number of qubits in each fitted memory.

    Attributes:
        labels: What each qubit before the ancillas holds.
        system: The qubits of each mode of the system.
        pseudomodes: The qubits of each mode of each set.
        memories: The qubits of each memory.
        set_ancillas, memory_ancillas, jump_ancillas: The ancillas of each set, memory and jump.
        species: For each fermion of the system, the first fermion of its species.

    Raises:
        ValueError: If fermions come and go while the state superposes even and odd numbers of them.
    """

    def __init__(
        self,
        factors: Sequence[StateFactor],
        hamiltonian: Operator,
        jumps: Sequence[Operator],
        sets: Sequence[ModeSet],
        memories: Sequence[int] = (),
    ) -> None:
        self.labels: list[str] = []
        modes = sorted(mode for factor in factors for mode in factor.space.modes)
        self.system = {mode: self._take(mode.name, mode.size) for mode in modes}
        numbers = iter(range(sum(len(modes.levels) for modes in sets)))
        self.pseudomodes = [
            [self._take(f"pseudomode {next(numbers)}", size) for size in s.levels] for s in sets
        ]
        self.memories = [self._take(f"memory {k}", 2**size) for k, size in enumerate(memories)]
        operators = [hamiltonian, *jumps, *(q for s in sets for q in s.couplings)]
        self.species = _species(modes, operators, factors)
        # All jumps that begin at one orbital share a Klein factor, as their ancillas are discarded.
        self._jump_ports = [_anchor(jump) for jump in jumps]
        ports: dict[Hashable, Mode] = {port: port for port in self._jump_ports if port}
        ports |= {i: port for i, s in enumerate(sets) if (port := _anchor(s.couplings[0]))}
        if ports and not all(_keeps_parity(factor, self.species) for factor in factors):
            raise ValueError(
                "`rho0` must not superpose even and odd numbers of fermions, if fermions can enter "
                "or leave the system"
            )
        self._strings: dict[Mode, list[int]] = {}
        self._kleins: dict[Hashable, tuple[tuple[int, str], ...]] = {}
        line: list[int] = []
        for name in dict.fromkeys(self.species.values()):
            fermions = [mode for mode, own in self.species.items() if own == name]
            self._string_up(fermions, ports, line)

        self.num_qubits = len(self.labels)
        self.set_ancillas = [self._ancillas(s.input_levels) for s in sets]
        self.memory_ancillas = [self._ancillas(2)[0] for _ in memories]
        homes = [min(factor.mode for key in jump.terms for factor in key) for jump in jumps]
        beside = {home: self._ancillas(2)[0] for home in dict.fromkeys(homes)}
        self.jump_ancillas = [beside[home] for home in homes]

    @property
    def damped(self) -> list[list[range]]:
        """The name that `pseudomodes` had in release 0.2."""
        return self.pseudomodes

    def _take(self, name: str, levels: int) -> range:
        width = (levels - 1).bit_length()
        start = len(self.labels)
        self.labels += [name + f" bit {bit}" * (width > 1) for bit in range(width)]
        return range(start, len(self.labels))

    def _ancillas(self, levels: int) -> range:
        start = self.num_qubits
        self.num_qubits += (levels - 1).bit_length()
        return range(start, self.num_qubits)

    def spare_ancillas(self, count: int) -> range:
        """Return `count` ancillas for use before the first step, adding some if need be."""
        self.num_qubits = max(self.num_qubits, len(self.labels) + count)
        return range(len(self.labels), len(self.labels) + count)

    def _string_up(
        self, fermions: list[Mode], anchors: dict[Hashable, Mode], line: list[int]
    ) -> None:
        """Continue the string `line` through a species, with Klein factors for its own ports."""
        inner = [p for p in sorted(anchors, key=anchors.__getitem__) if anchors[p] in fermions]
        if len(inner) > 1 or (inner and 2 * fermions.index(anchors[inner[0]]) < len(fermions)):
            self._kleins[inner.pop(0)] = tuple((qubit, "Z") for qubit in line)
        last = [inner.pop()] if inner else []
        for fermion in fermions:
            self._strings[fermion] = list(line)
            line.append(self.system[fermion][0])
            while inner and anchors[inner[0]] == fermion:
                (qubit,) = self._take(f"fermionic signs at {fermion.name}", 2)
                for port, letter in zip(inner, "XY", strict=False):
                    self._kleins[port] = (*((q, "Z") for q in line), (qubit, letter))
                inner = inner[2:]
                line.append(qubit)
        self._kleins |= {port: tuple((qubit, "Z") for qubit in line) for port in last}

    def string(self, *letters: tuple[int, str], weight: complex = 1) -> PauliSum:
        """Return one Pauli string, from pairs of a qubit and a letter."""
        return PauliSum({letters: weight}, self.num_qubits)

    def ketbra(self, qubits: Sequence[int], row: int, column: int) -> PauliSum:
        """Return |row⟩⟨column| on `qubits`."""
        result = self.string()
        for bit, qubit in enumerate(qubits):
            ket = row >> bit & 1
            bra = column >> bit & 1
            x, y, z = (self.string((qubit, letter)) for letter in "XYZ")
            sign = 1 - 2 * ket
            result *= (self.string() + z * sign if ket == bra else x + y * (1j * sign)) * 0.5
        return result

    def pauli_sum(self, operator: Operator) -> PauliSum:
        """Return an operator on the system."""
        terms: dict[tuple[tuple[int, str], ...], complex] = {}
        for monomial, value in operator.terms.items():
            image = math.prod(map(self._factor, monomial), start=self.string()) * value
            for string, weight in image.terms.items():
                accumulate(terms, string, weight)
        return PauliSum(terms, self.num_qubits)

    def _factor(self, factor: Factor) -> PauliSum:
        qubits = self.system[factor.mode]
        entries = local_entries(factor, factor.mode.size)
        parts = (self.ketbra(qubits, row, column) * value for row, column, value in entries)
        string = self._strings[factor.mode] if factor.is_odd else []
        return self.string(*((q, "Z") for q in string)) * sum(parts, self.string(weight=0))

    def line(self, index: int) -> list[int]:
        """Return the qubits of the fermionic set `index`, in the order of its string."""
        return [qubit for (qubit,) in self.pseudomodes[index]]

    def fermion(self, index: int, weights: Iterable[complex]) -> PauliSum:
        """Return Σ w_k a_k over the modes of the fermionic set `index`."""
        line = self.line(index)
        result = self.string(weight=0)
        for k, weight in enumerate(weights):
            string = self.string(*((q, "Z") for q in line[:k]), weight=complex(weight))
            result = result + string * self.ketbra(line[k : k + 1], 0, 1)
        return self.string(*self._kleins[index]) * result

    def jump(self, index: int, operator: Operator) -> PauliSum:
        """Return the jump operator `index`, with its Klein factor if it is odd."""
        port = self._jump_ports[index]
        return self.string(*(self._kleins[port] if port else ())) * self.pauli_sum(operator)


def _anchor(operator: Operator) -> Mode | None:
    """Return the first fermion that an odd operator changes, or None for an even one."""
    odd = (f.mode for key in operator.terms if is_odd(key) for f in key if f.is_odd)
    return min(odd, default=None)


def _species(
    modes: Sequence[Mode], operators: Sequence[Operator], factors: Sequence[StateFactor]
) -> dict[Mode, Mode]:
    fermions = [mode for mode in modes if mode.is_fermionic]
    linked = DisjointSet(fermions)

    def link(group: Iterable[Mode]) -> None:
        for first, second in combinations(group, 2):
            linked.merge(first, second)

    for operator in operators:
        changed = [[factor.mode for factor in key if factor.is_odd] for key in operator.terms]
        for group in [set(chain(*changed))] if _anchor(operator) else changed:
            link(group)
    for factor in factors:
        own = [mode for mode in factor.space.modes if mode.is_fermionic]
        if not _keeps_parity(factor, {mode: linked[mode] for mode in own}):
            link(own)
    return {mode: min(linked.subset(mode)) for mode in fermions}


def _keeps_parity(factor: StateFactor, species: dict[Mode, Mode]) -> bool:
    """Return whether a state holds no coherence between the parities of any species."""
    counts: dict[Mode, NDArray[np.int64]] = {}
    for mode in filter(species.__contains__, factor.space.modes):
        counts[species[mode]] = counts.get(species[mode], 0) ^ factor.space.levels[mode]
    mixed = (factor.matrix[np.not_equal.outer(parity, parity)] for parity in counts.values())
    return all(abs(entries).max() <= STATE_TOLERANCE for entries in mixed)
