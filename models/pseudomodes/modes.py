"""The damped modes that a fit stands for, in the basis that keeps their circuit small."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import eigvals, hessenberg
from scipy.special import gammainc

from dqme.algebra import Operator
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.pseudomodes.fit import Oscillators, decay_sum, noise_strength

_NEGLIGIBLE = 1e-12
_MOST_MIRRORED_ZEROS = 6


@dataclass(frozen=True, eq=False)
class DampedModes:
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
    """

    couplings: tuple[Operator, ...]
    strengths: Complexes
    drift: Complexes
    inputs: Complexes
    levels: tuple[int, ...]
    input_levels: int = 2
    is_cascade: bool = False
    filling: Complexes | None = None

    def mixed(self, unitary: Complexes) -> "DampedModes":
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


def fermionic_modes(poles: Oscillators, coupling: Operator) -> DampedModes:
    """Return modes of which only the first couples to the system. The fields are C⁻ and C⁺*."""
    sources = poles.amplitudes * noise_strength(poles.rates, poles.dt)[:, None]
    empty, filled = (np.outer(c, c.conj()) * decay_sum(poles.rates, poles.dt) for c in sources.T)
    readout = np.ones((len(sources), 1), complex)
    modes, whiten = _whitened(poles, empty + filled, sources, readout, (coupling,))
    modes = replace(modes, filling=whiten @ filled @ whiten.conj().T)
    head = np.linalg.qr(modes.strengths, mode="complete")[0]
    chain = hessenberg(head.conj().T @ modes.drift @ head, calc_q=True)[1]
    return _real_strengths(modes.mixed(head @ chain))


def bosonic_modes(
    poles: Oscillators, couplings: tuple[Operator, ...], forcing: Forcing, *, as_cascade: bool
) -> tuple[DampedModes, Reals]:
    """Return modes in the vacuum for the poles of one port, and the quanta expected in each.

    Many sets of modes have the same C(t). These store few quanta, and as many of them as possible
    in the first mode, so that the others need only a few levels. In a cascade each mode feeds only
    the later ones. That spreads the quanta a little more, but no two modes meet in a gate.
    """
    noise = noise_strength(poles.rates, poles.dt)[:, None].astype(complex)
    gram = noise * noise.T * decay_sum(poles.rates, poles.dt)
    candidates = []
    for amplitudes in _same_spectrum(poles):
        modes, whiten = _whitened(poles, gram, noise, amplitudes, couplings)
        pushed = whiten @ _occupation(poles, gram @ amplitudes.conj(), forcing) @ whiten.conj().T
        if as_cascade:
            basis = _fullest_first(np.linalg.inv(whiten).conj().T.astype(complex), pushed)
        else:
            basis = np.linalg.eigh(pushed)[1][:, ::-1]
        quanta = np.diag(basis.conj().T @ pushed @ basis).real.clip(min=0)
        candidates.append((modes.mixed(basis), quanta))
    modes, quanta = min(candidates, key=lambda candidate: np.sqrt(candidate[1]).sum())
    return replace(_real_strengths(modes), is_cascade=as_cascade), quanta


def _fullest_first(vectors: Complexes, occupation: Complexes) -> Complexes:
    """Orthonormalise the columns one by one, each time taking that with the most quanta."""
    basis = vectors[:, :0]
    while vectors.size:
        trials = [np.linalg.qr(np.column_stack([basis, vector]))[0] for vector in vectors.T]
        best = int(np.argmax([np.vdot(x[:, -1], occupation @ x[:, -1]).real for x in trials]))
        basis = trials[best]
        vectors = np.delete(vectors, best, axis=1)
    return basis


def cutoff_errors(modes: DampedModes, quanta: Reals, dt: float, forcing: Forcing) -> Reals:
    """Estimate the error from cutting off each mode, and last from cutting off the fresh one.

    It is about the chance of finding the top level. Random pushes fill the levels as heat does, but
    no push can give more than the coherent state of the largest amplitude.
    """
    duration = forcing.duration
    top = np.array(modes.levels) - 1
    rates, vectors = np.linalg.eig(modes.drift)
    if dt:
        times = np.unique(np.rint(np.append(0, np.geomspace(1, duration / dt, 60))))
        decays = rates ** times[:, None]
        widths = dt * np.diff(times, append=times[-1] + 1)
    else:
        times = np.append(0, np.geomspace(0.03 / (abs(rates).max() + 1 / duration), duration, 60))
        decays = np.exp(-rates * times[:, None])
        widths = np.diff(times, append=times[-1])
    pushes = np.einsum("kl,tl,lu->tku", vectors, decays, np.linalg.solve(vectors, modes.strengths))
    largest = (widths @ (abs(pushes) @ np.sqrt(forcing.strengths.sum(axis=0)))) ** 2
    tails = np.minimum((quanta / (1 + quanta)) ** top, gammainc(top, largest))
    # The fresh mode carries what is lost in a step, and what a mode gets from the later ones.
    loss = abs(modes.inputs[:, 0]) ** 2
    passed = abs(np.triu(modes.drift, 1)) ** 2
    carried = loss @ quanta + (passed @ quanta / (loss + passed.sum(axis=1) + _NEGLIGIBLE)).max()
    fresh = (carried / (1 + carried)) ** (modes.input_levels - 1) / 2 if dt else 0.0
    # The error for each unit of population in a top level, as it was seen in seven models.
    return np.asarray(np.append(tails, fresh) * np.minimum([*top, modes.input_levels - 1], 3))


def _whitened(
    poles: Oscillators,
    gram: Complexes,
    sources: Complexes,
    readout: Complexes,
    couplings: tuple[Operator, ...],
) -> tuple[DampedModes, Complexes]:
    """Return the oscillators as canonical modes, and the matrix that makes those from them."""
    variances, vectors = (part[..., ::-1] for part in np.linalg.eigh(gram))
    roots = np.sqrt(np.maximum(variances, _NEGLIGIBLE * variances[0]))
    colour = vectors * roots
    whiten = (vectors / roots).conj().T
    inputs = whiten @ sources
    # Nearly equal poles leave round-off in the weakest modes, which must not make them unphysical.
    if poles.dt:
        step = whiten @ (np.exp(-poles.rates * poles.dt)[:, None] * colour)
        columns, triangle = np.linalg.qr(np.hstack([step, np.sqrt(poles.dt) * inputs]).T)
        rows = (columns * np.exp(1j * np.angle(np.diag(triangle)))).T
        drift, inputs = np.split(rows, [len(roots)], axis=1)
    else:
        drift = whiten @ (poles.rates[:, None] * colour)
        drift = (drift - drift.conj().T + inputs @ inputs.conj().T) / 2
    strengths = colour.conj().T @ readout.conj()
    return DampedModes(couplings, strengths, drift, inputs, (2,) * len(roots)), whiten


def _real_strengths(modes: DampedModes) -> DampedModes:
    """Choose the phase of each mode so that its strongest coupling is positive."""
    strongest = modes.strengths[np.arange(len(modes.levels)), abs(modes.strengths).argmax(axis=1)]
    modes = modes.mixed(np.diag(np.exp(1j * np.angle(strongest))))
    return replace(modes, strengths=chopped(modes.strengths))


def chopped(weights: Complexes) -> Complexes:
    """Zero the real and imaginary parts that are round-off beside the largest, and cost gates."""
    parts = np.array(weights, dtype=complex, order="C").view(float)
    parts[abs(parts) < _NEGLIGIBLE * abs(parts).max()] = 0
    return parts.view(complex)


def _same_spectrum(poles: Oscillators) -> list[Complexes]:
    """Return the amplitudes with each choice of zeros: a zero and its mirror image act alike."""
    count = len(poles.rates)
    amplitudes = poles.amplitudes
    if amplitudes.shape[1] > 1 or not 1 < count <= _MOST_MIRRORED_ZEROS + 1:
        return [amplitudes]
    places = np.exp(-poles.rates * poles.dt) if poles.dt else poles.rates
    residues = amplitudes[:, 0] * noise_strength(poles.rates, poles.dt)
    # The zeros of Σ r_k/(x − p_k) are the finite eigenvalues of an arrowhead pencil.
    arrow = np.block([[np.diag(places), np.ones((count, 1))], [residues / abs(residues).max(), 0]])
    zeros = eigvals(arrow, np.diag([1] * count + [0]))
    zeros = zeros[np.argsort(abs(zeros))[: count - 1]]
    zeros = zeros[np.isfinite(zeros)][:, None]
    mirrored = 1 - zeros.conj() * places if poles.dt else places + zeros.conj()
    factors = mirrored / (places - zeros)
    choices = product([False, True], repeat=len(zeros))
    return [amplitudes * factors[list(chosen)].prod(axis=0)[:, None] for chosen in choices]


def _occupation(poles: Oscillators, pushes: Complexes, forcing: Forcing) -> Complexes:
    """Return ⟨x_l† x_k⟩ of the oscillators, when coupling u pushes them along column u."""
    rates = poles.rates + 0.5 / forcing.duration
    dt = poles.dt
    both = rates[:, None] + forcing.rates
    memory = (dt / 2 / np.tanh(both * dt / 2) if dt else 1 / both) @ forcing.strengths
    half = (pushes * memory) @ pushes.conj().T
    return np.asarray((half + half.conj().T) * decay_sum(rates, dt))
