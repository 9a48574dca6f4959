"""Circuits fitted to the gates and the connectivity of a device, and what they cost there."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import rustworkx
from qiskit import QiskitError, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target, generate_preset_pass_manager

from dqme.backends.circuits.schedule import Schedule

# Level 2 merges swaps with the gates beside them, but deletes rotations below about 5e-5.
_SMALLEST_SAFE_ANGLE = 1e-3
_ROUND_OFF = 1e-13
# Limits on the work of fitting a circuit, which keep it to a few seconds.
_MOST_TRIALS = 8
_GATES_IN_ALL_TRIALS = 100_000
_MOST_COUNTED_GATES = 50_000
_MOST_PLACES = 5000
_SEARCH_STEPS = 1_000_000
_DECAYS = {"t1": 1 / 4, "t2": 1 / 2}  # an idle qubit suffers Pauli errors at 1/4T₁ + 1/2T₂
_Gates = Counter[tuple[str, tuple[int, ...]]]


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
        faults: The mean number of faulty gates and decays in one shot, by the calibration.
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
    faults: float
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
            "expected faults": f"{self.faults:.3g} in a shot" if self.faults else "",
        }


def fit_to_device(
    circuits: Sequence[QuantumCircuit], backend: BackendV2, seed: int
) -> list[QuantumCircuit]:
    """Return `circuits` in native gates, all starting on the same physical qubits.

    The qubits are chosen for the longest circuit: the fewest two-qubit gates among several
    searches, on the part of the device with the fewest expected faults.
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
    routed = [fitted(longest, trial) for trial in range(min(max(trials, 1), _MOST_TRIALS))]
    trial = min(range(len(routed)), key=lambda trial: routed[trial].num_nonlocal_gates())
    best = routed[trial]
    layout = None
    if not is_connected:
        moves = _best_place(best, backend.target)
        layout = [moves[qubit] for qubit in best.layout.initial_index_layout(filter_ancillas=True)]
        moved = QuantumCircuit(*best.qregs, *best.cregs)
        best = moved.compose(best, [moves[qubit] for qubit in range(best.num_qubits)])
    return [best if circuit is longest else fitted(circuit, trial, layout) for circuit in circuits]


def _best_place(circuit: QuantumCircuit, target: Target) -> dict[int, int]:
    """Return the permutation of a device's qubits that moves `circuit` to where it fails least.

    Qiskit's own choice looks at the gates alone, and may take a qubit that dephases within a shot.
    """
    gates = gate_counts(circuit)
    duration = _duration(circuit, target)
    used = sorted({qubit for _, qubits in gates for qubit in qubits})
    pattern = rustworkx.PyDiGraph()
    pattern.add_nodes_from(used)
    pairs = {(used.index(qubits[0]), used.index(qubits[1])) for _, qubits in gates if qubits[1:]}
    pattern.add_edges_from_no_data(sorted(pairs))
    device = target.build_coupling_map().graph
    found = rustworkx.vf2_mapping(
        device, pattern, id_order=False, subgraph=True, induced=False, call_limit=_SEARCH_STEPS
    )
    places = [
        {used[own]: qubit for qubit, own in place.items()} for place in islice(found, _MOST_PLACES)
    ]
    best = min(
        [dict(zip(used, used, strict=True)), *places],
        key=lambda place: _faults(gates, duration, target, place),
    )
    rest = (sorted(set(range(circuit.num_qubits)) - {*taken}) for taken in (best, best.values()))
    return best | dict(zip(*rest, strict=True))


def device_resources(
    schedule: Callable[[int], Schedule], steps: int, backend: BackendV2
) -> DeviceResources:
    """Return the cost on `backend` of the run that `schedule` gives for `steps` steps."""
    size = schedule(steps).count_ops().total()
    counted = min(steps, max(1, steps * _MOST_COUNTED_GATES // max(size, 1)))
    (circuit,) = fit_to_device([schedule(counted).to_circuit()], backend, 0)
    scale = steps / counted
    target = backend.target
    gates = gate_counts(circuit)
    duration = _duration(circuit, target)
    qubits = sorted({qubit for _, acted in gates for qubit in acted})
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
        duration=duration and scale * duration,
        t1=t1,
        t2=t2,
        faults=scale * expected_faults(circuit, target),
        is_extrapolated=counted < steps,
    )


def _has_small_angles(circuit: QuantumCircuit) -> bool:
    """Whether losing the small rotations could show: in sum, or at all beside a post-selection."""
    angles = (angle for gate in circuit.data for angle in gate.params if isinstance(angle, float))
    rests = (abs(math.remainder(angle, math.pi / 2)) for angle in angles)
    total = sum(rest for rest in rests if _ROUND_OFF < rest < _SMALLEST_SAFE_ANGLE)
    is_checked = any(register.name.startswith("check") for register in circuit.cregs)
    return total > (0 if is_checked else _SMALLEST_SAFE_ANGLE)


def expected_faults(circuit: QuantumCircuit, target: Target) -> float:
    """Return the mean number of faults in a shot of a fitted circuit, by the calibration."""
    gates = gate_counts(circuit)
    in_place = {qubit: qubit for _, qubits in gates for qubit in qubits}
    return _faults(gates, _duration(circuit, target), target, in_place)


def gate_counts(circuit: QuantumCircuit) -> _Gates:
    """Return how often each gate acts on each list of qubits."""
    index = {qubit: position for position, qubit in enumerate(circuit.qubits)}
    return Counter((gate.name, tuple(index[q] for q in gate.qubits)) for gate in circuit.data)


def _duration(circuit: QuantumCircuit, target: Target) -> float | None:
    try:
        return float(circuit.estimate_duration(target))
    except QiskitError:  # no durations are stated
        return None


def _faults(gates: _Gates, duration: float | None, target: Target, place: dict[int, int]) -> float:
    """The mean number of faults in a shot, with each qubit moved to its `place`."""

    def error(name: str, qubits: tuple[int, ...]) -> float:
        if not target.instruction_supported(name, qubits):
            return math.inf
        stated = getattr(target[name].get(qubits), "error", None)
        # A reset is a measurement and a flip, and devices state no error for it.
        is_measured = stated is None and name == "reset" and "measure" in target
        return error("measure", qubits) if is_measured else stated or 0.0

    total = sum(n * error(name, tuple(map(place.__getitem__, q))) for (name, q), n in gates.items())
    if duration and (properties := target.qubit_properties):
        for qubit, (name, share) in product(place.values(), _DECAYS.items()):
            total += share * duration / (getattr(properties[qubit], name, None) or math.inf)
    return total
