"""w·(A + s)⁻¹b at many shifts s, from a linear solve at only a few of them.

The solutions found so far span a small space, in which all shifts are solved at once (a rational
Krylov method). The shift with the largest residual is solved in full next, until none is left.
"""

import numpy as np
import scipy.linalg

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import progress
from dqme.backends.sparse.stationary.resolvent import Resolvent


def response(
    resolvent: Resolvent, weights: Array, source: Array, shifts: Array, rtol: float
) -> tuple[Array, Array]:
    """Return the value and the residual, relative to `source`, at each of `shifts`.

    A residual exceeds `rtol` only where round-off allows no better.
    """
    size = float(np.linalg.norm(source))
    values, residuals = np.zeros(len(shifts), dtype=complex), np.zeros(len(shifts))
    if not size:
        return values, residuals
    source, pending = source / size, np.arange(len(shifts))
    span, matrix = source[:, None], resolvent.matrix.local
    with progress(len(shifts), f"{len(source):,} unknowns") as advance:
        while len(pending):
            job = f"a spectrum on {len(source):,} unknowns"
            require_memory(64 * span.size, job, "raise `rtol`, or ask for a narrower range")
            coefficients, errors = _projected(matrix @ span, span, shifts[pending])
            values[pending], residuals[pending] = weights @ span @ coefficients, errors
            worst, is_open = errors.argmax(), errors > rtol
            if is_open[worst]:
                i, guess = (
                    pending[worst],
                    span @ coefficients[:, worst] if errors[worst] < 1 else None,
                )
                try:
                    x = resolvent.solve(source, shift=shifts[i], guess=guess, atol=rtol / 100)
                except RuntimeError as error:
                    raise RuntimeError(
                        f"no value is found at the frequency {shifts[i].imag:.6g}. If a line "
                        f"without width lies there, give a `broadening`. Otherwise {error}"
                    ) from None
                values[i] = weights @ x
                residuals[i] = np.linalg.norm(source - matrix @ x - shifts[i] * x)
                span, is_open[worst] = _extended(span, x), False
            advance(int((~is_open).sum()))
            pending = pending[is_open]
    return size * values, residuals


def _projected(image: Array, span: Array, shifts: Array) -> tuple[Array, Array]:
    """Return the Galerkin solutions in `span`, whose first column is b, and their residuals."""
    small = span.conj().T @ image
    triangle, unitary = scipy.linalg.schur(small, output="complex")
    solutions = np.zeros((len(small), len(shifts)), dtype=complex)
    with np.errstate(all="ignore"):  # a shift may hit a pole of the small matrix
        for k in reversed(range(len(small))):
            known = triangle[k, k + 1 :] @ solutions[k + 1 :]
            solutions[k] = (unitary[0, k].conj() - known) / (triangle[k, k] + shifts)
        coefficients = unitary @ solutions
        outside = np.linalg.qr(image - span @ small, mode="r") @ coefficients
        round_off = np.finfo(float).eps * abs(small) @ abs(coefficients)
        errors = np.linalg.norm(outside, axis=0) + np.linalg.norm(round_off, axis=0)
    is_finite = np.isfinite(errors)
    return np.where(is_finite, coefficients, 0), np.where(is_finite, errors, np.inf)


def _extended(span: Array, vector: Array) -> Array:
    """Return the orthonormal `span` with the direction of `vector`, unless it holds that."""
    for least in (1e-14, 0.5):  # twice, since one pass loses orthogonality
        rest = vector - span @ (vector.conj() @ span).conj()
        if np.linalg.norm(rest) <= least * np.linalg.norm(vector):
            return span
        vector = rest / np.linalg.norm(rest)
    return np.column_stack([span, vector])
