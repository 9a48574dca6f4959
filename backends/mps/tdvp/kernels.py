"""The Liouvillian as one core of an MPS sees it, and its exponential.

That Liouvillian is Σ L_v ⊗ W_vu ⊗ R_u. Channel 0 of each side is the identity and is not stored:
`left` stacks the other L_v, and `right` the transposes of the other R_u. Row k of `places` holds
the v, u, row and column of `values[k]` in W.
"""

import numpy as np

from dqme._support.jit import Array, kernel, subroutine

MOST_VECTORS = 30


@subroutine
def _couple(
    core: Array, acted: Array, places: Array, values: Array, crossing: Array, done: Array
) -> None:
    """Apply W to `core` and to the L_v·core in `acted`, and add channel 0 to `done`."""
    height, _, width = core.shape
    for a in range(height):
        for k in range(len(values)):
            v = places[k, 0]
            u = places[k, 1]
            row = places[k, 2]
            column = places[k, 3]
            source = core[a, column] if v == 0 else acted[v - 1, a, column]
            target = done[a, row] if u == 0 else crossing[a, row, u - 1]
            value = values[k]
            for b in range(width):
                target[b] += value * source[b]


@kernel
def act_from_left(
    core: Array, left: Array, places: Array, values: Array, crossing: Array, done: Array
) -> None:
    """Set `done` to Σ_v L_v ⊗ W_vu · core for u = 0, and `crossing[:, :, u − 1]` for the others."""
    height, size, width = core.shape
    acted = np.dot(left, core.reshape(height, size * width))
    done.fill(0)
    crossing.fill(0)
    _couple(core, acted.reshape(-1, height, size, width), places, values, crossing, done)


@subroutine
def _small_exponential(
    hessenberg: Array,
    count: int,
    time: float,
    tol: float,
    result: Array,
    term: Array,
    product: Array,
) -> None:
    """Set `result` to the first column of the exponential, by Taylor steps of norm 2 at most."""
    norm = 0.0
    for j in range(count):
        column = 0.0
        for i in range(min(j + 2, count)):
            column += abs(hessenberg[i, j])
        norm = max(norm, column)
    steps = 1 + int(norm * abs(time) / 2)
    for i in range(count):
        result[i] = i == 0
    for _ in range(steps):
        for i in range(count):
            term[i] = result[i]
        for order in range(1, 30):
            for i in range(count):
                total = 0 * term[0]
                for j in range(max(i - 1, 0), count):
                    total += hessenberg[i, j] * term[j]
                product[i] = total * (time / (steps * order))
            largest = 0.0
            for i in range(count):
                term[i] = product[i]
                result[i] += product[i]
                largest = max(largest, abs(product[i].real) + abs(product[i].imag))
            if largest < tol:
                break


@subroutine
def _remove_projection(vector: Array, unit: Array) -> complex:
    overlap = 0 * unit[0]
    for i in range(len(vector)):
        overlap += unit[i].conjugate() * vector[i]
    for i in range(len(vector)):
        vector[i] -= overlap * unit[i]
    return overlap  # type: ignore[no-any-return]


@subroutine
def _normalise(vector: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i].real ** 2 + vector[i].imag ** 2
    norm = float(np.sqrt(total))
    inverse = 1 / norm if norm > 0 else 0.0
    for i in range(len(vector)):
        vector[i] *= inverse
    return norm


@kernel
def evolve(
    core: Array, left: Array, places: Array, values: Array, right: Array, time: float, tol: float
) -> tuple[Array, float]:
    """Return exp(time · liouvillian) · core to a relative `tol`, and about the largest rate in it.

    It is Arnoldi's method, with shorter steps where its vectors run out. If the numbers overflow,
    the rate is infinite.
    """
    height, size, width = core.shape
    basis = np.empty((MOST_VECTORS + 1, core.size), core.dtype)
    hessenberg = np.zeros((MOST_VECTORS + 1, MOST_VECTORS + 1), core.dtype)
    work = np.zeros((3, MOST_VECTORS + 1), core.dtype)
    crossing = np.empty((height, size, len(right) // width, width), core.dtype)
    result = core.copy().reshape(-1)
    remaining = time
    rate = 0.0
    while remaining != 0:
        norm = _normalise(result)
        for i in range(len(result)):
            basis[0, i] = result[i]
        step = remaining
        count = 0
        error = np.inf
        leading = 1.0
        while error > tol:
            if count < MOST_VECTORS:
                new = basis[count + 1]
                last = basis[count].reshape(core.shape)
                act_from_left(last, left, places, values, crossing, new.reshape(core.shape))
                crossed = np.dot(crossing.reshape(height * size, -1), right).reshape(-1)
                for i in range(len(new)):
                    new[i] += crossed[i]
                for i in range(count + 1):
                    hessenberg[i, count] = _remove_projection(new, basis[i])
                hessenberg[count + 1, count] = residual = _normalise(new)
                if not np.isfinite(residual * norm):
                    return core, np.inf
                rate = max(rate, abs(hessenberg[count, count]) + residual)
                count += 1
                hessenberg[:, count] = 0
                leading *= residual * abs(step) / count
                if leading > 100 * tol and count % 4:
                    continue  # the first neglected term shows that it is too early to look
            else:
                step /= 2
            # The next vector joins with a zero column, and its weight estimates the error.
            _small_exponential(hessenberg, count + 1, step, tol / 100, work[0], work[1], work[2])
            error = abs(work[0, count])
        result = np.dot(work[0, : count + 1] * norm, basis[: count + 1])
        remaining -= step
    return result.reshape(core.shape), rate
