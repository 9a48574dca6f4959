"""Gates that prepare a state given by its non-zero amplitudes.

Qiskit's `StatePreparation` needs all 2^n amplitudes, and its synthesis drops small angles.
"""

import cmath
import math
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from dqme.backends.circuits.synthesis.multiplexors import multiplexor, walsh_angles
from dqme.backends.circuits.synthesis.operations import Entangler
from dqme.compile.qubits.words import X, Y, Z, set_bits

Amplitudes = dict[int, complex]
"""The non-zero amplitudes of a state by basis index, in any normalisation."""

_ROUND_OFF = 1e-14


def prepare(factors: Iterable[Amplitudes], num_qubits: int) -> QuantumCircuit:
    """Return a circuit from |0…0⟩ to Σ f(i)·g(j)⋯|i ⊕ j ⊕ ⋯⟩, up to its norm.

    The `factors` f, g, … must be independent, as states on different qubits are. One with S
    amplitudes on n qubits takes O(S) CX gates if it is dense, and O(S² + Sn) at worst.
    """
    offset = 0
    states = []
    for state in (part for factor in factors for part in _tensor_factors(factor)):
        origin = min(state)
        offset ^= origin
        states.append({index ^ origin: value for index, value in state.items()})
    undo = QuantumCircuit(num_qubits)
    for qubit in set_bits(offset):
        undo.x(qubit)
    for state in _compress(undo, states):
        while len(state) > 1:
            state = _merge(undo, state)
        for qubit in set_bits(*state):
            undo.x(qubit)
        undo.global_phase -= cmath.phase(*state.values())
    return undo.inverse()


def _split_product(state: Amplitudes, qubit: int) -> tuple[Amplitudes, Amplitudes] | None:
    """Return the factors of `state` below `qubit` and from it up, if there are such."""
    entries = {(i % (1 << qubit), i >> qubit << qubit): value for i, value in state.items()}
    (row, column), pivot = max(entries.items(), key=lambda entry: abs(entry[1]))
    first = {a: value / pivot for (a, b), value in entries.items() if b == column}
    second = {b: value for (a, b), value in entries.items() if a == row}
    if len(first) * len(second) == len(entries) and all(
        abs(first.get(a, 0) * second.get(b, 0) - value) <= _ROUND_OFF * abs(value)
        for (a, b), value in entries.items()
    ):
        return first, second
    return None


def _varying(indices: Iterable[int]) -> list[int]:
    first, *others = indices
    return list(set_bits(reduce(or_, (index ^ first for index in others), 0)))


def _tensor_factors(state: Amplitudes) -> Iterator[Amplitudes]:
    """Cut `state` between neighbouring qubits: a pure density matrix falls into ket and bra."""
    for qubit in _varying(state)[1:]:
        if parts := _split_product(state, qubit):
            yield parts[0]
            state = parts[1]
    yield state


def _fan_out(
    undo: QuantumCircuit, control: int, targets: int, states: list[Amplitudes]
) -> list[Amplitudes]:
    """Apply CX from `control` to the qubits in the mask `targets`, and return the new states."""
    if not targets:
        return states
    undo.cx(control, list(set_bits(targets)))
    return [
        {index ^ targets * (index >> control & 1): value for index, value in state.items()}
        for state in states
    ]


def _compress(undo: QuantumCircuit, states: list[Amplitudes]) -> list[Amplitudes]:
    """Move each state onto the fewest qubits, all its own, by Gaussian elimination with CX."""
    taken = 0
    for position in range(len(states)):
        own = 0
        while outside := next((index & ~own for index in states[position] if index & ~own), 0):
            pivot = next(set_bits(outside & ~taken))
            states = _fan_out(undo, pivot, outside ^ 1 << pivot, states)
            own |= 1 << pivot
        taken |= own
    return states


def _merge(undo: QuantumCircuit, state: Amplitudes) -> Amplitudes:
    """Rotate pairs of amplitudes into one, and return the state that is left.

    A dense state has all its pairs on one qubit merged at once. In a sparse one, CX gates bring
    two amplitudes next to each other, and a few controls pick them out.
    """
    *controls, target = _varying(state)
    merging = list(state)
    if 2 ** len(controls) > len(state) ** 2 // 2:
        first, controls = _single_out(merging)
        target = controls.pop()
        alike = [i for i in merging if not any((i ^ first) >> qubit & 1 for qubit in controls)]
        second, more = _single_out([index for index in alike if index != first])
        (state,) = _fan_out(undo, target, first ^ second ^ 1 << target, [state])
        merging = [second if first >> target & 1 else first]
        controls = controls + more
    state = dict(state)
    turns, tilts = np.zeros((2, 2 ** len(controls)))
    for low in {index & ~(1 << target) for index in merging}:
        zero = state.pop(low, 0)
        one = state.pop(low | 1 << target, 0)
        pattern = sum((low >> qubit & 1) << place for place, qubit in enumerate(controls))
        # A sign is left to the y rotation, so that a real state needs no z rotation.
        turn = math.remainder(cmath.phase(one / zero), math.pi) if zero and one else 0.0
        phase = (zero or one) / abs(zero or one) * cmath.exp(0.5j * turn)
        tilt = math.atan2((one * cmath.exp(-0.5j * turn) / phase).real, abs(zero))
        turns[pattern] = -turn
        tilts[pattern] = -2 * tilt
        state[low] = phase * math.hypot(abs(zero), abs(one))
    _multiplexed(undo, Z, turns, controls, target)
    _multiplexed(undo, Y, tilts, controls, target)
    return state


def _single_out(indices: list[int]) -> tuple[int, list[int]]:
    """Return one of `indices`, and at most log₂ of their number of qubits that tell it apart."""
    qubits = []
    while len(indices) > 1:
        qubit = _varying(indices)[0]
        qubits.append(qubit)
        zeros = [index for index in indices if not index >> qubit & 1]
        ones = [index for index in indices if index >> qubit & 1]
        indices = min(zeros, ones, key=len)
    return indices[0], qubits


def _multiplexed(
    undo: QuantumCircuit, letter: int, turns: NDArray[np.float64], controls: list[int], target: int
) -> None:
    """Rotate `target` by `turns[k]` where `controls` read k, without the gates that cancel."""
    waiting = 0
    negligible = _ROUND_OFF / 10 * abs(turns).max()
    axes = [(qubit, Z) for qubit in controls]
    for gate in multiplexor(iter(walsh_angles(turns)), axes, target, [letter], X):
        if isinstance(gate, Entangler):
            waiting ^= 1 << gate.first
        elif abs(gate.angle) > negligible:
            for control in set_bits(waiting):
                undo.cx(control, target)
            (undo.rz if letter == Z else undo.ry)(float(gate.angle), target)
            waiting = 0
    for control in set_bits(waiting ^ sum(1 << qubit for qubit in controls[-1:])):
        undo.cx(control, target)
