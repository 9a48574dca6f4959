"""A system with damped modes in place of its baths: a Lindblad equation (arXiv:2401.17255, A)."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from dqme._support.checks import listed, real_number, warn, whole_number
from dqme.algebra import (
    Boson,
    Equation,
    Fermion,
    Mode,
    Operator,
    StateLike,
    as_operator,
    commutator,
    dissipator,
    rho,
)
from dqme.algebra.expressions import Expression, total
from dqme.algebra.modes import as_array, as_mode
from dqme.models.damped.bath import MOST_LEVELS, DampedBath, damped_bath
from dqme.models.damped.bath_fit import BathFit, fit_bath
from dqme.models.damped.channels import Channels, channels
from dqme.models.damped.lindblad import Jump, lindblad_form
from dqme.models.damped.modes import DampedModes
from dqme.models.damped.transitions import Transitions, transitions

ModeCounts = int | Sequence[int | None] | None
"""The number of damped modes: one number for every bath, or a list with one for each."""
ModeCutoffs = int | Mapping[Any, int] | None
"""The most quanta in a bosonic damped mode: one number, or one for each mode or name."""

_SOURCE_SHARE = 0.1  # of the tolerance, for the exponentials that stand for a spectral density
_MOST_GIVEN_MODES = 24
_NOTICEABLE = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class PhysicalModel:
    """A system and the damped modes that stand for its baths, as `physical_model` makes them.

    Its repr says what was chosen. The modes are named a_0, a_1, … through all baths in turn
    (aa_0, … if the system has a mode of such a name).

    Attributes:
        source: The equation that it stands for.
        hamiltonian: The Hamiltonian of the system, without the level shifts of the baths.
        jumps: The Lindblad terms of the system.
        baths: The modes of each bath.
        duration: The time up to which it holds.
        tol: The error that was asked for.
    """

    source: Equation
    hamiltonian: Operator
    jumps: Sequence[Jump]
    baths: Sequence[DampedBath]
    duration: float
    tol: float

    @property
    def error(self) -> float:
        """The error that is expected in a probability, from the fits and the cutoffs."""
        return max((bath.error for bath in self.baths), default=0.0)

    @property
    def distance(self) -> float:
        """How far a spectrum that is negative somewhere was moved, over its peak; else 0."""
        faults = (fit.spectral_faults() for fit in {bath.fit for bath in self.baths})
        return max((moved for depth, moved in faults if depth > _NOTICEABLE), default=0.0)

    @property
    def frequency(self) -> float:
        """The highest frequency at which a bath couples strongly, which a step must resolve."""
        return max((bath.fit.frequency for bath in self.baths), default=0.0)

    @property
    def sets(self) -> list[DampedModes]:
        """The independent sets of modes, through all baths."""
        return [modes for bath in self.baths for modes in bath.sets]

    @property
    def shifted_hamiltonian(self) -> Operator:
        """The Hamiltonian of the system with the level shifts of the baths."""
        shifts = (bath.level_shift(self.hamiltonian) for bath in self.baths)
        return total([self.hamiltonian, *shifts])  # type: ignore[no-any-return]

    @cached_property
    def modes(self) -> tuple[Any, ...]:
        """The damped modes, each a `Boson` or a `Fermion`."""
        sizes = [(size, s.filling is not None) for s in self.sets for size in s.levels]
        names = _names(self.source.system_modes, len(sizes))
        return tuple(
            Fermion(name) if is_fermion else Boson(name, size - 1)
            for name, (size, is_fermion) in zip(names, sizes, strict=True)
        )

    def _named_sets(self) -> Iterator[tuple[DampedModes, list[Any]]]:
        named = iter(self.modes)
        return ((modes, list(islice(named, len(modes.levels)))) for modes in self.sets)

    @cached_property
    def equation(self) -> Equation:
        """The Lindblad equation of the system and the modes, which holds no dissipatons."""
        energy = [self.shifted_hamiltonian, Operator({}, self.source.system_modes)]
        terms = [jump.rate * dissipator(jump.operator) for jump in self.jumps]
        for modes, a in self._named_sets():
            for row, mode in zip((modes.drift - modes.drift.conj().T) / 2j, a, strict=True):
                energy.append(mode.dag() * _combined(row, a))
            for coupling, column in zip(modes.couplings, modes.strengths.T, strict=True):
                half = coupling.dag() * _combined(column.conj(), a)
                energy += [half, half.dag()]
            loss, *gain = (_combined(column.conj(), a) for column in modes.inputs.T)
            terms += [dissipator(loss), *(dissipator(jump.dag()) for jump in gain)]
        return Equation(total([-1j * commutator(total(energy), rho), *terms]))

    def initial_state(self, rho0: StateLike) -> list[Operator]:
        """Return the state from which `equation` starts if the system starts from `rho0`.

        It is a list of factors: `rho0`, and the stationary state of each set of modes.
        """
        factors: Any = [rho0] if isinstance(rho0, Expression) else rho0
        if not isinstance(factors, list | tuple) or not isinstance(factors[0], Expression):
            array = np.asarray(as_array(rho0), dtype=complex)
            matrix = (
                array if array.ndim == 2 and array.shape[1] > 1 else np.outer(array, array.conj())
            )
            factors = [as_operator(matrix, self.source.system_modes)]
        return [*factors, *(state for named in self._named_sets() for state in _at_rest(*named))]

    def in_steps(self, dt: float) -> "PhysicalModel":
        """Return the same modes as a circuit with the step `dt` meets them."""
        return replace(self, baths=[bath.in_steps(dt) for bath in self.baths])

    def __repr__(self) -> str:
        return "\n  ".join([f"PhysicalModel({len(self.modes)} damped modes)", *self.summary()])

    def summary(self) -> list[str]:
        """Return lines that say which modes were chosen, and what error to expect."""
        alike: dict[tuple[BathFit, tuple[int, ...]], list[DampedBath]] = {}
        for bath in self.baths:
            alike.setdefault((bath.fit, tuple(bath.levels)), []).append(bath)
        lines = []
        for (fit, levels), baths in alike.items():
            line = f"{_title([bath.channels for bath in baths])}: {len(levels)} damped mode"
            line += "s" * (len(levels) > 1) + " each" * (len(baths) > 1)
            if baths[0].channels.kind != "fermionic":
                line += f" with n_max {', '.join(str(size - 1) for size in levels)}"
            lines.append(line + _negativity(fit))
        return [
            *lines,
            f"expected error {self.error:.1g} up to t = {self.duration:g}, without that of a step",
        ]


def physical_model(
    equation: Equation,
    duration: float,
    *,
    tol: float = 1e-2,
    modes: ModeCounts = None,
    n_max: ModeCutoffs = None,
    dt: float | None = None,
) -> PhysicalModel:
    """Replace each bath of `equation` by a few physical modes that are damped by Lindblad terms.

    Modes with the Hamiltonian a†ha, the coupling Q(g†a + a†g) and one jump operator v†a have the
    correlation function C(t) = g† e^(−Mt) g, with M = ih + vv†/2. Fermions have a second jump,
    which fills them. The modes are fitted where the system listens: to the spectral density if a
    bath was given by one without `terms`, and else to its exponents.

    Args:
        equation: An equation from `embed`, with any Lindblad terms and drives.
        duration: The time up to which the model is to hold.
        tol: The error to aim for in the probabilities of the system.
        modes: The number of modes for every bath, or a list with a number for each.
        n_max: The most quanta in every bosonic mode, or a dict by mode or name. It is rounded up
            to what whole qubits hold: 1, 3, 7, and so on.
        dt: The step of a circuit for which the cutoffs are to suffice, if any.

    Returns:
        The model. Its `equation` and `initial_state` can be solved like any others.

    Raises:
        ValueError: If the equation holds a symbol, dissipatons that are not from `embed`, or terms
            on the system that are not of Lindblad's form.

    Examples:
        >>> import dqme
        >>> model = dqme.models.anderson()
        >>> physical = dqme.physical_model(model.equation, 10)
        >>> len(physical.modes), physical.equation.dissipatons
        (4, ())
        >>> start = physical.initial_state(model.rho0)
        >>> result = dqme.solve(physical.equation, start, [10], observables=model.observables)
        >>> result.expect["P0"].round(2)
        array([0.08])
    """
    require_equation(equation)
    duration = real_number(duration, "duration", "positive")
    step = 0.0 if dt is None else real_number(dt, "dt", "positive")
    if not 1e-8 <= (tol := real_number(tol, "tol")) < 1:
        raise ValueError(f"`tol` must be at least 1e-8 and below 1, but is {tol}")
    counts = _counts(modes, len(equation.baths))
    cutoffs = _cutoffs(n_max)
    equation = equation.fitted(tol=_SOURCE_SHARE * tol, duration=duration)
    hamiltonian, jumps = lindblad_form(equation, duration)

    parts = [
        (part, n) for bath, n in zip(equation.baths, counts, strict=True) for part in channels(bath)
    ]
    fits = _fits(hamiltonian, parts, duration, tol)
    fixed = iter(_fixed_levels(cutoffs, equation.system_modes, [p for p, _ in parts], fits))
    baths = [
        damped_bath(part, fit, step, tol, list(islice(fixed, len(fit.poles.rates))))
        for (part, _), fit in zip(parts, fits, strict=True)
    ]
    model = PhysicalModel(equation, hamiltonian, jumps, baths, duration, tol)
    _warn_if_missed(model, [count is None for _, count in parts], n_max is None)
    return model


def require_equation(equation: Equation) -> None:
    """Refuse anything but an equation in which every symbol has a value."""
    if not isinstance(equation, Equation):
        hint = "; pass the equation itself, not encoded" if hasattr(equation, "equation") else ""
        raise TypeError(
            f"`equation` must be an `Equation`, but is of type {type(equation).__name__}{hint}"
        )
    equation.require_bound()


def _fits(
    hamiltonian: Operator, parts: Sequence[tuple[Channels, int | None]], duration: float, tol: float
) -> list[BathFit]:
    """Fit each bath. Those with the same correlation functions share a fit that suits them all."""
    alike: dict[Any, list[Channels]] = {}
    for part, count in parts:
        alike.setdefault((part.key, count), []).append(part)
    fits = {}
    for (key, count), group in alike.items():
        heard = [transitions(hamiltonian, part.couplings, duration) for part in group]
        share = 1.0 if group[0].kind == "fermionic" else 0.5  # the rest is for the cutoffs
        lines = Transitions.joined(heard, duration)
        fits[key, count] = fit_bath(group[0], lines, duration, share * tol, count)
    return [fits[part.key, count] for part, count in parts]


def _counts(modes: ModeCounts, num_baths: int) -> list[int | None]:
    given = list(modes) if isinstance(modes, list | tuple | np.ndarray) else [modes] * num_baths
    if len(given) != num_baths:
        raise ValueError(
            f"`modes` must have a number for each of the {num_baths} baths, but has {len(given)}"
        )
    counts = [None if count is None else whole_number(count, "modes", 1) for count in given]
    if (most := max(filter(None, counts), default=0)) > _MOST_GIVEN_MODES:
        raise ValueError(f"`modes` must be at most {_MOST_GIVEN_MODES}, but is {most}")
    return counts


def _cutoffs(n_max: ModeCutoffs) -> dict[str | None, int]:
    """Return the levels that were asked for by name, or under None if for all modes."""
    if n_max is None:
        return {}
    levels = {}
    for key, value in n_max.items() if isinstance(n_max, Mapping) else [(None, n_max)]:
        if (quanta := whole_number(value, "n_max", 1)) >= MOST_LEVELS:
            raise ValueError(f"`n_max` must be below {MOST_LEVELS}, but is {quanta}")
        name = key if key is None or isinstance(key, str) else as_mode(key).name
        levels[name] = 1 << quanta.bit_length()
    return levels


def _fixed_levels(
    cutoffs: Mapping[str | None, int],
    system: Sequence[Mode],
    parts: Sequence[Channels],
    fits: Sequence[BathFit],
) -> list[int | None]:
    kinds = [part.kind for part, fit in zip(parts, fits, strict=True) for _ in fit.poles.rates]
    names = _names(system, len(kinds))
    bosons = {name for name, kind in zip(names, kinds, strict=True) if kind != "fermionic"}
    if unknown := cutoffs.keys() - {None, *bosons}:
        raise ValueError(
            f"`n_max` must name bosonic damped modes ({listed(bosons) or 'there are none'}), "
            f"but names {listed(unknown)}"
        )
    return [cutoffs.get(name, cutoffs.get(None)) for name in names]


def _names(system: Sequence[Mode], count: int) -> list[str]:
    family = "a"
    while any(mode.name.startswith(f"{family}_") for mode in system):
        family += "a"
    return [f"{family}_{index}" for index in range(count)]


def _combined(weights: np.ndarray, modes: Sequence[Any]) -> Any:
    """Return Σ w_k a_k, with no weight that is only round-off."""
    parts = np.array(weights, dtype=complex).view(float)
    parts[abs(parts) < 1e-12 * abs(parts).max()] = 0
    return total(w * mode for w, mode in zip(parts.view(complex).tolist(), modes, strict=True))


def _at_rest(modes: DampedModes, a: Sequence[Any]) -> list[Any]:
    if modes.filling is None:
        return [mode.ketbra(0, 0) for mode in a]
    fillings, orbitals = np.linalg.eigh(modes.filling)
    numbers = (b.dag() * b for b in (_combined(column.conj(), a) for column in orbitals.T))
    return [
        math.prod(1 - f + (2 * f - 1) * n for f, n in zip(fillings.tolist(), numbers, strict=True))
    ]


def _title(parts: Sequence[Channels]) -> str:
    modes = listed({mode for part in parts for q in part.couplings for mode in q.modes})
    return f"{'the bath' if len(parts) == 1 else f'{len(parts)} baths'} on {modes}"


def _negativity(fit: BathFit) -> str:
    depth, moved = fit.spectral_faults()
    return (
        f"; the exponents' spectrum falls to {-depth:.1g} of its peak, and that of the nearest "
        f"physical bath is at a distance of {moved:.1g} of the peak"
    ) * (depth > _NOTICEABLE)


def _warn_if_missed(model: PhysicalModel, free_counts: Sequence[bool], free_levels: bool) -> None:
    """Warn of the worst bath that misses `tol`, unless that is by the user's own choice."""
    missed = [
        bath
        for bath, is_free in zip(model.baths, free_counts, strict=True)
        if is_free * bath.fit.error + free_levels * bath.cutoff_error
        > model.tol * (1 if is_free else 1.5)
        and (is_free or bath.cutoff_error > bath.fit.error)
    ]
    if missed:
        worst = max(missed, key=lambda bath: bath.error)
        cause = _negativity(worst.fit) or "; more modes or levels do not help"
        warn(
            f"the damped modes of {_title([worst.channels])} have an expected error of "
            f"{worst.error:.1g}, which misses tol={model.tol:g}{cause}"
        )
