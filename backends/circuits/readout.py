"""Observables from bit strings.

The register holds |v⟩ ∝ |ρ̃⟩, so ⟨O⟩ = ⟨w|v⟩/⟨u|v⟩ is a ratio of amplitudes, with |u⟩ the encoded
identity. Write it as α + β·r, with r = ⟨w⊥|v⟩/⟨u|v⟩ for orthonormal |u⟩ and |w⊥⟩. If p(φ) is the
probability of the state (|u⟩ + φ|w⊥⟩)/√2, and p₀ that of |u⟩, then

    Re r = (p(1) − p(−1)) / 2p₀,    Im r = (p(i) − p(−i)) / 2p₀.

Each probability is that of reading all zeros after the inverse of the state's preparation.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from dqme._support.checks import warn
from dqme.backends.circuits import qasm
from dqme.backends.circuits.preparation import Amplitudes, prepare
from dqme.backends.circuits.schedule import Piece, Schedule
from dqme.backends.common.observables import resolve_observables
from dqme.backends.common.physical import warn_if_unphysical
from dqme.backends.common.result import Result

if TYPE_CHECKING:
    from dqme.backends.circuits.program import Program

CURE = "raise `n_max` until the result settles, or shorten `dt`"
_ROUND_OFF = 1e-14
_FEW_COUNTS = 25  # below this a ratio of counts is far from normally distributed


class _Estimator(NamedTuple):
    """⟨O⟩ = offset + scale·r, with the positions of the circuits for p(φ) and p(−φ) by φ."""

    offset: complex
    scale: float
    settings: dict[complex, tuple[int, int]]


class Readout:
    """The circuits that measure some observables, and the way from their counts to a `Result`.

    `Program.readout` makes one. Each time takes one reference circuit, two more for a Hermitian
    observable and four for any other. Only the share of shots that read all zeros is used.
    """

    def __init__(self, program: Program, observables: Mapping[str, Any], stops: list[int]) -> None:
        encoded = program.encoded
        self._program, self._stops = program, stops
        self._observables = resolve_observables(encoded.equation, observables)
        trace = encoded.readout(1)
        self._states = [dict.fromkeys(trace, 1 + 0j)]
        self._estimators = {
            name: self._plan(trace, encoded.readout(observables[name]), observable.is_real)
            for name, observable in self._observables.items()
        }
        qubits = range(encoded.num_qubits)
        endings = [
            Piece("readout", prepare([state], len(qubits)).inverse(), tuple(qubits))
            for state in self._states
        ]
        runs = [program._schedule(stop) for stop in stops]
        self._schedules = [Schedule((run, ending)) for run in runs for ending in endings]

    def _plan(self, trace: Amplitudes, weights: Amplitudes, is_real: bool) -> _Estimator:
        """Add the states that one observable is measured in."""
        indices = list(trace | weights)
        u, w = (np.array([table.get(i, 0j) for i in indices]) for table in (trace, weights))
        offset = complex(u @ w / (u @ u))
        rest = w - offset * u
        rest[abs(rest) <= _ROUND_OFF * abs(w)] = 0
        scale = float(np.linalg.norm(rest) / np.linalg.norm(u))
        settings: dict[complex, tuple[int, int]] = {}
        for phase in (1, 1j)[: 0 if not scale else 1 if is_real else 2]:
            settings[phase] = len(self._states), len(self._states) + 1
            for sign in (1, -1):
                state = u + sign * phase * rest.conj() / scale
                state[abs(state) <= _ROUND_OFF * abs(u)] = 0
                self._states.append({i: x for i, x in zip(indices, state, strict=True) if x})
        return _Estimator(offset, scale, settings)

    @cached_property
    def circuits(self) -> list[QuantumCircuit]:
        """The whole circuits, from the preparation to the last measurement, time by time."""
        qubits = self._program.encoded.num_qubits
        return [schedule.to_circuit(qubits) for schedule in self._schedules]

    def to_qasm(self, version: int = 3) -> list[str]:
        """Return `circuits` as OpenQASM 2 or 3, as `Program.to_qasm` writes it."""
        texts = []
        for number, schedule in enumerate(self._schedules):
            header = [
                f"Readout circuit {number} of 0 to {len(self._schedules) - 1}. "
                "The data registers hold the encoded qubits.",
                *self._program._header(self._stops[number // len(self._states)]),
            ]
            texts.append(qasm.to_qasm(schedule, self._program.encoded.num_qubits, header, version))
        return texts

    def result(self, counts: Sequence[Mapping[Any, int]]) -> Result:
        """Return the observables, with standard errors, from the counts of any device.

        Args:
            counts: For each of `circuits`, in order, how often each outcome was read, rejected
                shots included. An outcome is a string of all the bits with the first on the
                right, as Qiskit gives it, or a tuple with the first on the left, as pytket does.

        Raises:
            ValueError: If the counts do not fit the circuits.
        """
        if isinstance(counts, Mapping) or len(counts) != len(self._schedules):
            raise ValueError(
                f"`counts` must be a list of {len(self._schedules)} tables, one for each circuit, "
                f"but holds {1 if isinstance(counts, Mapping) else len(counts)}"
            )
        tallies = np.array(
            [self._tally(*pair) for pair in zip(counts, self._schedules, strict=True)]
        )
        shots, accepted, zeros = tallies.reshape(len(self._stops), -1, 3).transpose(2, 1, 0)
        expect, errors = {}, {}
        for name, observable in self._observables.items():
            values, spread = _estimate(self._estimators[name], zeros, shots)
            expect[name], errors[name] = observable.cast(values), observable.cast(spread)
        success = accepted[:, -1].sum() / shots[:, -1].sum()
        result = self._program._result(
            self._stops,
            expect=expect,
            errors=errors,
            log10_success=math.log10(success) if success else -math.inf,
            shots=shots.sum(axis=0),
            accepted_shots=accepted.sum(axis=0),
        )
        if (fewest := zeros[0].min()) < _FEW_COUNTS:
            warn(
                f"only {fewest} shots at t = {result.times[zeros[0].argmin()]:g} measured the "
                "trace, too few to trust the values or their error bars: take more `shots`; "
                + (self._program._advice or "`amplify` raises the success probability"),
            )
        warn_if_unphysical(result, ranges=self._ranges(), cure=CURE)
        return result

    def _tally(self, counts: Mapping[Any, int], schedule: Schedule) -> tuple[int, int, int]:
        """Return the numbers of all shots, of accepted ones, and of those that read all zeros."""
        width = schedule.num_measurements
        checks = width - self._program.encoded.num_qubits
        shots = accepted = zeros = 0
        for outcome, count in counts.items():
            is_tuple = isinstance(outcome, tuple)
            bits = "".join(str(int(b)) for b in outcome) if is_tuple else str(outcome)[::-1]
            bits = bits.replace(" ", "")
            if len(bits) != width or bits.strip("01"):
                raise ValueError(f"an outcome must be {width} bits, but is {outcome!r}")
            if not isinstance(count, Integral) or count < 0:
                raise ValueError(f"a count must be a whole number of shots, but is {count!r}")
            shots += int(count)
            accepted += int(count) * ("1" not in bits[:checks])
            zeros += int(count) * ("1" not in bits)
        if not shots:
            raise ValueError("`counts` must hold shots for every circuit, but one has none")
        return shots, accepted, zeros

    def _ranges(self) -> dict[str, tuple[float, float]]:
        """Return Gershgorin bounds on the spectrum of each Hermitian observable of the system."""
        ranges = {}
        for name, observable in self._observables.items():
            on_bath = any(mode.is_dissipaton for mode in observable.superoperator.modes)
            if observable.is_real and self._estimators[name].scale and not on_bath:
                blocks = self._program.encoded.space.readout(observable.superoperator)
                matrix: Any = sum(block.weights for block in blocks)
                centres = matrix.diagonal().real
                radii = abs(matrix).sum(axis=1) - abs(centres)
                ranges[name] = (centres - radii).min(), (centres + radii).max()
        return ranges


def _estimate(
    estimator: _Estimator, zeros: NDArray[np.int64], shots: NDArray[np.int64]
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Return an observable's values and standard errors, from counts by circuit and time."""
    p = zeros / shots
    smoothed = (zeros + 1) / (shots + 2)  # so that a count of 0 still has an error
    variance = smoothed * (1 - smoothed) / shots
    reference = np.where(zeros[0], p[0], np.nan)
    values = np.full(len(reference), estimator.offset)
    errors = np.zeros_like(values)
    for phase, (plus, minus) in estimator.settings.items():
        ratio = (p[plus] - p[minus]) / (2 * reference)
        spread = np.sqrt((variance[plus] + variance[minus]) / 4 + ratio**2 * variance[0])
        values += phase * estimator.scale * ratio
        errors += phase * estimator.scale * spread / reference
    return values, errors
