"""Baths as fitted steps: which baths can be, and the single spins that they are trained on.

A coupling with two eigenvalues is Q = q₀ + q₁S, with S² = 1. The bath then sees the system as a
spin whose σz is S. The terms of H that flip S give that spin a transverse field, and the others a
range of detunings. A step is trained on spins with fields from around these, each from a random
start. It never sees the user's initial state, or any solution of the user's system.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import sympy as sp
from scipy.interpolate import CubicSpline

from dqme._support.checks import listed
from dqme.algebra import Coefficient, Kind, Operator, Spin, commutator, t
from dqme.algebra.scalars import is_number
from dqme.backends.circuits.methods.reset.brickwork import PAULIS, Brickwork, Reals
from dqme.backends.circuits.methods.reset.memory import Memory
from dqme.backends.circuits.methods.reset.training import (
    FittedStep,
    StandIns,
    best_step,
    oscillator_step,
    shorter_step,
)
from dqme.models.baths import BosonBath
from dqme.models.bohr_frequencies import SystemLevels, modes_of
from dqme.models.embedding import embed
from dqme.models.pseudomodes.channels import Channels
from dqme.models.pseudomodes.selection import Selection
from dqme.resets.reference import reference_run

_MOST_STATES = 16  # that a coupling may act on
_ROUND_OFF = 1e-9
_STAND_INS = 12  # with three components at twenty or more times, ten values for each angle
_SPREAD = 0.1  # of the field: how far those of the stand-ins lie from the system's
_TRAINING_SHARE = 0.25  # of the tolerance: an error of the stand-ins at which training may stop
_SAMPLES_PER_RADIAN = 4  # a cubic spline through these is right to 1e-5
_FEWEST_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class TwoValued:
    """A bath on Q = `offset` + `scale`·S, where the `sign` S has the eigenvalues ±1."""

    channels: Channels
    sign: Operator
    offset: float
    scale: float

    def mean_field(self) -> tuple[float, Coefficient]:
        """Return the constant and the transient part of the term in H that multiplies S.

        The offset pushes the bath whatever the system does, which builds up the field
        ⟨F(t)⟩ = 2q₀ ∫₀^t Im C(τ) dτ.
        """
        functions = self.channels.correlations
        factor = 2 * self.offset * self.scale
        constant = factor * functions.white.item().imag
        transient: Coefficient = 0
        for weight, rate in zip(functions.weights.ravel(), functions.rates, strict=True):
            if factor and rate:
                area = complex(factor * weight / rate)
                constant += area.imag
                phase = float(rate.imag) * t
                wave = area.imag * sp.cos(phase) - area.real * sp.sin(phase)
                transient -= sp.exp(-float(rate.real) * t) * wave
        return float(constant), transient

    def flipping_terms(self, hamiltonian: Operator) -> Operator:
        """Return the part of `hamiltonian` that anticommutes with S."""
        modes = self.channels.modes
        nearby = Operator({key: c for key, c in hamiltonian.terms.items() if modes_of(key) & modes})
        return (nearby - self.sign * nearby * self.sign) / 2


def two_valued(part: Channels, parts: Sequence[Channels]) -> TwoValued | None:
    """Return `part` in that form, if it has it and commutes with all the other `parts`."""
    if part.kind != "hermitian" or len(part.couplings) > 1:
        return None
    coupling = Operator(part.couplings[0].terms)
    is_small = math.prod(mode.size for mode in part.modes) <= _MOST_STATES
    has_bosons = any(mode.kind is Kind.BOSON for mode in part.modes)
    if not is_small or has_bosons or not all(map(is_number, coupling.terms.values())):
        return None
    matrix = coupling.to_matrix()
    values = np.linalg.eigvalsh(matrix)
    offset = float(values[-1] + values[0]) / 2
    scale = float(values[-1] - values[0]) / 2
    if not scale or abs(abs(values - offset) - scale).max() > _ROUND_OFF * scale:
        return None
    # Only for these is a gate that S controls both exact and short.
    is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
    is_on_spins = all(mode.kind is Kind.SPIN for mode in part.modes)
    is_one_string = is_on_spins and sum(map(bool, coupling.terms)) == 1
    if not (is_diagonal or is_one_string or len(matrix) == 2):
        return None
    others = (q for other in parts if other.modes & part.modes for q in other.couplings)
    if not all(commutator(coupling, q) == 0 for q in others):
        return None
    offset *= abs(offset) > _ROUND_OFF * scale
    sign = (coupling - offset) / scale
    terms = {key: c for key, c in sign.terms.items() if abs(c) > _ROUND_OFF}
    return TwoValued(part, Operator(terms), offset, scale)


@dataclass(frozen=True, eq=False)
class FittedBath:
    """A bath whose step is a fitted circuit.

    Attributes:
        coupling: The bath.
        step: The circuit.
        shorter: From a fraction of the step to the angles of a last step of that length.
    """

    coupling: TwoValued
    step: FittedStep
    shorter: Callable[[float], Reals]

    @property
    def memory(self) -> Memory:
        """What the gates need to know."""
        return Memory(self.coupling.sign, self.step, self.shorter, self.coupling.mean_field()[1])

    def level_shift(self, hamiltonian: Operator) -> Operator:
        """Return what the bath adds to the `hamiltonian` of the system, beside its circuit."""
        constant, _ = self.coupling.mean_field()
        stiffening = self.step.stiffening * self.coupling.flipping_terms(hamiltonian)
        return stiffening + constant * self.coupling.sign

    def describe(self, baths: Sequence["FittedBath"]) -> str:
        """Return a line for this bath and for those of `baths` that have the same step."""
        alike = [bath.coupling.channels for bath in baths if bath.step is self.step]
        subject = "the bath" if len(alike) == 1 else f"{len(alike)} baths"
        modes = listed({mode for channels in alike for mode in channels.modes})
        layout = self.step.layout
        qubits = "1 memory qubit" if layout.memory == 1 else f"{layout.memory} memory qubits"
        return f"{subject} on {modes}: a fitted step on {qubits}, with {layout.entanglers} CX"


class Trainer:
    """The fitted steps of some baths that have the same correlation function and scale.

    Args:
        selection: The equation.
        couplings: The baths, by their position among its parts.
    """

    def __init__(self, selection: Selection, couplings: dict[int, TwoValued]) -> None:
        self.couplings = couplings
        self._selection = selection
        self._position, self._first = next(iter(couplings.items()))
        self._latest: dict[Brickwork, FittedStep] = {}

    def baths(self, layout: Brickwork, steps: int) -> dict[int, FittedBath]:
        """Return the baths with a step of that `layout`, for a run in that many `steps`."""
        dt = self._selection.duration / steps
        one_mode = self._selection.series[self._position].with_modes(1).in_steps(dt)
        strength = self._first.scale * abs(one_mode.amplitudes.item())
        guess = oscillator_step(layout.memory, strength, one_mode.rates.item(), dt)
        goal = _TRAINING_SHARE * self._selection.tol
        step = best_step(layout, dt, guess, self._latest.get(layout), self._stand_ins, steps, goal)
        self._latest[layout] = step
        shorter = cache(partial(shorter_step, step, self._stand_ins, steps))
        return {k: FittedBath(coupling, step, shorter) for k, coupling in self.couplings.items()}

    @cached_property
    def _stand_ins(self) -> StandIns:
        rng = np.random.default_rng(0)
        duration = self._selection.duration
        fields = self._drawn_fields(rng)
        radians = 2 * np.hypot(*fields.T).max() * duration
        times = np.linspace(0, duration, max(_FEWEST_SAMPLES, int(_SAMPLES_PER_RADIAN * radians)))

        spin = Spin("stand-in")
        functions = self._first.channels.correlations
        bath = BosonBath(self._first.scale * spin.z, functions.weights.ravel(), functions.rates)
        bath.terminator = functions.white.item().real
        vectors = []
        for transverse, longitudinal in fields.tolist():
            ket = rng.normal(size=2) + 1j * rng.normal(size=2)
            equation = embed(transverse * spin.x + longitudinal * spin.z, bath)
            run = reference_run(equation, ket / np.linalg.norm(ket), times, self._selection.tol)
            vectors.append(np.einsum("tab,kba->tk", run.states, PAULIS[1:]).real)
        return StandIns(fields, CubicSpline(times, vectors, axis=1))

    def _drawn_fields(self, rng: np.random.Generator) -> Reals:
        """Return the transverse and the longitudinal field of each stand-in."""
        selection = self._selection
        couplings = list(self.couplings.values())
        shifts = sum(coupling.mean_field()[0] * coupling.sign for coupling in couplings)
        hamiltonian = selection.system.hamiltonian + shifts
        spectra = {}
        fields = []
        for index in np.linspace(0, len(couplings) - 1, _STAND_INS).round().astype(int).tolist():
            if index not in spectra:
                flipping = couplings[index].flipping_terms(hamiltonian)
                lowering = flipping * (1 + couplings[index].sign) / 2
                levels = SystemLevels(hamiltonian - flipping, (0, selection.duration))
                spectra[index] = levels.spectrum([lowering], selection.resolution)
            strengths = spectra[index].strengths.ravel()
            if len(strengths):
                detuning = rng.choice(spectra[index].frequencies, p=strengths / strengths.sum())
                fields.append([math.sqrt(spectra[index].total.item()), detuning / 2])
            else:  # nothing flips S
                fields.append([0, 0])
        spreads = _SPREAD * (np.linalg.norm(fields, axis=1, keepdims=True) + 1 / selection.duration)
        return np.asarray(fields + spreads * rng.uniform(-1, 1, (_STAND_INS, 2)))


def trainers(selection: Selection) -> list[Trainer]:
    """Return a trainer for each group of baths that can share a fitted step."""
    groups: dict[object, dict[int, TwoValued]] = {}
    for position, part in enumerate(selection.parts):
        if coupling := two_valued(part, selection.parts):
            key = part.key, f"{coupling.scale:.9g}"
            groups.setdefault(key, {})[position] = coupling
    return [Trainer(selection, couplings) for couplings in groups.values()]
