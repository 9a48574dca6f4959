"""Rotations whose angles depend on other qubits: multiplexors, and a change of basis from them.

The pattern of the gates depends only on the number of qubits, and only their angles on the matrix,
so that one circuit serves a matrix that changes with time.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cossin

from dqme.backends.circuits.synthesis.operations import Angle, Entangler, Rotation
from dqme.compile.qubits.words import Y, Z, set_bits

Controls = Sequence[tuple[int, int]]
"""Qubits from the lowest bit up, each with the letter whose eigenvalue −1 counts as 1."""

_Operations = Iterator[Rotation | Entangler]
_Complex = NDArray[np.complex128]
_Real = NDArray[np.float64]


def walsh_transform(values: NDArray[Any]) -> NDArray[Any]:
    """For each mask z, the mean over i of `values[i]` times the parity ±1 of the bits i & z."""
    spectrum = values.reshape((2,) * (len(values).bit_length() - 1))
    for axis in range(spectrum.ndim):
        even, odd = np.split(spectrum, 2, axis)
        spectrum = np.concatenate([even + odd, even - odd], axis) / 2
    return spectrum.ravel()


def walsh_angles(turns: _Real) -> _Real:
    """The angles for a `multiplexor` that turns by `turns[k]` where its controls read k."""
    steps = np.arange(len(turns))
    gray_code = steps ^ steps >> 1
    return np.asarray(walsh_transform(turns)[gray_code])


def unitary_angles(unitaries: _Complex) -> _Real:
    """The angles for a `unitary` that is `unitaries[sector]`, up to phases of the rows.

    This is a cosine-sine decomposition into uniformly controlled one-qubit gates, each built only
    up to phases that the next one takes in (Bergholm et al., arXiv:quant-ph/0410066).
    """
    return np.concatenate([np.empty(0), *map(_euler_angles, _multiplexors(unitaries)[0])])


def unitary(angles: Iterator[Angle], dense: Sequence[int], controls: Controls) -> _Operations:
    """A unitary on the `dense` qubits for each sector, that is each value of the controls."""
    axes = [*((qubit, Z) for qubit in dense), *controls]
    for index in range(1, 1 << len(dense)):
        place = next(set_bits(index))
        others = axes[:place] + axes[place + 1 :]
        yield from multiplexor(angles, others, dense[place], (Z, Y))


def multiplexor(
    angles: Iterator[Angle], controls: Controls, target: int, letters: Sequence[int], flip: int = Z
) -> _Operations:
    """Rotations along a Gray code, with the target flipped between them. The last flip is open."""
    for index in range(1 << len(controls)):
        if index:
            yield Entangler(*controls[next(set_bits(index))], target, flip)
        for letter in letters:
            yield Rotation(target, letter, next(angles))


def _multiplexors(unitaries: _Complex) -> tuple[list[_Complex], _Complex]:
    """The gates of each multiplexor for diag(phases)·U, and those phases, by sector and row."""
    sectors, size, _ = unitaries.shape
    if size == 1:
        return [], unitaries[:, 0].conj()
    if size == 2:
        gates, phases = _one_qubit_gates(unitaries)
        return [gates], phases
    half = size // 2
    factors = [cossin(unitary, p=half, q=half, separate=True) for unitary in unitaries]
    lefts, thetas, rights = (np.array(part) for part in zip(*factors, strict=True))
    first, phases = _multiplexors(rights.reshape(-1, half, half))
    cos = np.cos(thetas.ravel())
    sin = np.sin(thetas.ravel())
    turns = np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
    phases = phases.reshape(sectors, 2, half).transpose(0, 2, 1)
    middle, phases = _one_qubit_gates(turns * phases.reshape(-1, 1, 2).conj())
    phases = phases.reshape(sectors, half, 2).transpose(0, 2, 1)
    lefts = lefts.reshape(-1, half, half) * phases.reshape(-1, 1, half).conj()
    last, phases = _multiplexors(lefts)
    return [*first, middle, *last], phases.reshape(sectors, size)


def _one_qubit_gates(unitaries: _Complex) -> tuple[_Complex, _Complex]:
    """Gates that, with a CZ between each two, make diag(phases)·U in each sector."""
    if len(unitaries) == 1:
        # Rz·Ry·Rz: leave the last Rz and the phase of the gate to whatever comes next.
        (a, b), _ = gate = unitaries[0]
        z = np.exp(0.5j * (np.angle(-b) - np.angle(a)))
        half = np.arctan2(abs(b), abs(a))
        cos = np.cos(half)
        sin = np.sin(half)
        shorter = np.array([[cos / z, -sin * z], [sin / z, cos * z]])
        # Only the phase: a rounding error in the modulus would grow from gate to gate.
        left_over = np.angle(np.diag(shorter @ gate.conj().T))
        return shorter[None], np.exp(1j * left_over)[None]
    low, high = np.split(unitaries, 2)
    # With these phases high·low† has the eigenvalues ±1: it is u Z u†, a CZ between u† and u.
    ratio = high @ low.conj().transpose(0, 2, 1)
    top = np.exp(-1j * np.angle(ratio[:, 0, 0]))
    bottom = -np.exp(-1j * np.angle(top * np.linalg.det(ratio)))
    phases = np.stack([top, bottom], axis=1)
    u = np.linalg.eigh(-phases[:, :, None] * ratio)[1]
    before, carried = _one_qubit_gates(u.conj().transpose(0, 2, 1) @ low)
    after, left = _one_qubit_gates(u * carried[:, None].conj())
    return np.concatenate([before, after]), np.concatenate([left, left * phases])


def _euler_angles(gates: _Complex) -> _Real:
    """φ and θ, in turn, of gates Ry(θ)·Rz(φ) with 0 ≤ θ ≤ π."""
    phi = 2 * np.angle(gates[:, 1, 1] - gates[:, 0, 1])
    theta = 2 * np.arctan2(abs(gates[:, 0, 1]), abs(gates[:, 0, 0]))
    return np.stack([phi, theta], axis=1).ravel()
