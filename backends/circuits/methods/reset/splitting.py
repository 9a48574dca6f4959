"""Second-order product formulas that apply twice only what does not commute."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator as Unitary
from qiskit.synthesis import OneQubitEulerDecomposer, qs_decomposition
from scipy.cluster.hierarchy import DisjointSet
from scipy.linalg import expm

from dqme.algebra import Coefficient, t
from dqme.algebra.coefficients import numeric_function
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.synthesis.network import rotation_network
from dqme.backends.circuits.synthesis.operations import Angle, Entangler, Operation, Rotation
from dqme.compile import PauliSum
from dqme.compile.qubits.words import (
    X,
    Y,
    Z,
    anticommute,
    flips,
    matrix_of,
    quarter_turns,
    qubits_in,
    support,
    weight,
    word_of_string,
)

_MOST_EXACT_QUBITS = 3  # an arbitrary unitary on four qubits takes about a hundred CX gates
_EXACT_IS_WORTH = 1.5  # times the CX gates of a product formula
_ROUND_OFF = 1e-12
_SYNTHESIS_ERROR = 1e-10
# Gauss's rule of this order averages a drive that turns by ten radians in a step to eight digits.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Clock:
    """The means of drives over parts of a step, as parameters of its gates.

    Args:
        origin: The time that the drives have reached when the run begins.

    Attributes:
        drives: The value of each parameter, as a function of the time at which the step starts.
    """

    def __init__(self, origin: float = 0.0) -> None:
        self._origin = origin
        self.drives: dict[Parameter, Callable[[float], float]] = {}
        self._functions: dict[Coefficient, Callable[..., np.ndarray]] = {}
        self._known: dict[tuple[Coefficient, float, float, float], Parameter] = {}

    def mean(self, coefficient: Coefficient, begin: float, end: float, start: float = 0) -> float:
        """Return the real part of the mean from `start` + `begin` to `start` + `end`."""
        if is_number(coefficient):
            return float(to_plain(coefficient).real)
        if coefficient not in self._functions:
            self._functions[coefficient] = numeric_function([coefficient], [t])
        # The first step uses no mean that reaches before 0, where a drive need not be defined.
        times = abs(self._origin + start + begin + (end - begin) * (1 + _NODES) / 2)
        return float(self._functions[coefficient](times)[0].real @ _WEIGHTS / 2)

    def parameter(self, value: Callable[[float], float]) -> Parameter:
        """Return a new parameter, which is `value` of the time at which a step starts."""
        parameter = Parameter(f"drive{len(self.drives)}")
        self.drives[parameter] = value
        return parameter

    def angle(self, begin: float, end: float, coefficient: Coefficient, factor: float) -> Angle:
        """Return `factor` times the mean of `coefficient`."""
        if is_number(coefficient):
            return factor * self.mean(coefficient, begin, end)
        if (key := (coefficient, begin, end, factor)) not in self._known:
            mean = partial(self.mean, coefficient, begin, end)
            self._known[key] = self.parameter(lambda start: factor * mean(start))
        return self._known[key]


AngleOf = Callable[[Coefficient, float], Angle]
"""The angle that is a coefficient times a factor."""


class Stage(NamedTuple):
    """A part of an evolution: the Pauli `words` in its generator, and its `gates` for a time."""

    words: Sequence[int]
    gates: Callable[[float], list[Operation]]


def words_of(operator: PauliSum) -> dict[int, Coefficient]:
    """Return the coefficient of each word but the identity."""
    return {word_of_string(string): value for string, value in operator.terms.items() if string}


def unitary_stage(hamiltonian: PauliSum, angle_of: AngleOf) -> Stage:
    """Return the `evolution` under `hamiltonian` as a stage."""
    return Stage(list(words_of(hamiltonian)), partial(evolution, hamiltonian, angle_of))


def symmetric_product(stages: Iterable[Stage], time: float) -> list[Operation]:
    """Return gates for all `stages` together, with an error of the third order in `time`.

    They are sorted into layers that commute. The first layer, which gets the largest stages, is
    applied once in the middle, and the others for half the time on either side.
    """
    layers: list[list[Stage]] = [[]]
    for stage in sorted(stages, key=lambda stage: -sum(map(weight, stage.words))):
        for layer in layers:
            if not any(_clash(stage.words, other.words) for other in layer):
                layer.append(stage)
                break
        else:
            layers.append([stage])
    halves = [stage.gates(time / 2) for layer in layers[1:] for stage in layer]
    whole = [stage.gates(time) for stage in layers[0]]
    return [gate for gates in (*halves[::-1], *whole, *halves) for gate in gates]


def evolution(
    hamiltonian: PauliSum, angle_of: AngleOf, time: float, *, is_constant: bool = True
) -> list[Operation]:
    """Return gates for exp(−iH·`time`): exactly where that is no dearer, else to second order.

    Unless `is_constant`, `angle_of` makes even plain numbers depend on the time.
    """
    terms = {
        word: value
        for word, value in words_of(hamiltonian).items()
        if not is_number(value) or abs(to_plain(value).real) > _ROUND_OFF * abs(to_plain(value))
    }

    def rotations(words: Sequence[int], time: float) -> list[Operation]:
        return rotation_network([[{word: [angle_of(terms[word], 2 * time)] for word in words}]])

    groups = _commuting_groups(list(terms))
    linked = DisjointSet(groups)
    for first, second in combinations(groups, 2):
        if _clash(first, second):
            linked.merge(first, second)
    gates = []
    for component in sorted(map(sorted, linked.subsets())):
        own = {word: terms[word] for words in component for word in words}
        if len(component) > 1 and is_constant and _diagonal_commutes(own):
            for words in _regrouped(component):
                whole = _exact({word: terms[word] for word in words}, time) if words else None
                plain = rotations(words, time)
                gates += min(plain, whole or plain, key=_cost)
            continue
        split = symmetric_product((Stage(w, partial(rotations, w)) for w in component), time)
        exact = _exact(own, time) if is_constant and len(component) > 1 else None
        gates += exact if exact and _cost(exact) <= _EXACT_IS_WORTH * _cost(split) else split
    return gates


def _clash(first: Sequence[int], second: Sequence[int]) -> bool:
    return bool(support(*first) & support(*second)) and any(
        anticommute(a, b) for a in first for b in second
    )


def _commuting_groups(words: Sequence[int]) -> list[tuple[int, ...]]:
    """Gather the words that flip the same qubits and commute, as the XX and YY of a hop do."""
    diagonal = sorted((word for word in words if not flips(word)), key=weight, reverse=True)
    groups = defaultdict(list)
    for word in words:
        if flips(word):
            groups[flips(word), flips(word & word >> 1).bit_count() % 2].append(word)
        else:
            widest = next(other for other in diagonal if other | word == other)
            groups[0, widest if weight(word) > 1 else word].append(word)
    return [tuple(group) for group in groups.values()]


def _diagonal_commutes(terms: dict[int, Coefficient]) -> bool:
    """Return whether the other terms commute with each other, and with the diagonal as a whole.

    So does a hop with an interaction that depends only on the number of particles.
    """
    flipping = [word for word in terms if flips(word)]
    if _clash(flipping, flipping) or not all(map(is_number, terms.values())):
        return False
    diagonal = [word for word in terms if not flips(word)]
    commutator: dict[int, complex] = defaultdict(complex)
    largest = 0.0
    for first, second in product(diagonal, flipping):
        if anticommute(first, second):
            value = (
                1j ** quarter_turns(first, second)
                * to_plain(terms[first])
                * to_plain(terms[second])
            )
            commutator[first ^ second] += value
            largest = max(largest, abs(value))
    return max(map(abs, commutator.values())) <= _SYNTHESIS_ERROR * largest


def _regrouped(groups: Sequence[tuple[int, ...]]) -> list[list[int]]:
    """Return the flipping groups and the diagonal, with the ZZ of a pair beside its XX and YY."""
    flipping = [list(words) for words in groups if flips(words[0])]
    diagonal: list[int] = []
    for word in (word for words in groups for word in words if not flips(word)):
        is_free = not any(_clash(words, [word]) for words in flipping)
        beside = (words for words in flipping if is_free and support(*words) == support(word))
        next(beside, diagonal).append(word)
    return [*flipping, diagonal]


def _cost(gates: Iterable[Operation]) -> int:
    return sum(isinstance(gate, Entangler) for gate in gates)


def _exact(terms: dict[int, Coefficient], time: float) -> list[Operation] | None:
    """Return gates for the exponential of constant terms on a few qubits, or else None."""
    qubits = qubits_in(*terms)
    if len(qubits) > _MOST_EXACT_QUBITS or not all(map(is_number, terms.values())):
        return None
    hamiltonian = sum(to_plain(c).real * matrix_of(word, qubits) for word, c in terms.items())
    wanted = expm(-1j * time * hamiltonian)
    circuit: QuantumCircuit = qs_decomposition(wanted)
    # Qiskit rounds small angles away. A product formula is accurate just where they are small.
    if not Unitary(circuit).equiv(wanted, rtol=0, atol=_SYNTHESIS_ERROR):
        return None
    gates: list[Operation] = []
    for gate in circuit.data:
        wires = [qubits[circuit.find_bit(qubit).index] for qubit in gate.qubits]
        if gate.name == "cx":
            gates.append(Entangler(wires[0], Z, wires[1], X))
        elif len(wires) == 1:
            theta, phi, lam = OneQubitEulerDecomposer("ZYZ").angles(gate.matrix)
            gates += [Rotation(wires[0], *turn) for turn in ((Z, lam), (Y, theta), (Z, phi))]
        else:
            return None
    return gates
