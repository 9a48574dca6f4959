"""The ends of a spectrum, from matrix-vector products alone."""

import math
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csr_array

from dqme._support.progress import check_deadline
from dqme.backends.circuits.propagators.exact import Vector

_ROUND_OFF = 1e-13
_CHECK_SPACING = 1.25  # the ratio of the iterations from one look at the Ritz values to the next
# m iterations magnify an eigenvalue that lies a share δ of the spectrum's width outside the Ritz
# values by about exp(2m√δ). At these settings that is 700 or more for one beyond the margin, which
# lifts it out of a random vector.
_NORM_ITERATIONS = 40
_NORM_MARGIN = 1.02
_ITERATIONS_PER_CONDITION = 6
_SINGULAR_VALUE_MARGIN = 0.85
_LARGEST_CONDITION = 1e5


def hermitian_norm(matrix: csr_array) -> float:
    """Return a close upper bound on the largest absolute eigenvalue of a Hermitian matrix."""
    for iterations, lowest, highest in _ritz_values(matrix.dot, matrix.shape[0]):
        norm = max(-lowest, highest)
        if iterations >= _NORM_ITERATIONS:
            break
    return _NORM_MARGIN * norm


def smallest_singular_value(matrix: csr_array) -> float:
    """Return a close lower bound on the smallest singular value.

    Raises:
        ValueError: If it is too small beside the largest to be found.
    """
    adjoint = matrix.conj().T.tocsr()
    ritz_values = _ritz_values(lambda vector: adjoint @ (matrix @ vector), matrix.shape[0])
    for iterations, lowest, highest in ritz_values:
        if lowest * _LARGEST_CONDITION**2 < highest:
            raise ValueError(
                f"a resolvent has a condition number above {_LARGEST_CONDITION:.0e}, too large to "
                "invert; use a shorter time. If the equation grows without bound, raise `n_max`"
            )
        if iterations >= _ITERATIONS_PER_CONDITION * math.sqrt(highest / lowest):
            break
    return _SINGULAR_VALUE_MARGIN * math.sqrt(lowest)


def _ritz_values(
    apply: Callable[[Vector], Vector], size: int
) -> Iterator[tuple[int, float, float]]:
    """Yield the iterations so far, and the lowest and highest Ritz value, until they are exact."""
    random = np.random.default_rng(0)
    vector = random.normal(size=size) + 1j * random.normal(size=size)
    vector /= np.linalg.norm(vector)
    previous = np.zeros_like(vector)
    diagonal: list[float] = []
    couplings = [0.0]
    next_check = _NORM_ITERATIONS
    for iterations in count(1):
        following = apply(vector) - couplings[-1] * previous
        diagonal.append(float(np.vdot(vector, following).real))
        following -= diagonal[-1] * vector
        coupling = math.sqrt(np.vdot(following, following).real)
        is_exact = coupling <= _ROUND_OFF * (abs(diagonal[-1]) + couplings[-1])
        if is_exact or iterations >= next_check:
            check_deadline()
            lowest, highest = (
                eigvalsh_tridiagonal(diagonal, couplings[1:], select="i", select_range=(i, i))[0]
                for i in (0, iterations - 1)
            )
            yield iterations, lowest, highest
            next_check = math.ceil(_CHECK_SPACING * iterations)
        if is_exact:
            return
        couplings.append(coupling)
        previous, vector = vector, following / coupling
