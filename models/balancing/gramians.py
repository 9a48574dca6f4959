"""Balancing a bath against the motion of its system.

The system's past fills the dissipatons with amplitudes of the covariance P, and an amplitude z
shifts the phase of its future by a variance z†Wz. In a balanced basis both Gramians are the same
diagonal matrix of Hankel values σ_k, so dissipaton k alone carries a phase σ_k from the past to the
future. See Moore, IEEE Trans. Autom. Control 26, 17 (1981).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, svd
from scipy.sparse.csgraph import connected_components

from dqme.models.balancing.motion import Motion
from dqme.models.balancing.state_space import StateSpace
from dqme.models.densities.arrays import Complexes, Reals

# The share by which a Gramian's diagonal is raised, so that round-off hardly moves a vector.
_REGULARISATION = 1e-8
_MUCH = 0.3  # of the largest share: no ratio that a symmetry gives, so round-off decides nothing
_PERSISTENCE = 10  # a strong coupling slows the populations far below the Bohr frequencies


class Gramians(NamedTuple):
    """The `reachability` P and the `observability` W, on the slots of a bath."""

    reachability: NDArray[Any]
    observability: NDArray[Any]

    @classmethod
    def of(cls, bath: StateSpace, motions: Sequence[Motion], duration: float) -> "Gramians":
        """Return them for a sum of exponentials, given the motion of each channel's operator.

        Nothing is remembered for longer than the `duration` of the run.
        """
        rates = bath.decay.diagonal() + 1 / duration
        mirror = bath.mirror
        filled = np.zeros_like(bath.decay)
        felt = np.zeros_like(bath.decay)
        rows = zip(bath.channels, motions, bath.lowering, bath.raising, strict=True)
        for channel, motion, lowering, raising in rows:
            filled += np.outer(raising, raising.conj()) * _covariance(rates, motion)
            felt += np.outer(lowering.conj(), lowering) * _covariance(rates.conj(), motion)
            if channel.is_hermitian:
                # The populations push on the bath through {Q, ρ̃}.
                force = (raising - mirror @ raising.conj()) / 2
                slow = motion._replace(width=motion.width / _PERSISTENCE)
                filled += np.outer(force, force.conj()) * _covariance(rates, slow)
        # The fields act on the right of ρ̃ as well.
        return cls(
            _regularised((filled + mirror @ filled.conj() @ mirror.conj().T) / 2),
            _regularised((felt + mirror.T @ felt.conj() @ mirror.conj()) / 2),
        )

    @property
    def phases(self) -> Reals:
        """√(P_kk W_kk), which in a balanced basis is the Hankel value σ_k."""
        products = self.reachability.diagonal() * self.observability.diagonal()
        return np.asarray(np.sqrt(abs(products)))

    def within(self, vectors: Complexes) -> "Gramians":
        """Return them in the basis of the columns `vectors`, which span some of the slots."""
        lengths = np.linalg.norm(vectors, axis=0)
        inverse = np.linalg.pinv(vectors / lengths) / lengths[:, None]
        return Gramians(
            inverse @ self.reachability @ inverse.conj().T,
            vectors.conj().T @ self.observability @ vectors,
        )


def _regularised(gramian: Complexes) -> Complexes:
    return gramian + _REGULARISATION * np.diag(gramian.diagonal())


def _covariance(rates: Complexes, motion: Motion) -> Complexes:
    """Return ⟨z_j z_k*⟩ for ż_k = −γ_k z_k + O(t)."""
    responses = motion.weight / (rates + motion.width - 1j * motion.frequency)
    return np.asarray(np.add.outer(responses, responses.conj()) / np.add.outer(rates, rates.conj()))


def balance(bath: StateSpace, gramians: Gramians, may_mix: NDArray[np.bool_]) -> Complexes:
    """Return the T of the balanced slots x, with b = Tx.

    Only the slots that `may_mix` are mixed. Those that share no field are not, so the equation
    keeps what it conserves.
    """
    size = len(bath.decay)
    transform = np.zeros((size, size), dtype=complex)
    is_linked = (gramians.reachability != 0) | (gramians.observability != 0)
    count, labels = connected_components(is_linked & np.outer(may_mix, may_mix), directed=False)
    partners = abs(bath.mirror).argmax(axis=0)
    for label in range(count):
        slots = np.flatnonzero(labels == label)
        images = np.sort(partners[slots])
        if images[0] < slots[0]:
            continue
        if images[0] == slots[0]:
            vectors = _real_vectors(bath.mirror, slots)
            own = Gramians(*(gramian.real for gramian in gramians.within(vectors)))
        else:
            vectors = np.eye(size, dtype=complex)[:, slots]
            own = gramians.within(vectors)
        columns = _with_fixed_phases(vectors @ _square_root_method(own), bath.lowering)
        transform[:, images] = bath.mirror @ columns.conj()
        transform[:, slots] = columns
    return transform


def _real_vectors(mirror: Complexes, slots: NDArray[np.intp]) -> Complexes:
    """Return a basis of `slots` with Mz* = z, in which the bath's matrices are real."""
    vectors = []
    for slot in slots:
        unit = np.eye(len(mirror))[slot]
        image = mirror[:, slot]
        partner = abs(image).argmax()
        if partner == slot:
            vectors.append(np.sqrt(image))
        elif partner > slot:
            vectors += [unit + image, 1j * (unit - image)]
    return np.transpose(vectors)


def _square_root_method(gramians: Gramians) -> Complexes:
    """Return the balanced vectors as columns, with the largest Hankel value first."""
    reachable = cholesky(gramians.reachability, lower=True)
    observable = cholesky(gramians.observability, lower=True)
    _, hankel, right = svd(observable.conj().T @ reachable)
    return np.asarray(reachable @ right.conj().T / np.sqrt(hankel))


def _with_fixed_phases(columns: Complexes, lowering: Complexes) -> Complexes:
    """Return `columns`, each with a positive share in the first field that holds much of it."""
    shares = lowering @ columns
    fields = (abs(shares) >= _MUCH * abs(shares).max(axis=0)).argmax(axis=0)
    chosen = shares[fields, np.arange(len(fields))]
    return np.asarray(columns * np.exp(-1j * np.angle(chosen)))
