"""Choosing the damped modes of all baths of an equation, from a tolerance."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from dqme._support.checks import listed, real_number, warn, whole_number
from dqme.algebra import Equation, Mode, Operator
from dqme.algebra.expressions import total
from dqme.algebra.modes import as_mode
from dqme.models.pseudomodes.bath import MOST_LEVELS, damped_bath
from dqme.models.pseudomodes.bath_fit import BathFit, fit_bath, line_widths
from dqme.models.pseudomodes.channels import Channels, channels
from dqme.models.pseudomodes.lindblad import Jump, lindblad_form
from dqme.models.pseudomodes.physical import PhysicalModel, describe, mode_names
from dqme.models.pseudomodes.probes import term_sizes
from dqme.models.pseudomodes.transitions import CouplingSpectrum, transitions

ModeCounts = int | Sequence[int | None] | None
"""The number of damped modes: one number for every bath, or a list with one for each."""
ModeCutoffs = int | Mapping[Any, int] | None
"""The most quanta in a bosonic damped mode: one number, or one for each mode or name."""

_SOURCE_SHARE = 0.1  # of the tolerance, for the exponentials that stand for a spectral density
_MOST_GIVEN_MODES = 24
_CRUDE = 0.1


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
        >>> physical.error < 0.01
        True
    """
    require_equation(equation)
    duration = real_number(duration, "duration", "positive")
    step = 0.0 if dt is None else real_number(dt, "dt", "positive")
    if not 1e-8 <= (tol := real_number(tol, "tol")) < 1:
        raise ValueError(f"`tol` must be at least 1e-8 and below 1, but is {tol}")
    counts = _counts(modes, len(equation.baths))
    cutoffs = _cutoffs(n_max)
    equation = equation.fitted(tol=_SOURCE_SHARE * tol, duration=duration, resolution=duration / 10)
    hamiltonian, jumps = lindblad_form(equation, duration)

    parts = [
        (part, n)
        for bath, n in zip(equation.baths, counts, strict=True)
        for part in channels(bath, duration)
    ]
    fits = _fits(hamiltonian, jumps, parts, duration, tol)
    fixed = iter(_fixed_levels(cutoffs, equation.system_modes, [p for p, _ in parts], fits))
    baths = [
        damped_bath(part, fit, step, tol, list(islice(fixed, len(fit.poles.rates))))
        for (part, _), fit in zip(parts, fits, strict=True)
    ]
    model = PhysicalModel(equation, hamiltonian, jumps, baths, duration, tol)
    _warn_if_missed(model, None in counts, n_max is None)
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
    hamiltonian: Operator,
    jumps: Sequence[Jump],
    parts: Sequence[tuple[Channels, int | None]],
    duration: float,
    tol: float,
) -> list[BathFit]:
    """Fit each bath. Those with the same correlation functions share a fit that suits them all."""
    alike: dict[Any, list[Channels]] = {}
    for part, count in parts:
        alike.setdefault((part.key, count), []).append(part)
    # The baths move the lines at which they are heard, so both places count.
    shift = total(part.static_shift(duration) for part, _ in parts)
    moves = any(key and size * duration > 0.5 for key, size in term_sizes(shift, duration).items())
    hamiltonians = [hamiltonian, hamiltonian + shift][: 1 + moves]
    lines = {}
    dampers: list[tuple[Channels | None, set[Mode], float]] = []
    for key, group in alike.items():
        heard = [transitions(h, part.couplings, duration) for part in group for h in hamiltonians]
        lines[key] = CouplingSpectrum.joined(heard, duration)
        width = float(line_widths(group[0], lines[key], duration).max()) - lines[key].blur
        dampers += [(part, part.modes, width) for part in group]
    for rate, jump in jumps:
        width = sum(term_sizes(rate * jump.dag() * jump, duration).values())
        # Dephasing by σz damps a coherence at twice its rate, and a decay at half of its own.
        dampers.append((None, set(jump.modes), width * (2 if jump == jump.dag() else 0.5)))
    fits = {}
    for key, group in alike.items():
        damping = max(
            sum(
                width for other, modes, width in dampers if other is not part and modes & part.modes
            )
            for part in group
        )
        share = 1.0 if group[0].kind == "fermionic" else 0.5  # the rest is for the cutoffs
        damped = replace(lines[key], damping=damping)
        fits[key] = fit_bath(group[0], damped, duration, share * tol, key[1])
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
    names = mode_names(system, len(kinds))
    bosons = {name for name, kind in zip(names, kinds, strict=True) if kind != "fermionic"}
    if unknown := cutoffs.keys() - {None, *bosons}:
        raise ValueError(
            f"`n_max` must name bosonic damped modes ({listed(bosons) or 'there are none'}), "
            f"but names {listed(unknown)}"
        )
    return [cutoffs.get(name, cutoffs.get(None)) for name in names]


def _warn_if_missed(model: PhysicalModel, is_count_free: bool, is_cutoff_free: bool) -> None:
    """Warn if `tol` is missed, or by far if the user has fixed what would meet it."""
    for worst in sorted(model.baths, key=lambda bath: -bath.error)[:1]:
        if is_count_free and worst.fit.error > model.tol:
            cure = "more modes do not help"
        elif is_cutoff_free and worst.cutoff_error > max(model.tol, worst.fit.error):
            cure = f"a mode would need more than {MOST_LEVELS} levels"
        elif worst.error > max(_CRUDE, 2 * model.tol):
            cure = "raise `modes` and `n_max`, or leave them out"
        else:
            return
        warn(
            f"the damped modes have an expected error of {worst.error:.1g}, which misses "
            f"tol={model.tol:g}, and {cure} ({describe([worst])})"
        )
