"""One cycle of flexible GMRES.

SciPy's Krylov solvers return NaN, or lose what they had gained, when the matrix is singular or
nearly so. Telling a slow relaxation from a conserved quantity needs just those cases. Nor can they
work on a vector that is spread over ranks.
"""

from collections.abc import Callable

import numpy as np

from dqme._support.jit import Array
from dqme._support.progress import check_deadline
from dqme._support.ranks import Ranks

LinearMap = Callable[[Array], Array]

BYTES_PER_ITERATION = 32
"""For each unknown, since an iteration keeps two complex vectors."""

_EXHAUSTED = 1e-14  # the share of a new vector that is only round-off
_DENSE_CHECKS = 16  # iterations, after which the small problem is solved ever more rarely


def gmres(
    matrix: LinearMap, inverse: LinearMap, source: Array, rtol: float, iterations: int, ranks: Ranks
) -> Array:
    """Return the x in the preconditioned Krylov space that leaves the least residual."""
    size = ranks.norm(source)
    span = np.empty((iterations + 1, len(source)), dtype=complex)
    directions = np.empty((iterations, len(source)), dtype=complex)
    hessenberg = np.zeros((iterations + 1, iterations), dtype=complex)
    span[0] = source / size
    x = np.zeros(0)
    for k in range(iterations):
        direction = inverse(span[k])
        image = matrix(direction)
        length = ranks.norm(image)
        if not 0 < length < np.inf:
            break
        directions[k] = direction / length
        image = image / length
        known = span[: k + 1]
        for _ in range(2):  # one pass loses orthogonality
            overlaps = ranks.total(known @ image.conj()).conj()
            image -= overlaps @ known
            hessenberg[: k + 1, k] += overlaps
        rest = ranks.norm(image)
        hessenberg[k + 1, k] = rest
        is_last = rest < _EXHAUSTED or k + 1 == iterations
        if is_last or k % (1 + k // _DENSE_CHECKS) == 0:
            check_deadline()
            small = hessenberg[: k + 2, : k + 1]
            first = np.eye(k + 2)[0]
            x = np.linalg.lstsq(small, first)[0]
            if is_last or np.linalg.norm(small @ x - first) < rtol:
                break
        span[k + 1] = image / rest
    return np.asarray(size * x @ directions[: len(x)])
