"""The steady state as an MPS, from sweeps that solve 𝓛ρ̃ = 0."""

from dataclasses import replace

import numpy as np

from dqme.backends.common.backend import NOT_UNIQUE, Backend, State, Stationary, SteadyProblem
from dqme.backends.common.inputs import dimension
from dqme.backends.common.stationary import long_run
from dqme.backends.mps.state import TrainState
from dqme.backends.mps.stationary.relaxation import USUAL_DAMPING, Relaxation, typical_rate
from dqme.backends.mps.tdvp.linear import LinearSystem

_FIRST_DAMPINGS = (1, USUAL_DAMPING, USUAL_DAMPING)  # while the bonds grow
# A slow mode hardly moves under a damping that is far above its rate. So these are tried in turn.
_DAMPINGS = USUAL_DAMPING * np.logspace(0, -9, 4)
_STILL_SWEEPS = 4  # whose values must agree
_FAINT = 0.01  # of its range: a smaller value is found to the accuracy of one of this size
_APART = 10  # times their errors: two states that differ by more are distinct
_MET = 0.01  # of their first distance: two states that have come closer are the same


def steady_mps(backend: Backend, problem: SteadyProblem) -> Stationary:
    """Return the solution of a `problem` without drives.

    Sweeps from two different states must meet. If they do not, something is conserved, which
    the sweeps do not respect. Then only a run in time can follow `problem.start`.
    """
    equation = problem.equation
    has_matrix = dimension(equation) <= backend.largest_matrix
    probes = [*problem.observables, *([] if has_matrix else long_run.single_mode_probes(equation))]
    matrices = [equation.resolve(1)] if has_matrix else []
    system = LinearSystem(typical_rate(equation), keeps_trace=True)

    def begun(start: State) -> Relaxation:
        assert isinstance(start, TrainState)
        run = Relaxation(equation, start, probes, matrices, system, problem.rtol)
        for damping in _FIRST_DAMPINGS:
            run.sweep(damping)
        return run

    run = begun(long_run.mixed_state(backend, problem))
    least_sizes = run.sensitivities.copy()
    least_sizes[: len(problem.observables)] *= _FAINT
    values, errors = run.settle(_STILL_SWEEPS, least_sizes)
    is_unique = problem.is_unique
    if not is_unique:
        witness = begun(long_run.generic_state(backend, problem))
        ranges = np.where(run.sensitivities > 0, run.sensitivities, 1)
        first_distance = (abs(witness.first_values - run.first_values) / ranges).max()
        for damping in _DAMPINGS:
            if damping < USUAL_DAMPING:
                values, errors = run.settle(_STILL_SWEEPS, least_sizes, damping)
            other = witness.settle(_STILL_SWEEPS, least_sizes, damping)
            distances = abs(other.values - values)
            distance = (distances / ranges).max()
            doubt = ((errors + other.errors) / ranges).max() + max(run.tail, witness.tail)
            have_met = distance <= _MET * first_distance
            if distance <= _APART * doubt:
                break
        if not have_met and problem.start is not None:
            return long_run.end_of_a_long_run(backend, problem)
        if not have_met and distance > _APART * doubt:
            raise ValueError(NOT_UNIQUE)
        errors = np.maximum(errors, distances)
        is_unique = have_met and damping == USUAL_DAMPING  # or a later solve needs a witness too

    count = len(problem.observables)
    elements = values[len(probes) :]
    return Stationary(
        state=replace(run.state(), time=None),
        values=values[:count],
        noise=errors[:count],
        round_off=0.0,
        repels=False,
        unknowns=run.unknowns,
        reduced=elements.reshape(dimension(equation), -1) if has_matrix else None,
        reduced_noise=float(errors[len(probes) :].max(initial=0)),
        is_complete=False,
        is_unique=bool(is_unique),
        warning=run.warning,
        reached=run.reached,
    )
