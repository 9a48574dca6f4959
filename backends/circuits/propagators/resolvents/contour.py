"""exp(𝓛t) as a sum of resolvents along a line to the right of the spectrum.

The inverse Laplace transform exp(𝓛t) = ∫ e^(zt) (z − 𝓛)⁻¹ dz/2πi is taken by the trapezoidal rule
on z = x + iω. That makes two errors.

- Nodes that are 2π/T apart add the state at t + T, times e^(−xT).
- The line must end. A window that is flat over the frequencies of 𝓛 and then falls to 0 smooths
  the state in time, which shows only through the jump at t = 0.

Both are small at an x of a few 1/t, so e^(xt) stays of order 1 however long the run.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array
from scipy.special import i0

from dqme.backends.circuits.propagators.exact import Vector
from dqme.backends.circuits.propagators.resolvents.lanczos import (
    hermitian_norm,
    smallest_singular_value,
)

# The xt that is aimed at. A smaller one needs more nodes and calls, and a larger one loses e^(−xt).
_SHIFT = 2.3
_LEAST_SHIFT = 1  # the xt at which e^(xt)/x is smallest
_WINDOW_POINTS = 32  # of the Gauss-Legendre rule that integrates the window's slope
# A singular value is computed anew where the bound from its neighbour has fallen by this factor.
_LOOSEST_BOUND = 0.5

_Real = NDArray[np.float64]


class Contour(NamedTuple):
    """exp(𝓛t) ≈ Σ `weights`·(`nodes` − 𝓛)⁻¹, with nodes that are `spacing` apart."""

    nodes: Vector
    weights: Vector
    spacing: float


def period_for(time: float, relative_error: float) -> float:
    """Return the T at which e^(−xT) is `relative_error`, for the shift x that is aimed at."""
    return -math.log(relative_error) * time / _SHIFT


def contour(
    liouvillian: csr_array, time: float, period: float, log_alias: float, log_error: float
) -> Contour:
    """Return a sum in which each of the two errors is at most exp(`log_error`).

    Args:
        liouvillian: The matrix of 𝓛.
        time: The time t.
        period: The period T, which must be longer.
        log_alias: The logarithm of the state's norm at t + T, if it starts at 1.
        log_error: The logarithm of the error allowed in that state.
    """
    shift = max((log_alias - log_error) / period, _LEAST_SHIFT / time)
    band = hermitian_norm(0.5j * (liouvillian - liouvillian.conj().T))
    # Kaiser's window, falling over 2β/t, lets through e^(xt)/(π sinh β) ≈ e^(xt − β) of the jump.
    beta = max(shift * time - log_error, 1.0)
    edge = 2 * beta / time
    spacing = 2 * math.pi / period
    count = 2 * math.ceil((band + edge) / spacing - 0.5)
    frequencies = spacing * (np.arange(count) - (count - 1) / 2)
    nodes = shift + 1j * frequencies
    window = _falling_edge(np.clip((abs(frequencies) - band) / edge, 0, 1), beta)
    weights = np.asarray(window * np.exp(nodes * time) / period, dtype=np.complex128)
    return Contour(nodes, weights, spacing)


def _falling_edge(positions: _Real, beta: float) -> _Real:
    """Return a window that falls from 1 at the position 0 to 0 at 1, with Kaiser's as its slope."""
    points, weights = np.polynomial.legendre.leggauss(_WINDOW_POINTS)
    lengths = 1 - np.append(0, positions)
    abscissae = 1 - lengths[:, None] * (points + 1)  # on the slope's own scale, from −1 to 1
    areas = lengths * (i0(beta * np.sqrt(1 - abscissae**2)) @ weights)
    return np.asarray(areas[1:] / areas[0])


def singular_value_bounds(liouvillian: csr_array, nodes: Vector) -> _Real:
    """Return a lower bound on the singular values of z − 𝓛 at each node z.

    A singular value moves no further than z does, so one that is computed bounds its neighbours.
    """
    identity = eye_array(liouvillian.shape[0], format="csr")
    bounds = np.zeros(len(nodes))
    latest = math.inf
    for index, node in enumerate(nodes):
        if bounds[index] < _LOOSEST_BOUND * latest:
            latest = smallest_singular_value(node * identity - liouvillian)
            bounds = np.maximum(bounds, latest - abs(nodes - node))
    return bounds
