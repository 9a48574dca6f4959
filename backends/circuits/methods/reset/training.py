"""Fitting the step of a bath as a small circuit, on single spins that stand in for the system.

The bath couples to σz. A step is U(δt/2) · CZ · W · CZ · U(δt/2), where U is the evolution of the
spin, both CZ join it to the first memory qubit, and W is a `Brickwork`. If the memory were an
oscillator and W pushed and damped it, then its lowest bit would be its parity, and the two CZ
would reverse the push where σz = −1. That is the first guess. The angles of W are then fitted
to the exact motion of the stand-ins, by Levenberg and Marquardt's method.

States are real arrays of the expectation values of Pauli strings, indexed [stand-in, letter of
the spin, string of the memory]. They are kept as they are between the two CZ, where W acts on the
memory alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, expm

from dqme.backends.circuits.methods.reset.brickwork import (
    PAULIS,
    Brickwork,
    Complexes,
    Reals,
    pauli_basis,
    transfer_matrix,
)

_CZ = np.diag([1, 1, 1, -1])
_DIFFERENCE = 1e-6  # the step of the one derivative that is taken numerically
_FIRST_DAMPING = 1e-2  # of the mean curvature
_DAMPING_RANGE = (1e-10, 1e4)
_DAMPING_FACTORS = (1 / 3, 4)  # after a step that has helped, and after one that has not
_PATIENCE = 10  # iterations, in which the root mean square must fall to `_PROGRESS` of itself
_PROGRESS = 0.99
_STARTS = 4
_HEAT_ITERATIONS = 15
_CHEAP_MEMORY = 2  # qubits; each further one makes an iteration ten times as dear
_MOST_ITERATIONS = (200, 80)  # up to that size, and beyond
_COPY_ITERATIONS = 60
_COPY_ERROR = 1e-3  # far below the error of the guess itself
_LEVEL_WEIGHT = 0.6  # about the ratio of the amplitudes of two levels in a warm mode

Residuals = Callable[[Reals, bool], tuple[Reals, Reals]]
"""From parameters to residuals, and to their Jacobian if the second argument asks for it."""


@dataclass(frozen=True, eq=False)
class StandIns:
    """Spins with H = h_x σx + h_z σz, each coupled to the bath, and their exact motion.

    Attributes:
        fields: The h_x and h_z of each, as rows.
        bloch: From times to the Bloch vectors [stand-in, time, axis].
    """

    fields: Reals
    bloch: Callable[[Reals], Reals]

    def unitaries(self, time: float, stiffening: float) -> Complexes:
        """Return exp(−iH·`time`) of each, with h_x raised by the share `stiffening`."""
        transverse, longitudinal = self.fields.T[:, :, None, None]
        hamiltonians = (1 + stiffening) * transverse * PAULIS[1] + longitudinal * PAULIS[3]
        angles = time * np.hypot((1 + stiffening) * transverse, longitudinal)
        sines = time * np.sinc(angles / np.pi)
        return np.asarray(np.cos(angles) * PAULIS[0] - 1j * sines * hamiltonians)


@dataclass(frozen=True, eq=False)
class FittedStep:
    """The step of a bath as a circuit.

    Attributes:
        layout: The gates of W.
        angles: Their angles.
        dt: The length of the step.
        stiffening: The share by which those terms of H are raised that flip σz. A bath that acts
            once in each step weakens them a little, as an error of the order δt².
        error: The largest error of a probability of any stand-in at any step.
    """

    layout: Brickwork
    angles: Reals
    dt: float
    stiffening: float = 0.0
    error: float = np.inf


def oscillator_step(memory: int, strength: float, rate: complex, dt: float) -> Complexes:
    """Return the Kraus operators of a mode with C(t) = strength²·e^(−rate·t), as a first guess."""
    levels = np.arange(2**memory)
    lowering = np.diag(np.sqrt(levels[1:]), 1)
    half_kick = expm(-0.5j * strength * dt * (lowering + lowering.T))
    survivals = np.exp(-rate * dt * levels)
    losses = np.sqrt(1 - abs(survivals) ** 2) * np.exp(1j * np.angle(survivals))
    kraus = half_kick @ np.array([np.diag(survivals), np.diag(losses[1:], 1)]) @ half_kick
    # The lowest bit of the level goes to the first qubit.
    order = [int(f"{level:0{memory}b}"[::-1], 2) for level in levels]
    return np.asarray(kraus[:, order][:, :, order])


def best_step(
    layout: Brickwork,
    dt: float,
    guess: Complexes,
    earlier: FittedStep | None,
    stand_ins: StandIns,
    steps: int,
    goal: float,
) -> FittedStep:
    """Return the step that best follows the `stand_ins`, of those found from a few starts.

    Args:
        layout: The gates of W.
        dt: The length of the step.
        guess: Kraus operators that W should come near at first.
        earlier: A step of another length with this layout, as one more start.
        stand_ins: The spins.
        steps: For how many steps they are followed.
        goal: An error of their probabilities that is small enough.
    """
    rng = np.random.default_rng(steps)
    count = _STARTS if layout.memory <= _CHEAP_MEMORY else _STARTS // 2
    starts = [FittedStep(layout, _copied(layout, guess, rng), dt) for _ in range(count)]
    if earlier:
        starts[0] = replace(earlier, dt=dt)
    # The fit has many local minima, but a few iterations show which start leads to a deep one.
    heats = [_trained(start, stand_ins, steps, goal, _HEAT_ITERATIONS) for start in starts]
    leader = min(heats, key=lambda step: step.error)
    iterations = _MOST_ITERATIONS[layout.memory > _CHEAP_MEMORY]
    return _trained(leader, stand_ins, steps, goal, iterations)


def _copied(layout: Brickwork, kraus: Complexes, rng: np.random.Generator) -> Reals:
    """Return angles with which `layout` comes near the operators `kraus`, on low levels first."""
    levels = [int(f"{state:0{layout.memory}b}"[::-1], 2) for state in range(2**layout.memory)]
    weights = _LEVEL_WEIGHT ** np.array(levels)

    def residuals(angles: Reals, _: bool) -> tuple[Reals, Reals]:
        ours, derivatives = layout.kraus(angles)
        misfit = ((ours - kraus) * weights).ravel()
        jacobian = (derivatives * weights).reshape(len(angles), -1).T
        return np.append(misfit.real, misfit.imag), np.vstack([jacobian.real, jacobian.imag])

    start = rng.normal(size=layout.num_angles)
    return _minimised(residuals, start, _COPY_ERROR, _COPY_ITERATIONS)[0]


def _trained(
    step: FittedStep, stand_ins: StandIns, steps: int, goal: float, iterations: int
) -> FittedStep:
    """Return `step` with the angles and the stiffening that follow the `stand_ins` better."""
    wanted = stand_ins.bloch(step.dt * np.arange(1, steps + 1, dtype=float)).swapaxes(0, 1)

    def with_parameters(parameters: Reals) -> FittedStep:
        return replace(step, angles=parameters[:-1], stiffening=float(parameters[-1]))

    def residuals(parameters: Reals, with_jacobian: bool) -> tuple[Reals, Reals]:
        run = _Run(with_parameters(parameters), stand_ins, steps)
        misfit = (run.bloch - wanted).ravel() / 2
        if not with_jacobian:
            return misfit, np.zeros(0)
        stiffer = replace(run.step, stiffening=run.step.stiffening + _DIFFERENCE)
        by_stiffening = (_Run(stiffer, stand_ins, steps).bloch - run.bloch) / _DIFFERENCE
        by_angles = run.derivatives().reshape(len(misfit), -1)
        return misfit, np.column_stack([by_angles, by_stiffening.ravel()]) / 2

    start = np.append(step.angles, step.stiffening)
    parameters, misfit = _minimised(residuals, start, goal, iterations)
    error = float(np.linalg.norm(misfit.reshape(-1, 3), axis=1).max())
    return replace(with_parameters(parameters), error=error)


def shorter_step(step: FittedStep, stand_ins: StandIns, steps: int, fraction: float) -> Reals:
    """Return the angles of a last step that is a `fraction` as long, after fewer than `steps`."""
    run = _Run(step, stand_ins, steps)
    length = fraction * step.dt
    wanted = stand_ins.bloch(step.dt * np.arange(steps, dtype=float) + length).swapaxes(0, 1)
    states = np.array([run.advanced(state, (length - step.dt) / 2) for state in run.before])
    readout = run.readout(length / 2)

    def residuals(angles: Reals, _: bool) -> tuple[Reals, Reals]:
        kraus, derivatives = step.layout.kraus(angles)
        maps = transfer_matrix(np.concatenate([kraus[None], 2 * derivatives]), kraus)
        rows = maps[:, :: maps.shape[1] // 4]  # the strings on the first qubit alone
        moved = np.tensordot(states, rows, (3, 2)).swapaxes(3, 4)
        values = readout @ moved.reshape(*states.shape[:2], 16, -1)
        return (values[..., 0] - wanted).ravel() / 2, values[..., 1:].reshape(-1, len(angles)) / 2

    return _minimised(residuals, step.angles, step.error / 2, _COPY_ITERATIONS)[0]


def _minimised(
    residuals: Residuals, start: Reals, goal: float, iterations: int
) -> tuple[Reals, Reals]:
    """Return parameters and residuals, once none exceeds `goal` or their squares fall no more."""
    parameters = start
    damping = _FIRST_DAMPING
    norms: list[float] = []
    while True:
        misfit, jacobian = residuals(parameters, True)
        norms.append(float(np.linalg.norm(misfit)))
        has_stalled = len(norms) > _PATIENCE and norms[-1] > _PROGRESS * norms[-1 - _PATIENCE]
        if has_stalled or len(norms) > iterations or abs(misfit).max() <= goal:
            return parameters, misfit
        curvature = jacobian.T @ jacobian
        ridge = (curvature.diagonal().mean() or 1) * np.eye(len(parameters))
        gradient = jacobian.T @ misfit
        while True:
            trial = parameters - cho_solve(cho_factor(curvature + damping * ridge), gradient)
            if np.linalg.norm(residuals(trial, False)[0]) < norms[-1]:
                break
            damping *= _DAMPING_FACTORS[1]
            if damping > _DAMPING_RANGE[1]:
                return parameters, misfit
        parameters = trial
        damping = max(damping * _DAMPING_FACTORS[0], _DAMPING_RANGE[0])


class _Run:
    """The stand-ins under a step.

    Attributes:
        before: Their states just before each W.
        bloch: Their Bloch vectors at the end of each step, indexed [step, stand-in, axis].
    """

    def __init__(self, step: FittedStep, stand_ins: StandIns, steps: int) -> None:
        self.step = step
        self._stand_ins = stand_ins
        self._kraus, self._kraus_derivatives = step.layout.kraus(step.angles)
        self._channel = transfer_matrix(self._kraus, self._kraus)
        size = 2**step.layout.memory
        vacuum = pauli_basis(size)[:, 0].real
        spins = np.insert(stand_ins.bloch(np.zeros(1))[:, 0], 0, 1, axis=1)
        state = self.advanced(spins[:, :, None] * vacuum, step.dt / 2)
        self.before = []
        after = []
        for _ in range(steps):
            self.before.append(state)
            after.append((state @ self._channel.T).reshape(len(state), 16, -1))
            state = (self._between @ after[-1]).reshape(state.shape)
        self.bloch = (self.readout(step.dt / 2) @ np.array(after)[..., :1])[..., 0]

    def advanced(self, state: Reals, time: float) -> Reals:
        """Return `state` after the spins have evolved by themselves for that `time`."""
        moved = self._on_spin(time, _CZ) @ state.reshape(len(state), 16, -1)
        return np.asarray(moved.reshape(state.shape))

    def readout(self, time: float) -> Reals:
        """Return the map from strings on the spin and the first qubit to later Bloch vectors."""
        return self._on_spin(time, np.eye(4))[:, 4::4]

    def derivatives(self) -> Reals:
        """Return the derivatives of `bloch` by each angle, along a further axis."""
        count = len(self.step.angles)
        strings = len(self._channel)
        # Single precision halves the time, and a Jacobian needs no more.
        changes = 2 * transfer_matrix(self._kraus_derivatives, self._kraus)
        sources = changes.transpose(2, 1, 0).reshape(strings, -1).astype(np.float32)
        channel = self._channel.astype(np.float32)
        between = self._between.astype(np.float32)
        readout = self.readout(self.step.dt / 2)
        tangent = np.zeros((4 * len(between), strings, count), np.float32)
        rows = []
        for state in self.before:
            source = state.reshape(-1, strings).astype(np.float32) @ sources
            moved = (channel @ tangent + source.reshape(tangent.shape)).reshape(len(state), 16, -1)
            rows.append(readout @ moved[:, :, :count])
            tangent = (between @ moved).reshape(tangent.shape)
        return np.array(rows)

    @cached_property
    def _between(self) -> Reals:
        return self._on_spin(self.step.dt, _CZ)

    def _on_spin(self, time: float, last: Reals) -> Reals:
        """Return the transfer matrices of `last`·U(`time`)·CZ, on the spin and the first qubit."""
        unitaries = last @ np.kron(self._stand_ins.unitaries(time, self.step.stiffening), PAULIS[0])
        kraus = np.asarray(unitaries @ _CZ, complex)[:, None]
        return transfer_matrix(kraus, kraus)
