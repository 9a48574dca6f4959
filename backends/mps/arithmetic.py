"""Arithmetic on MPSs: lists of cores, each indexed by bond, level and bond."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.linalg

from dqme._support.jit import Array
from dqme._support.memory import require_memory

ROUND_OFF = 1e-13
SMALLER = "give a lower `bond_dim` or a larger `tol`"

_SVD_BYTES = 96  # for each complex entry: the matrix, its factors and LAPACK's work space


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # LAPACK's faster method fails now and then on graded matrices
        u, s, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return u, s, vh


def split(
    matrix: Array, threshold: float = ROUND_OFF, bond_dim: int | None = None
) -> tuple[Array, Array]:
    """Return Q with orthonormal columns and R, with QR = `matrix` up to a relative `threshold`."""
    require_memory(_SVD_BYTES * matrix.size, "compressing an MPS", SMALLER)
    u, s, vh = svd(matrix)
    count = max(int(np.count_nonzero(s[:bond_dim] > threshold * s[0])), 1)
    return u[:, :count], s[:count, None] * vh[:count]


def mirrored(cores: Sequence[Array]) -> list[Array]:
    """Return the MPS as seen from its other end."""
    return [core.T for core in reversed(cores)]


def orthogonalised(
    cores: Sequence[Array], factorise: Callable[[Array], tuple[Array, Array]] = np.linalg.qr
) -> list[Array]:
    """Return the MPS with all its weight in the last core, the others being isometries."""
    result = []
    carried = np.ones((1, 1))
    for core in cores[:-1]:
        core = np.tensordot(carried, core, 1)
        q, carried = factorise(core.reshape(-1, core.shape[2]))
        result.append(q.reshape(*core.shape[:2], -1))
    return [*result, np.tensordot(carried, cores[-1], 1)]


def rounded(cores: Sequence[Array], bond_dim: int | None = None) -> list[Array]:
    """Return the MPS with the smallest bonds, up to `bond_dim`, and all its weight in front."""
    return mirrored(
        orthogonalised(mirrored(orthogonalised(cores)), partial(split, bond_dim=bond_dim))
    )


def padded(core: Array, size: int) -> Array:
    """Return `core` with `size` levels, which adds zeros or drops the last ones."""
    result = np.zeros((core.shape[0], size, core.shape[2]), core.dtype)
    result[:, : core.shape[1]] = core[:, :size]
    return result


def added(first: Sequence[Array], second: Sequence[Array], factor: complex) -> list[Array]:
    """Return `first` + `factor` · `second`, whose bond dimensions are the sums of theirs."""
    cores = []
    for a, b in zip(first, second, strict=True):
        size = max(a.shape[1], b.shape[1])
        core = np.zeros((len(a) + len(b), size, a.shape[2] + b.shape[2]), dtype=complex)
        core[: len(a), : a.shape[1], : a.shape[2]] = a
        core[len(a) :, : b.shape[1], a.shape[2] :] = b
        cores.append(core)
    cores[0] = cores[0][:1] + factor * cores[0][1:]
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return cores


def norm(cores: Sequence[Array]) -> float:
    """Return the Euclidean norm."""
    return float(np.linalg.norm(orthogonalised(cores)[-1]))


def distance(first: Sequence[Array], second: Sequence[Array]) -> float:
    """Return the norm of the difference, without the cancellation that overlaps would suffer."""
    carried = np.array([[1.0, -1.0]])
    for a, b in zip(first, second, strict=True):
        size = max(a.shape[1], b.shape[1])
        parts = zip(np.split(carried, [len(a)], axis=1), (a, b), strict=True)
        core = np.concatenate([np.tensordot(x, padded(y, size), 1) for x, y in parts], axis=2)
        carried = np.asarray(np.linalg.qr(core.reshape(-1, core.shape[2]), mode="r"))
    return float(np.linalg.norm(carried.sum(axis=1)))


def real_part(cores: Sequence[Array]) -> list[Array]:
    """Return the real part of the MPS, at twice its bond dimensions."""
    doubled = [np.kron(core, np.array([[1, -1j], [1j, 1]])[:, None]).real for core in cores]
    doubled[0] = doubled[0][:1]
    doubled[-1] = doubled[-1][:, :, :1]
    return doubled


def dense(cores: Sequence[Array]) -> Array:
    """Return all entries, with an axis for each core."""
    halves = []
    for half in cores[: len(cores) // 2], mirrored(cores[len(cores) // 2 :]):
        product = np.ones(1)
        for core in half:
            product = np.tensordot(product, core, 1)
        halves.append(product)
    return np.tensordot(halves[0], halves[1].T, 1)
