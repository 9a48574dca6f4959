"""Observables from bit strings.

The register holds |v⟩ ∝ |ρ̃⟩, so ⟨O⟩ = ⟨w|v⟩/⟨u|v⟩ is a ratio of amplitudes, with |u⟩ the encoded
identity. Write it as α + β·r, with r = ⟨w⊥|v⟩/⟨u|v⟩ for orthonormal |u⟩ and |w⊥⟩. If p(φ) is the
probability of the state (|u⟩ + φ|w⊥⟩)/√2, and p₀ that of |u⟩, then

    Re r = (p(1) − p(−1)) / 2p₀,    Im r = (p(i) − p(−i)) / 2p₀.

Each probability is that of reading all zeros after the inverse of the state's preparation.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dqme._support.checks import warn
from dqme._support.memory import require_memory
from dqme.algebra import Observables
from dqme.algebra.coefficients import parameters
from dqme.backends.circuits.postselected.projection import amplitudes
from dqme.backends.circuits.readout import CURE, Readout, Runs
from dqme.backends.circuits.schedule import Block
from dqme.backends.circuits.synthesis.preparation import Amplitudes, prepare
from dqme.backends.common.observables import Observable, resolve_observables
from dqme.backends.common.physical import warn_if_unphysical
from dqme.backends.common.readings import Readings
from dqme.backends.common.result import Result
from dqme.compile import Encoded

_ROUND_OFF = 1e-14
_FEW_COUNTS = 25  # below this a ratio of counts is far from normally distributed
_BYTES_PER_AMPLITUDE = 32  # it is held twice
_BYTES_PER_INDEX = 200  # a Python integer in two lists and a dict
_Part = tuple[Amplitudes, NDArray[np.complex128]]
"""Weights on the amplitudes, and the function of time that multiplies them."""


class _Estimator(NamedTuple):
    """⟨O⟩ = offset + Σ factor·(p(φ) − p(−φ))/2p₀ by time, with the position of each p(φ)."""

    offset: NDArray[np.complex128]
    factors: dict[int, NDArray[np.complex128]]


class RatioReadout(Readout):
    """A time takes a reference circuit, two more for a Hermitian observable, four for another."""

    def __init__(
        self, runs: Runs, encoded: Encoded, observables: Observables, times: NDArray[np.float64]
    ) -> None:
        self._encoded = encoded
        self._observables = resolve_observables(encoded.equation, observables)
        trace = encoded.readout(1)
        self._states = [dict.fromkeys(trace, 1 + 0j)]
        self._estimators = {}
        for name, observable in self._observables.items():
            parts = _parts(encoded, observable, times)
            is_real = observable.is_real and len(parts) == 1
            self._estimators[name] = self._plan(trace, parts, is_real)
        qubits = range(encoded.num_qubits)
        endings = [
            Block("readout", prepare([state], len(qubits)).inverse(), tuple(qubits))
            for state in self._states
        ]
        super().__init__(runs, endings)

    def _plan(self, trace: Amplitudes, parts: list[_Part], is_real: bool) -> _Estimator:
        """Add the states that one observable is measured in."""
        offset = 0 * parts[0][1]
        factors = {}
        for weights, drive in parts:
            indices = list(trace | weights)
            u, w = (np.array([table.get(i, 0j) for i in indices]) for table in (trace, weights))
            share = complex(u @ w / (u @ u))
            offset = offset + share * drive
            rest = w - share * u
            rest[abs(rest) <= _ROUND_OFF * abs(w)] = 0
            scale = float(np.linalg.norm(rest) / np.linalg.norm(u))
            phases = (1,) if is_real and not drive.imag.any() else (1, 1j)
            for phase in phases if scale else ():
                factors[len(self._states)] = phase * scale * drive
                for sign in (1, -1):
                    state = u + sign * phase * rest.conj() / scale
                    state[abs(state) <= _ROUND_OFF * abs(u)] = 0
                    self._states.append({i: x for i, x in zip(indices, state, strict=True) if x})
        return _Estimator(offset, factors)

    def estimate(self, tallies: list[Counter[str]]) -> Result:
        """Return the result from the share of the shots that read all zeros."""
        data = self._encoded.num_qubits
        rows = []
        for tally in tallies:
            passed = {bits: count for bits, count in tally.items() if "1" not in bits[:-data]}
            zero = sum(count for bits, count in passed.items() if "1" not in bits)
            rows.append((tally.total(), sum(passed.values()), zero))
        by_time = np.reshape(rows, (len(self.runs.stops), len(self.endings), -1))
        shots, accepted, zeros = by_time.T
        expect = {}
        errors = {}
        for name, observable in self._observables.items():
            values, spread = _estimate(self._estimators[name], zeros, shots)
            expect[name] = observable.cast(values)
            errors[name] = observable.cast(spread)
        success = accepted[:, -1].sum() / shots[:, -1].sum()
        result = self.runs.result(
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
                + (result.note or "`amplify` raises the success probability"),
            )
        warn_if_unphysical(result, ranges=self._ranges(), cure=CURE)
        return result

    def _ranges(self) -> dict[str, tuple[float, float]]:
        """Return Gershgorin bounds on the spectrum of each Hermitian observable of the system."""
        ranges = {}
        for name, observable in self._observables.items():
            on_bath = any(mode.is_dissipaton for mode in observable.superoperator.modes)
            is_static = not parameters(observable.superoperator.terms.values())
            if observable.is_real and self._estimators[name].factors and is_static and not on_bath:
                blocks = self._encoded.space.readout(observable.superoperator)
                matrix: Any = sum(block.weights for block in blocks)
                centres = matrix.diagonal().real
                radii = abs(matrix).sum(axis=1) - abs(centres)
                ranges[name] = (centres - radii).min(), (centres + radii).max()
        return ranges


def read_amplitudes(
    encoded: Encoded,
    observables: Observables,
    times: NDArray[np.float64],
    states: Iterator[tuple[Any, float]],
) -> dict[str, Any]:
    """Return the fields of a `Result`, from the simulated `states` and their log₁₀ success."""
    size = encoded.space.dimension
    resolved = resolve_observables(encoded.equation, observables)
    require_memory(
        (_BYTES_PER_AMPLITUDE * len(times) + _BYTES_PER_INDEX) * size**2,
        f"{len(times):,} reduced states of dimension {size}",
        "ask for fewer `times`, or use a smaller system",
    )
    parts = {name: _parts(encoded, o, times) for name, o in resolved.items()}
    readouts = [weights for own in parts.values() for weights, _ in own]
    vacuum = encoded.layout.index({}, {})
    left, right = encoded.layout.flipped_bits(encoded.space.modes)
    entries = [vacuum ^ i ^ j for i in left for j in right]
    position = {index: i for i, index in enumerate(dict.fromkeys(chain(entries, *readouts)))}
    indices = list(position)
    rows = []
    for state, log10_success in states:  # noqa: B007 (the last one is the whole run's)
        rows.append(amplitudes(state, indices))
    table = np.array(rows)
    table /= table[:, : size**2 : size + 1].sum(axis=1, keepdims=True)
    expect = {}
    for name, own in parts.items():
        terms = []
        for weights, drive in own:
            columns = [position[index] for index in weights]
            terms.append(drive * (table[:, columns] @ np.array([*weights.values()])))
        expect[name] = resolved[name].cast(np.sum(terms, axis=0))
    reduced = table[:, : size**2].reshape(-1, size, size)
    return {"expect": expect, "states": reduced, "log10_success": log10_success}


def _parts(encoded: Encoded, observable: Observable, times: NDArray[np.float64]) -> list[_Part]:
    readings = Readings([observable.superoperator])
    units = np.eye(len(readings.static), dtype=complex)
    (drives,) = readings.combined(np.broadcast_to(units, (len(times), *units.shape)), times)
    return list(zip(map(encoded.weights, readings.static), drives.T, strict=True))


def _estimate(
    estimator: _Estimator, zeros: NDArray[np.int64], shots: NDArray[np.int64]
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Return an observable's values and standard errors, from counts by circuit and time."""
    p = zeros / shots
    smoothed = (zeros + 1) / (shots + 2)  # so that a count of 0 still has an error
    variance = smoothed * (1 - smoothed) / shots
    reference = np.where(zeros[0], p[0], np.nan)
    if not estimator.factors:
        return estimator.offset, 0 * estimator.offset
    plus = np.array(list(estimator.factors))
    factors = np.array(list(estimator.factors.values()))
    change = (factors * (p[plus] - p[plus + 1])).sum(axis=0) / (2 * reference)
    own = (variance[plus] + variance[plus + 1]) / 4

    def spread(part: Callable[[Any], Any]) -> Any:
        from_pairs = (part(factors) ** 2 * own).sum(axis=0)
        from_reference = part(change) ** 2 * variance[0]
        return np.sqrt(from_pairs + from_reference) / reference

    return estimator.offset + change, spread(np.real) + 1j * spread(np.imag)
