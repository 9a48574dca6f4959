"""McLachlan's equation for the angles of a circuit, which grows as the state needs it.

The angles θ minimise ‖Σ θ̇ⱼ ∂ⱼ|ψ⟩ − (𝓛 − ⟨𝓛⟩)|ψ⟩‖ at each moment, with the phase of |ψ⟩ left free
(Yuan et al., arXiv:1812.08767). Rotations are added whenever that residual is too large (Yao et
al., arXiv:2011.00622).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dqme._support.memory import TooLargeError
from dqme._support.progress import check_deadline
from dqme.backends.circuits.propagators.exact import ExactEvolution, Vector
from dqme.backends.circuits.propagators.unitary.accuracy import Accuracy, velocity
from dqme.backends.circuits.propagators.unitary.least_squares import (
    LeastSquares,
    Pool,
    regularisation_for,
)
from dqme.backends.circuits.propagators.unitary.rotations import Real, Rotations
from dqme.backends.circuits.propagators.unitary.training import Solve

# The Runge-Kutta pair of Bogacki and Shampine, whose last slope is the first of the next step.
_WEIGHTS = np.array([2 / 9, 1 / 3, 4 / 9])
_ERROR_WEIGHTS = np.array([-5 / 72, 1 / 12, 1 / 9, -1 / 8])
SLOPES_PER_STEP = len(_WEIGHTS)

_INTEGRATION_ERROR = 0.2  # of the residual that is allowed
_RESIDUAL_GROWTH = 2  # within a step, before more rotations must be added
_SAFETY = 0.9
_STEP_FACTORS = (0.2, 2.0)  # the limits on the change from one step length to the next
_MOST_ROTATIONS = 2000  # each step then takes seconds


class Snapshot(NamedTuple):
    """The circuit at one of the times, and the time steps that led there from the time before."""

    rotations: Rotations
    angles: Real
    state: Vector
    solves: Sequence[Solve]


def runge_kutta_step(
    slope_at: Callable[[Real], Real], angles: Real, first_slope: Real, length: float
) -> tuple[Real, list[Real]]:
    """Return the angles after a step of third order, and the slopes on the way."""
    slopes = [first_slope]
    for fraction in (1 / 2, 3 / 4):
        slopes.append(slope_at(angles + fraction * length * slopes[-1]))
    return angles + length * (_WEIGHTS @ slopes), slopes


def follow(exact: ExactEvolution, times: Sequence[float], accuracy: Accuracy) -> Iterator[Snapshot]:
    """Yield the circuit at each of the increasing `times`."""
    pool = Pool(exact.terms, exact.encoded.num_qubits)
    regularisation = regularisation_for(accuracy.share)
    rotations = Rotations()

    def problem_at(angles: Real) -> LeastSquares:
        tangents = rotations.tangents(angles, exact.initial)
        return LeastSquares(tangents, velocity(exact, tangents.state), regularisation)

    def slope_at(angles: Real) -> Real:
        return problem_at(angles).solution

    angles = np.zeros(0)
    problem = problem_at(angles)
    now = 0.0
    proposed = accuracy.share / accuracy.speed
    for time in times:
        solves = []
        while now < time:
            check_deadline()
            words, problem = pool.grow(problem, accuracy.residual)
            if words:
                rotations = _extended(rotations, words, now)
                angles = np.append(angles, np.zeros(len(words)))
            steps_left = int(np.ceil((time - now) / proposed))
            length = (time - now) / steps_left
            stepped, slopes = runge_kutta_step(slope_at, angles, problem.solution, length)
            following = problem_at(stepped)
            excess = _excess(problem, following, slopes, accuracy)
            if excess <= 1:
                solves.append(Solve.of(problem, length))
                now = time if steps_left == 1 else now + length
                angles = stepped
                problem = following
            proposed = length * np.clip(_SAFETY / max(excess, np.finfo(float).eps), *_STEP_FACTORS)
        yield Snapshot(rotations, angles, problem.tangents.state, solves)


def _excess(
    before: LeastSquares, after: LeastSquares, slopes: list[Real], accuracy: Accuracy
) -> float:
    """Return how many times too long a step was: for its integration, or for its rotations."""
    slope_error = _ERROR_WEIGHTS @ [*slopes, after.solution]
    velocity_error = np.linalg.norm(after.tangents.matrix @ slope_error)  # of second order
    for_integration = np.sqrt(velocity_error / (_INTEGRATION_ERROR * accuracy.residual))
    for_rotations = after.residual / (_RESIDUAL_GROWTH * max(before.residual, accuracy.residual))
    return float(max(for_integration, for_rotations))


def _extended(rotations: Rotations, words: list[int], now: float) -> Rotations:
    if len(rotations) + len(words) > _MOST_ROTATIONS:
        raise TooLargeError(
            f"variational takes at most {_MOST_ROTATIONS:,} rotations, but needs more at "
            f"t = {now:.3g}; use a larger `tol`, a shorter time or a lower `n_max`"
        )
    return Rotations([*rotations.words, *words])
