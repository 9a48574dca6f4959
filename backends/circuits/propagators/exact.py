"""The exact evolution of an encoded state, which these methods are made from and judged by."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import expm_multiply

from dqme._support.checks import real_number
from dqme._support.memory import TooLargeError
from dqme.algebra import Observables, StateLike, t
from dqme.algebra.coefficients import parameters, refuse_unbound
from dqme.algebra.scalars import to_plain
from dqme.backends.circuits.postselected.initial import initial_state
from dqme.backends.circuits.postselected.program import require_encoded, warn_of_faults
from dqme.compile import Encoded
from dqme.compile.qubits.words import WordSum, word_of_string

Vector = NDArray[np.complex128]

_SMALLEST_TOL = 1e-8  # the least squares and the polynomials lose half the digits of a float
# The classical work grows with Σ|c|·t, and at this value it takes minutes on a few qubits.
_LONGEST_RUN = 1e4
_LARGEST_LOG_GROWTH = 100  # within one call of `expm_multiply`, far from an overflow


class ExactEvolution:
    """exp(𝓛t)|ρ̃(0)⟩ on the encoded qubits, for a `method` that takes `most_qubits` of them.

    Attributes:
        encoded: The encoded equation.
        terms: The coefficient of each word of Λ = i𝓛.
        liouvillian: The sparse matrix of 𝓛.
        initial: The initial state, of norm 1.
        preparation: The gates that make it.

    Raises:
        ValueError: If the equation has a drive or a free symbol, or the run is too large.
    """

    def __init__(
        self,
        encoded: Encoded,
        rho0: StateLike,
        duration: float,
        method: str,
        most_qubits: int,
        observables: Observables | None = None,
    ) -> None:
        require_encoded(encoded)
        generator = encoded.generator
        refuse_unbound(generator.free_symbols, f"`.bind`, as {method} computes with the state")
        if t in parameters(generator.terms.values()):
            raise ValueError(
                f"{method} needs an equation that does not depend on time, but this one has a "
                "drive; `dilated_trotter` and `reset_trotter` take drives"
            )
        if encoded.num_qubits > most_qubits:
            raise TooLargeError(
                f"{method} follows the whole state classically, which takes too long beyond "
                f"{most_qubits} qubits, but the equation has {encoded.num_qubits}; use fewer "
                "dissipatons, a lower `n_max`, or `dilated_trotter`"
            )
        self.terms: WordSum = {
            word_of_string(string): complex(to_plain(value))
            for string, value in generator.terms.items()
        }
        self._one_norm = sum(map(abs, self.terms.values()))
        if self._one_norm * duration > _LONGEST_RUN:
            raise TooLargeError(
                f"{method} takes runs up to Σ|c|·t = {_LONGEST_RUN:g}, with c the coefficients of "
                f"the Pauli sum, but this one has {self._one_norm * duration:.3g}; use a shorter "
                "time, or `dilated_trotter`"
            )
        warn_of_faults(encoded, duration)
        self.encoded = encoded
        self.preparation = initial_state(encoded, rho0).circuit
        self.initial = encoded.state(rho0)
        self.liouvillian = -1j * generator.to_sparse()
        self._trace_indices = list(encoded.readout(1))
        if not isinstance(observables, Mapping | None):
            raise TypeError(f"`observables` must be a dict by name, but is {observables!r}")
        self._readouts = [encoded.readout(operator) for operator in (observables or {}).values()]

    def advanced(self, state: Vector, duration: float) -> tuple[Vector, float]:
        """Return exp(𝓛·`duration`)|`state`⟩ as a vector of norm 1, and its logarithmic norm."""
        pieces = math.ceil(self._one_norm * duration / _LARGEST_LOG_GROWTH)
        log_norm = 0.0
        for _ in range(pieces):
            state = expm_multiply(self.liouvillian * (duration / pieces), state)
            norm = np.linalg.norm(state)
            state = state / norm
            log_norm += math.log(norm)
        return state, log_norm

    def states(self, times: Iterable[float]) -> Iterator[Vector]:
        """Yield the state, of norm 1, at each of the increasing `times`."""
        state = self.initial
        previous = 0.0
        for time in times:
            state, _ = self.advanced(state, time - previous)
            previous = time
            yield state

    def trace_amplitude(self, state: Vector) -> float:
        """Return the overlap of `state` with the encoded identity, on which the readout rests."""
        return float(abs(state[self._trace_indices].sum()) / math.sqrt(len(self._trace_indices)))

    def error(self, state: Vector, exact: Vector) -> float:
        """Return the largest error of `state` in the `observables`, or in any of the system.

        Those of the system are taken to have their eigenvalues within ±1.
        """
        difference = self.encoded.reduced(state) - self.encoded.reduced(exact)
        change = state / state[self._trace_indices].sum() - exact / exact[self._trace_indices].sum()
        errors = [abs(change[list(weights)] @ [*weights.values()]) for weights in self._readouts]
        return float(max([np.linalg.norm(difference, "nuc"), *errors]))


def checked_tol(tol: float) -> float:
    """Return the error that a user allows, or refuse it."""
    tol = real_number(tol, "tol", "positive")
    if not _SMALLEST_TOL <= tol < 1:
        raise ValueError(f"`tol` must be from {_SMALLEST_TOL:g} to below 1, but is {tol:g}")
    return tol
