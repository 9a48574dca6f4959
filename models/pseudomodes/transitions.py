"""The power spectrum of a coupling, found from the modes near it.

`refitting.lines` bounds where the lines may lie, enough for a fit that can afford spare terms.
Here each spare mode or level costs qubits, so the lines are resolved, under drives too, and their
strengths add up to ⟨L†L⟩, from which the quanta in the damped modes follow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dqme._support.memory import require_memory
from dqme.algebra import Mode, Monomial, Operator
from dqme.algebra.scalars import is_number
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.pseudomodes.probes import PROBES, midpoints, term_sizes, values_at

_MOST_STATES = 64
_MOST_DRIVEN_STATES = 16
_MOST_LINES = 16
_WEAKEST_LINE = 1e-3
_SAMPLES = 1024
_MOST_WINDOWS = 8


@dataclass(frozen=True, eq=False)
class CouplingSpectrum:
    """The spectral lines of some couplings L_u.

    Attributes:
        omega: The energy that the system loses when L_u acts.
        strengths: The most that each line can add to ⟨L_u†L_u⟩, indexed [line, u].
        total: The most that all lines together can, for each u.
        blur: How far the rest of a large system may move the lines.
        damping: How fast Lindblad terms and other baths damp them.
    """

    omega: Reals
    strengths: Reals
    total: Reals
    blur: float
    damping: float = 0.0

    @property
    def shares(self) -> Reals:
        """The strength of each line, relative to the strongest of the same coupling."""
        strongest = self.strengths.max(axis=0).clip(min=1e-300)
        return np.asarray((self.strengths / strongest).max(axis=1))

    @classmethod
    def joined(cls, parts: Sequence["CouplingSpectrum"], duration: float) -> "CouplingSpectrum":
        """Return lines that cover those of all `parts`."""
        omega = np.concatenate([part.omega for part in parts])
        strengths = np.concatenate([part.strengths for part in parts])
        bins = _bins(omega, duration)
        centres = [np.average(omega[b], weights=strengths[b].sum(axis=1)) for b in bins]
        return cls(
            np.array(centres),
            np.array([strengths[members].max(axis=0) for members in bins]),
            np.max([part.total for part in parts], axis=0),
            max(part.blur for part in parts),
        )


def transitions(
    hamiltonian: Operator, couplings: Sequence[Operator], duration: float
) -> CouplingSpectrum:
    """Return the lines of `couplings` under `hamiltonian`, over a run of that `duration`."""
    sizes, *coupled = (term_sizes(operator, duration) for operator in (hamiltonian, *couplings))
    for most in (_MOST_STATES, _MOST_DRIVEN_STATES):
        modes = _neighbourhood(sizes, coupled, most)
        local = [_inside(operator, modes) for operator in (hamiltonian, *couplings)]
        if not (driven := not all(is_number(c) for o in local for c in o.terms.values())):
            break
    order = sorted(modes)
    omega, powers = _driven_lines(local, order, duration) if driven else _static_lines(local, order)
    # A coupling that reaches further than the neighbourhood is as strong as all its terms.
    shares = [
        sum(whole.values()) / (sum(whole[key] for key in part.terms) or math.inf)
        for whole, part in zip(coupled, local[1:], strict=True)
    ]
    powers = powers * np.square(shares)
    weights = powers.sum(axis=(1, 2))
    heard = weights > 1e-12 * weights.max()
    omega = omega[heard]
    powers = powers[heard]
    weights = weights[heard]
    rising = np.argsort(weights)
    inner = rising[np.cumsum(weights[rising]) > _WEAKEST_LINE * weights.sum()]
    bins = [inner[members] for members in _bins(omega[inner], duration)]
    cut = (size for key, size in sizes.items() if _modes(key) & modes and _modes(key) - modes)
    return CouplingSpectrum(
        np.array([np.average(omega[members], weights=weights[members]) for members in bins]),
        np.array([powers[members].sum(axis=0).max(axis=0) for members in bins]),
        powers.sum(axis=0).max(axis=0),
        sum(cut) / (2 * len(modes)),
    )


def _bins(omega: Reals, duration: float) -> list[np.ndarray]:
    """Gather the frequencies that a run cannot tell apart, and others too if there are many."""
    order = np.argsort(omega)
    rising = omega[order]
    width = 0.5 / duration
    while True:
        starts = [0]
        for _ in range(_MOST_LINES):
            end = int(np.searchsorted(rising, rising[starts[-1]] + width, "right"))
            if end == len(order):
                return np.split(order, starts[1:])
            starts.append(end)
        width *= 1.5


def _modes(monomial: Monomial) -> set[Mode]:
    return {factor.mode for factor in monomial}


def _neighbourhood(
    hamiltonian: dict[Monomial, float], couplings: Sequence[dict[Monomial, float]], most: int
) -> set[Mode]:
    """Return the modes of the couplings, and as many of their strongest neighbours as fit."""
    modes: set[Mode] = set()
    for coupling in filter(None, couplings):  # the strongest term of each, whatever its size
        modes |= _modes(max(coupling, key=lambda key: (bool(key), coupling[key])))
    candidates = [
        key for coupling in couplings for key in sorted(coupling, key=coupling.__getitem__)[::-1]
    ]
    strongest = sorted(hamiltonian, key=hamiltonian.__getitem__, reverse=True)
    while True:
        before = len(modes)
        for key in candidates + [key for key in strongest if _modes(key) & modes]:
            if math.prod(mode.size for mode in modes | _modes(key)) <= most:
                modes |= _modes(key)
        if len(modes) == before:
            return modes


def _inside(operator: Operator, modes: set[Mode]) -> Operator:
    return Operator({key: c for key, c in operator.terms.items() if _modes(key) <= modes})


def _matrices(operator: Operator, modes: Sequence[Mode], times: Reals) -> Complexes:
    """Return the matrix of `operator` at each of `times`."""
    size = math.prod(mode.size for mode in modes)
    require_memory(
        64 * size**2 * (len(times) + len(operator.terms)),
        f"finding the transitions of {size:,} states",
        "couple each bath to fewer modes or levels",
    )
    matrices = [Operator({key: 1}).to_matrix(modes) for key in operator.terms]
    values = values_at(operator.terms.values(), times)
    return np.asarray(np.tensordot(values, np.reshape(matrices, (-1, size, size)), (0, 0)))


def _static_lines(operators: Sequence[Operator], modes: Sequence[Mode]) -> tuple[Reals, Reals]:
    """Return frequencies, and the power of each coupling there, indexed [line, start, u]."""
    hamiltonian, *couplings = (_matrices(o, modes, np.zeros(1))[0] for o in operators)
    energies, states = np.linalg.eigh(hamiltonian)
    elements = np.stack([abs(states.conj().T @ c @ states) ** 2 for c in couplings], axis=-1)
    ends, starts = np.nonzero(elements.sum(axis=-1) > 1e-6 * elements.max())
    powers = np.zeros((len(starts), 2 * len(energies), len(couplings)))
    lines = np.arange(len(starts))
    powers[lines, starts] = powers[lines, len(energies) + ends] = elements[ends, starts]
    return energies[starts] - energies[ends], powers


def _driven_lines(
    operators: Sequence[Operator], modes: Sequence[Mode], duration: float
) -> tuple[Reals, Reals]:
    """Return the same from the Fourier transform of the couplings in the Heisenberg picture."""
    # A long run is sampled in a few windows, each short enough to resolve every frequency.
    width = min(duration, _SAMPLES / 3 / (_highest_frequency(operators, modes, duration) or 1e-300))
    count = min(math.ceil(duration / width), _MOST_WINDOWS)
    starts = np.linspace(0, duration - width, count)
    powers = np.mean([_window(operators, modes, start, width) for start in starts], axis=0)
    # A coupling that is switched on and off pushes the modes as hard as it does at its peak.
    for u, coupling in enumerate(operators[1:]):
        if not all(map(is_number, coupling.terms.values())):
            peak = sum(
                (size * np.linalg.norm(Operator({key: 1}).to_matrix(modes))) ** 2
                for key, size in term_sizes(coupling, duration).items()
            )
            powers[..., u] += 1e-20 * peak  # a pulse between the windows is heard everywhere
            powers[..., u] *= max(1, 2 * peak / (powers[..., u].sum() or 1))
    return 2 * np.pi * np.fft.fftfreq(_SAMPLES, width / _SAMPLES), powers


def _highest_frequency(
    operators: Sequence[Operator], modes: Sequence[Mode], duration: float
) -> float:
    """Return the widest gap of the Hamiltonian, plus the frequency of the fastest drive."""
    energies = np.linalg.eigvalsh(_matrices(operators[0], modes, midpoints(duration, 257)))
    drives = [c for operator in operators for c in operator.terms.values() if not is_number(c)]
    times = midpoints(duration, PROBES)
    nudge = 1e-4 * duration / PROBES
    values, later = (values_at(drives, x) for x in (times, times + nudge))
    # A quantile, since a jump that a pair of samples happens to span is no frequency.
    slopes = np.quantile(abs(later - values), 0.99, axis=1) / nudge
    paces = slopes / abs(values).max(axis=1).clip(min=1e-300)
    return float(np.ptp(energies, axis=1).max() + 2 * paces.max(initial=0))


def _window(
    operators: Sequence[Operator], modes: Sequence[Mode], start: float, width: float
) -> Reals:
    times = start + midpoints(width, _SAMPLES)
    hamiltonians, *couplings = (_matrices(operator, modes, times) for operator in operators)
    energies, states = np.linalg.eigh(hamiltonians)
    phases = np.exp(-0.5j * energies * width / _SAMPLES)
    halves = (states * phases[:, None, :]) @ states.conj().swapaxes(1, 2)
    evolution = np.empty_like(halves)
    current = states[0]
    for index, half in enumerate(halves):
        evolution[index] = half @ current
        current = half @ evolution[index]
    # The taper keeps the ends of the window from spreading each line over all frequencies.
    taper = np.minimum(1, 8 * np.sin(np.pi * midpoints(1, _SAMPLES)) ** 2)[:, None, None]
    moved = [evolution.conj().swapaxes(1, 2) @ c @ evolution * taper for c in couplings]
    elements = abs(np.fft.ifft(np.stack(moved, axis=-1), axis=0)) ** 2 / np.mean(taper**2)
    return np.concatenate([elements.sum(axis=1), elements.sum(axis=2)], axis=1)
