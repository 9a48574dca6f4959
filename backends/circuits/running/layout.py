"""Circuits fitted to the gates and the connectivity of a device, and what they cost there."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit import QiskitError, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import generate_preset_pass_manager

from dqme.backends.circuits.schedule import Schedule

# Level 2 merges swaps with the gates beside them, but deletes rotations below about 5e-5.
_SMALLEST_SAFE_ANGLE, _ROUND_OFF = 1e-3, 1e-13
_MOST_TRIALS, _GATES_IN_ALL_TRIALS = 8, 100_000
_MOST_COUNTED_GATES = 50_000


@dataclass(frozen=True)
class DeviceResources:
    """The cost of a program on one device. Times are in seconds, and None if it states none.

    Attributes:
        name: The name of the backend.
        qubits: The physical qubits that are used, those that swaps pass through included.
        gates: How often each native gate, reset and measurement occurs.
        two_qubit_gates: How many of them act on two qubits.
        depth: The layers of those two-qubit gates.
        duration: How long one shot takes.
        t1: The shortest relaxation time among the qubits.
        t2: The shortest dephasing time among them.
        errors: The mean number of faulty gates in one shot, by the device's calibration.
        is_extrapolated: Whether the counts are scaled up from the first steps of a long run.
    """

    name: str
    qubits: tuple[int, ...]
    gates: dict[str, int]
    two_qubit_gates: int
    depth: int
    duration: float | None
    t1: float | None
    t2: float | None
    errors: float
    is_extrapolated: bool

    def rows(self) -> dict[str, str]:
        """Return the lines of a table."""
        times = {"": self.duration, "shortest T1 ": self.t1, "shortest T2 ": self.t2}
        return {
            "device": self.name + " (scaled up from fewer steps)" * self.is_extrapolated,
            "physical qubits": ", ".join(map(str, self.qubits)),
            "native gates": ", ".join(f"{count:,} {name}" for name, count in self.gates.items()),
            "two-qubit depth": f"{self.depth:,}",
            "duration": ", ".join(f"{k}{v * 1e6:,.1f} µs" for k, v in times.items() if v),
            "gate errors": f"{self.errors:.3g} in a shot" if self.errors else "",
        }


def fit_to_device(
    circuits: Sequence[QuantumCircuit], backend: BackendV2, seed: int
) -> list[QuantumCircuit]:
    """Return `circuits` in native gates, all starting on the same physical qubits.

    The qubits are chosen for the longest circuit: of several searches, the one with the fewest
    expected errors, or the fewest two-qubit gates if the device states no errors.
    """
    if not isinstance(backend, BackendV2):
        raise TypeError(f"`backend` must be a Qiskit `BackendV2`, but is {backend!r}")
    longest = max(circuits, key=len)
    if (needed := longest.num_qubits) > (backend.num_qubits or needed):
        raise ValueError(f"`backend` must have {needed} qubits, but has {backend.num_qubits}")
    if "reset" in longest.count_ops() and "reset" not in backend.target:
        raise ValueError(f"`backend` must be able to reset a qubit, but {backend.name} is not")
    is_connected = backend.target.build_coupling_map() is None
    level = 1 if any(map(_has_small_angles, circuits)) else 2

    def fitted(circuit: QuantumCircuit, trial: int, layout: Any = None) -> QuantumCircuit:
        options = {"seed_transpiler": seed + trial, "initial_layout": layout}
        return generate_preset_pass_manager(level, backend, **options).run(circuit)

    trials = 1 if is_connected else _GATES_IN_ALL_TRIALS // (1 + len(longest))
    best = min(
        (fitted(longest, trial) for trial in range(min(max(trials, 1), _MOST_TRIALS))),
        key=lambda circuit: (_errors(circuit, backend), circuit.num_nonlocal_gates()),
    )
    layout = best.layout and best.layout.initial_index_layout(filter_ancillas=True)
    return [best if circuit is longest else fitted(circuit, 0, layout) for circuit in circuits]


def device_resources(
    schedule: Callable[[int], Schedule], steps: int, backend: BackendV2
) -> DeviceResources:
    """Return the cost on `backend` of the run that `schedule` gives for `steps` steps."""
    size = sum(len(block.circuit) * count for block, count in schedule(steps).census().items())
    counted = min(steps, max(1, steps * _MOST_COUNTED_GATES // max(size, 1)))
    (circuit,) = fit_to_device([schedule(counted).to_circuit()], backend, 0)
    scale, target = steps / counted, backend.target
    qubits = sorted({circuit.find_bit(q).index for gate in circuit.data for q in gate.qubits})
    try:
        duration = scale * circuit.estimate_duration(target)
    except QiskitError:  # no durations are stated
        duration = None
    properties = [target.qubit_properties[q] for q in qubits] if target.qubit_properties else []
    t1, t2 = (
        min(filter(None, (getattr(own, name, None) for own in properties)), default=None)
        for name in ("t1", "t2")
    )
    return DeviceResources(
        name=backend.name,
        qubits=tuple(qubits),
        gates={name: round(scale * count) for name, count in circuit.count_ops().items()},
        two_qubit_gates=round(scale * circuit.num_nonlocal_gates()),
        depth=round(scale * circuit.depth(lambda gate: len(gate.qubits) > 1)),
        duration=duration,
        t1=t1,
        t2=t2,
        errors=scale * _errors(circuit, backend),
        is_extrapolated=counted < steps,
    )


def _has_small_angles(circuit: QuantumCircuit) -> bool:
    angles = (angle for gate in circuit.data for angle in gate.params if isinstance(angle, float))
    return any(
        _ROUND_OFF < abs(math.remainder(x, math.pi / 2)) < _SMALLEST_SAFE_ANGLE for x in angles
    )


def _errors(circuit: QuantumCircuit, backend: BackendV2) -> float:
    index = {qubit: position for position, qubit in enumerate(circuit.qubits)}
    counts = Counter((gate.name, tuple(index[q] for q in gate.qubits)) for gate in circuit.data)
    return float(
        sum(
            count * (getattr(backend.target[name].get(qubits), "error", None) or 0)
            for (name, qubits), count in counts.items()
        )
    )
