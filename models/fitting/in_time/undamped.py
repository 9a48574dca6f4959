"""Undamped modes, whose correlation function never decays and so cannot be fitted like others."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.densities.given import GivenCorrelation
from dqme.models.fitting.in_time.guesses import esprit_factors, esprit_modes

_Function = Callable[[Reals], Complexes]
_SAMPLES = 400  # of an even grid, which can show a quarter as many exponentials
_FEWEST_ROWS = 9  # of a table, to show two
_EXACT = 1e-8  # of the peak: how well the exponentials must match
_RANK = 1e-11  # of the largest singular value: a smaller one is round-off
_ROUND_OFF = 1e-12  # of the peak, in an amplitude
_ALIVE = 1e-6  # of the peak: a C that is still larger at late times has not decayed
_ALL_SCALES = np.logspace(-30, 30, 241)  # of time, among which C changes first
_CHANGED = 10  # C has changed once it has by this many times less than its peak
_LATE = np.logspace(11, 12, 20)  # times that scale
_STEPS = (4, 1, 16, 1 / 8, 128)  # times that scale, which suit slow and fast modes in turn
_CHECKS = 100  # random times, up to four lengths of the grid


def undamped_exponents(given: GivenCorrelation) -> tuple[Complexes, Complexes] | None:
    """Return the rates and amplitudes if C(t) is exactly a few exponentials, one undamped."""
    C = given.unchecked
    knots = given.knots
    # If C is not a finite number where that matters, the general fit will name the fault.
    with np.errstate(all="ignore"), suppress(TypeError, np.linalg.LinAlgError):
        for grid, checks in _function_grids(C) if knots is None else _table_grids(C, knots):
            if found := _exact_sum(C, grid, checks, given.is_paired):
                return found
    return None


def _function_grids(C: _Function) -> Iterator[tuple[Reals, Reals]]:
    """Yield even grids, each with other times to check at, unless C decays."""
    initial = C(np.zeros(1))
    peak = abs(initial).max()
    changed = (t for t in _ALL_SCALES if abs(C(np.array([t])) - initial).max() > peak / _CHANGED)
    scale = next(changed, 1.0)
    if abs(C(scale * _LATE)).max() > _ALIVE * peak:
        # Off the grid, an aliased frequency shows.
        checks = _SAMPLES * np.random.default_rng(0).uniform(0, 4, _CHECKS)
        for step in scale * np.array(_STEPS):
            yield step * np.arange(_SAMPLES), step * checks


def _table_grids(C: _Function, times: Reals) -> Iterator[tuple[Reals, Reals]]:
    """Yield even grids among the `times`, each with all of them to check at, unless C decays."""
    if len(times) >= _FEWEST_ROWS and times[0] == 0 and np.ptp(np.diff(times)) < _EXACT * times[1]:
        sizes = abs(C(times))
        if sizes[-len(times) // 4 :].max() >= _ALIVE * sizes.max():
            yield times[:: max(len(times) // _SAMPLES, 1)], times
            yield times[:_SAMPLES], times


def _exact_sum(
    C: _Function, grid: Reals, checks: Reals, is_paired: bool
) -> tuple[Complexes, Complexes] | None:
    """Find the exponentials on an even `grid` by ESPRIT, and accept them if they meet `checks`."""
    values = C(grid)
    sizes, modes = esprit_modes(values, len(grid) // 2, is_paired)
    count = np.count_nonzero(sizes > _RANK * sizes[0])
    if not 0 < count <= len(grid) // 4:
        return None
    rates = -np.log(esprit_factors(modes[:, :count]) + 0j) / grid[1]
    is_undamped = abs(rates.real) * grid[-1] < _EXACT
    rates = np.where(is_undamped, 0, rates.real) + 1j * rates.imag
    if not is_undamped.any() or (rates.real < 0).any():
        return None
    amplitudes: Any = np.linalg.lstsq(np.exp(-np.outer(grid, rates)), values)[0]
    peak = abs(values).max()
    amplitudes[abs(amplitudes) < _ROUND_OFF * peak] = 0
    error = abs(np.exp(-np.outer(checks, rates)) @ amplitudes - C(checks)).max()
    used = amplitudes.any(axis=1)
    return (rates[used], amplitudes[used]) if error <= _EXACT * peak else None
