"""The pseudomodes of one bath, with their basis and cutoffs, and the level shift that they need."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from dqme.algebra import Operator
from dqme.models.densities.arrays import Reals
from dqme.models.pseudomodes.bath_fit import BathFit
from dqme.models.pseudomodes.channels import Channels
from dqme.models.pseudomodes.cutoffs import CutoffRequest, circuit_size, cut_off
from dqme.models.pseudomodes.modes import Forcing, Pseudomodes, bosonic_modes, fermionic_modes
from dqme.models.pseudomodes.oscillators import Oscillators
from dqme.models.pseudomodes.response import slowness


@dataclass(frozen=True, eq=False)
class PseudomodeBath:
    """The pseudomodes that stand for a bath.

    Attributes:
        channels: The bath.
        fit: Its physical form.
        sets: Its independent sets of modes.
        cutoff_error: The error that is expected from cutting off the modes.
        dt: The step that the modes are meant for, or 0 for continuous time.
    """

    channels: Channels
    fit: BathFit
    sets: tuple[Pseudomodes, ...]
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
        """Return what the bath adds to the `hamiltonian` of the system, beside its modes.

        That is the shift from the far parts of its spectrum. In steps there is also the term that
        cancels their leading error, δt²⟨F²⟩[Q, [Q, H]]/24.
        """
        slope = self.fit.oscillators.exponentials.missed_slope(self.dt)
        if self.channels.kind == "hermitian":
            slope = slope + self.dt**2 / 12 * np.diag(self._reaction_field())
        return self.channels.level_shift(self.fit.in_steps(self.dt).shift, slope, hamiltonian)

    def _reaction_field(self) -> Reals:
        """Return what each coupling adds to ⟨F²⟩, by the field that it sets up in slow modes."""
        functions = self.fit.oscillators.exponentials
        forcing = self.fit.forcing
        weights = np.einsum("kuu,k->ku", functions.weights, slowness(functions.rates, self.dt))
        # The susceptibility is the transform of C − C*, taken at the rates of the forcing.
        direct = (1 / np.add.outer(forcing.rates, functions.rates)) @ weights
        conjugate = (1 / np.add.outer(forcing.rates, functions.rates.conj())) @ weights.conj()
        return np.asarray((forcing.strengths * abs(direct - conjugate) ** 2).sum(axis=0))

    def in_steps(self, dt: float) -> "PseudomodeBath":
        """Return the same modes, with their kind of basis and their cutoffs, for steps of `dt`."""
        oscillators = self.fit.in_steps(dt)
        if self.channels.kind == "fermionic":
            lead = fermionic_modes(oscillators, *self.channels.couplings)
            return replace(self, sets=(lead,), dt=dt)
        sets = []
        groups = _by_source(self.channels, oscillators, self.fit.forcing)
        for group, old in zip(groups, self.sets, strict=True):
            modes, _ = bosonic_modes(*group, as_cascade=old.is_cascade)
            sets.append(replace(modes, levels=old.levels, input_levels=old.input_levels))
        return replace(self, sets=tuple(sets), dt=dt)


def pseudomode_bath(channels: Channels, fit: BathFit, request: CutoffRequest) -> PseudomodeBath:
    """Return the modes for steps of `request.dt`, in the basis that meets it most cheaply."""
    if channels.kind == "fermionic":
        return PseudomodeBath(channels, fit, (), 0.0).in_steps(request.dt)
    if channels.kind != "rotating":  # its quanta are no part of a conserved number
        request = request._replace(most_quanta=np.inf)
    groups = list(_by_source(channels, fit.in_steps(request.dt), fit.forcing))
    budget = request.budget / len(groups)
    fixed = iter(request.fixed)
    sets = []
    errors = []
    for group in groups:
        own = request._replace(budget=budget, fixed=list(islice(fixed, len(group.fit.rates))))
        bases = (bosonic_modes(*group, as_cascade=as_cascade) for as_cascade in (True, False))
        options = [cut_off(modes, quanta, group.forcing, own) for modes, quanta in bases]
        modes, error = min(options, key=lambda x: (max(x[1], budget), circuit_size(x[0])))
        sets.append(modes)
        errors.append(error)
    return PseudomodeBath(channels, fit, tuple(sets), sum(errors), request.dt)


class _SourceGroup(NamedTuple):
    """The oscillators of one source of noise, which make an independent set of bosons."""

    fit: Oscillators
    couplings: tuple[Operator, ...]
    forcing: Forcing


def _by_source(channels: Channels, fit: Oscillators, forcing: Forcing) -> Iterator[_SourceGroup]:
    for source in np.unique(fit.sources):
        is_own = fit.sources == source
        own = replace(
            fit,
            rates=fit.rates[is_own],
            amplitudes=fit.amplitudes[is_own],
            sources=fit.sources[is_own],
        )
        if channels.kind != "rotating":
            yield _SourceGroup(own, channels.couplings, forcing)
        elif source == 0:
            yield _SourceGroup(
                replace(own, amplitudes=own.amplitudes[:, :1]), channels.couplings, forcing
            )
        else:  # these modes are excited together with the system, and were fitted to C⁺*
            yield _SourceGroup(
                replace(own, rates=own.rates.conj(), amplitudes=own.amplitudes[:, 1:].conj()),
                (channels.couplings[0].dag(),),
                replace(forcing, rates=forcing.rates.conj()),
            )
