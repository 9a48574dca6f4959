"""The damped modes of one bath: their basis, and how many levels of each are kept."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dqme.algebra import Operator
from dqme.models.densities.arrays import Reals
from dqme.models.pseudomodes.bath_fit import BathFit
from dqme.models.pseudomodes.channels import Channels
from dqme.models.pseudomodes.fit import Oscillators
from dqme.models.pseudomodes.modes import (
    DampedModes,
    Forcing,
    bosonic_modes,
    cutoff_errors,
    fermionic_modes,
)

MOST_LEVELS = 64


@dataclass(frozen=True, eq=False)
class DampedBath:
    """The damped modes that stand for a bath.

    Attributes:
        channels: The bath.
        fit: Its physical form.
        sets: Its independent sets of modes.
        cutoff_error: The error that is expected from cutting off the modes.
        dt: The step that the modes are meant for, or 0 for continuous time.
    """

    channels: Channels
    fit: BathFit
    sets: tuple[DampedModes, ...]
    cutoff_error: float
    dt: float = 0.0

    @property
    def levels(self) -> list[int]:
        """The number of levels of each mode, through all sets."""
        return [size for modes in self.sets for size in modes.levels]

    @property
    def error(self) -> float:
        """The error that is expected from the fit and the cutoffs together."""
        return self.fit.error + self.cutoff_error

    @property
    def negativity(self) -> float:
        """How far the spectrum falls below 0, over its peak, if the user gave its exponents."""
        return self.fit.negativity if self.channels.is_given else 0.0

    def level_shift(self, hamiltonian: Operator) -> Operator:
        """Return what the bath adds to the `hamiltonian` of the system, beside its modes."""
        slope = self.fit.poles.exponentials.missed_slope(self.dt)
        if self.channels.kind == "hermitian":
            # That is δt²⟨F²⟩/12, and the field that the system itself sets up adds to ⟨F²⟩.
            slope = slope + self.dt**2 / 12 * np.diag(self._reaction_field())
        return self.channels.level_shift(self.fit.in_steps(self.dt).shift, slope, hamiltonian)

    def _reaction_field(self) -> Reals:
        """Return the mean square of the field with which the slow modes answer each coupling."""
        functions = self.fit.poles.exponentials
        pushes = self.fit.forcing
        slowness = 12 / (12 + abs(functions.rates * self.dt) ** 2)
        weights = np.einsum("kuu,k->ku", functions.weights, slowness)
        direct = (1 / np.add.outer(pushes.rates, functions.rates)) @ weights
        reverse = (1 / np.add.outer(pushes.rates, functions.rates.conj())) @ weights.conj()
        return np.asarray((pushes.strengths * abs(direct - reverse) ** 2).sum(axis=0))

    def in_steps(self, dt: float) -> "DampedBath":
        """Return the same modes, with their kind of basis and their cutoffs, for steps of `dt`."""
        poles = self.fit.in_steps(dt)
        sets = []
        if self.channels.kind == "fermionic":
            sets.append(fermionic_modes(poles, *self.channels.couplings))
        ports = _bosonic_ports(self.channels, poles, self.fit.forcing)
        for port, like in zip(ports, self.sets, strict=False):
            modes = bosonic_modes(*port, as_cascade=like.is_cascade)[0]
            sets.append(replace(modes, levels=like.levels, input_levels=like.input_levels))
        return replace(self, sets=tuple(sets), dt=dt)


def damped_bath(
    channels: Channels, fit: BathFit, dt: float, tol: float, fixed: Sequence[int | None]
) -> DampedBath:
    """Return the modes in continuous time, with the basis and cutoffs that meet `tol` most cheaply.

    Args:
        channels: The bath.
        fit: Its physical form.
        dt: The step for which the cutoffs are chosen, or 0 for continuous time.
        tol: The error allowed for the fit and the cutoffs together.
        fixed: The levels of each mode, or None where they are to be chosen.
    """
    ports = list(_bosonic_ports(channels, fit.in_steps(dt), fit.forcing))
    # Cutoffs that are much better than the fit would only cost qubits.
    budget = (max(tol - fit.error, tol / 2) if fit.error <= tol else fit.error) / max(len(ports), 1)
    sets = []
    error = 0.0
    remaining = iter(fixed)
    for poles, couplings, forcing in ports:
        own = list(islice(remaining, len(poles.rates)))
        bases = (bosonic_modes(poles, couplings, forcing, as_cascade=x) for x in (True, False))
        options = [_cut_off(*basis, dt, forcing, budget, own) for basis in bases]
        modes, own_error = min(
            options, key=lambda option: (max(option[1], budget), _size(option[0]))
        )
        sets.append(modes)
        error += own_error
    return DampedBath(channels, fit, tuple(sets), error).in_steps(0)


def _cut_off(
    modes: DampedModes,
    quanta: Reals,
    dt: float,
    forcing: Forcing,
    budget: float,
    fixed: Sequence[int | None],
) -> tuple[DampedModes, float]:
    """Add a qubit where it helps most until the error is within `budget`, and return that too."""
    levels = np.array([*(size or 2 for size in fixed), 2])
    is_free = np.array([*(size is None for size in fixed), False])
    while True:
        modes = replace(modes, levels=tuple(levels[:-1].tolist()), input_levels=int(levels[-1]))
        errors = cutoff_errors(modes, quanta, dt, forcing)
        can_grow = is_free & (levels < MOST_LEVELS)
        can_grow[-1] = levels[-1] < levels[:-1].max()
        curable = errors * can_grow
        if errors.sum() <= budget or curable.sum() <= errors.sum() / 3:
            return modes, float(errors.sum())
        levels[curable.argmax()] *= 2


def _size(modes: DampedModes) -> float:
    """Return a measure of the qubits times the gates that a step of bosonic modes takes."""
    levels = np.array(modes.levels)
    meetings = 1 + np.arange(len(levels)) * (not modes.is_cascade)
    return float(np.log2(levels).sum() * (levels @ (3 + 2 * modes.input_levels * meetings)))


def _bosonic_ports(
    channels: Channels, poles: Oscillators, forcing: Forcing
) -> Iterator[tuple[Oscillators, tuple[Operator, ...], Forcing]]:
    """Yield the poles of each independent set of bosons, with their couplings and forcing."""
    for port in np.unique(poles.ports) if channels.kind != "fermionic" else ():
        own = poles.ports == port
        couplings = channels.couplings
        pushes = forcing
        rates = poles.rates[own]
        amplitudes = poles.amplitudes[own]
        if channels.kind == "rotating":
            amplitudes = amplitudes[:, [port]]
            if port:  # these modes are excited together with the system, and were fitted to C⁺*
                rates = rates.conj()
                amplitudes = amplitudes.conj()
                couplings = (couplings[0].dag(),)
                pushes = replace(forcing, rates=forcing.rates.conj())
        part = replace(poles, rates=rates, amplitudes=amplitudes, ports=poles.ports[own])
        yield part, couplings, pushes
