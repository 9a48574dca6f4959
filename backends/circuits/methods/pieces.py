"""The dissipative part D of an equation, cut into pieces small enough to dilate exactly."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme.algebra import Coefficient, Mode, Superoperator, t
from dqme.algebra.coefficients import numeric_function, parameters
from dqme.algebra.expressions import Sandwich, total
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.methods.parts import grouped, split
from dqme.backends.circuits.synthesis.ladders import Ladders
from dqme.backends.circuits.synthesis.majoranas import FreeFermions, count_modes
from dqme.backends.circuits.synthesis.multiplexors import multiplexor, walsh_angles
from dqme.backends.circuits.synthesis.operations import (
    Angle,
    Measurement,
    Operation,
    undone,
)
from dqme.backends.circuits.synthesis.subalgebra import Subalgebra
from dqme.compile import Encoded
from dqme.compile.qubits.words import Y, centre, flips, generators, support, word_of

_MOST_CX = 2048  # of one piece; a larger one is halved, which costs success probability

_Real = NDArray[np.float64]


class Piece:
    """A share of some terms of D, and the gates for its exponential.

    They turn into the piece's eigenbasis, rotate the ancilla by an angle for each eigenvector, and
    turn back. Methods take the full coefficients of the words along the last axis of `values`.

    Attributes:
        words: The Pauli words of the terms.
        charges: Words on the system alone that commute with the piece, such as the σz's that a
            bath couples to. Pieces with the same charges can share one shift.
    """

    def __init__(self, shares: Mapping[int, float], system: int, ladders: Ladders) -> None:
        self.words = list(shares)
        self._shares = np.array(list(shares.values()))
        self.charges = _charges(self.words, system)
        self._algebra: FreeFermions | Subalgebra
        if _cost_as_fermions(self.words, system) < _cost_as_matrix(self.words):
            self._algebra = FreeFermions(self.words, ladders)
            self._labels = np.zeros(1, dtype=int)
        else:
            self._algebra = algebra = Subalgebra(self.words, ladders)
            # For each sector, the values of the charges as bits.
            self._labels = np.zeros(len(algebra.blocks(0)), dtype=int)
            for bit, charge in enumerate(self.charges):
                self._labels += (algebra.blocks(charge)[:, 0, 0].real < 0) << bit

    def ceilings(self, values: _Real) -> _Real:
        """The largest eigenvalue for each value of the charges, along the last axis."""
        largest = self._algebra.largest(values * self._shares)[..., np.argsort(self._labels)]
        shape = (*largest.shape[:-1], 1 << len(self.charges), -1)
        return np.asarray(largest.reshape(shape).max(axis=-1))

    def angles(self, values: _Real, shifts: _Real) -> _Real:
        """The angles for exp(piece − shift), with `shifts` no less than the `ceilings`."""
        basis, energies = self._algebra.diagonalise(values * self._shares)
        exponents = np.maximum(shifts[self._labels, None] - energies, 0).ravel()
        # 2·arccos(exp(−x)), in a form that keeps its digits for small x.
        sines = np.sqrt(-np.expm1(-2 * exponents))
        turns = 2 * np.arctan2(sines, np.exp(-exponents))
        return np.concatenate([basis, walsh_angles(turns)])

    def operations(self, angles: Iterable[Angle], ancilla: int) -> list[Operation]:
        """The operations for such angles, with the measurement of the ancilla."""
        remaining = iter(angles)
        algebra = self._algebra
        there = [*algebra.gates, *algebra.basis_change(remaining)]
        # The CZ that would close the multiplexor does nothing where the ancilla stays at 0.
        damping = multiplexor(remaining, algebra.axes, ancilla, (Y,))
        return [*there, *damping, Measurement(ancilla), *undone(there)]


def _charges(words: Sequence[int], system: int) -> tuple[int, ...]:
    # With the other qubits moved above the system's, elimination clears them first.
    top = system.bit_length()
    lifted = generators(w & system | (w & ~system) << top for w in centre(generators(words)))
    return tuple(word for word in lifted if not word >> top)


def _cost_as_matrix(words: Sequence[int]) -> int:
    """The CX gates of a piece, apart from those of its Clifford frame."""
    basis = generators(words)
    num_dense = (len(basis) - len(centre(basis))) // 2
    size = 1 << len(basis) - num_dense
    return ((1 << num_dense) - 1) * (size - 2) + size - 1


def _cost_as_fermions(words: Sequence[int], system: int) -> float:
    # Free fermions have one ceiling only, and would waste what the charges save.
    modes = 0 if _charges(words, system) else count_modes(words)
    return 2 * modes * (modes - 1) + (1 << modes) - 1 if modes else math.inf


def clusters(encoded: Encoded) -> list[tuple[tuple[Mode, ...], Superoperator]]:
    """The terms of each dissipaton and of each system mode, with the dissipatons that they hold.

    Clusters are joined where a dissipative term links them, since their decay is what bounds it.
    """

    def owners(term: Sandwich) -> frozenset[Mode]:
        modes = frozenset(factor.mode for factor in term[0] + term[1])
        return frozenset(mode for mode in modes if mode.is_dissipaton) or modes

    joined: dict[frozenset[Mode], list[Superoperator]] = {}
    unitary = []
    for modes, terms in grouped(encoded.rhs, owners).items():
        if len(modes) > 1 and not split(encoded, terms)[1]:
            unitary.append((modes, terms))
            continue
        touching = [other for other in joined if other & modes]
        parts = [part for other in touching for part in joined.pop(other)]
        joined[modes.union(*touching)] = [*parts, terms]
    found = [*unitary, *((modes, total(parts)) for modes, parts in joined.items())]
    return [
        (tuple(mode for mode in sorted(modes) if mode.is_dissipaton), terms)
        for modes, terms in sorted(found, key=lambda cluster: sorted(cluster[0]))
    ]


def system_mask(encoded: Encoded) -> int:
    """Both bits of every qubit of the system, to pick its part out of a word."""
    return word_of(
        (qubit, Y)
        for mode in encoded.equation.system_modes
        for qubit in (*encoded.layout.qubits(mode, "left"), *encoded.layout.qubits(mode, "right"))
    )


def sampler(coefficients: Sequence[Coefficient]) -> Callable[[ArrayLike], _Real]:
    """A function from times to the values of coefficients of D, along a last axis.

    If none depends on the time, the axes of the times have length 1.

    Raises:
        ValueError: If a coefficient holds a free symbol.
    """
    if symbols := parameters(coefficients) - {t}:
        raise ValueError(
            f"a symbol that sets the dissipation cannot stay free in a dilated step, whose angles "
            f"come from eigenvalues, but {', '.join(sorted(map(str, symbols)))} would; give it a "
            "value with `.bind`, or use `lcu_trotter`"
        )
    if all(map(is_number, coefficients)):
        values = np.array([to_plain(value).real for value in coefficients], dtype=float)
        return lambda times: values.reshape((1,) * np.ndim(times) + (-1,))
    evaluate = numeric_function(coefficients, [t])
    return lambda times: np.moveaxis(evaluate(times).real, 0, -1)


def cut(sizes: Mapping[int, float], system: int, ladders: Ladders) -> list[Piece]:
    """One piece for terms of the given typical sizes, or several if one would be too costly."""
    parts = _halved(dict.fromkeys(sizes, 1.0), sizes, system)
    return [Piece(shares, system, ladders) for shares in parts]


def _halved(
    shares: dict[int, float], sizes: Mapping[int, float], system: int
) -> Iterator[dict[int, float]]:
    """Halve the couplings until they fit. Each half takes a share of the decay that bounds it."""
    words = list(shares)
    if _cost_as_matrix(words) <= _MOST_CX or _cost_as_fermions(words, system) <= _MOST_CX:
        yield shares
        return
    couplings = [word for word in shares if flips(word)]
    halves = _in_two(couplings if len(couplings) > 1 else words, system)
    norms = [sum(sizes[word] * shares[word] for word in half) for half in halves]
    reaches = [_reach(half) for half in halves]
    parts = [{word: shares[word] for word in half} for half in halves]
    for word in [word for word in shares if word not in parts[0] and word not in parts[1]]:
        weights = np.multiply([bool(support(word) & reach) for reach in reaches], norms)
        fractions = weights / weights.sum() if weights.any() else (1.0, 0.0)
        for part, fraction in zip(parts, fractions, strict=True):
            if fraction:
                part[word] = shares[word] * float(fraction)
    for part in parts:
        yield from _halved(part, sizes, system)


def _reach(words: Sequence[int]) -> int:
    """The qubits that words flip or tell apart, unlike those that a parity string only passes."""
    alike = {flips(word): word for word in words}
    return support(*alike, *(word ^ alike[flips(word)] for word in words))


def _in_two(words: Sequence[int], system: int) -> tuple[list[int], list[int]]:
    """Part words by their action on the system if it is coupled, or else by what they flip."""
    coupled = any(word & ~system for word in words)
    candidates = (
        [word & system if coupled else 0 for word in words],
        [flips(word) for word in words],
        words,
    )
    keys = next(keys for keys in candidates if len(set(keys)) > 1)
    distinct = sorted(set(keys))
    middle = distinct[len(distinct) // 2]
    return (
        [word for word, key in zip(words, keys, strict=True) if key < middle],
        [word for word, key in zip(words, keys, strict=True) if key >= middle],
    )
