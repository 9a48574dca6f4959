"""The whole evolution in one go, by the quantum singular value transformation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dqme._support.checks import real_number
from dqme.algebra import StateLike
from dqme.backends.circuits.postselected.grover import amplified_log10
from dqme.backends.circuits.propagators.exact import ExactEvolution, Vector, checked_tol
from dqme.backends.circuits.propagators.program import PropagatorProgram
from dqme.backends.circuits.propagators.resolvents.gates import resolvent_schedule
from dqme.backends.circuits.propagators.resolvents.resolvent_sum import ResolventSum
from dqme.backends.circuits.schedule import Schedule
from dqme.backends.circuits.step import Step
from dqme.compile import Encoded

_MOST_QUBITS = 18  # the singular values of the resolvents then take minutes


def qsvt(encoded: Encoded, rho0: StateLike, time: float, *, tol: float = 1e-2) -> "QsvtProgram":
    """Return a circuit for exp(𝓛t) that is unitary up to one last measurement of its ancillas.

    exp(𝓛t) = ∫ e^(zt) (z − 𝓛)⁻¹ dz/2πi becomes a sum along a line with Re z of a few 1/t. All its
    resolvents are inverted at once by the quantum singular value transformation (Gilyén et al.,
    arXiv:1806.01838) of a `block_encoding` of z − 𝓛. That takes O(αt·ln(1/`tol`)) calls, for a
    Pauli sum of one-norm α. While ρ̃ stays bounded, the success probability falls only as 1/ln²t.

    Args:
        encoded: The encoded equation, on at most 18 qubits, without drives or free symbols.
        rho0: The system's initial state: an operator expression, a ket or a density matrix.
        time: The time t.
        tol: The error allowed in the state of a successful run, and in any observable of the
            system with eigenvalues within ±1, from the exact evolution of `encoded`.

    Returns:
        A program of one step, which succeeds when all ancillas read 0. `simulate` applies its
        polynomials to the state, unless `method="statevector"` asks for the gates.

    Raises:
        ValueError: If the equation has a drive or a free symbol, or is too large.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.qsvt(encoded, (1 + s.z) / 2, 2)
        >>> dqme.simulate(program, observables={"z": s.z}).expect["z"].round(2)
        array([ 1.  , -0.24])
        >>> program.resources(clifford_t=True).toffoli_count > 1000
        True
    """
    time = real_number(time, "time", "positive")
    tol = checked_tol(tol)
    exact = ExactEvolution(encoded, rho0, time, "qsvt", _MOST_QUBITS)
    plan = ResolventSum(exact, time, tol)
    return QsvtProgram(
        method="qsvt",
        equation=encoded.equation,
        labels=encoded.layout.labels,
        steps=1,
        preparation=exact.preparation,
        time_step=Step((), num_ancillas=0, dt=time, order=1),
        note=(
            f"{len(plan.labels):,} resolvents from {plan.degree:,} calls of the block encoding; "
            "`amplify` raises the success probability"
        ),
        encoded=encoded,
        error=tol,
        _trace_amplitudes=list(map(exact.trace_amplitude, (exact.initial, plan.final))),
        _initial=exact.initial,
        _plan=plan,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QsvtProgram(PropagatorProgram):
    """The `Program` of `qsvt`. Its circuit holds Toffoli gates."""

    _initial: Vector
    _plan: ResolventSum

    @cached_property
    def _gates(self) -> Schedule:
        return resolvent_schedule(self._plan, self.encoded.num_qubits)

    def _evolution(self, steps: int) -> Schedule:
        return self._gates if steps else Schedule(())

    def _log10_success(self, steps: int) -> float:
        return self._plan.log10_success if steps else 0.0

    def _by_blocks(self, stops: Sequence[int]) -> Iterator[tuple[Vector, float]]:
        for stop in stops:
            amplitudes = self._plan.amplitudes() if stop else self._initial
            norm = float(np.linalg.norm(amplitudes))
            yield amplitudes / norm, amplified_log10(2 * math.log10(norm), self.rounds or 0)

    def _summary(self, steps: int) -> str:
        amplified = "" if self.rounds is None else f", rounds={self.rounds}"
        return f"{self.method}, to t={self._times(steps):g}{amplified}"
