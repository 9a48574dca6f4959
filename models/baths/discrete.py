"""Undamped modes, whose correlation function never decays and so cannot be fitted like others."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals, evaluate

_SAMPLES = 400
_EXACT = 1e-8  # of the peak: how well the exponentials must match


def undamped_exponents(C: Any, bosonic: bool) -> tuple[Complexes, Complexes] | None:
    """Return the rates and amplitudes of a C(t) that is exactly a few exponentials, one undamped.

    `C` is as for `from_correlation_function`, and the amplitudes have the columns of a fit.
    """
    parts, count = list(C) if isinstance(C, tuple | list) else [C], 1 if bosonic else 2
    with np.errstate(all="ignore"):
        try:
            if len(parts) == count and all(map(callable, parts)):
                return _of_functions(parts[::-1], bosonic)
            if len(parts) == count + 1:
                return _of_table(np.asarray(parts[0], dtype=float), _columns(parts[:0:-1]), bosonic)
        except (ArithmeticError, TypeError, ValueError):  # the general fit will name the fault
            pass
    return None


def _columns(values: Sequence[Any]) -> Complexes:
    columns = np.column_stack(values).astype(complex)
    columns[:, 1:] = columns[:, 1:].conj()
    return columns


def _of_functions(
    functions: Sequence[Callable[[Any], Any]], bosonic: bool
) -> tuple[Complexes, Complexes] | None:
    def sampled(times: Reals) -> Complexes:
        return _columns([evaluate(function, times) for function in functions])

    initial = sampled(np.zeros(1))
    peak, trials = abs(initial).max(), np.logspace(-30, 30, 241)
    changed = (
        time for time in trials if abs(sampled(np.array([time])) - initial).max() > peak / 10
    )
    scale = next(changed, 1.0)
    if not abs(sampled(scale * np.logspace(11, 12, 20))).max() > 1e-6 * peak:
        return None
    for step in scale * np.array([4, 1, 16, 1 / 8, 128]):
        # Off the grid, an aliased frequency shows.
        checks = step * _SAMPLES * np.random.default_rng(0).uniform(0, 4, 100)
        grid = step * np.arange(_SAMPLES)
        if found := _exact_sum(grid, sampled(grid), checks, sampled(checks), bosonic):
            return found
    return None


def _of_table(times: Reals, values: Complexes, bosonic: bool) -> tuple[Complexes, Complexes] | None:
    is_even = len(times) > 8 and np.ptp(np.diff(times)) < _EXACT * abs(times[1] - times[0])
    if (
        not is_even
        or times[0] != 0
        or abs(values[-len(times) // 4 :]).max() < 1e-6 * abs(values).max()
    ):
        return None
    stride = max(len(times) // _SAMPLES, 1)
    for rows in (slice(None, None, stride), slice(_SAMPLES)):
        if found := _exact_sum(times[rows], values[rows], times, values, bosonic):
            return found
    return None


def _exact_sum(
    grid: Reals, values: Complexes, checks: Reals, expected: Complexes, bosonic: bool
) -> tuple[Complexes, Complexes] | None:
    """Find the exponentials on an even `grid` by ESPRIT, and accept them if they meet `checks`."""
    # Real series give rates in exact conjugate pairs, which share their two dissipatons.
    series = np.vstack([values.real.T, values.imag.T]) if bosonic else values.T
    windows = np.lib.stride_tricks.sliding_window_view(series, len(grid) // 2, axis=1)
    _, sizes, modes = np.linalg.svd(windows.reshape(-1, len(grid) // 2), full_matrices=False)
    modes = modes[sizes > 1e-11 * sizes[0]].T
    if not 0 < modes.shape[1] <= len(grid) // 4:
        return None
    shift = np.linalg.lstsq(modes[:-1], modes[1:])[0]
    rates = -np.log(np.linalg.eigvals(shift) + 0j) / grid[1]
    is_undamped = abs(rates.real) * grid[-1] < _EXACT
    rates = np.where(is_undamped, 0, rates.real) + 1j * rates.imag
    if not is_undamped.any() or (rates.real < 0).any():
        return None
    amplitudes: Any = np.linalg.lstsq(np.exp(-np.outer(grid, rates)), values)[0]
    peak = abs(values).max()
    amplitudes[abs(amplitudes) < 1e-12 * peak] = 0
    error = abs(np.exp(-np.outer(checks, rates)) @ amplitudes - expected).max()
    used = amplitudes.any(axis=1)
    return (rates[used], amplitudes[used]) if error <= _EXACT * peak else None
