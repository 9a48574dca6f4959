"""Checkpoints of format 1, which release 0.1.0 wrote. This code is frozen.

Such a file holds a vector in the layout of that release's solver, and knows its run only by a
digest of that solver's plan. Both are rebuilt here, digit for digit, so nothing may be improved.
"""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from dqme._support.checks import warn
from dqme._support.jit import Array
from dqme.algebra import Superoperator
from dqme.algebra.sampling import evaluator
from dqme.backends.sparse.format1.layout import ReleasedLayout
from dqme.backends.sparse.format1.plan import plan_arrays
from dqme.compile.fock import HierarchyState, readout

_BITS = 36


def read_vector(
    run: str,
    vector: Array,
    rho0: HierarchyState,
    numbers: Sequence[Superoperator],
    matrices: Sequence[Superoperator],
    times: Array,
    start: float,
    rtol: float,
) -> HierarchyState | None:
    """Return the state in `vector`, or `None` if the digest `run` is not that of these inputs."""
    layout = ReleasedLayout(rho0)
    if layout.size != len(vector):
        return None
    functionals = [readout.expectation(s, layout.space, rho0.basis) for s in numbers]
    functionals += [readout.auxiliary(s, layout.space, rho0.basis) for s in matrices]
    parts = []
    count = 0
    for size, rows, indices, weights in functionals:
        weights = weights * layout.scale(indices) / 2
        for places, phase in zip(layout.positions(indices), (1 + 1j, 1 - 1j), strict=True):
            inside = places >= 0
            parts.append((phase * weights[inside], count + rows[inside], places[inside]))
        count += size
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    columns, places = np.unique(columns, return_inverse=True)
    matrix = scipy.sparse.csr_array((values, (rows, places)), shape=(count, len(columns)))

    drives = list(dict.fromkeys(function for function in layout.functions if function != 1))
    evaluate = evaluator(drives)
    samples = np.linspace(start, times[-1], 99)[1:-1]
    amplitudes = [np.append(1.0, evaluate(time).view(float) if drives else []) for time in samples]
    inputs = layout.vector(rho0), times, columns, matrix.indices, matrix.data
    options = np.array([start, rtol]), np.array(str(drives)), np.array(amplitudes)
    if _digest((*plan_arrays(layout, drives), *inputs, *options)) != run:
        return None
    if len(layout.element_mirror) > layout.elements and np.array(amplitudes)[:, 2::2].any():
        warn(
            "release 0.1.0 wrote this checkpoint, and was wrong for a complex drive on a state "
            "that is not Hermitian: delete the file and start again"
        )
    return layout.state(vector)


def _digest(arrays: Iterable[Array]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        if array.dtype.kind in "fc":
            mantissas, exponents = np.frexp(np.ascontiguousarray(array).view(float))
            array = np.ldexp(np.round(mantissas * 2**_BITS), exponents - _BITS) + 0.0
        digest.update(array.tobytes())
    return digest.hexdigest()
