"""Short unitary circuits from McLachlan's variational principle."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BaseEstimatorV2

from dqme._support.checks import real_number, time_grid, warn, whole_number
from dqme._support.memory import TooLargeError
from dqme.algebra import Observables, StateLike
from dqme.backends.circuits.propagators.exact import ExactEvolution, Vector, checked_tol
from dqme.backends.circuits.propagators.program import PropagatorProgram
from dqme.backends.circuits.propagators.unitary.accuracy import MOST_QUBITS, Followed, within_tol
from dqme.backends.circuits.propagators.unitary.mclachlan import SLOPES_PER_STEP, Snapshot, follow
from dqme.backends.circuits.propagators.unitary.measured import HadamardTests, replayed
from dqme.backends.circuits.propagators.unitary.training import estimated_training
from dqme.backends.circuits.resources import Training
from dqme.backends.circuits.schedule import Block, Schedule
from dqme.backends.circuits.step import Step
from dqme.compile import Encoded

_MOST_CIRCUITS = 10**7  # hours on a simulator


def variational(
    encoded: Encoded,
    rho0: StateLike,
    times: ArrayLike,
    *,
    tol: float = 1e-2,
    observables: Observables | None = None,
    time_limit: float | None = None,
    estimator: BaseEstimatorV2 | None = None,
    shots: int | None = None,
) -> "VariationalProgram":
    """Return a unitary circuit of Pauli rotations for each of `times`, by McLachlan's principle.

    The angles of |ψ⟩ = ∏ exp(−iθⱼPⱼ)|ρ̃(0)⟩ follow the motion that is nearest to (𝓛 − ⟨𝓛⟩)|ψ⟩, and
    rotations are added when that is not near enough (Yao et al., arXiv:2011.00622). The circuits
    need no ancilla and are short, but they hold for this initial state alone, and finding them is
    harder than solving the equation.

    Args:
        encoded: The encoded equation, on at most 14 qubits, without drives or free symbols.
        rho0: The system's initial state: an operator expression, a ket or a density matrix.
        times: The increasing times at which the program can be read.
        tol: The error allowed at those times in any observable of the system with eigenvalues
            within ±1, from the exact evolution of `encoded`.
        observables: Further operators by name that must keep `tol`, such as a lead's `current`.
            No other observable of a bath is checked.
        time_limit: The most seconds that the search for the rotations may take.
        estimator: A Qiskit `BaseEstimatorV2`. The angles are then found from the Hadamard tests
            that it runs. The rotations and the time steps are still chosen classically.
        shots: The shots for each of those tests, by default as many as the estimator takes.

    Returns:
        The program. Its `error` is the one reached, and its `training` counts the circuits and
        shots that the angles took, or would take on a device.

    Raises:
        ValueError: If the equation has a drive or a free symbol, is too large, or `tol` is out of
            reach.
        TimeoutError: If the `time_limit` runs out.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.variational(encoded, (1 + s.z) / 2, [0.5, 2], tol=1e-3)
        >>> dqme.simulate(program, observables={"z": s.z}).expect["z"].round(2)
        array([ 1.  ,  0.22, -0.24])
        >>> program.circuit.num_qubits, program.error < 1e-3
        (2, True)
    """
    tol = checked_tol(tol)
    grid = [time for time in np.unique(time_grid(times)).tolist() if time]
    if not grid:
        raise ValueError("`times` must go beyond 0, but ends there")
    real_number(grid[-1], "times[-1]", "positive")  # refuses a time too short to compute with
    if not isinstance(estimator, BaseEstimatorV2 | None):
        raise TypeError(f"`estimator` must be a Qiskit `BaseEstimatorV2`, but is {estimator!r}")
    if shots is not None:
        shots = whole_number(shots, "shots", 1)
        if estimator is None:
            raise ValueError("`shots` must come with an `estimator`, which takes them")
    exact = ExactEvolution(encoded, rho0, grid[-1], "variational", MOST_QUBITS, observables)
    snapshots, error = within_tol(partial(follow, exact, grid), exact, grid, tol, time_limit)
    solves = [solve for snapshot in snapshots for solve in snapshot.solves]
    training = estimated_training(exact, solves, SLOPES_PER_STEP, tol)
    if estimator is not None:
        if training.circuits > _MOST_CIRCUITS:
            raise TooLargeError(
                f"an `estimator` is given at most {_MOST_CIRCUITS:.0e} circuits, but these angles "
                f"need {training.circuits:.2g}; without it they are found classically"
            )
        tests = HadamardTests(exact, snapshots[-1].rotations, estimator, shots)
        snapshots, error = _measured(exact, snapshots, grid, tests)
        if error > tol:
            warn(
                f"the measured angles make an error of {error:.2g}, above `tol` = {tol:g}: "
                f"it takes about {training.shots / training.circuits:.0e} `shots`, and gates "
                "without noise"
            )
        shots_taken = round(tests.precision**-2) if tests.precision else 0
        training = Training(training.circuits, training.circuits * shots_taken, is_measured=True)
    states = [exact.initial, *(snapshot.state for snapshot in snapshots)]
    return VariationalProgram(
        method="variational",
        equation=encoded.equation,
        labels=encoded.layout.labels,
        steps=len(grid),
        preparation=exact.preparation,
        time_step=Step((), num_ancillas=0, dt=grid[-1] / len(grid), order=1),
        step_times=tuple(grid),
        note=f"{len(snapshots[-1].rotations):,} rotations, with an error of {error:.2g}",
        training=training,
        encoded=encoded,
        error=error,
        _trace_amplitudes=list(map(exact.trace_amplitude, states)),
        _initial=exact.initial,
        _snapshots=snapshots,
    )


def _measured(
    exact: ExactEvolution, plan: Sequence[Snapshot], times: Sequence[float], tests: HadamardTests
) -> Followed[Snapshot]:
    snapshots = list(replayed(exact, plan, tests))
    states = (snapshot.state for snapshot in snapshots)
    return Followed(snapshots, max(map(exact.error, states, exact.states(times))))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VariationalProgram(PropagatorProgram):
    """The `Program` of `variational`. Each time has a circuit of its own."""

    _initial: Vector
    _snapshots: Sequence[Snapshot]

    def _evolution(self, steps: int) -> Schedule:
        if not steps:
            return Schedule(())
        snapshot = self._snapshots[steps - 1]
        circuit = snapshot.rotations.circuit(snapshot.angles, self.encoded.num_qubits)
        return Schedule((Block("rotations", circuit),))

    def _by_blocks(self, stops: Sequence[int]) -> Iterator[tuple[Vector, float]]:
        for stop in stops:
            state = self._initial
            if stop:
                snapshot = self._snapshots[stop - 1]
                state = snapshot.rotations.applied(snapshot.angles, state)
            yield state, 0.0

    def _summary(self, steps: int) -> str:
        return f"{self.method}, to t={self._times(steps):g}"
