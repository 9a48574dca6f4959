"""The weights of the exponential Adams method, in Newton's form.

A step of length h from the times t₀ > t₁ > … uses the polynomials
c_j(t) = Π_{i<j} (t − t_i)/(t₀ + h − t_i). The `ages` are the t₀ − t_i.
"""

from math import exp

from dqme._support.jit import Array, subroutine
from dqme.backends.sparse.operator.intrinsics import LANES, load, multiply_add, store, zero

_UPWARD = 5  # the z from which the recurrence towards higher powers loses few digits
_NEGLIGIBLE = 1e-17


@subroutine
def set_moments(rates: Array, length: float, moments: Array) -> None:
    """Set moments[p, i] = ∫₀¹ e^(−z(1 − s)) s^p ds for z = rates[i]·length, and last e^(−z).

    Each recurrence runs in its stable direction.
    """
    top = len(moments) - 2
    for i in range(len(rates)):
        z = rates[i] * length
        moments[top + 1, i] = exp(-z)
        if z > _UPWARD:
            moments[0, i] = (1 - moments[top + 1, i]) / z
            for p in range(1, top + 1):
                moments[p, i] = (1 - p * moments[p - 1, i]) / z
            continue
        total = term = 1 / (top + 1)
        n = top + 1
        while abs(term) > _NEGLIGIBLE * total:
            n += 1
            term *= -z / n
            total += term
        moments[top, i] = total
        for p in range(top, 0, -1):
            total = (1 - z * total) * (1 / p)
            moments[p - 1, i] = total


@subroutine
def integrate(
    ages: Array, length: float, part: float, moments: Array, polynomial: Array, integrals: Array
) -> None:
    """Set integrals[j, i] = ∫ e^(−r_i(t₀ + part − t)) c_j(t) dt over the first `part` of a step.

    `moments` must be those for the length `part`, and `polynomial` is room to work in.
    """
    polynomial[0] = part
    width = moments.shape[1]
    for j in range(len(integrals)):
        if j:
            scale = 1 / (length + ages[j - 1])
            polynomial[j] = 0.0
            for p in range(j, -1, -1):
                lower = part * polynomial[p - 1] if p else 0.0
                polynomial[p] = (lower + ages[j - 1] * polynomial[p]) * scale
        for i in range(0, width, LANES):
            total = zero()
            for p in range(j + 1):
                total = multiply_add(polynomial[p], load(moments, p * width + i), total)
            store(integrals, j * width + i, total)


@subroutine
def set_ratios(ages: Array, known: int, length: float, ratios: Array) -> None:
    """Set the factors that turn the `known` differences into those for a step of `length`."""
    ratios[0] = 1.0
    ratios[known] = 0.0
    for j in range(1, known):
        ratios[j] = ratios[j - 1] * (length + ages[j - 1]) / ages[j]
