"""`physical_model`: the pseudomodes that meet a tolerance, and the checks of its arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dqme._support.checks import real_number, warn, whole_number
from dqme.algebra import Equation
from dqme.algebra.modes import as_mode
from dqme.models.pseudomodes.cutoffs import MOST_LEVELS
from dqme.models.pseudomodes.physical import PhysicalModel, describe
from dqme.models.pseudomodes.selection import Levels, Selection

ModeCounts = int | Sequence[int | None] | None
"""The number of pseudomodes: one number for every bath, or a list with one for each."""
ModeCutoffs = int | Mapping[Any, int] | None
"""The most quanta in a bosonic pseudomode: one number, or one for each mode or name."""

_FINEST_TOL = 1e-8  # the fits take numerical derivatives, and get no further
_MOST_GIVEN_MODES = 24  # a fit of more would take hours
_CRUDE = 0.1  # an error that is worth a warning even if the user has fixed the modes


def physical_model(
    equation: Equation,
    duration: float,
    *,
    tol: float = 1e-2,
    modes: ModeCounts = None,
    n_max: ModeCutoffs = None,
    dt: float | None = None,
) -> PhysicalModel:
    """Replace each bath of `equation` by a few pseudomodes, which Lindblad terms damp.

    Modes with the Hamiltonian a†ha, the coupling Q(g†a + a†g) and one jump operator v†a have the
    correlation function C(t) = g† e^(−Mt) g, with M = ih + vv†/2. Fermions have a second jump,
    which fills them. The modes are fitted at the Bohr frequencies of the system: to the spectral
    density if a bath was given by one without `terms`, and else to its exponents.

    Args:
        equation: An equation from `embed`, or a typed one that is linear in its dissipatons. It
            may have Lindblad terms and drives.
        duration: The time up to which the model is to hold.
        tol: The error to aim for in the probabilities of the system.
        modes: The number of modes for every bath, or a list with a number for each.
        n_max: The most quanta in every bosonic mode, or a dict by mode or name. It is rounded up
            to what whole qubits hold: 1, 3, 7, and so on.
        dt: The step of a circuit for which the cutoffs are to suffice, if any.

    Returns:
        The model. Its `equation` and `initial_state` can be solved like any others.

    Raises:
        ValueError: If the equation holds a symbol, or terms that belong neither to a Hamiltonian,
            nor to a jump, nor to a bath.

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
    levels = checked_levels(n_max)
    selection = Selection(equation, duration, checked_tol(tol))
    counts = checked_counts(modes, len(selection.system.baths))
    baths = selection.baths(selection.fits(counts), step, levels)
    model = selection.model(baths.values()).in_steps(0)
    warn_if_missed(model, is_count_free=None in counts, is_cutoff_free=n_max is None)
    return model


def require_equation(equation: Equation) -> None:
    """Refuse anything but an equation in which every symbol has a value."""
    if not isinstance(equation, Equation):
        hint = "; pass the equation itself, not encoded" if hasattr(equation, "equation") else ""
        raise TypeError(
            f"`equation` must be an `Equation`, but is of type {type(equation).__name__}{hint}"
        )
    equation.require_bound()


def checked_tol(tol: float) -> float:
    """Return the tolerance, or refuse it."""
    tol = real_number(tol, "tol")
    if not _FINEST_TOL <= tol < 1:
        raise ValueError(f"`tol` must be at least {_FINEST_TOL:g} and below 1, but is {tol}")
    return tol


def checked_counts(modes: ModeCounts, num_baths: int) -> list[int | None]:
    """Return the number of modes for each bath, or None where it is to be chosen."""
    given = list(modes) if isinstance(modes, list | tuple | np.ndarray) else [modes] * num_baths
    if len(given) != num_baths:
        raise ValueError(
            f"`modes` must have a number for each of the {num_baths} baths, but has {len(given)}"
        )
    counts = [None if count is None else whole_number(count, "modes", 1) for count in given]
    most = max(filter(None, counts), default=0)
    if most > _MOST_GIVEN_MODES:
        raise ValueError(f"`modes` must be at most {_MOST_GIVEN_MODES}, but is {most}")
    return counts


def checked_levels(n_max: ModeCutoffs) -> Levels:
    """Return the levels that `n_max` asks for, rounded up to what whole qubits hold."""
    if n_max is None:
        return {}
    given = n_max if isinstance(n_max, Mapping) else {None: n_max}
    levels = {}
    for key, value in given.items():
        quanta = whole_number(value, "n_max", 1)
        if quanta >= MOST_LEVELS:
            raise ValueError(f"`n_max` must be below {MOST_LEVELS}, but is {quanta}")
        name = key if key is None or isinstance(key, str) else as_mode(key).name
        levels[name] = 2 ** quanta.bit_length()
    return levels


def warn_if_missed(model: PhysicalModel, *, is_count_free: bool, is_cutoff_free: bool) -> None:
    """Warn if `tol` is missed, or missed by far if the user has fixed what would meet it."""
    if not model.baths:
        return
    worst = max(model.baths, key=lambda bath: bath.error)
    if is_count_free and worst.fit.error > model.tol:
        cure = "more modes do not help"
    elif is_cutoff_free and worst.cutoff_error > max(model.tol, worst.fit.error):
        cure = f"a mode would need more than {MOST_LEVELS} levels"
    elif worst.error > max(_CRUDE, 2 * model.tol):
        cure = "raise `modes` and `n_max`, or leave them out"
    else:
        return
    warn(
        f"the pseudomodes have an expected error of {worst.error:.1g}, which misses "
        f"tol={model.tol:g}, and {cure} ({describe([worst])})"
    )
