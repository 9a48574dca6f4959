"""The plan of a QSVT program: which resolvents it adds, and the polynomial that gives each."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from dqme._support.progress import progress
from dqme.backends.circuits.propagators.exact import ExactEvolution, Vector
from dqme.backends.circuits.propagators.resolvents.contour import (
    contour,
    period_for,
    singular_value_bounds,
)
from dqme.backends.circuits.propagators.resolvents.inversion import Inversion
from dqme.compile import PauliSum
from dqme.compile.qubits.words import Z, string_of, word_of

_SOURCES_OF_ERROR = 3  # the contour's two, and the polynomials
_WIDEST_CLASS = 4  # the ratio of the singular values of nodes that share a polynomial
_LOOSEST_INVERSION = 0.1
_LOOSEST_ALIAS = 1e-2  # keeps T at 2t or more, so that the jump at 0 does not come round again
_ROUND_OFF = 1e-14
_AMPLITUDES_AT_ONCE = 2**16  # stay in the processor's cache


class ResolventSum:
    """exp(𝓛t)|ρ̃(0)⟩ ≈ `norm` · Σₖ `shares`ₖ Pₖ((zₖ − 𝓛)†/α)|ρ̃(0)⟩, with Σ|`shares`| = 1.

    One polynomial for all nodes would weigh each like the worst, whose resolvent is of order t, and
    the success probability would fall as 1/t². So the nodes are put in a few classes by their
    smallest singular value, and each class has its own polynomial. `norm` then grows as ln t.

    Attributes:
        operator: z − 𝓛 on the data qubits and, after them, the qubits that number the nodes.
        labels: The number that stands for each node on those qubits.
        classes: The class of each node.
        inversions: The polynomial of each class, or None if it has no node.
        shares: The weight of each node.
        norm: What the amplitudes of a successful run are divided by.
        final: The exact state at the end, of norm 1.
        log10_success: log₁₀ of the probability that all ancillas read 0.
    """

    def __init__(self, exact: ExactEvolution, time: float, tol: float) -> None:
        self._exact = exact
        self._reachable = _reachable(exact)
        self._liouvillian = exact.liouvillian[self._reachable][:, self._reachable]
        self.final, log_norm = exact.advanced(exact.initial, time)
        # An error δ in the vector is at most δ/(trace amplitude) in the reduced state's trace norm,
        # and as much in the trace by which that state is divided.
        trace_norm = np.linalg.norm(exact.encoded.reduced(self.final), "nuc")
        magnification = (1 + trace_norm) / exact.trace_amplitude(self.final)
        relative_error = tol / magnification / _SOURCES_OF_ERROR
        period = period_for(time, min(relative_error, _LOOSEST_ALIAS))
        _, log_growth = exact.advanced(self.final, period)
        log_error = log_norm + math.log(relative_error)
        self._nodes, weights, spacing = contour(
            self._liouvillian, time, period, log_norm + log_growth, log_error
        )
        self.labels, self.operator = _shifted_operator(exact, self._nodes, spacing)
        self._alpha = sum(abs(c) for c in self.operator.terms.values())

        bounds = singular_value_bounds(self._liouvillian, self._nodes)
        largest_sum = (abs(weights) / bounds).sum()
        inversion_error = min(math.exp(log_error) / largest_sum, _LOOSEST_INVERSION)
        self.classes, count = _classes(bounds)
        self.inversions: list[Inversion | None] = [None] * count
        for number in np.unique(self.classes):
            members = self.classes == number
            inversion = Inversion(bounds[members].min() / self._alpha, inversion_error)
            self.inversions[number] = inversion
            weights[members] /= inversion.scale * self._alpha
        self.norm = float(abs(weights).sum())
        self.shares = weights / self.norm
        self.log10_success = 2 * (log_norm - math.log(self.norm)) / math.log(10)

    @property
    def degree(self) -> int:
        """How often the circuit calls the block encoding or its inverse."""
        return max(inversion.degree for inversion in self.inversions if inversion)

    def amplitudes(self) -> Vector:
        """Return what the circuit leaves on the data qubits where all ancillas are 0."""
        total = np.zeros_like(self._exact.initial)
        width = max(1, _AMPLITUDES_AT_ONCE // len(self._reachable))
        with progress(len(self._nodes), "simulating") as advance:
            for number, inversion in enumerate(self.inversions):
                members = np.flatnonzero(self.classes == number)
                for start in range(0, len(members), width):
                    assert inversion is not None
                    batch = members[start : start + width]
                    total[self._reachable] += self._inverted(inversion, batch) @ self.shares[batch]
                    advance(len(batch))
        return total

    def _inverted(self, inversion: Inversion, batch: NDArray[np.intp]) -> Vector:
        """Return the polynomial of each node in `batch` times the initial state, as columns."""
        nodes = self._nodes[batch] / self._alpha
        matrix = self._liouvillian / self._alpha
        adjoint = matrix.conj().T.tocsr()
        initial = self._exact.initial[self._reachable]
        return inversion.applied(
            lambda vectors: nodes * vectors - matrix @ vectors,
            lambda vectors: nodes.conj() * vectors - adjoint @ vectors,
            np.outer(initial, np.ones(len(batch))),
        )


def _reachable(exact: ExactEvolution) -> NDArray[np.intp]:
    """Return the basis states that 𝓛 and its adjoint connect to the initial state."""
    sizes = abs(exact.liouvillian)
    _, components = connected_components(sizes > _ROUND_OFF * sizes.max(), directed=False)
    return np.flatnonzero(np.isin(components, components[exact.initial != 0]))


def _shifted_operator(
    exact: ExactEvolution, nodes: Vector, spacing: float
) -> tuple[list[int], PauliSum]:
    """Return the label of each node, and Σₖ |label⟩⟨label| ⊗ (zₖ − 𝓛) as a Pauli sum.

    The nodes are evenly spaced, so z is linear in the bits of a label. The highest bit stands for
    no more nodes than there are, which keeps the one-norm small.
    """
    top = (len(nodes) - 1).bit_length() - 1
    places = [*(2**bit for bit in range(top)), len(nodes) - 2**top]
    lower_half = 2**top
    labels = [*range(lower_half), *range(2 * lower_half - places[-1], 2 * lower_half)]
    first = exact.encoded.num_qubits
    terms = {word: 1j * c for word, c in exact.terms.items()}
    terms[0] = terms.get(0, 0) + nodes[0].real
    for bit, place in enumerate(places):
        terms[word_of([(first + bit, Z)])] = -0.5j * spacing * place
    strings = {string_of(word): complex(c) for word, c in terms.items()}
    return labels, PauliSum(strings, first + len(places))


def _classes(bounds: NDArray[np.float64]) -> tuple[NDArray[np.intp], int]:
    """Return the class of each node, and the number of classes, which is a power of 2."""
    needed = math.ceil(math.log(bounds.max() / bounds.min(), _WIDEST_CLASS))
    count = 1 << max(needed - 1, 0).bit_length()
    borders = np.geomspace(bounds.min(), bounds.max(), count + 1)[1:-1]
    return np.searchsorted(borders, bounds), count
