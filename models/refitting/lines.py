"""The frequencies at which a system trades energy through a coupling.

Only the modes near the coupling are diagonalised, so a system of any size will do. What that
leaves out, and any drive, blurs the lines into a band.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from dqme.algebra import Mode, Monomial, Operator, Superoperator, t
from dqme.algebra.coefficients import numeric_function, split_time
from dqme.algebra.scalars import to_plain
from dqme.models.densities.arrays import Complexes, Reals

_LARGEST_CLUSTER = 64  # states, unless one mode alone has more
_FAINT = 1e-6  # of the strongest line
_BIN = 1.2  # lines whose frequencies differ by a smaller factor are taken together
_SAMPLES = 2048

Shift = tuple[Operator, Callable[[float], float]]
"""A coupling Q, and the weight of Q² from the part of its bath that is faster than a frequency."""


class Lines(NamedTuple):
    """The transitions of a system, each anywhere within its `spreads` of its `frequencies`.

    Attributes:
        frequencies: The energies that the system gives to the bath.
        strengths: The squared matrix elements of the coupling.
        spreads: How far each may be from its frequency.
    """

    frequencies: Reals
    strengths: Reals
    spreads: Reals

    def distances(self, z: Complexes | Reals) -> Reals:
        """Return the distance of each z, as a row, from each line."""
        along = np.maximum(np.abs(z.real[:, None] - self.frequencies) - self.spreads, 0)
        return np.asarray(np.hypot(along, z.imag[:, None]))


def _modes(monomial: Monomial) -> set[Mode]:
    return {factor.mode for factor in monomial}


class SystemLevels:
    """The Hamiltonian of an equation, as far as its transitions need it.

    Args:
        system: The terms of the equation that no bath brings.
        shifts: The baths that pull on the levels.
        span: The first and the last time of the run, which may be infinite.
    """

    def __init__(
        self, system: Superoperator, shifts: Sequence[Shift], span: tuple[float, float]
    ) -> None:
        self._shifts = shifts
        self._span = span
        # The terms −iHρ. An anti-Hermitian part, from Lindblad terms, only widens the lines.
        self._hamiltonian = Operator({a: 1j * c for (a, b), c in system.terms.items() if not b})
        self._touching: dict[Mode, list[Monomial]] = defaultdict(list)
        for monomial in self._hamiltonian.terms:
            for mode in _modes(monomial):
                self._touching[mode].append(monomial)
        self._clusters: dict[tuple[Mode, ...], tuple[Reals, Complexes, float]] = {}

    @cached_property
    def _times(self) -> Reals:
        start, end = self._span
        if end == np.inf:
            values = [c for v in self._hamiltonian.terms.values() for c in split_time(v).values()]
            end = start + 100 / (max((abs(to_plain(c)) for c in values), default=0) or 1)
        return np.linspace(start, end, _SAMPLES + 2)[1:-1]

    def _sampled(self, drive: Any) -> tuple[complex, float, float]:
        """Return the mean of a drive, how far it swings from that, and how fast."""
        if drive == 1:
            return 1, 0, 0
        times = self._times
        evaluate = numeric_function([drive], [t])
        step = 1e-3 * (times[1] - times[0])
        with np.errstate(all="ignore"):
            values, later = (np.nan_to_num(evaluate(x)[0], posinf=0) for x in (times, times + step))
        swing = float(np.abs(values - values.mean()).max())
        # A quantile, since a jump that a pair of samples happens to span is no frequency.
        slope = np.quantile(np.abs(later - values), 0.99) / step if swing else 0.0
        return values.mean(), swing, float(slope / (swing or 1))

    def _parts(self, operator: Operator, modes: tuple[Mode, ...]) -> dict[Any, Complexes]:
        """Return the matrix of each drive, from the terms that act on `modes` alone."""
        groups: dict[Any, dict[Monomial, Any]] = {1: {}}
        for monomial, coefficient in operator.terms.items():
            if _modes(monomial) <= set(modes):
                for drive, value in split_time(coefficient).items():
                    groups.setdefault(drive, {})[monomial] = value
        return {drive: Operator(terms).to_matrix(modes) for drive, terms in groups.items()}

    def _cluster(self, coupling: Operator) -> tuple[Mode, ...]:
        """Return the modes of `coupling` and their nearest neighbours, as many as fit."""
        queue = list(dict.fromkeys(f.mode for monomial in coupling.terms for f in monomial))
        cluster = _modes(next((monomial for monomial in coupling.terms if monomial), ()))
        for mode in queue:
            if mode in cluster or mode.size * prod(m.size for m in cluster) <= _LARGEST_CLUSTER:
                cluster.add(mode)
                neighbours = {m for monomial in self._touching[mode] for m in _modes(monomial)}
                queue += sorted(neighbours.difference(queue))
        return tuple(sorted(cluster))

    def _levels(self, modes: tuple[Mode, ...]) -> tuple[Reals, Complexes, float]:
        """Return the energies and states of a cluster, and how far its frequencies may be off."""
        if modes in self._clusters:
            return self._clusters[modes]
        mean: Any = 0
        blur = pace = 0.0
        for drive, matrix in self._parts(self._hamiltonian, modes).items():
            level, swing, speed = self._sampled(drive)
            mean = mean + level * matrix
            pace = max(pace, speed)
            blur += 2 * swing * float(np.linalg.norm(matrix, 2)) if swing else 0
        cut = {m for mode in modes for m in self._touching[mode] if not _modes(m) <= set(modes)}
        blur += pace + 2 * max(self._sizes(cut), default=0)

        squares = [
            (self._parts(q * q, modes)[1], weight)
            for q, weight in self._shifts
            if set(q.modes) & set(modes)
        ]
        pace = 0.0
        for _ in range(2 if squares else 1):  # the frequencies decide what is fast beside them
            shifted = mean + sum(weight(pace) * square for square, weight in squares)
            energies, states = np.linalg.eigh((shifted + np.conj(shifted).T) / 2)
            pace = float(np.diff(energies).max(initial=0))
        self._clusters[modes] = energies, states, blur
        return self._clusters[modes]

    def _sizes(self, monomials: Iterable[Monomial]) -> list[float]:
        parts = (split_time(self._hamiltonian.terms[monomial]) for monomial in monomials)
        return [sum(abs(to_plain(c)) for c in part.values()) for part in parts]

    def lines(self, coupling: Operator) -> Lines:
        """Return the transitions i → j that `coupling` drives, at E_i − E_j, with no two alike."""
        modes = self._cluster(coupling)
        if not modes:  # a multiple of the identity
            return Lines(*np.zeros((3, 0)))
        energies, states, blur = self._levels(modes)
        elements = np.zeros((len(energies),) * 2)
        for drive, matrix in self._parts(coupling, modes).items():
            level, swing, speed = self._sampled(drive)
            rotated = states.conj().T @ matrix @ states
            # Only differences along the diagonal dephase.
            diagonal = rotated.diagonal().copy()
            np.fill_diagonal(rotated, np.abs(diagonal[:, None] - diagonal).max(axis=1))
            elements = elements + (abs(level) + swing) * np.abs(rotated)
            blur = blur + speed
        frequencies = energies - energies[:, None]
        frequencies[np.abs(frequencies) < 1e-12 * np.abs(energies).max()] = 0
        inside = sum(_modes(monomial) <= set(modes) for monomial in coupling.terms)
        strengths = elements.ravel() ** 2 * len(coupling.terms) / inside
        lines = merged([Lines(frequencies.ravel(), strengths, 0 * strengths)])
        if not blur or not len(lines.frequencies):
            return lines
        low = lines.frequencies.min() - blur
        high = lines.frequencies.max() + blur
        band = [(low + high) / 2], [lines.strengths.max()], [(high - low) / 2]
        return Lines(*map(np.append, lines, band))


def merged(groups: Sequence[Lines]) -> Lines:
    """Return all the lines that are not faint, with those that lie close together as one."""
    frequencies, strengths, spreads = map(np.concatenate, zip(*groups, strict=True))
    is_heard = strengths > _FAINT * strengths.max(initial=0)
    frequencies, strengths, spreads = (x[is_heard] for x in (frequencies, strengths, spreads))
    sizes = np.abs(frequencies) / (np.abs(frequencies).max(initial=0) or 1)
    bins = np.sign(frequencies) * (
        1 + np.floor(-np.log(np.maximum(sizes, 1e-4) / 1.01) / np.log(_BIN))
    )
    keys = bins + 0.5 * (spreads > np.abs(frequencies))  # a band stays apart from the lines
    rows = []
    for key in np.unique(keys):
        members = keys == key
        low = (frequencies - spreads)[members].min()
        high = (frequencies + spreads)[members].max()
        rows.append([(low + high) / 2, strengths[members].max(), (high - low) / 2])
    return Lines(*np.reshape(rows, (-1, 3)).T)
