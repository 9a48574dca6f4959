"""What it costs to find the angles from measurements on a device."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qiskit.quantum_info import SparsePauliOp

from dqme.backends.circuits.propagators.exact import ExactEvolution
from dqme.backends.circuits.propagators.unitary.least_squares import LeastSquares
from dqme.backends.circuits.resources import Training
from dqme.compile import PauliSum
from dqme.compile.qubits.words import WordSum, X, Y, string_of, word_of


class Solve(NamedTuple):
    """What is kept of the least squares Mθ̇ = V of one time step.

    Attributes:
        length: The length of the step.
        size: The number of angles.
        regularisation: The λ that was added to M.
        noise_gain: The variance of the state's velocity under noise of variance 1 in V.
        squared_slope: ‖θ̇‖², by which noise in M enters.
    """

    length: float
    size: int
    regularisation: float
    noise_gain: float
    squared_slope: float

    @classmethod
    def of(cls, problem: LeastSquares, length: float) -> "Solve":
        """Return the record of `problem`, whose solution is a rate."""
        slope = problem.solution
        squared_slope = float(slope @ slope)
        return cls(length, len(slope), problem.regularisation, problem.noise_gain, squared_slope)


def observable(terms: WordSum, num_qubits: int) -> SparsePauliOp:
    """Return a sum of words as Qiskit's operator."""
    return PauliSum({string_of(word): c for word, c in terms.items()}, num_qubits).to_qiskit()


def hadamard_terms(terms: WordSum, ancilla: int) -> WordSum:
    """Return X ⊗ Re Λ + Y ⊗ Im Λ, whose mean in (|0⟩|ψ⟩ + |1⟩|φ⟩)/√2 is Re⟨φ|Λ|ψ⟩."""
    real = {word | word_of([(ancilla, X)]): c.real for word, c in terms.items() if c.real}
    imaginary = {word | word_of([(ancilla, Y)]): c.imag for word, c in terms.items() if c.imag}
    return {**real, **imaginary}


def count_circuits(exact: ExactEvolution, sizes: Iterable[int]) -> int:
    """Return the circuits that measure M and V once for each of these numbers of angles.

    A pair of angles takes one. Each angle, and ⟨Λ⟩, take one for each basis that Λ is read in.
    """
    ancilla = exact.encoded.num_qubits
    terms = {word_of([(ancilla, X)]): 1 + 0j} | hadamard_terms(exact.terms, ancilla)
    bases = len(observable(terms, ancilla + 1).group_commuting(qubit_wise=True))
    return sum(math.comb(size, 2) + (size + 1) * bases for size in sizes if size)


def estimated_training(
    exact: ExactEvolution, solves: Sequence[Solve], solves_per_step: int, tol: float
) -> Training:
    """Return the circuits, and the shots at which their noise would move the state by `tol`.

    With N shots, an entry of M has the variance 1/N, and one of V has Σ|c|²/N. That is carried to
    the state to first order, and adds up over the steps as a random walk.
    """
    squared_norm = sum(abs(c) ** 2 for c in exact.terms.values())
    variance = sum(
        solve.length**2 * solve.noise_gain * (squared_norm + solve.squared_slope)
        for solve in solves
    )
    circuits = solves_per_step * count_circuits(exact, (solve.size for solve in solves))
    shots_per_circuit = math.ceil(variance / solves_per_step / tol**2)
    return Training(circuits, circuits * shots_per_circuit, is_measured=False)
