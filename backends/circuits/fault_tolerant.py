"""The T and Toffoli gates of a run on a fault-tolerant machine, without unrolling it."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.synthesis import gridsynth_rz

from dqme.backends.circuits.angles import with_drives
from dqme.backends.circuits.schedule import Schedule

_ROTATIONS = {"rx", "ry", "rz"}
_OTHER_GATES = {"h", "s", "sdg", "x", "cx", "ccx", "reset"}
_ROUND_OFF = 1e-12  # of an angle that is meant to be a multiple of π/4
_GENERIC_ANGLE = 1.0  # stands in for one that holds a free symbol
# The T count of a rotation scatters by a few per cent, so small samples give the mean closely.
_SAMPLED_STEPS = 64
_SAMPLED_ANGLES = 128
# Below this error, which an angle in double precision barely resolves, the count is extrapolated.
_SMALLEST_SYNTHESISED_ERROR = 1e-12
_T_GATES_PER_BIT = 3


class CliffordTCost(NamedTuple):
    """The gates of a circuit that are not Clifford. The T gates leave out those of the Toffolis."""

    t_count: int
    toffoli_count: int


def clifford_t_cost(run: Schedule, error: float) -> CliffordTCost:
    """Return the cost of a circuit that is within `error` of `run` in the operator norm.

    A rotation by a multiple of π/4 is exact, with one T gate or none. The N others each get the
    error `error`/N, and take about 3·log₂(N/`error`) T gates (Ross and Selinger, arXiv:1403.2975).
    A sample of them is really synthesised.
    """
    t_count = 0.0
    inexact: dict[float, float] = defaultdict(float)
    for circuit, count in _sampled_circuits(run):
        for angle in _angles(circuit):
            eighths_of_a_turn = round(angle / (math.pi / 4))
            if abs(math.remainder(angle, math.pi / 4)) <= _ROUND_OFF:
                t_count += count * (eighths_of_a_turn % 2)
            else:
                # Clifford gates change the sign of an angle, and add quarter turns to it.
                inexact[abs(math.remainder(angle, math.pi / 2))] += count
    if inexact:
        rotations = sum(inexact.values())
        t_count += rotations * _mean_t_count(inexact, error / rotations)
    return CliffordTCost(round(t_count), run.count_ops()["ccx"])


def _sampled_circuits(run: Schedule) -> Iterator[tuple[QuantumCircuit, float]]:
    """Yield circuits, with values for their drives, and how many in the run each stands for."""
    if run.clock is None:
        for part in run.parts:
            inner = _sampled_circuits(part) if isinstance(part, Schedule) else [(part.circuit, 1)]
            yield from ((circuit, count * run.count) for circuit, count in inner if run.count)
        return
    samples = min(run.count, _SAMPLED_STEPS if run.clock.drives else 1)
    for sample in range(samples):
        step = run.first + (2 * sample + 1) * run.count // (2 * samples)
        for block, values in replace(run, count=1, first=step):
            yield with_drives(block.circuit, values), run.count / samples


def _angles(circuit: QuantumCircuit) -> Iterator[float]:
    known = _ROTATIONS | _OTHER_GATES
    if circuit.count_ops().keys() - known:
        circuit = transpile(circuit, basis_gates=sorted(known), optimization_level=0)
    for gate in circuit.data:
        if gate.name in _ROTATIONS:
            yield _GENERIC_ANGLE if gate.is_parameterized() else float(gate.params[0])


def _mean_t_count(counts: dict[float, float], error: float) -> float:
    """Return the T gates of one rotation within `error`, averaged over the angles as they occur.

    Many angles are sampled at even quantiles, since the smallest may need no gate at all.
    """
    angles = np.array(sorted(counts))
    weights = np.array([counts[angle] for angle in angles])
    if len(angles) > _SAMPLED_ANGLES:
        quantiles = (np.arange(_SAMPLED_ANGLES) + 0.5) / _SAMPLED_ANGLES
        angles = angles[np.searchsorted(weights.cumsum() / weights.sum(), quantiles)]
        weights = np.ones(_SAMPLED_ANGLES)
    synthesised_error = max(error, _SMALLEST_SYNTHESISED_ERROR)
    sequences = [gridsynth_rz(angle, synthesised_error).count_ops() for angle in angles]
    t_counts = [gates.get("t", 0) + gates.get("tdg", 0) for gates in sequences]
    further_bits = math.log2(synthesised_error / error)
    return float(np.average(t_counts, weights=weights)) + _T_GATES_PER_BIT * further_bits
