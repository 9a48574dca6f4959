"""Quantum imaginary-time evolution: rotations in place of the dissipation of each step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from dqme._support.memory import TooLargeError
from dqme.algebra import Observables, StateLike
from dqme.backends.circuits.angles import Angles
from dqme.backends.circuits.methods.parts import local_parts
from dqme.backends.circuits.postselected.projection import Projection
from dqme.backends.circuits.program import checked_steps
from dqme.backends.circuits.propagators.exact import ExactEvolution, Vector, checked_tol
from dqme.backends.circuits.propagators.program import PropagatorProgram
from dqme.backends.circuits.propagators.unitary.accuracy import MOST_QUBITS, Accuracy, within_tol
from dqme.backends.circuits.propagators.unitary.least_squares import (
    LeastSquares,
    Pool,
    regularisation_for,
)
from dqme.backends.circuits.propagators.unitary.rotations import Real, Rotations, as_real
from dqme.backends.circuits.propagators.unitary.training import Solve, estimated_training
from dqme.backends.circuits.schedule import Block, Schedule
from dqme.backends.circuits.step import Step
from dqme.backends.circuits.synthesis.gates import blocks_of
from dqme.backends.circuits.synthesis.network import rotation_network
from dqme.backends.circuits.synthesis.operations import mirrored
from dqme.compile import Encoded

_MOST_STEPS = 10**4  # each has a fit and gates of its own
_MOST_ITERATIONS = 50
_MOST_HALVINGS = 10
# An iteration aims this far below what is allowed, so that the curvature does not call for another.
_MARGIN = 0.9
_LEAST_REDUCTION = 0.5  # of the distance, at which an iteration aims
_BLOCKS_PER_STEP = 3


def qite_trotter(
    encoded: Encoded,
    rho0: StateLike,
    *,
    dt: float,
    steps: int,
    tol: float = 1e-2,
    observables: Observables | None = None,
    time_limit: float | None = None,
) -> "QiteProgram":
    """Return a unitary circuit in which rotations stand in for the dissipation of each step.

    With Λ = Λ₀ + iD, a step is exp(−iΛ₀δt/2)·R·exp(−iΛ₀δt/2) in a product formula. R is a product
    of Pauli rotations that does to the present state what exp(Dδt) does, its norm aside (Motta et
    al., arXiv:1901.07653). R also takes up the error of the product formula, so `tol` holds at any
    `dt`. The circuit needs no ancilla, and holds for this initial state alone.

    Args:
        encoded: The encoded equation, on at most 14 qubits, without drives or free symbols.
        rho0: The system's initial state: an operator expression, a ket or a density matrix.
        dt: The length δt of a step.
        steps: The number of steps.
        tol: The error allowed after each step in any observable of the system with eigenvalues
            within ±1, from the exact evolution of `encoded`.
        observables: Further operators by name that must keep `tol`, such as a lead's `current`.
            No other observable of a bath is checked.
        time_limit: The most seconds that the search for the rotations may take.

    Returns:
        The program. Its `error` is the one reached. The angles are found classically, and its
        `training` estimates what that would take on a device.

    Raises:
        ValueError: If the equation has a drive or a free symbol, is too large, or `tol` is out of
            reach.
        TimeoutError: If the `time_limit` runs out.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.qite_trotter(encoded, (1 + s.z) / 2, dt=0.25, steps=8, tol=1e-3)
        >>> dqme.simulate(program, observables={"z": s.z}, times=[2]).expect["z"].round(2)
        array([-0.24])
        >>> program.circuit.num_qubits, program.resources().measurements
        (2, 0)
    """
    dt, steps = checked_steps(dt, steps)
    tol = checked_tol(tol)
    if steps > _MOST_STEPS:
        raise TooLargeError(
            f"qite_trotter fits each step on its own and takes at most {_MOST_STEPS:,}, but "
            f"`steps` is {steps:,}; use a longer `dt`, which does not raise the error"
        )
    exact = ExactEvolution(encoded, rho0, dt * steps, "qite_trotter", MOST_QUBITS, observables)
    halves = _unitary_halves(encoded, dt)
    times = (dt * np.arange(1, steps + 1)).tolist()
    fits, error = within_tol(
        partial(_follow, exact, halves, dt, steps), exact, times, tol, time_limit
    )
    rotations = sum(len(fit.rotations) for fit in fits)
    states = [exact.initial, *(fit.state for fit in fits)]
    return QiteProgram(
        method="qite_trotter",
        equation=encoded.equation,
        labels=encoded.layout.labels,
        steps=steps,
        preparation=exact.preparation,
        time_step=Step((), num_ancillas=0, dt=dt, order=2),
        note=f"{rotations:,} fitted rotations, with an error of {error:.2g}",
        training=estimated_training(exact, [fit.solve for fit in fits], 1, tol),
        encoded=encoded,
        error=error,
        _trace_amplitudes=list(map(exact.trace_amplitude, states)),
        _initial=exact.initial,
        _halves=halves,
        _fits=fits,
    )


class _Fit(NamedTuple):
    """The rotations of one step, and the state at its end."""

    rotations: Rotations
    angles: Real
    state: Vector
    solve: Solve


class _Halves(NamedTuple):
    """The product formula for exp(−iΛ₀δt/2), and its mirror image."""

    first: QuantumCircuit
    second: QuantumCircuit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QiteProgram(PropagatorProgram):
    """The `Program` of `qite_trotter`. Each step has rotations of its own."""

    _initial: Vector
    _halves: _Halves
    _fits: Sequence[_Fit]

    @cached_property
    def _blocks(self) -> tuple[Block, ...]:
        first = Block("first_half", self._halves.first)
        second = Block("second_half", self._halves.second)
        blocks: list[Block] = []
        for number, fit in enumerate(self._fits):
            circuit = fit.rotations.circuit(fit.angles, self.encoded.num_qubits)
            blocks += [first, Block(f"rotations{number}", circuit), second]
        return tuple(blocks)

    def _evolution(self, steps: int) -> Schedule:
        return Schedule(self._blocks[: _BLOCKS_PER_STEP * steps])

    def _by_blocks(self, stops: Sequence[int]) -> Iterator[tuple[Vector, float]]:
        state = self._initial
        done = 0
        for stop in stops:
            for fit in self._fits[done:stop]:
                state = fit.rotations.applied(fit.angles, _after(self._halves.first, state))
                state = _after(self._halves.second, state)
            done = stop
            yield state, 0.0

    def _by_gates(self, stops: Sequence[int], method: str) -> Iterator[tuple[Any, float]]:
        run = self.schedule(stops[-1])
        projection = Projection(run, self.preparation, blocks_per_step=_BLOCKS_PER_STEP)
        return projection.states(stops, method)


def _unitary_halves(encoded: Encoded, dt: float) -> _Halves:
    angles = Angles(encoded.equation, dt)
    runs = local_parts(encoded)
    half = rotation_network([angles.of(unitary, dt / 2) for unitary, _ in run] for run in runs)
    (first,) = blocks_of(half, encoded.num_qubits)
    (second,) = blocks_of(mirrored(half), encoded.num_qubits)
    return _Halves(first, second)


def _after(circuit: QuantumCircuit, state: Vector) -> Vector:
    return np.asarray(Statevector(state).evolve(circuit).data)


def _follow(
    exact: ExactEvolution, halves: _Halves, dt: float, steps: int, accuracy: Accuracy
) -> Iterator[_Fit]:
    pool = Pool(exact.terms, exact.encoded.num_qubits)
    undo_second = halves.second.inverse()
    state = exact.initial
    for _ in range(steps):
        goal = _after(undo_second, exact.advanced(state, dt)[0])
        start = _after(halves.first, state)
        rotations, angles, problem = _fitted(start, goal, pool, accuracy.residual * dt)
        state = _after(halves.second, rotations.applied(angles, start))
        solve = Solve.of(problem, dt)._replace(squared_slope=float(angles @ angles) / dt**2)
        yield _Fit(rotations, angles, state, solve)


def _fitted(
    start: Vector, goal: Vector, pool: Pool, allowed: float
) -> tuple[Rotations, Real, LeastSquares]:
    """Return rotations that take `start` to within `allowed` of `goal`, by Gauss and Newton.

    The last of the linear problems comes with them.
    """
    rotations = Rotations()
    angles = np.zeros(0)
    problem = None
    for _ in range(_MOST_ITERATIONS):
        tangents = rotations.tangents(angles, start)
        target = _way(tangents.state, goal)
        distance = float(np.linalg.norm(target))
        if distance <= allowed:
            break
        # The linear problem is itself off by about the square of the distance.
        aim = max(_MARGIN * allowed, min(distance, _LEAST_REDUCTION) * distance)
        problem = LeastSquares(tangents, target, regularisation_for(aim / distance))
        words, problem = pool.grow(problem, aim)
        rotations = Rotations([*rotations.words, *words])
        angles = np.append(angles, np.zeros(len(words)))
        for halvings in range(_MOST_HALVINGS):
            trial = angles + problem.solution / 2**halvings
            if np.linalg.norm(_way(rotations.applied(trial, start), goal)) < distance:
                break
        angles = trial
    return rotations, angles, problem or LeastSquares(tangents, target, 1.0)


def _way(state: Vector, goal: Vector) -> Real:
    """Return the direction of the shortest arc from `state` to `goal`, times its length."""
    overlap = np.vdot(state, goal)
    across = (goal - overlap * state) * np.exp(-1j * np.angle(overlap))
    angle = np.arctan2(np.linalg.norm(across), abs(overlap))
    return as_real(across / np.sinc(angle / np.pi))
