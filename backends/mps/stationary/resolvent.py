"""Spectra of an MPS, from linear solves at some frequencies and a rational function between them.

Each solve gives the correction vector (𝓛 + s)⁻¹b. A resolvent is a rational function of s, so the
AAA algorithm (Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40, A1494) continues it from
few samples. A narrow line shows from afar in the dispersive part, which draws samples to it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import AAA

from dqme._support.jit import Array
from dqme._support.progress import progress
from dqme.backends.common.backend import (
    Backend,
    LaplaceTransform,
    ResolventProblem,
    SteadyProblem,
    gravest,
)
from dqme.backends.mps import arithmetic
from dqme.backends.mps.initial import moved
from dqme.backends.mps.readout import traced_sides
from dqme.backends.mps.state import TrainState
from dqme.backends.mps.stationary.relaxation import Relaxation, typical_rate
from dqme.backends.mps.stationary.steady import steady_mps
from dqme.backends.mps.tdvp.linear import LinearSweeper, LinearSystem

_STILL_SWEEPS = 2  # whose values must agree; a solve starts from that of the nearest frequency
_FIRST_SAMPLES = 7
_CONFIRMATIONS = 3  # samples in a row that the rational function must have foreseen
_FORESEEN = 3  # times the error of a sample
_TRACELESS = 1e-12  # of the norm: a smaller trace is round-off


def resolvent_mps(backend: Backend, problem: ResolventProblem) -> LaplaceTransform:
    """Return the solution of `problem`."""
    equation = problem.equation
    assert isinstance(problem.seed, TrainState)
    seed = moved(problem.seed, equation, is_stationary=True)
    if not arithmetic.norm(seed.cores):
        zeros = np.zeros(len(problem.shifts))
        return LaplaceTransform(zeros.astype(complex), zeros, 0.0, 0, False)
    source = _without_mean(backend, problem, seed) if problem.keeps_trace else seed.cores
    system = LinearSystem(typical_rate(equation), problem.keeps_trace, source)
    guess = replace(seed, cores=[seed.cores[0] / system.rate, *seed.cores[1:]])
    run = Relaxation(equation, guess, [problem.observable], [], system, problem.rtol)
    solved: dict[complex, LinearSweeper] = {}
    warnings = []

    def solve(shift: complex, peak: float) -> tuple[complex, float]:
        nearest = min(solved, key=lambda other: abs(other - shift), default=None)
        start = run.sweeper if nearest is None else solved[nearest]
        run.sweeper = start.solving(system._replace(shift=shift))
        values, errors = run.settle(_STILL_SWEEPS, peak)
        solved[shift] = run.sweeper
        warnings.append(run.warning)
        return values[0], errors[0]

    shifts, places = np.unique(problem.shifts, return_inverse=True)
    values, noise = interpolated(solve, shifts)
    return LaplaceTransform(
        values=values[places],
        residuals=np.zeros(len(places)),
        noise=noise,
        unknowns=run.unknowns,
        is_complete=False,
        warning=gravest(*warnings),
        reached=run.reached,
    )


def _without_mean(backend: Backend, problem: ResolventProblem, seed: TrainState) -> list[Array]:
    """Return `seed`, less its trace times the steady state that the origin leads to."""
    trace = traced_sides(seed)[0][-1].item()
    if abs(trace) <= _TRACELESS * arithmetic.norm(seed.cores):
        return list(seed.cores)
    observables = [problem.observable]
    job = SteadyProblem(
        problem.equation, seed.truncation, observables, problem.rtol, problem.origin
    )
    steady = steady_mps(backend, job).state
    assert isinstance(steady, TrainState)
    return arithmetic.rounded(arithmetic.added(seed.cores, steady.cores, -trace))


def interpolated(
    solve: Callable[[complex, float], tuple[complex, float]], points: Array
) -> tuple[Array, float]:
    """Return a rational function at distinct, sorted `points`, and the error of those values.

    Args:
        solve: Gives the function and its error at a point, when told its largest value so far.
        points: Where it is wanted.
    """
    values = np.zeros(len(points), dtype=complex)
    is_solved = np.zeros(len(points), dtype=bool)
    noise = 0.0
    with progress(len(points), "frequencies") as advance:

        def sample(index: int) -> complex:
            nonlocal noise
            values[index], error = solve(points[index], abs(values).max())
            noise = max(noise, float(error))
            is_solved[index] = True
            advance(1)
            return complex(values[index])

        first = np.unique(np.linspace(0, len(points) - 1, _FIRST_SAMPLES).round().astype(int))
        for index in first[np.argsort(-abs(points[first]))]:  # high frequencies converge fastest
            sample(index)
        previous = np.zeros(len(points), dtype=complex)
        misses: list[float] = []
        while not is_solved.all():
            rtol = noise / (abs(values).max() or 1)
            rational = AAA(points[is_solved], values[is_solved], rtol=rtol, clean_up=False)
            expected = np.where(is_solved, values, np.nan_to_num(rational(points)))
            changes = np.where(is_solved, 0, abs(expected - previous))
            doubt = max([changes.max(), *misses[-_CONFIRMATIONS:]])
            if len(misses) >= _CONFIRMATIONS and doubt <= _FORESEEN * noise:
                return expected, noise + doubt
            is_in_doubt = changes.max() > _FORESEEN * noise
            index = int(changes.argmax()) if is_in_doubt else _farthest(is_solved)
            misses.append(abs(sample(index) - expected[index]))
            previous = expected
    return values, noise


def _farthest(is_solved: Array) -> int:
    """Return the place in the middle of the longest stretch that has no sample."""
    places = np.flatnonzero(is_solved)
    longest = np.diff(places).argmax()
    return int(places[longest] + places[longest + 1]) // 2
