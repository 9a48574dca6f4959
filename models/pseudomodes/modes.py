"""The pseudomodes that a fit stands for, in the basis that keeps their circuit small.

The fitted oscillators x_k share their noise, so their commutators [x_k, x_l†] form a Gram matrix
P. The combinations a = P^(−1/2)·x are ordinary bosons or fermions. Any unitary may still mix them
without changing the bath, and that freedom is used to save gates and levels.

The modes are damped by trading quanta with fresh modes, which come in empty (or, for fermions, also
filled) and are then discarded. In a circuit these are the ancillas.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import eigvals, hessenberg

from dqme.algebra import Operator
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.pseudomodes.oscillators import Oscillators, noise_strength, overlaps

NEGLIGIBLE = 1e-12
"""A value this far below the largest of its kind is round-off."""

_MOST_MIRRORED_ZEROS = 6  # each doubles the number of candidates


@dataclass(frozen=True, eq=False)
class Pseudomodes:
    """Modes a_k with H_SE = Σ_u L_u†F_u + h.c., where F_u = Σ_k g*_ku a_k.

    In continuous time da/dt = −Ma + Ve with M + M† = VV†. In steps, each step takes a to Ka + Ve
    with KK† + VV† = 1. The e are fresh modes: an empty one, and for fermions also a filled one.

    Attributes:
        couplings: The operators L_u of the system.
        strengths: The matrix g.
        drift: M or K.
        inputs: V.
        levels: How many levels of each mode are kept.
        input_levels: The same for the empty fresh mode.
        is_cascade: Whether the drift is triangular.
        filling: The stationary ⟨a_l† a_k⟩ of fermions, indexed [k, l]. Bosons have None.
        first_kick: The strength of the coupling in the first step, beside that in the others.
    """

    couplings: tuple[Operator, ...]
    strengths: Complexes
    drift: Complexes
    inputs: Complexes
    levels: tuple[int, ...]
    input_levels: int = 2
    is_cascade: bool = False
    filling: Complexes | None = None
    first_kick: float = 1.0

    def mixed(self, unitary: Complexes) -> "Pseudomodes":
        """Return the same bath in the modes whose vectors are the columns of `unitary`."""
        inverse = unitary.conj().T
        return replace(
            self,
            strengths=inverse @ self.strengths,
            drift=inverse @ self.drift @ unitary,
            inputs=inverse @ self.inputs,
            filling=None if self.filling is None else inverse @ self.filling @ unitary,
        )


@dataclass(frozen=True, eq=False)
class Forcing:
    """How a system pushes bosonic modes: ⟨L†(t)L(0)⟩ = Σ_j s_j e^(−ν_j t).

    Attributes:
        rates: The exponents ν_j.
        strengths: The weights s, indexed [j, u].
        duration: The length of the run.
    """

    rates: Complexes
    strengths: Reals
    duration: float


def fermionic_modes(fit: Oscillators, coupling: Operator) -> Pseudomodes:
    """Return a chain of modes of which only the first couples to the system.

    The two columns of amplitudes, for C⁻ and C⁺*, say how the empty and the filled fresh mode feed
    the oscillators. The field is their plain sum, so both functions share the same modes.
    """
    inputs = fit.amplitudes * noise_strength(fit.rates, fit.dt)[:, None]
    empty, filled = (np.outer(feed, feed.conj()) * overlaps(fit.rates, fit.dt) for feed in inputs.T)
    plain_sum = np.ones((len(inputs), 1), complex)
    modes, whitening = _canonical(fit, empty + filled, inputs, plain_sum, (coupling,))
    modes = replace(modes, filling=whitening @ filled @ whitening.conj().T)
    field_first = np.linalg.qr(modes.strengths, mode="complete")[0]
    chain = hessenberg(field_first.conj().T @ modes.drift @ field_first, calc_q=True)[1]
    return _with_real_strengths(modes.mixed(field_first @ chain))


def bosonic_modes(
    fit: Oscillators, couplings: tuple[Operator, ...], forcing: Forcing, *, as_cascade: bool
) -> tuple[Pseudomodes, Reals]:
    """Return modes in the vacuum for the oscillators of one source, and the quanta in each.

    Many sets of modes have the same C(t). These store few quanta, and as many of them as possible
    in the first mode, so that the others need only a few levels. In a cascade each mode feeds only
    the later ones. That spreads the quanta a little more, but no two modes meet in a gate.
    """
    inputs = noise_strength(fit.rates, fit.dt)[:, None].astype(complex)
    gram = inputs * inputs.T * overlaps(fit.rates, fit.dt)
    candidates = []
    for amplitudes in _with_the_same_spectrum(fit):
        modes, whitening = _canonical(fit, gram, inputs, amplitudes, couplings)
        occupation = _occupation(fit, gram @ amplitudes.conj(), forcing)
        occupation = whitening @ occupation @ whitening.conj().T
        if as_cascade:
            eigenmodes = np.linalg.inv(whitening).conj().T.astype(complex)
            basis = _fullest_first(eigenmodes, occupation)
        else:
            basis = np.linalg.eigh(occupation)[1][:, ::-1]
        quanta = np.diag(basis.conj().T @ occupation @ basis).real.clip(min=0)
        candidates.append((modes.mixed(basis), quanta))
    modes, quanta = min(candidates, key=lambda candidate: np.sqrt(candidate[1]).sum())
    return replace(_with_real_strengths(modes), is_cascade=as_cascade), quanta


def chopped(weights: Complexes) -> Complexes:
    """Zero the real and imaginary parts that are round-off beside the largest, and cost gates."""
    parts = np.array(weights, dtype=complex, order="C").view(float)
    parts[abs(parts) < NEGLIGIBLE * abs(parts).max()] = 0
    return parts.view(complex)


def _canonical(
    fit: Oscillators,
    gram: Complexes,
    inputs: Complexes,
    amplitudes: Complexes,
    couplings: tuple[Operator, ...],
) -> tuple[Pseudomodes, Complexes]:
    """Return the oscillators x as canonical modes a, and the whitening matrix in a = Wx."""
    variances, vectors = np.linalg.eigh(gram)
    deviations = np.sqrt(np.maximum(variances[::-1], NEGLIGIBLE * variances[-1]))
    colouring = vectors[:, ::-1] * deviations
    whitening = (vectors[:, ::-1] / deviations).conj().T
    inputs = whitening @ inputs
    # Nearly equal rates leave round-off in the weakest modes, which must not make them unphysical.
    # So KK† + VV† = 1, or M + M† = VV†, is imposed once more.
    if fit.dt:
        drift = whitening @ (np.exp(-fit.rates * fit.dt)[:, None] * colouring)
        columns, triangle = np.linalg.qr(np.hstack([drift, np.sqrt(fit.dt) * inputs]).T)
        isometry = (columns * np.exp(1j * np.angle(np.diag(triangle)))).T
        drift, inputs = np.split(isometry, [len(gram)], axis=1)
    else:
        drift = whitening @ (fit.rates[:, None] * colouring)
        drift = (drift - drift.conj().T + inputs @ inputs.conj().T) / 2
    strengths = colouring.conj().T @ amplitudes.conj()
    levels = (2,) * len(gram)
    modes = Pseudomodes(couplings, strengths, drift, inputs, levels, first_kick=fit.first_kick)
    return modes, whitening


def _with_real_strengths(modes: Pseudomodes) -> Pseudomodes:
    """Choose the phase of each mode so that its strongest coupling is positive."""
    rows = np.arange(len(modes.levels))
    strongest = modes.strengths[rows, abs(modes.strengths).argmax(axis=1)]
    modes = modes.mixed(np.diag(np.exp(1j * np.angle(strongest))))
    return replace(modes, strengths=chopped(modes.strengths))


def _fullest_first(vectors: Complexes, occupation: Complexes) -> Complexes:
    """Orthonormalise the columns one by one, each time taking that with the most quanta."""
    basis = vectors[:, :0]
    while vectors.size:
        trials = [np.linalg.qr(np.column_stack([basis, vector]))[0] for vector in vectors.T]
        quanta = [np.vdot(trial[:, -1], occupation @ trial[:, -1]).real for trial in trials]
        fullest = int(np.argmax(quanta))
        basis = trials[fullest]
        vectors = np.delete(vectors, fullest, axis=1)
    return basis


def _with_the_same_spectrum(fit: Oscillators) -> list[Complexes]:
    """Return all amplitudes with the spectrum of `fit`, if it has one field and few oscillators.

    The spectrum is |Σ r_k/(x − p_k)|² on the axis of frequencies. It stays the same if a zero of
    that sum is mirrored in the axis, which in steps is the unit circle.
    """
    count = len(fit.rates)
    if fit.amplitudes.shape[1] > 1 or not 1 < count <= _MOST_MIRRORED_ZEROS + 1:
        return [fit.amplitudes]
    poles = np.exp(-fit.rates * fit.dt) if fit.dt else fit.rates
    residues = fit.amplitudes[:, 0] * noise_strength(fit.rates, fit.dt)
    # The zeros are the finite eigenvalues of an arrowhead pencil.
    arrow = np.block([[np.diag(poles), np.ones((count, 1))], [residues / abs(residues).max(), 0]])
    zeros = eigvals(arrow, np.diag([1] * count + [0]))
    zeros = zeros[np.argsort(abs(zeros))[: count - 1]]
    zeros = zeros[np.isfinite(zeros)][:, None]
    mirrored = 1 - zeros.conj() * poles if fit.dt else poles + zeros.conj()
    factors = mirrored / (poles - zeros)
    choices = product([False, True], repeat=len(zeros))
    return [fit.amplitudes * factors[list(chosen)].prod(axis=0)[:, None] for chosen in choices]


def _occupation(fit: Oscillators, pushes: Complexes, forcing: Forcing) -> Complexes:
    """Return the stationary ⟨x_l† x_k⟩, when coupling u pushes the oscillators along column u."""
    rates = fit.rates + 1 / (2 * forcing.duration)  # quanta pile up no longer than the run lasts
    sums = rates[:, None] + forcing.rates
    integrals = fit.dt / 2 / np.tanh(sums * fit.dt / 2) if fit.dt else 1 / sums
    one_ordering = (pushes * (integrals @ forcing.strengths)) @ pushes.conj().T
    return np.asarray((one_ordering + one_ordering.conj().T) * overlaps(rates, fit.dt))
