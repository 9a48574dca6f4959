"""The Bohr frequencies at which a system trades energy through a coupling, and their strengths.

A coupling L takes the system from an eigenstate i to an eigenstate f with the strength |⟨f|L|i⟩|²,
and the system then loses the energy E_i − E_f. Under a drive, the Fourier transform of L in the
Heisenberg picture takes the place of these lines, and holds their sidebands.

Only the modes near the coupling are diagonalised, so a system of any size will do. Nothing here
depends on the unit of energy or on its zero.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dqme._support.memory import require_memory
from dqme.algebra import Mode, Monomial, Operator
from dqme.algebra.coefficients import split_time
from dqme.algebra.sampling import evaluator, sample_drives
from dqme.algebra.scalars import is_number, to_plain, to_sympy
from dqme.models.densities.arrays import Complexes, Reals

Span = tuple[float, float]
"""The first and the last time of a run."""

_MOST_STATES = 64  # of a neighbourhood, which is diagonalised once
_MOST_DRIVEN_STATES = 16  # and of one that is diagonalised at every sample of a drive
_WINDOW_SAMPLES = 1024
_SAMPLES_PER_RADIAN = 3  # of the highest frequency, so that high sidebands are not aliased
_MOST_WINDOWS = 8
_LEVEL_SAMPLES = 256  # times at which the widest gap of a driven Hamiltonian is looked for
_BRIEF = 0.01  # a slope that lasts for less than this share of a run is an edge, not a frequency
_ENDLESS_RUN = 100  # a run without end is sampled for this many inverse energies
_ROUND_OFF = 1e-12
_BYTES_PER_ENTRY = 64  # of a matrix, with the temporaries of its diagonalisation
_WIDENING = 1.5  # of the bins, until there are few enough


class Resolution(NamedTuple):
    """How finely a spectrum is wanted.

    Attributes:
        absolute: Frequencies that differ by less are taken as one.
        relative: So are those that differ by less than this share of their size.
        weakest: The faintest lines are dropped, up to this share of all strength.
        most_lines: The bins are widened until there are no more than this.
        keeps_exits: Whether a faint line stays if it is among the strongest ways out of a state.
    """

    absolute: float = 0.0
    relative: float = 0.0
    weakest: float = 1e-6
    most_lines: int = 256
    keeps_exits: bool = False


@dataclass(frozen=True, eq=False)
class BohrSpectrum:
    """The Bohr frequencies of some couplings L_u. It is empty if they do nothing.

    Attributes:
        frequencies: The energy that the system loses when L_u acts, ascending.
        strengths: The most that each frequency can add to ⟨L_u†L_u⟩, indexed [frequency, u].
        spreads: How far the lines that were gathered in each frequency lie from it.
        total: The most that all frequencies together can add, for each u.
        blur: How far the rest of a large system may move each frequency.
    """

    frequencies: Reals
    strengths: Reals
    spreads: Reals
    total: Reals
    blur: float

    @property
    def relative_strengths(self) -> Reals:
        """The strength of each frequency, relative to the strongest of the same coupling."""
        strongest = self.strengths.max(axis=0, initial=np.finfo(float).tiny)
        return np.asarray((self.strengths / strongest).max(axis=1))

    @classmethod
    def joined(cls, parts: Sequence[Self], resolution: Resolution) -> Self:
        """Return a spectrum that covers those of all `parts`, which have equally many couplings."""
        frequencies = np.concatenate([part.frequencies for part in parts])
        strengths = np.concatenate([part.strengths for part in parts])
        spreads = np.concatenate([part.spreads for part in parts])
        bins = _bins(frequencies, resolution)
        centres, spreads = _centres(bins, frequencies, strengths.sum(axis=1), spreads)
        strongest = [strengths[members].max(axis=0) for members in bins]
        return cls(
            frequencies=centres,
            strengths=np.reshape(strongest, (len(bins), strengths.shape[1])),
            spreads=spreads,
            total=np.max([part.total for part in parts], axis=0),
            blur=max(part.blur for part in parts),
        )


class SystemLevels:
    """A Hamiltonian over the `span` of a run, which may have no end."""

    def __init__(self, hamiltonian: Operator, span: Span) -> None:
        self._hamiltonian = Operator({key: c for key, c in hamiltonian.terms.items() if key})
        self._span = span if math.isfinite(span[1]) else _long_span(self._hamiltonian, span[0])
        self._sizes = term_sizes(self._hamiltonian, self._span)

    def spectrum(
        self, couplings: Sequence[Operator], resolution: Resolution, *, centred: bool = False
    ) -> BohrSpectrum:
        """Return the Bohr frequencies of `couplings`.

        Args:
            couplings: The operators L_u, which may depend on the time.
            resolution: How finely they are wanted.
            centred: Whether to count the diagonal of each coupling from the middle of its range,
                since only differences along the diagonal dephase the system.
        """
        coupling_sizes = [term_sizes(coupling, self._span) for coupling in couplings]
        for most_states in (_MOST_STATES, _MOST_DRIVEN_STATES):
            modes = neighbourhood(self._sizes, coupling_sizes, most_states)
            operators = [restricted(whole, modes) for whole in (self._hamiltonian, *couplings)]
            is_static = all(map(_is_static, operators))
            if is_static:
                break
        if is_static:
            frequencies, powers = _static_lines(operators, sorted(modes), centred)
        else:
            frequencies, powers = _driven_lines(operators, sorted(modes), self._span, centred)

        # A coupling that reaches beyond the neighbourhood is as strong as all its terms.
        for u, sizes in enumerate(coupling_sizes):
            if inside := sum(sizes[key] for key in operators[1 + u].terms):
                powers[..., u] *= (sum(sizes.values()) / inside) ** 2
        return _binned(frequencies, powers, resolution, self._blur(modes))

    def _blur(self, modes: set[Mode]) -> float:
        """Return half the size of the terms that lead out of `modes`, for each of those modes."""
        crossing = (
            size
            for key, size in self._sizes.items()
            if modes_of(key) & modes and modes_of(key) - modes
        )
        return sum(crossing) / (2 * max(len(modes), 1))


def modes_of(monomial: Monomial) -> set[Mode]:
    """Return the modes that `monomial` acts on."""
    return {factor.mode for factor in monomial}


def restricted(operator: Operator, modes: set[Mode]) -> Operator:
    """Return the terms of `operator` that act on `modes` alone."""
    return Operator({key: c for key, c in operator.terms.items() if modes_of(key) <= modes})


def term_sizes(operator: Operator, span: Span) -> dict[Monomial, float]:
    """Return the largest absolute value that each coefficient takes during a run."""
    drives = {key: c for key, c in operator.terms.items() if not is_number(c)}
    sizes = {key: abs(to_plain(c)) for key, c in operator.terms.items() if key not in drives}
    if drives:
        sizes.update(zip(drives, sample_drives(drives.values(), *span).peaks.tolist(), strict=True))
    return sizes


def neighbourhood(
    hamiltonian: Mapping[Monomial, float],
    couplings: Sequence[Mapping[Monomial, float]],
    most_states: int,
) -> set[Mode]:
    """Return the modes of the couplings, and as many of their strongest neighbours as fit.

    The operators are given by the sizes of their terms. The strongest term of each coupling is
    always included.
    """
    modes: set[Mode] = set()
    coupled = []
    for sizes in couplings:
        terms = sorted(filter(None, sizes), key=sizes.__getitem__, reverse=True)
        modes.update(*map(modes_of, terms[:1]))
        coupled += terms
    strongest_first = sorted(hamiltonian, key=hamiltonian.__getitem__, reverse=True)
    while True:
        count = len(modes)
        neighbours = [key for key in strongest_first if modes_of(key) & modes]
        for key in coupled + neighbours:
            if math.prod(mode.size for mode in modes | modes_of(key)) <= most_states:
                modes |= modes_of(key)
        if len(modes) == count:
            return modes


def _is_static(operator: Operator) -> bool:
    return all(map(is_number, operator.terms.values()))


def _long_span(hamiltonian: Operator, start: float) -> Span:
    numbers = (n for c in hamiltonian.terms.values() for n in split_time(c).values())
    energy = max((abs(to_plain(number)) for number in numbers), default=0) or 1
    return start, start + _ENDLESS_RUN / energy


def _binned(frequencies: Reals, powers: Reals, resolution: Resolution, blur: float) -> BohrSpectrum:
    """Gather lines, whose `powers` are indexed [line, state that it starts or ends in, u]."""
    weights = powers.sum(axis=(1, 2))
    faintest_first = np.argsort(weights)
    kept = faintest_first[np.cumsum(weights[faintest_first]) > resolution.weakest * weights.sum()]
    if resolution.keeps_exits:
        exits = powers.sum(axis=2) * (frequencies != 0)[:, None]
        is_exit = (exits > resolution.weakest * exits.sum(axis=0)).any(axis=1)
        kept = np.union1d(kept, np.flatnonzero(is_exit))
    bins = [kept[members] for members in _bins(frequencies[kept], resolution)]
    centres, spreads = _centres(bins, frequencies, weights, np.zeros(len(weights)))
    strengths = [powers[members].sum(axis=0).max(axis=0) for members in bins]
    return BohrSpectrum(
        frequencies=centres,
        strengths=np.reshape(strengths, (len(bins), powers.shape[2])),
        spreads=spreads,
        total=powers.sum(axis=0).max(axis=0),
        blur=blur,
    )


def _bins(frequencies: Reals, resolution: Resolution) -> list[NDArray[np.intp]]:
    """Return the positions of the frequencies in each bin."""
    if not len(frequencies):
        return []
    order = np.argsort(frequencies)
    rising = frequencies[order]
    floor = max(resolution.absolute, _ROUND_OFF * abs(rising).max())
    widths = np.maximum(floor, resolution.relative * abs(rising))
    while True:
        ends = np.searchsorted(rising, rising + widths, "right")
        starts = [0]
        for _ in range(resolution.most_lines):
            if ends[starts[-1]] == len(rising):
                return np.split(order, starts[1:])
            starts.append(int(ends[starts[-1]]))
        widths = _WIDENING * widths


def _centres(
    bins: Sequence[NDArray[np.intp]], frequencies: Reals, weights: Reals, spreads: Reals
) -> tuple[Reals, Reals]:
    """Return the mean frequency of each bin, and how far its members reach from that."""
    centres = [np.average(frequencies[members], weights=weights[members]) for members in bins]
    reaches = [
        (abs(frequencies[members] - centre) + spreads[members]).max()
        for members, centre in zip(bins, centres, strict=True)
    ]
    return np.array(centres), np.array(reaches)


def _matrices(operator: Operator, modes: Sequence[Mode], times: Reals) -> Complexes:
    """Return the matrix of `operator` at each of `times`."""
    size = math.prod(mode.size for mode in modes)
    parts: dict[object, dict[Monomial, object]] = {1: {}}
    for key, coefficient in operator.terms.items():
        for function, number in split_time(coefficient).items():
            parts.setdefault(function, {})[key] = number
    require_memory(
        _BYTES_PER_ENTRY * size**2 * (len(times) + len(parts)),
        f"finding the Bohr frequencies of {size:,} states",
        "couple each bath to fewer modes or levels",
    )
    matrices = np.array([Operator(terms).to_matrix(modes) for terms in parts.values()], complex)
    values = np.ones((len(parts), len(times)), complex)
    if drives := list(parts)[1:]:
        values[1:] = evaluator([to_sympy(drive) for drive in drives])(times)
    return np.asarray(np.tensordot(values, matrices, (0, 0)))


def _eigenstates(hamiltonians: Complexes) -> tuple[Reals, Complexes]:
    """Return the energies, counted from their mean, and the states of the Hermitian parts."""
    size = hamiltonians.shape[-1]
    means = np.einsum("...ii", hamiltonians)[..., None, None] / size
    traceless = hamiltonians - means * np.eye(size)
    energies, states = np.linalg.eigh((traceless + traceless.conj().swapaxes(-1, -2)) / 2)
    return energies, states


def _centred(matrices: Complexes) -> Complexes:
    """Subtract from each matrix the middle of the range of its diagonal."""
    diagonals = np.einsum("...ii->...i", matrices)
    real, imaginary = (x.max(axis=-1) + x.min(axis=-1) for x in (diagonals.real, diagonals.imag))
    middles = np.asarray((real + 1j * imaginary) / 2)
    return np.asarray(matrices - middles[..., None, None] * np.eye(diagonals.shape[-1]))


def _static_lines(
    operators: Sequence[Operator], modes: Sequence[Mode], centred: bool
) -> tuple[Reals, Reals]:
    """Return the frequencies, and the powers [line, state, u] with initial and final states."""
    hamiltonian, *couplings = (_matrices(operator, modes, np.zeros(1))[0] for operator in operators)
    energies, states = _eigenstates(hamiltonian)
    elements = states.conj().T @ np.array(couplings) @ states
    noise = (_ROUND_OFF * abs(elements).max()) ** 2
    squares = np.moveaxis(abs(_centred(elements) if centred else elements) ** 2, 0, -1)
    final, initial = np.nonzero(squares.sum(axis=-1) > noise)
    lines = np.arange(len(initial))
    powers = np.zeros((len(lines), 2 * len(energies), len(couplings)))
    powers[lines, initial] = squares[final, initial]
    powers[lines, len(energies) + final] = squares[final, initial]
    frequencies = energies[initial] - energies[final]
    return frequencies * (abs(frequencies) > _ROUND_OFF * np.ptp(energies)), powers


def _driven_lines(
    operators: Sequence[Operator], modes: Sequence[Mode], span: Span, centred: bool
) -> tuple[Reals, Reals]:
    """Return the same from the Fourier transform of the couplings in the Heisenberg picture."""
    start, end = span
    # A long run is sampled in a few windows, each short enough to resolve every frequency.
    radians = _highest_frequency(operators, modes, span) * (end - start)
    needed = max(1.0, radians * _SAMPLES_PER_RADIAN / _WINDOW_SAMPLES)
    width = (end - start) / needed
    starts = np.linspace(start, end - width, min(math.ceil(needed), _MOST_WINDOWS))
    powers = np.mean([_window(operators, modes, first, width, centred) for first in starts], axis=0)
    # A coupling that is switched on and off acts as strongly as it does at its peak.
    for u, coupling in enumerate(operators[1:]):
        if not _is_static(coupling):
            peak = sum(
                (size * np.linalg.norm(Operator({key: 1}).to_matrix(modes))) ** 2
                for key, size in term_sizes(coupling, span).items()
                if key or not centred
            )
            powers[..., u] += _ROUND_OFF**2 * peak  # a pulse between the windows is white
            # Each line is counted twice: for its initial and for its final state.
            powers[..., u] *= max(1, 2 * peak / (powers[..., u].sum() or 1))
    return 2 * np.pi * np.fft.fftfreq(_WINDOW_SAMPLES, (width or 1) / _WINDOW_SAMPLES), powers


def _highest_frequency(operators: Sequence[Operator], modes: Sequence[Mode], span: Span) -> float:
    """Return the widest gap of the Hamiltonian, plus twice the frequency of the fastest drive."""
    drives = [c for operator in operators for c in operator.terms.values() if not is_number(c)]
    samples = sample_drives(drives, *span)
    times = samples.times[:: math.ceil(len(samples.times) / _LEVEL_SAMPLES)]
    energies, _ = _eigenstates(_matrices(operators[0], modes, times))
    slopes = np.quantile(
        samples.slopes, 1 - _BRIEF, axis=1, weights=samples.weights, method="inverted_cdf"
    )
    swings = abs(samples.values - samples.means[:, None]).max(axis=1)
    is_moving = swings > _ROUND_OFF * samples.peaks
    fastest = (slopes[is_moving] / swings[is_moving]).max(initial=0)
    return float(np.ptp(energies, axis=1).max() + 2 * fastest)


def _window(
    operators: Sequence[Operator], modes: Sequence[Mode], start: float, width: float, centred: bool
) -> Reals:
    """Return the powers of the couplings over one window of time."""
    fractions = (np.arange(_WINDOW_SAMPLES) + 0.5) / _WINDOW_SAMPLES
    times = start + width * fractions
    hamiltonians, *couplings = (_matrices(operator, modes, times) for operator in operators)
    energies, states = _eigenstates(hamiltonians)
    phases = np.exp(-0.5j * energies * width / _WINDOW_SAMPLES)
    half_steps = (states * phases[:, None, :]) @ states.conj().swapaxes(1, 2)
    evolution = np.empty_like(half_steps)
    current = states[0]
    for index, half_step in enumerate(half_steps):
        evolution[index] = half_step @ current
        current = half_step @ evolution[index]
    moved = evolution.conj().swapaxes(1, 2) @ np.array(couplings) @ evolution
    # Fading in and out over a ninth of the window keeps its ends from spreading the lines.
    taper = np.minimum(1, 8 * np.sin(np.pi * fractions) ** 2)[:, None, None]
    transform = np.fft.ifft((_centred(moved) if centred else moved) * taper, axis=1)
    squares = np.moveaxis(abs(transform) ** 2 / np.mean(taper**2), 0, -1)
    return np.concatenate([squares.sum(axis=1), squares.sum(axis=2)], axis=1)
