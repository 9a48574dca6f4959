"""An incomplete LU factorisation, for hierarchies with terms that stay within a tier.

In a basis that mixes the dissipatons, terms b†_j b_k join the ADOs of one tier, and the continued
fraction leaves just those out. Eliminating from the deepest tier up, without pivoting, is the same
continued fraction with whichever fill is large (Saad's ILUT). SciPy's `spilu` is many times slower.
"""

import numpy as np
from scipy.sparse import eye_array

from dqme._support.jit import Array, lean_kernel, subroutine
from dqme._support.memory import TooLargeError, available_memory, require_memory
from dqme._support.progress import check_deadline
from dqme.backends.sparse.distributed.halo import SplitMatrix
from dqme.backends.sparse.stationary.gmres import LinearMap
from dqme.compile.fock import FockTables
from dqme.compile.fock.basis import SMALLER

# Fill is dropped below these times √|A_ii A_jj|, in ever stronger factorisations.
_DROP_TOLERANCES = (3e-3, 6e-4, 1e-4)
_FERMIONIC_DROP_TOLERANCE = 0.1  # comes first, since Pauli's principle keeps the tiers shallow
_ROWS_PER_CALL = 500  # since compiled code cannot be interrupted
_MOST_FILL = 40  # entries of the factors, for each of the matrix
_USUAL_FILL = 8
_BYTES_PER_ENTRY = 20
_LOOSENING = 3  # of a drop tolerance whose factors have not fitted


def drop_tolerances(tables: FockTables) -> list[float]:
    """Return those to try in turn, or none unless a term moves a quantum between dissipatons."""
    changes = ([p - q for _, p, q in ladder] for ladder in tables.ladders)
    if not any(any(change) and not sum(change) for change in changes):
        return []
    if all(mode.is_fermionic for mode, _ in tables.basis.slots):
        return [_FERMIONIC_DROP_TOLERANCE, *_DROP_TOLERANCES]
    return list(_DROP_TOLERANCES)


class IncompleteLU:
    """Factors of a `matrix` on one rank, whose unknowns lie in these `tiers`."""

    def __init__(self, matrix: SplitMatrix, tiers: Array, drop_tolerance: float) -> None:
        self._order = np.argsort(-tiers, kind="stable")
        self._matrix = matrix.local[self._order][:, self._order]
        self._drop_tolerance = drop_tolerance

    def inverse(self, shift: complex) -> LinearMap:
        """Return the approximation to (A + `shift`)⁻¹."""
        size = len(self._order)
        matrix = self._matrix + shift * eye_array(size, format="csr")
        job = f"preconditioning {size:,} unknowns"
        require_memory(_BYTES_PER_ENTRY * _USUAL_FILL * matrix.nnz, job, SMALLER)
        most = available_memory() // 2 // _BYTES_PER_ENTRY  # GMRES needs the other half
        room = min(_MOST_FILL * matrix.nnz, most)
        given = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
        starts = np.zeros(size + 1, np.int64)
        pivots = np.zeros(size, np.int64)
        factors = starts, pivots, np.empty(room, np.int32), np.empty(room, complex)
        while True:
            scales = np.sqrt(self._drop_tolerance * abs(matrix.diagonal()))
            work = np.zeros(size, complex), np.zeros(size), *np.full((3, size), -1)
            for first in range(0, size, _ROWS_PER_CALL):
                check_deadline()
                last = min(first + _ROWS_PER_CALL, size)
                if not (fits := _factorise(first, last, *given, scales, *factors, *work)):
                    break
            if fits:
                break
            self._drop_tolerance *= _LOOSENING
            if self._drop_tolerance > 1:
                raise TooLargeError(f"{job} takes more memory than is free; {SMALLER}")

        def solve(vector: Array) -> Array:
            ordered = vector[self._order].astype(complex)
            _substitute(*factors, ordered)
            result = np.empty(size, dtype=complex)
            result[self._order] = ordered
            return result

        return solve


@lean_kernel
def _factorise(
    first: int,
    last: int,
    matrix_starts: Array,
    matrix_columns: Array,
    matrix_values: Array,
    scales: Array,
    starts: Array,
    pivots: Array,
    columns: Array,
    values: Array,
    row: Array,
    least: Array,
    last_use: Array,
    lower: Array,
    upper: Array,
) -> bool:
    """Write some rows of L and U, with 1/U_ii at `pivots[i]`, and return whether they fit.

    Each `row` is worked out in full, and an entry is kept if it exceeds its `least` size. Its
    columns before the diagonal wait in the heap `lower`, and those after it are listed in `upper`.
    """
    count = starts[first]
    for i in range(first, last):
        num_lower = 0
        num_upper = 0
        row[i] = 0
        last_use[i] = i
        for place in range(matrix_starts[i], matrix_starts[i + 1]):
            j = matrix_columns[place]
            row[j] = matrix_values[place]
            least[j] = 0
            last_use[j] = i
            if j < i:
                _push(lower, num_lower, j)
                num_lower += 1
            elif j > i:
                upper[num_upper] = j
                num_upper += 1
        while num_lower:
            k = _pop(lower, num_lower)
            num_lower -= 1
            if abs(row[k].real) + abs(row[k].imag) <= least[k]:
                continue
            if count == len(values):
                return False
            multiplier = row[k] * values[pivots[k]]
            columns[count] = k
            values[count] = multiplier
            count += 1
            for place in range(pivots[k] + 1, starts[k + 1]):
                j = columns[place]
                if last_use[j] != i:
                    last_use[j] = i
                    row[j] = 0
                    least[j] = scales[i] * scales[j]
                    if j < i:
                        _push(lower, num_lower, j)
                        num_lower += 1
                    else:
                        upper[num_upper] = j
                        num_upper += 1
                row[j] -= multiplier * values[place]
        if count + num_upper >= len(values):
            return False
        pivots[i] = count
        values[count] = row[i].conjugate() * (1 / (row[i].real ** 2 + row[i].imag ** 2))
        count += 1
        for place in range(num_upper):
            j = upper[place]
            if abs(row[j].real) + abs(row[j].imag) > least[j]:
                columns[count] = j
                values[count] = row[j]
                count += 1
        starts[i + 1] = count
    return True


@lean_kernel
def _substitute(starts: Array, pivots: Array, columns: Array, values: Array, vector: Array) -> None:
    """Multiply `vector` by (LU)⁻¹, in place."""
    for i in range(len(vector)):
        total = vector[i]
        for place in range(starts[i], pivots[i]):
            total -= values[place] * vector[columns[place]]
        vector[i] = total
    for i in range(len(vector) - 1, -1, -1):
        total = vector[i]
        for place in range(pivots[i] + 1, starts[i + 1]):
            total -= values[place] * vector[columns[place]]
        vector[i] = total * values[pivots[i]]


@subroutine
def _push(heap: Array, size: int, item: int) -> None:
    """Add `item` to a binary heap of this `size`, which has its least item first."""
    place = size
    while place and heap[(place - 1) // 2] > item:
        heap[place] = heap[(place - 1) // 2]
        place = (place - 1) // 2
    heap[place] = item


@subroutine
def _pop(heap: Array, size: int) -> int:
    """Take the least item off a binary heap of this `size`."""
    least: int = heap[0]
    last = heap[size - 1]
    place = 0
    child = 1
    while child < size - 1:
        if child + 1 < size - 1 and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= last:
            break
        heap[place] = heap[child]
        place = child
        child = 2 * place + 1
    heap[place] = last
    return least
