"""The scales b → s·b of the dissipatons that make a dilated run most likely to succeed.

A run of length T leaves the factor exp(−μT) on the reduced state, whatever the scales do to the
rest of ρ̃. So they are chosen to minimise μ, the sum of the pieces' largest eigenvalues.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from dqme.algebra import Mode, Superoperator
from dqme.algebra.dissipatons import lowering
from dqme.algebra.expressions import Sandwich
from dqme.backends.circuits.methods.parts import grouped, split
from dqme.backends.circuits.methods.pieces import clusters, cut, sampler, system_mask
from dqme.backends.circuits.synthesis.ladders import Ladders
from dqme.compile import Encoded

# Scales are tried around the one that makes the raising and the lowering terms equally large.
# Eigenvalues are computed at the coarse logarithms, and interpolated to the fine ones.
_COARSE = np.linspace(-1.5, 1.5, 61)
_FINE = np.linspace(-1.5, 1.5, 1201)
# The maximum over sectors has kinks that stop a search along one scale at a time. It is smoothed
# over these fractions of a typical piece's eigenvalue, one sweep each.
_SMOOTHING = np.geomspace(0.3, 1e-3, 24)

_Real = NDArray[np.float64]
_Ceilings = dict[tuple[int, ...], _Real]
"""For each set of charges, summed largest eigenvalues by scale, time and value of the charges."""


def best_scales(encoded: Encoded, times: _Real) -> dict[Mode, float]:
    """Return the scales that make the mean of μ over `times` smallest.

    A dissipaton keeps its scale if its terms hold a free symbol or a second dissipaton, or if it
    is only raised or only lowered.
    """
    found = clusters(encoded)
    fixed = {mode for acted, terms in found if terms.free_symbols or acted[1:] for mode in acted}
    system = system_mask(encoded)
    variables: list[_Ceilings] = []
    balanced: dict[int, tuple[Mode, float]] = {}
    for acted, terms in found:
        mode = acted[0] if acted and acted[0] not in fixed else None
        if not (table := _tabulated(encoded, terms, mode, times)):
            continue
        if mode and (scale := _balancing_scale(table)):
            balanced[len(variables)] = mode, scale
            coarse = _ceilings(table, scale * np.exp(_COARSE), system)
            variables.append({key: CubicSpline(_COARSE, y)(_FINE) for key, y in coarse.items()})
        else:
            variables.append(_ceilings(table, np.ones(1), system))
    chosen = _descend(variables)
    # Rounded, so that a scale of 1 is exact and terms that cancel at it still do.
    return {
        mode: float(f"{scale * np.exp(_FINE[chosen[position]]):.6g}")
        for position, (mode, scale) in balanced.items()
    }


@dataclass(frozen=True)
class _ScaledTerms:
    """The coefficients of a cluster's D by power of the scale, time and word."""

    words: list[int]
    powers: NDArray[np.int_]
    values: _Real


def _power(mode: Mode | None, term: Sandwich) -> int:
    return 0 if mode is None else sum(lowering(term, mode))


def _tabulated(
    encoded: Encoded, terms: Superoperator, mode: Mode | None, times: _Real
) -> _ScaledTerms | None:
    groups = grouped(terms, partial(_power, mode))
    parts = [split(encoded, group)[1] for group in groups.values()]
    words = sorted(set().union(*parts))
    if not words:
        return None
    values = [sampler([part.get(word, 0) for word in words])(times) for part in parts]
    return _ScaledTerms(words, np.array(list(groups)), np.array(np.broadcast_arrays(*values)))


def _balancing_scale(table: _ScaledTerms) -> float | None:
    powers = table.powers
    norms = np.linalg.norm(table.values, axis=(1, 2))
    lowers = norms * (powers > 0)
    raises = norms * (powers < 0)
    if not (lowers.any() and raises.any()):
        return None
    gap = powers[lowers.argmax()] - powers[raises.argmax()]
    return float((raises.max() / lowers.max()) ** (1 / gap))


def _ceilings(table: _ScaledTerms, grid: _Real, system: int) -> _Ceilings:
    values = np.tensordot(grid[:, None] ** table.powers, table.values, axes=1)
    sizes = abs(values).mean(axis=(0, 1))
    columns = {word: column for column, word in enumerate(table.words)}
    sums: _Ceilings = {}
    for piece in cut(dict(zip(table.words, sizes, strict=True)), system, Ladders()):
        ceilings = piece.ceilings(values[..., [columns[word] for word in piece.words]])
        sums[piece.charges] = sums.get(piece.charges, 0) + ceilings
    return sums


def _descend(variables: list[_Ceilings]) -> list[int]:
    """The point of each grid that minimises the sum, over sets of charges, of the worst sector."""
    chosen = [len(next(iter(variable.values()))) // 2 for variable in variables]
    totals: _Ceilings = {}
    spreads: dict[tuple[int, ...], list[float]] = defaultdict(list)
    for variable, index in zip(variables, chosen, strict=True):
        for charges, table in variable.items():
            totals[charges] = totals.get(charges, 0) + table[index]
            spreads[charges].append(np.ptp(table, axis=-1).mean())
    widths = {charges: np.mean(values) for charges, values in spreads.items()}

    for fraction in _SMOOTHING:
        for position, variable in enumerate(variables):
            trials = {
                c: totals[c] + table - table[chosen[position]] for c, table in variable.items()
            }
            costs = sum(_smooth_maximum(trial, fraction * widths[c]) for c, trial in trials.items())
            chosen[position] = int(np.argmin(costs))
            totals |= {charges: trial[chosen[position]] for charges, trial in trials.items()}
    return chosen


def _smooth_maximum(table: _Real, width: float) -> _Real:
    """For each scale, the mean over time of the smoothed maximum over the charges' values."""
    if not width:
        return np.asarray(table.max(axis=-1).mean(axis=-1))
    maxima = width * np.logaddexp.reduce(table / width, axis=-1)
    return np.asarray(maxima.mean(axis=-1))
