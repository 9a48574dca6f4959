"""An exponential Adams method of variable step and order, for drives and for fast decay.

With L(t) = −r + N(t) and r the diagonal of decay rates,
y(t + h) = e^(−rh) y(t) + ∫₀ʰ e^(−r(h − s)) (Ny)(t + s) ds. A step replaces Ny by the polynomial
through its last values, predicts y, and corrects it with the new value of Ny. The decay is exact,
so no rate limits the step.
"""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from dqme._support.jit import Array, lean_kernel, subroutine
from dqme.backends.sparse.integrators.adams_tasks import (
    DECAY,
    DIFFERENCES,
    EXTRAPOLATED,
    QUADRATURE,
    RATE,
    SLOPE,
    STATE,
    TRIAL,
    correct,
    predict,
)
from dqme.backends.sparse.integrators.quadrature import integrate, set_moments, set_ratios
from dqme.backends.sparse.integrators.stretch import Outcome, Stretch, locate, set_amplitudes
from dqme.backends.sparse.operator.intrinsics import LANES, aligned_zeros
from dqme.backends.sparse.operator.space import VectorSpace, perform
from dqme.backends.sparse.operator.vectors import COMBINE, CORRECT, MULTIPLY, PREDICT, Workspace

_HIGHEST_ORDER = 10
ROWS = DIFFERENCES + _HIGHEST_ORDER + 1
"""How many vectors the method needs."""

_RATES_PER_E_FOLD = 32
_FIRST_STEP = 1e-4  # of a panel; shorter steps may err as much as this one
# The same for the first steps on a panel, which may follow a kink.
_GRACE = 0.01
_GRACE_STEPS = 12
_ROUND_OFF = 1e-15
_TIME_RESOLUTION = 5e-16  # of the time: a few of its last bits
_TINY = 1e-100  # stands for zero in a logarithm or a divisor

# The control of the step:
_LEAST_ERROR_SHARE = 0.03  # of a correction, that is left as error at the highest orders
_CAUTION = 3  # a step aims at an error this far below what is allowed
_KINK_FAILURES = 3  # in a row, after which the history is dropped
_AFTER_FAILURE = (0.1, 0.7)  # the least and the most that is left of a step that has failed
_KEPT_STEP = (0.92, 1.2)  # within these factors a step stays, and needs no new weights
_MOST_SHRINKING = 0.5
_MOST_GROWTH = (4.0, 4.0, 4.0, 2.0, 2.0, 1.3)  # by order, since high orders want even steps

# What lasts from one step to the next: the proposed length and order, the number of differences,
# the steps taken on this panel, and the length and the highest order that the weights are for,
# with how often that length was repeated.
_CONTROL = np.dtype(
    (
        np.record,
        [(name, float) for name in ("length", "weighed_length")]
        + [(name, np.int64) for name in ("order", "known", "taken", "weighed_order", "repeats")],
    )
)


class _Quadrature(NamedTuple):
    """Decay `rates`, the `classes` that say which of them each unknown has, and their tables."""

    rates: Array
    classes: Array
    moments: Array
    integrals: Array


class _AdamsTables(NamedTuple):
    control: Array
    ages: Array
    polynomial: Array
    steps: _Quadrature  # with a class for each lane of each pattern
    outputs: _Quadrature  # with a class for each column


def _quadrature(rates: Array) -> _Quadrature:
    distinct, classes = np.unique(rates, return_inverse=True)
    moments = np.zeros((_HIGHEST_ORDER + 2, len(distinct) + -len(distinct) % LANES))
    return _Quadrature(distinct, classes.ravel().astype(np.uint32), moments, np.zeros_like(moments))


class Adams:
    """Steps across panels on which the drives are smooth.

    Args:
        space: The operator and its vectors.
        columns: The positions whose values are wanted at the output times.
    """

    def __init__(self, space: VectorSpace, columns: Array) -> None:
        self._space = space
        padded = np.zeros(space.workspace.vectors.shape[1])
        padded[: space.operator.size] = -space.operator.plan.diagonal
        rates = padded.reshape(-1, LANES)
        is_new = np.append(True, (rates[1:] != rates[:-1]).any(axis=1))
        patterns = np.cumsum(is_new) - 1
        # Rounded rates share their weights, and N takes the small remainder.
        grades = np.round(np.log(np.maximum(rates[is_new], _TINY)) * _RATES_PER_E_FOLD)
        rates = np.exp(grades / _RATES_PER_E_FOLD)
        weights = aligned_zeros(len(rates), QUADRATURE + _HIGHEST_ORDER + 1, LANES)
        weights[:, RATE] = rates
        space.workspace = space.workspace._replace(weights=weights, patterns=patterns)
        space.provide({PREDICT: predict, CORRECT: correct})
        wanted = rates[patterns[columns // LANES], columns % LANES]
        ages, polynomial = np.zeros((2, _HIGHEST_ORDER + 1))
        quadratures = _quadrature(rates), _quadrature(wanted)
        self._tables = _AdamsTables(np.zeros(1, _CONTROL), ages, polynomial, *quadratures)

    def forget(self) -> None:
        """Drop the history, because something else has changed the vectors."""
        self._tables.control["known"] = 0

    def advance(self, stretch: Stretch) -> Outcome:
        """Follow `stretch`."""
        return self._space.run(_advance, stretch, self._tables, matvecs=stretch.matvecs)


@lean_kernel
def _advance(space: Workspace, stretch: Stretch, tables: _AdamsTables) -> Outcome:
    panels = stretch.panels
    control = tables.control[0]
    ages = tables.ages
    sums = space.sums[-1]
    time = stretch.start
    done = 0
    matvecs = 0
    square = 0.0
    panel = locate(panels.edges, time)
    failures = 0
    renewed = 0
    is_jump = control.known == 0 or (panels.jumps[panel] and time == panels.edges[panel])
    if not is_jump:
        renewed = control.known  # a call ends with an accepted step, which is not yet entered
    while True:
        low = panels.edges[panel]
        high = panels.edges[panel + 1]
        if is_jump:
            if matvecs == 0:
                _copy(space, STATE, TRIAL)
            set_amplitudes(panels, panel, time, space.amplitudes)
            perform(space, MULTIPLY, TRIAL, SLOPE, 0)
            control.order = 1
            control.known = 1
            renewed = 1
            control.length = (high - low) * _FIRST_STEP
            control.weighed_length = 0.0
            control.taken = 0
        end = min(high, stretch.end)
        shortest = _TIME_RESOLUTION * max(abs(low), abs(high))
        # The steps on a panel must be enough to reveal its polynomials.
        longest = (high - low) / max(panels.degrees[panel] / 2, 1.0)
        length = max(min(control.length, longest), shortest)
        reached = end if length >= end - time - shortest else time + min(length, (end - time) / 2)
        is_shortest = control.length <= shortest
        length = reached - time

        _set_weights(space, tables, length)
        set_amplitudes(panels, panel, reached, space.amplitudes)
        perform(space, PREDICT, control.order, renewed, 0)
        perform(space, MULTIPLY, TRIAL, SLOPE, 0)
        perform(space, CORRECT, control.order, 0, 0)
        square = sums[3]
        matvecs += 2
        renewed = 0
        is_jump = False
        least = _GRACE if control.taken < _GRACE_STEPS else _FIRST_STEP
        allowed = stretch.error_rates[panel] * max(length, (high - low) * least)
        allowed = max(allowed, _ROUND_OFF * sqrt(square), _TINY**3)
        if not _error(sums[1], control.order) <= allowed and not is_shortest:
            failures += 1
            _adapt(control, min(length, control.length), sums, allowed, failures)
            continue

        while done < len(stretch.times) and stretch.times[done] <= reached:
            part = stretch.times[done] - time
            _interpolate(space, tables, length, part, stretch.columns, stretch.samples[done])
            done += 1
        control.known = min(control.known, control.order + 1, _HIGHEST_ORDER) + 1
        renewed = control.known
        for j in range(renewed - 1, 0, -1):
            ages[j] = ages[j - 1] + length
            space.factors[1, j - 1] = space.factors[0, j - 1]
        control.repeats += 1
        control.taken = 0 if reached == high else control.taken + 1
        time = reached
        failures = 0
        _adapt(control, length, sums, allowed, failures)
        perform(space, MULTIPLY, TRIAL, SLOPE, 0)
        if time == stretch.end or matvecs >= stretch.matvecs or not square < stretch.ceiling:
            _copy(space, TRIAL, STATE)
            return time, done, matvecs, square
        if time == high:
            panel += 1
            is_jump = panels.jumps[panel]


@subroutine
def _copy(space: Workspace, source: int, target: int) -> None:
    space.factors[0, source] = 1.0
    space.factors[0, target] = 0.0
    perform(space, COMBINE, target, source, source + 1)


@subroutine
def _set_weights(space: Workspace, tables: _AdamsTables, length: float) -> None:
    """Make the weights of a step, unless a run of equal steps has left them as they are."""
    control = tables.control[0]
    rates, classes, moments, integrals = tables.steps
    set_ratios(tables.ages, control.known, length, space.factors[0])
    if length != control.weighed_length:
        control.weighed_length = length
        control.repeats = 0
        set_moments(rates, length, moments)
    elif control.repeats > control.order + 1 and control.order <= control.weighed_order:
        return
    control.weighed_order = control.order
    count = control.order + 1
    integrate(tables.ages, length, length, moments, tables.polynomial, integrals[:count])
    for pattern in range(len(space.weights)):
        own = classes[pattern * LANES :]
        for j in range(count + 1):
            values = integrals[j - 1] if j else moments[-1]
            weights = space.weights[pattern, DECAY + j]
            for lane in range(LANES):
                weights[lane] = values[own[lane]]


@subroutine
def _interpolate(
    space: Workspace, tables: _AdamsTables, length: float, part: float, columns: Array, row: Array
) -> None:
    """Fill `row` with the `columns` after the first `part` of the step that was just tried."""
    rates, classes, moments, integrals = tables.outputs
    order = tables.control[0].order
    set_moments(rates, part, moments)
    integrate(tables.ages, length, part, moments, tables.polynomial, integrals[: order + 1])
    for i in range(len(columns)):
        column = columns[i]
        own = classes[i]
        total = moments[-1, own] * space.vectors[STATE, column]
        for j in range(order):
            difference = space.factors[0, j] * space.vectors[DIFFERENCES + j, column]
            total += integrals[j, own] * difference
        row[i] = total + integrals[order, own] * space.vectors[EXTRAPOLATED, column]


@subroutine
def _error(square: float, order: int) -> float:
    """Return the error that a correction of this `square` leaves. Low orders leave more."""
    return sqrt(square) * max(_LEAST_ERROR_SHARE, 1 / order**2)


@subroutine
def _adapt(control: Any, length: float, squares: Array, allowed: float, failures: int) -> None:
    """Choose the order that allows the longest step, and that step."""
    order = control.order
    known = control.known - (failures == 0)
    best = order
    gain = 0.0
    highest = min(order + 1, known, _HIGHEST_ORDER)
    for k in range(max(order - 1, 1), highest + 1):
        error = max(_error(squares[k - order + 1], k) / allowed, _TINY)
        own = (_CAUTION * error) ** (-1 / k)
        if own > gain:
            best = k
            gain = own
    if failures:
        # Repeated failures mean a kink, which a long history only smears.
        control.order = min(best, order) if failures < _KINK_FAILURES else 1
        control.length = length * min(max(gain, _AFTER_FAILURE[0]), _AFTER_FAILURE[1])
        return
    # While the history is too short to try a higher order, that order is taken on trust.
    control.order = best + (best == order == highest < _HIGHEST_ORDER)
    if _KEPT_STEP[0] < gain < _KEPT_STEP[1]:
        gain = 1.0
    most = _MOST_GROWTH[min(best, len(_MOST_GROWTH) - 1)]
    control.length = length * min(max(gain, _MOST_SHRINKING), most)
