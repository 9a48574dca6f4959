"""Observables as sums of Pauli strings, with those that commute measured in one circuit."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList

from dqme._support.memory import TooLargeError
from dqme.backends.circuits.readout import Readout, Runs
from dqme.backends.circuits.running.density import DensityState
from dqme.backends.circuits.running.noise import Noise
from dqme.backends.circuits.schedule import Block
from dqme.backends.common.observables import Observable
from dqme.backends.common.result import Result

_LARGEST_SAMPLED_MATRIX = 12  # qubits; beyond that a state vector for each shot is faster


class Strings(NamedTuple):
    """Observables as `weights`, by time and string, on the Pauli strings `paulis`."""

    paulis: PauliList
    weights: Mapping[str, NDArray[np.complex128]]
    observables: Mapping[str, Observable]


class _CommutingSet(NamedTuple):
    """Strings by position. After `ending` each is a sign times the parity of some measured bits."""

    positions: list[int]
    ending: Block
    signs: NDArray[np.float64]
    bits: NDArray[np.int64]


class DirectReadout(Readout):
    """A time takes one circuit for each group of commuting strings, and every shot counts."""

    def __init__(
        self,
        runs: Runs,
        strings: Strings,
        evolve: Callable[[Noise | None, int | None], Iterator[DensityState]],
    ) -> None:
        self._strings = strings
        self._evolve = evolve
        position = {label: place for place, label in enumerate(strings.paulis.to_labels())}
        self._groups = [
            _diagonalised(group, [position[label] for label in group.to_labels()])
            for group in strings.paulis.group_commuting()
        ]
        super().__init__(runs, [group.ending for group in self._groups])

    def estimate(self, tallies: list[Counter[str]]) -> Result:
        """Return the means over the shots, with their standard errors."""
        shape = len(self.runs.stops), len(self._groups)
        means, variances = np.zeros((2, len(self._strings.weights), shape[0]), dtype=complex)
        for (time, place), tally in zip(np.ndindex(shape), tallies, strict=True):
            outcomes = np.array([list(map(int, bits)) for bits in tally])
            shots = tally.total()
            group = self._groups[place]
            shares = np.array([count / shots for count in tally.values()])
            values = group.signs * (-1) ** (outcomes @ group.bits.T)
            for row, table in enumerate(self._strings.weights.values()):
                weights = table[time, group.positions]
                means[row, time] += shares @ values @ weights
                for unit, part in ((1, weights.real), (1j, weights.imag)):
                    deviations = values @ part - shares @ values @ part
                    # The outcomes that were never seen may still have a share of 1/shots.
                    unseen = (2 * abs(part) @ group.bits.any(axis=1)) ** 2 / shots
                    variance = max(shares @ deviations**2, unseen)
                    variances[row, time] += unit * variance / shots
        errors = np.sqrt(variances.real) + 1j * np.sqrt(variances.imag)
        shots = np.reshape([tally.total() for tally in tallies], shape).sum(axis=1)
        return self.runs.result(
            expect=self.named(means), errors=self.named(errors), shots=shots, accepted_shots=shots
        )

    def distributions(
        self, noise: Noise | None, method: str | None
    ) -> list[NDArray[np.float64]] | None:
        """Return the probabilities from one density matrix, which serves all times and endings."""
        if method not in (None, "density_matrix"):
            return None
        try:
            states = self._evolve(noise, None if method else _LARGEST_SAMPLED_MATRIX)
            return [_probabilities(state, ending) for state in states for ending in self.endings]
        except TooLargeError:
            if method:
                raise
            return None

    def mean(self, state: DensityState, time: int) -> list[complex]:
        """Return what infinitely many shots would give, from the `state` at one of the times."""
        values = np.zeros(len(self._strings.paulis))
        for group in self._groups:
            probabilities = _probabilities(state, group.ending)
            masks = group.bits @ (1 << np.arange(group.bits.shape[1]))
            parities = np.bitwise_count(masks[:, None] & np.arange(len(probabilities)))
            values[group.positions] = group.signs * ((-1.0) ** parities @ probabilities)
        return [weights[time] @ values for weights in self._strings.weights.values()]

    def named(self, rows: NDArray[np.complex128]) -> dict[str, NDArray[np.float64]]:
        """Return a row of values for each observable by its name, real if that is Hermitian."""
        pairs = zip(self._strings.observables.items(), rows, strict=True)
        return {name: observable.cast(row) for (name, observable), row in pairs}


def _probabilities(state: DensityState, ending: Block) -> NDArray[np.float64]:
    """The probability of each outcome, with the first bit as the least significant."""
    tensor = state.after(ending, {}).matrix(ending.measured).diagonal().real.clip(0)
    if state.noise:
        for qubit in ending.measured:  # each turn moves the lowest bit to the top
            tensor = (tensor.reshape(-1, 2) @ state.noise.misreading(qubit)).T
    return np.asarray(tensor.ravel() / tensor.sum())


def _diagonalised(paulis: PauliList, positions: Sequence[int]) -> _CommutingSet:
    """Turn commuting strings into products of Z, with CX gates only where letters differ."""
    circuit = QuantumCircuit(paulis.num_qubits)
    for qubit, (x, z) in enumerate(zip(paulis.x.T, paulis.z.T, strict=True)):
        if x.any() and (not z.any() or (x == z).all()):
            if z.any():
                circuit.sdg(qubit)
            circuit.h(qubit)
    while (turned := paulis.evolve(circuit, frame="s") if circuit.data else paulis).x.any():
        row = np.flatnonzero(turned.x.any(axis=1))[0]
        pivot, *others = np.flatnonzero(turned.x[row]).tolist()
        for other in others:
            circuit.cx(pivot, other)
        if turned.z[row, [pivot, *others]].sum() % 2:
            circuit.sdg(pivot)
        circuit.h(pivot)  # strings that are diagonal commute with this one, so hold no Z here
    measured = np.flatnonzero(turned.z.any(axis=0)).tolist() or [0]
    ending = Block("readout", circuit, tuple(measured))
    return _CommutingSet(
        list(positions), ending, 1.0 - turned.phase, turned.z[:, measured].astype(int)
    )
