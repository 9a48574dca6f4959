"""The resolvent as the Fourier transform of a run, which needs only a backend's evolution.

On each panel of time the signal is expanded in Legendre polynomials, whose transforms are known:
∫₋₁¹ e^(zx) Pₙ(x) dx = 2 iⁿ jₙ(−iz), with the spherical Bessel function jₙ. So the samples need
only follow the signal, however high the frequencies that are asked for (Filon's method).
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from dqme._support.jit import Array
from dqme.backends.common.backend import (
    Backend,
    Evolution,
    LaplaceTransform,
    ResolventProblem,
    SteadyProblem,
)
from dqme.backends.common.running import follow
from dqme.backends.common.stationary.long_run import DRIFT, coefficient_range, end_of_a_long_run

_POINTS = 12  # in a panel, which then follows about one oscillation to eight digits
_MOST_PANELS = 20_000
_MOST_DAMPING = 20.0  # of e^(st) over a panel, as an exponent, so that jₙ cannot overflow


def transform_of_a_run(backend: Backend, problem: ResolventProblem) -> LaplaceTransform:
    """Return the transform of a run from `problem.seed`, which is followed until it has decayed."""
    equation = problem.equation
    probes = [problem.observable, equation.resolve(1)]
    evolution = backend.evolution(equation, problem.seed, probes, [])
    first, trace = follow(evolution, 0.0, np.zeros(1), problem.rtol)[0]
    mean = 0.0
    if problem.keeps_trace and abs(trace):
        origin = problem.origin
        steady = SteadyProblem(
            equation, origin.truncation, [problem.observable], problem.rtol, origin, is_unique=True
        )
        mean = trace * end_of_a_long_run(backend, steady).values[0]
    values, noise = _integral(evolution, problem, mean, max(abs(first), abs(mean)))
    return LaplaceTransform(
        values=values,
        residuals=np.zeros(len(values)),
        noise=noise,
        unknowns=evolution.unknowns,
        is_complete=evolution.is_complete,
        warning=evolution.warning,
        reached=evolution.reached,
    )


def _integral(
    evolution: Evolution, problem: ResolventProblem, mean: complex, size: float
) -> tuple[Array, float]:
    """Return ∫₀^∞ e^(st) (signal − `mean`) dt and its error. The signal reaches at least `size`."""
    shifts = problem.shifts
    points = legendre.leggauss(_POINTS)[0]
    to_coefficients = np.linalg.inv(legendre.legvander(points, _POINTS - 1))
    least_damping = -shifts.real.max()
    longest = _MOST_DAMPING / -shifts.real.min() if shifts.real.any() else np.inf
    length = min(1 / coefficient_range(problem.equation)[1], longest)
    values = np.zeros(len(shifts), dtype=complex)
    noise = 0.0
    now = 0.0
    last_seen = length  # when the signal was last above the tolerance
    for _ in range(_MOST_PANELS):
        times = now + length * np.append((points + 1) / 2, 1)
        samples = follow(evolution, now, times, problem.rtol)[:-1, 0] - mean
        if not np.isfinite(samples).all():
            raise RuntimeError("the run for the spectrum diverges: raise the truncation")
        coefficients = to_coefficients @ samples
        values += np.exp(shifts * now) * _panel_transform(coefficients, shifts, length)
        size = max(size, abs(samples).max())
        envelope = np.exp(-least_damping * now)
        unresolved = abs(coefficients[-2:]).max()
        tolerance = problem.rtol * size
        noise += envelope * length * (unresolved + tolerance)
        now = float(times[-1])
        if envelope * abs(samples).max() > DRIFT * tolerance:
            last_seen = now
        elif now >= 2 * last_seen:
            return values, float(noise)
        length = min(length * _growth(envelope * unresolved, tolerance), longest)
    raise RuntimeError(
        f"the signal has not decayed by t = {now:.3g}. If a line has no width, give a `broadening`"
    )


def _panel_transform(coefficients: Array, shifts: Array, length: float) -> Array:
    """Return ∫ e^(st) p(t) dt from 0 to `length`, for the p with these Legendre `coefficients`."""
    orders = np.arange(len(coefficients))
    exponents = shifts * length / 2
    moments = 1j**orders * spherical_jn(orders, -1j * exponents[:, None])
    return np.asarray(length * np.exp(exponents) * (moments @ coefficients))


def _growth(unresolved: float, tolerance: float) -> float:
    """Return the factor on a panel's length that brings what it leaves out to the `tolerance`."""
    if not unresolved:
        return 2.0
    return float(np.clip((tolerance / unresolved) ** (1 / _POINTS), 0.5, 2))
