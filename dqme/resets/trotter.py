"""`reset_trotter`: pseudomodes for a time step of the user's own."""

import math
from typing import cast

import numpy as np

from dqme._support.checks import warn
from dqme.algebra import Equation, StateLike
from dqme.backends.circuits.program import checked_steps
from dqme.compile.local.states import state_factors
from dqme.models.pseudomodes.choice import (
    ModeCounts,
    ModeCutoffs,
    checked_counts,
    checked_levels,
    checked_tol,
    require_equation,
    warn_if_missed,
)
from dqme.models.pseudomodes.physical import described
from dqme.models.pseudomodes.selection import Selection
from dqme.resets.program import ResetProgram
from dqme.resets.search import TOO_FAR, Errors, for_given_step
from dqme.resets.trials import Trials

_LARGEST_TURN = 2.0  # radians in a step, beyond which a Bohr frequency is surely not resolved
_CRUDE = 0.1  # an error that is worth a warning even if the user has fixed the modes


def reset_trotter(
    equation: Equation,
    rho0: StateLike,
    *,
    dt: float,
    steps: int,
    tol: float = 1e-2,
    modes: ModeCounts = None,
    n_max: ModeCutoffs = None,
) -> ResetProgram:
    """Return a circuit without post-selection, in which each bath is a few pseudomodes.

    The modes are those of `physical_model`. A step is exp(𝓛_S δt/2) exp(−iH_SE δt) exp(𝓛_S δt/2),
    and between two couplings the modes go from a to Ka + Ve, where e is an ancilla that is then
    reset. K and V are fitted for the step itself, so that steps can be long.

    The circuit is checked against `solve`, on the whole system or on parts of a large one. That
    sets the cutoffs and gives `program.error`. `to_circuit` chooses the step in the same way.

    Args:
        equation: An equation from `embed`, or a typed one that is linear in its dissipatons. It
            may have Lindblad terms and drives.
        rho0: The system's initial state, pure or mixed: an operator, a list of operators that
            stands for their product, a ket or a density matrix.
        dt: The length δt of a step.
        steps: The number of steps.
        tol: The error that the modes and their cutoffs may make in the system's probabilities.
        modes: The number of modes for every bath, or a list with a number for each.
        n_max: The most quanta in every bosonic pseudomode, or a dict by mode or name. It is
            rounded up to what whole qubits hold: 1, 3, 7, and so on.

    Returns:
        The program. Its repr says what was chosen, and what error to expect.

    Raises:
        ValueError: If the equation has no physical form, or holds a symbol without a value.

    Warns:
        UserWarning: If the step or the modes make an error of more than twice `tol`.

    Examples:
        >>> import dqme
        >>> model = dqme.models.anderson()
        >>> program = dqme.reset_trotter(model.equation, model.rho0, dt=0.5, steps=20)
        >>> program.circuit.num_qubits, program.circuit.count_ops()["cx"] < 700
        (8, True)
        >>> dqme.simulate(program, observables=model.observables, times=[2]).expect["P0"].round(2)
        array([0.02])
    """
    dt, steps = checked_steps(dt, steps)
    require_equation(equation)
    start = state_factors(equation.outline, rho0)
    levels = checked_levels(n_max)
    selection = Selection(equation, dt * steps, checked_tol(tol))
    counts = checked_counts(modes, len(selection.system.baths))
    trials = Trials(selection, start, np.unique([dt, dt * steps]), [steps], counts, levels)
    setting, errors = for_given_step(trials, steps)
    program = trials.program(setting, "reset_trotter", errors.total if errors else None, dt=dt)
    program = cast(ResetProgram, program)
    if errors:
        _warn_of_errors(program, errors, is_free=modes is None and n_max is None)
    else:
        warn_if_missed(program.physical, is_count_free=None in counts, is_cutoff_free=n_max is None)
    if not errors and dt * program.physical.frequency > _LARGEST_TURN:
        warn(_too_long(program, 1 / program.physical.frequency))
    return program


def _warn_of_errors(program: ResetProgram, errors: Errors, *, is_free: bool) -> None:
    tol = program.physical.tol
    if errors.total <= TOO_FAR * tol:
        return
    missed = f"the circuit has an expected error of {errors.total:.1g}, which misses tol={tol:g}"
    if errors.step >= errors.modes:
        shorter = program.dt * math.pow(tol / errors.total, 1 / program.time_step.order)
        warn(f"{missed}: {_too_long(program, shorter)}")
    elif is_free or errors.total > _CRUDE:
        cure = (
            "more modes do not help" if is_free else "raise `modes` and `n_max`, or leave them out"
        )
        warn(f"{missed}, and {cure} ({'; '.join(described(program.physical.baths))})")


def _too_long(program: ResetProgram, shorter: float) -> str:
    frequency = program.physical.frequency
    is_unresolved = frequency * program.dt > 1
    system = f"a system with the frequency {frequency:.3g}" if is_unresolved else "this system"
    return (
        f"a step of dt = {program.dt:g} is too long for {system}; "
        f"use a `dt` below {shorter:.2g}, or let `to_circuit` choose it"
    )
