"""`to_circuit`: the cheapest circuit without post-selection that meets a tolerance."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import time_grid, warn
from dqme.algebra import Equation, Kind, Mode, StateLike
from dqme.compile.local.space import SystemSpace
from dqme.compile.local.states import StateFactor, state_factors
from dqme.models.densities.arrays import Reals
from dqme.models.pseudomodes.choice import checked_tol, require_equation
from dqme.models.pseudomodes.selection import Selection
from dqme.resets.plan import Plan
from dqme.resets.program import SystemProgram, finished_program
from dqme.resets.search import cheapest, first_steps, step_ladder
from dqme.resets.settling import settling_time
from dqme.resets.trials import Setting, Trials

_UNCHECKED_TURN = 2.0  # times √tol: the radians in a step whose error of second order is about tol


def to_circuit(
    equation: Equation, rho0: StateLike | None, times: ArrayLike, *, tol: float = 1e-2
) -> SystemProgram:
    """Return a circuit without post-selection that keeps probabilities within `tol` at `times`.

    Each bath becomes a few pseudomodes, as in `reset_trotter`, or a small circuit that is fitted to
    it on single spins. Candidates are run beside `solve`, on the whole system if it is small and
    else on a few modes around its baths. Of those that pass, the one with the fewest two-qubit
    gates is returned.

    Args:
        equation: An equation from `embed`, or a typed one that is linear in its dissipatons. It
            may have Lindblad terms and drives.
        rho0: The system's initial state, as for `reset_trotter`. With None the circuit first lets
            the system and its baths reach their steady state.
        times: The times at which the state is wanted. They need not be evenly spaced.
        tol: The error allowed in the probability of a basis state or of any state of one mode,
            from the baths and the time step together.

    Returns:
        The program. Its `circuit` runs to the last time, and it can be read out at all `times`.
        Its repr says what was chosen, and `program.error` is the error that was measured.

    Raises:
        ValueError: If some terms belong neither to a Hamiltonian, nor to a jump, nor to a bath, or
            a symbol has no value.

    Warns:
        UserWarning: If `tol` is missed, or the error could not be measured.

    Examples:
        >>> import dqme
        >>> model = dqme.models.anderson()
        >>> program = dqme.to_circuit(model.equation, model.rho0, [1, 2, 5, 10])
        >>> program.error < 0.01, program.resources().cx < 1000
        (True, True)
        >>> dqme.simulate(program, observables=model.observables, times=[10]).expect["P0"].round(2)
        array([0.07])
    """
    require_equation(equation)
    outputs = checked_times(times)
    tol = checked_tol(tol)
    if rho0 is None:
        start = unpolarised(equation.system_modes)
        wait = settling_time(equation, start, outputs[-1], tol)
    else:
        start = state_factors(equation.outline, rho0)
        wait = 0.0
    return design(equation, start, outputs, tol, wait).program()


class Design(NamedTuple):
    """The `plan` that was chosen for a `selection`, and its `error` if that was measured."""

    selection: Selection
    plan: Plan
    error: float | None

    def program(self) -> SystemProgram:
        """Return the program."""
        model = self.selection.model(self.plan.pseudomode_baths)
        return finished_program(self.plan, model, "to_circuit", self.error)


def design(
    equation: Equation, start: Sequence[StateFactor], outputs: Reals, tol: float, wait: float
) -> Design:
    """Return the cheapest plan that meets `tol` at `outputs`, after at least that `wait`."""
    # The steps must divide the time that follows the wait, so that takes a whole number of them.
    periods = math.ceil(wait / outputs[-1])
    if periods:
        later = periods * outputs[-1] + outputs
        checked = np.union1d(outputs, later)
    else:
        checked = outputs
    selection = Selection(equation, checked[-1], tol)
    ladder = [(1 + periods) * steps for steps in step_ladder(outputs)]
    counts = [None] * len(selection.system.baths)
    trials = Trials(selection, start, checked, ladder, counts, {})

    if trial := cheapest(trials):
        setting = trial.setting
        error = trial.error + trials.reference_error
    else:
        needed = first_steps(trials) / (_UNCHECKED_TURN * math.sqrt(tol))
        setting = Setting((1 + periods) * math.ceil(needed / (1 + periods)))
        error = None
    _warn_if_missed(error, tol)
    steps = setting.steps // (1 + periods)
    plan = replace(
        trials.plan(setting), steps=steps, wait=periods * steps, outputs=outputs.tolist()
    )
    return Design(selection, plan, error)


def checked_times(times: ArrayLike) -> Reals:
    """Return the times of a circuit, or refuse them."""
    outputs = time_grid(times)
    if outputs[0] < 0 or outputs[-1] == 0:
        raise ValueError(f"`times` must start from 0 or later, and end after 0, but are {outputs}")
    return np.asarray(outputs)


def unpolarised(modes: Sequence[Mode]) -> list[StateFactor]:
    """Return the state that favours no level of a spin or an orbital. An oscillator is empty."""
    factors = []
    for mode in modes:
        populations = np.eye(mode.size)[0] if mode.kind is Kind.BOSON else np.ones(mode.size)
        matrix = np.diag(populations / populations.sum()).astype(complex)
        factors.append(StateFactor(SystemSpace([mode]), matrix))
    return factors


def _warn_if_missed(error: float | None, tol: float) -> None:
    if error is None:
        warn(
            "the error of the circuit is unknown, since no part of it with a bath is small and "
            "short enough to simulate; its modes and step come from estimates alone"
        )
    elif not error <= tol:
        warn(
            f"the best circuit that could be checked has an expected error of {error:.2g}, which "
            f"misses tol={tol:g}; `reset_trotter` builds larger ones without that check"
        )
