"""McLachlan's equation from Hadamard tests, which a Qiskit estimator runs.

With |ψⱼ⟩ the circuit's state with Pⱼ put in after rotation j, and pⱼ = ⟨ψ|ψⱼ⟩, it is Mθ̇ = V for

    Mᵢⱼ = Re⟨ψᵢ|ψⱼ⟩ − pᵢpⱼ,    Vⱼ = Re⟨ψⱼ|Λ|ψ⟩ − pⱼ Re⟨Λ⟩.

One ancilla in |+⟩ controls that Pⱼ (Li and Benjamin, arXiv:1611.09301).
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from dqme._support.progress import progress
from dqme.backends.circuits.propagators.exact import ExactEvolution
from dqme.backends.circuits.propagators.unitary.mclachlan import Snapshot, runge_kutta_step
from dqme.backends.circuits.propagators.unitary.rotations import Real, Rotations
from dqme.backends.circuits.propagators.unitary.training import hadamard_terms, observable
from dqme.backends.circuits.synthesis.gates import append_word
from dqme.compile.qubits.words import WordSum, X, word_of


class _Test(NamedTuple):
    """A circuit, which depends on the first angles, and what is measured after it."""

    circuit: QuantumCircuit
    observables: list[SparsePauliOp]


class HadamardTests:
    """The circuits for M and V of `rotations`, or of the first few of them.

    Attributes:
        precision: The standard error that the estimator last aimed for, or 0 if it is exact.
    """

    def __init__(
        self,
        exact: ExactEvolution,
        rotations: Rotations,
        estimator: BaseEstimatorV2,
        shots: int | None,
    ) -> None:
        self.precision = 0.0
        self._exact = exact
        self._words = rotations.words
        self._estimator = estimator
        self._wanted_precision = None if shots is None else 1 / math.sqrt(shots)
        self._ancilla = exact.encoded.num_qubits
        self._on_ancilla = word_of([(self._ancilla, X)])
        self._gates = [
            Rotations([word]).circuit([angle], self._ancilla + 1)
            for word, angle in zip(self._words, ParameterVector("θ", len(rotations)), strict=True)
        ]
        # An estimator's precision is absolute, so Λ is measured in units of its own size.
        self._unit = math.hypot(*map(abs, exact.terms.values()))
        scaled = {word: c / self._unit for word, c in exact.terms.items()}
        self._force_terms = hadamard_terms(scaled, self._ancilla)
        self._tests: dict[tuple[int | None, int, bool], _Test] = {}

    def slope(self, regularisation: float, angles: Real) -> Real:
        """Return θ̇ at `angles`, from one job."""
        size = len(angles)
        pairs = list(combinations(range(size), 2))
        tests = [self._test(inserted, size, is_pair=False) for inserted in (None, *range(size))]
        tests += [self._test(i, j, is_pair=True) for i, j in pairs]
        values = self._means(tests, angles)
        energy = values[0][0]
        forces, overlaps = np.transpose(values[1 : size + 1])
        metric = np.eye(size)
        for (i, j), (overlap,) in zip(pairs, values[size + 1 :], strict=True):
            metric[i, j] = metric[j, i] = overlap
        eigenvalues, vectors = np.linalg.eigh(metric - np.outer(overlaps, overlaps))
        # Noise can make an eigenvalue negative, and hides those that are smaller than itself.
        eigenvalues = np.maximum(eigenvalues, 0) + max(regularisation, self.precision)
        force = self._unit * (forces - overlaps * energy)
        return np.asarray(vectors @ (force @ vectors / eigenvalues))

    def _means(self, tests: list[_Test], angles: Real) -> list[Real]:
        jobs = [(*test, angles[: test.circuit.num_parameters]) for test in tests]
        results = self._estimator.run(jobs, precision=self._wanted_precision).result()
        self.precision = results[0].metadata.get("target_precision") or 0.0
        return [result.data.evs for result in results]

    def _test(self, inserted: int | None, length: int, is_pair: bool) -> _Test:
        """Return the first `length` rotations, with a controlled word after rotation `inserted`."""
        key = (inserted, length, is_pair)
        if key not in self._tests:
            circuit = QuantumCircuit(self._ancilla + 1)
            circuit.compose(self._exact.preparation, range(self._ancilla), inplace=True)
            circuit.h(self._ancilla)
            for index, gates in enumerate(self._gates[:length]):
                circuit.compose(gates, inplace=True)
                if index == inserted:
                    append_word(circuit, self._words[index], control=self._ancilla)
            sums: list[WordSum] = [self._force_terms, {self._on_ancilla: 1}]
            if is_pair:
                sums = [{self._words[length] | self._on_ancilla: 1}]
            self._tests[key] = self._fitted(circuit, sums)
        return self._tests[key]

    def _fitted(self, circuit: QuantumCircuit, sums: list[WordSum]) -> _Test:
        """Fit a test to the estimator's backend, if it has one."""
        observables = [observable(terms, circuit.num_qubits) for terms in sums]
        backend: Any = getattr(self._estimator, "backend", None)
        if callable(backend):  # a method in IBM's runtime
            backend = backend()
        if backend is None:
            return _Test(circuit, observables)
        circuit = transpile(circuit, backend, optimization_level=1, seed_transpiler=0)
        return _Test(circuit, [operator.apply_layout(circuit.layout) for operator in observables])


def replayed(
    exact: ExactEvolution, plan: Sequence[Snapshot], tests: HadamardTests
) -> Iterator[Snapshot]:
    """Yield the circuits of `plan` with measured angles, from its rotations and its time steps."""
    angles = np.zeros(0)
    with progress(sum(len(snapshot.solves) for snapshot in plan), "measuring") as advance:
        for snapshot in plan:
            for solve in snapshot.solves:
                angles = np.append(angles, np.zeros(solve.size - len(angles)))
                if solve.size:
                    slope_at = partial(tests.slope, solve.regularisation)
                    angles, _ = runge_kutta_step(slope_at, angles, slope_at(angles), solve.length)
                advance(1)
            state = snapshot.rotations.applied(angles, exact.initial)
            yield snapshot._replace(angles=angles, state=state)
