"""The compiled parts of the exponential Adams method."""

import numpy as np
from numba import uint64

from dqme._support.jit import Array, kernel, subroutine
from dqme.backends.sparse.operator.plan import Plan
from dqme.backends.sparse.operator.product import multiply_block
from dqme.backends.sparse.operator.team import await_phase, claim, finish


@subroutine
def _moments(z: float, moments: Array) -> None:
    """Set moments[p] = ∫₀¹ e^(−z(1 − s)) s^p ds, by the recurrence in its stable direction."""
    top = len(moments) - 1
    if z > 5:
        moments[0] = (1 - np.exp(-z)) / z
        for p in range(1, top + 1):
            moments[p] = (1 - p * moments[p - 1]) / z
        return
    total = term = 1 / (top + 1)
    n = top + 1
    while abs(term) > 1e-17 * total:
        n += 1
        term *= -z / n
        total += term
    moments[top] = total
    for p in range(top, 0, -1):
        moments[p - 1] = (1 - z * moments[p]) / p


@kernel
def integrate(nodes: Array, length: float, rates: Array, weights: Array) -> None:
    """Set weights[i, j] = ∫₀^length e^(−r_i(length − s)) ℓ_j(s) ds, and then e^(−r_i·length).

    The ℓ_j are the Lagrange polynomials of the `nodes`.
    """
    count = len(nodes)
    polynomials = np.empty((count + 1, count))
    for j in range(count):
        for p in range(count):
            polynomials[j, p] = 0.0 if p else length
        for m in range(count):
            if m != j:
                for p in range(count - 1, -1, -1):
                    shifted = length * polynomials[j, p - 1] if p else 0.0
                    shifted -= nodes[m] * polynomials[j, p]
                    polynomials[j, p] = shifted / (nodes[j] - nodes[m])
    moments = polynomials[count]
    for i in range(len(rates)):
        _moments(rates[i] * length, moments)
        for j in range(count):
            total = 0.0
            for p in range(count):
                total += polynomials[j, p] * moments[p]
            weights[i, j] = total
        weights[i, count] = np.exp(-rates[i] * length)


@kernel
def prepare(
    ages: Array, order: int, length: float, rates: Array, weights: Array, onward: Array
) -> None:
    """Fill in the zeroed tables of a step, from the times `ages` of the history.

    `onward` extrapolates the history at one order lower, this order and one higher. A row of
    `weights` predicts from the history, and ends with the weights of y and of the correction.
    """
    for column in range(3):
        count = min(order - 1 + column, len(ages))
        for j in range(count):
            onward[j, column] = 1.0
            for m in range(count):
                if m != j:
                    onward[j, column] *= (length - ages[m]) / (ages[j] - ages[m])
    nodes = np.empty(order + 1)
    for j in range(order + 1):
        nodes[j] = ages[j] if j < order else length
    integrate(nodes, length, rates, weights)
    for i in range(len(rates)):
        # The predictor is the corrector with the extrapolated value in place of the new one.
        correction, decay = weights[i, order], weights[i, order + 1]
        for j in range(order):
            weights[i, j] += correction * onward[j, 1]
        weights[i, order] = 0.0
        weights[i, -2], weights[i, -1] = decay, correction


@kernel
def step(
    board: Array,
    home: int,
    plan: Plan,
    amplitudes: Array,
    classes: Array,
    weights: Array,
    onward: Array,
    slots: Array,
    history: Array,
    work: Array,
    y: Array,
    trial: Array,
    squares: Array,
) -> bool:
    """Predict, evaluate, correct into `trial`, and evaluate into the last slot of the history.

    `squares` receives, by block, the squared correction at three orders and |trial|².
    """
    count, phase, known = len(plan.blocks) - 1, 0, uint64(len(onward))
    predicted, new, scratch = work[3], history[slots[-1]], np.empty(plan.scratch)
    while True:
        phase = await_phase(board, phase)
        if phase < 0 or phase > 2:
            return phase > 0
        for turn in range(count):
            block = (home + turn) % count
            if not claim(board, block, phase):
                continue
            start, end = uint64(plan.blocks[block, 0]), uint64(plan.blocks[block + 1, 0])
            if phase:
                x = predicted if phase == 1 else trial
                multiply_block(plan, amplitudes, block, x, new, scratch)
            if phase == 0:
                for i in range(start, end):
                    total = weights[classes[i], known] * y[i]
                    lower = same = higher = 0.0
                    for j in range(known):
                        value = history[uint64(slots[j]), i]
                        total += weights[classes[i], j] * value
                        lower += onward[j, 0] * value
                        same += onward[j, 1] * value
                        higher += onward[j, 2] * value
                    work[0, i], work[1, i], work[2, i], predicted[i] = lower, same, higher, total
            elif phase == 1:
                lower = same = higher = total = 0.0
                for i in range(start, end):
                    weight = weights[classes[i], -1]
                    correction = weight * (new[i] - work[1, i])
                    trial[i] = predicted[i] + correction
                    lower += (weight * (new[i] - work[0, i])) ** 2
                    same += correction**2
                    higher += (weight * (new[i] - work[2, i])) ** 2
                    total += trial[i] ** 2
                for j, square in enumerate((lower, same, higher, total)):
                    squares[j, block] = square
            finish(board)
        phase += 1
