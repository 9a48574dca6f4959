"""w·(A + s)⁻¹b at many shifts s, from a linear solve at only a few of them.

The solutions found so far span a small space, in which all shifts are solved at once (a rational
Krylov method). The shift with the largest residual is solved in full next, until none is left.
"""

from typing import Any

import numpy as np
import scipy.linalg

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import progress
from dqme.backends.sparse.stationary.resolvent import Resolvent

_SOLVE_SHARE = 0.01  # of `rtol`, since one solution serves many other shifts
_FIRST_ROOM = 16  # vectors
# One pass loses orthogonality, so there are two. If less than this share of a vector is left after
# either, it was round-off.
_LEAST_RESTS = (1e-15, 0.5)


def response(
    resolvent: Resolvent, weights: Array, source: Array, shifts: Array, rtol: float
) -> tuple[Array, Array]:
    """Return the value and the residual, relative to `source`, at each of `shifts`.

    A residual exceeds `rtol` only where round-off allows no better.
    """
    size = float(np.linalg.norm(source))
    values = np.zeros(len(shifts), dtype=complex)
    residuals = np.zeros(len(shifts))
    if not size:
        return values, residuals
    source = source / size
    pending = np.arange(len(shifts))
    matrix = resolvent.matrix.local
    span = _Span(matrix, source)
    with progress(len(shifts), f"{len(source):,} unknowns") as advance:
        while len(pending):
            coefficients, errors = _projected(span.image, span.vectors, shifts[pending])
            readings = span.frame @ weights @ span.vectors
            values[pending] = readings @ coefficients
            residuals[pending] = errors
            worst = errors.argmax()
            is_open = errors > rtol
            if is_open[worst]:
                i = pending[worst]
                guess = None
                if errors[worst] < 1:
                    guess = span.vectors @ coefficients[:, worst] @ span.frame
                try:
                    x = resolvent.solve(
                        source, shift=shifts[i], guess=guess, atol=rtol * _SOLVE_SHARE
                    )
                except RuntimeError as error:
                    raise RuntimeError(
                        f"no value is found at the frequency {shifts[i].imag:.6g}. If a line "
                        f"without width lies there, give a `broadening`. Otherwise {error}"
                    ) from None
                values[i] = weights @ x
                residuals[i] = np.linalg.norm(source - matrix @ x - shifts[i] * x)
                span.add(x)
                is_open[worst] = False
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


class _Span:
    """Orthonormal `vectors` and their `image` under a matrix, as columns of few coordinates.

    The coordinates refer to the orthonormal rows of `frame`, so that a projection costs nothing
    that grows with the number of unknowns.
    """

    def __init__(self, matrix: Any, first: Array) -> None:
        self._matrix = matrix
        self._room = np.empty((_FIRST_ROOM, len(first)), dtype=complex)
        self.frame = self._room[:0]
        self.vectors = np.zeros((0, 0), dtype=complex)
        self.image = np.zeros((0, 0), dtype=complex)
        self.add(first)

    def add(self, vector: Array) -> None:
        """Add the direction of `vector`, unless the span holds that."""
        coordinates = self._coordinates(vector)
        if (new := _split(self.vectors.T, coordinates)[1]) is not None:
            self.vectors = np.column_stack([self.vectors, new])
            image = self._coordinates(self._matrix @ (new @ self.frame))
            self.image = np.column_stack([self.image, image])

    def _coordinates(self, vector: Array) -> Array:
        """Return the coordinates of `vector`, in a frame that is first extended to hold it."""
        coordinates, new = _split(self.frame, vector)
        count = len(self.frame)
        if new is None:
            return coordinates
        if count == len(self._room):
            job = f"a spectrum on {len(vector):,} unknowns"
            require_memory(3 * self._room.nbytes, job, "raise `rtol`, or ask for a narrower range")
            self._room = np.concatenate([self._room, self._room])
        self._room[count] = new
        self.frame = self._room[: count + 1]
        self.vectors = np.pad(self.vectors, ((0, 1), (0, 0)))
        self.image = np.pad(self.image, ((0, 1), (0, 0)))
        return np.append(coordinates, np.vdot(new, vector))


def _split(rows: Array, vector: Array) -> tuple[Array, Array | None]:
    """Return the overlaps of `vector` with orthonormal `rows`, and the direction of any rest."""
    rest = vector
    overlaps = (rows @ vector.conj()).conj()
    for least in _LEAST_RESTS:
        length = np.linalg.norm(rest)
        rest = rest - (overlaps if rest is vector else (rows @ rest.conj()).conj()) @ rows
        if np.linalg.norm(rest) <= least * length:
            return overlaps, None
    return overlaps, rest / np.linalg.norm(rest)
