"""Steady states and resolvents on any backend: by its own solvers, or else from a long run."""

from dqme.backends.common.backend import (
    Backend,
    LaplaceTransform,
    ResolventProblem,
    ResolventSolver,
    Stationary,
    SteadyProblem,
    SteadySolver,
)
from dqme.backends.common.stationary.fourier import transform_of_a_run
from dqme.backends.common.stationary.long_run import end_of_a_long_run

__all__ = ["solve_resolvent", "solve_steady"]


def solve_steady(backend: Backend, problem: SteadyProblem) -> Stationary:
    """Return the steady state, or with a period the periodic state at t = 0.

    Raises:
        ValueError: If there are several, and the problem has no `start` to choose one.
        RuntimeError: If none is found.
    """
    if isinstance(backend, SteadySolver):
        return backend.steady_state(problem)
    return end_of_a_long_run(backend, problem)


def solve_resolvent(backend: Backend, problem: ResolventProblem) -> LaplaceTransform:
    """Return the Laplace transform that `problem` describes.

    Raises:
        RuntimeError: If it is not found, as on a line without width.
    """
    if isinstance(backend, ResolventSolver):
        return backend.resolvent(problem)
    return transform_of_a_run(backend, problem)
