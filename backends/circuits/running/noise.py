"""An Aer noise model, with the circuit translated so that its errors fire."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Kraus, SuperOp
from qiskit.transpiler import PassManager, TranspilerError, generate_preset_pass_manager

from dqme._support.checks import listed
from dqme.backends.circuits.running.layout import gate_counts
from dqme.backends.circuits.schedule import Block

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

_ONE_QUBIT_GATES = {"rx", "ry", "rz", "h", "s", "sdg", "x"}
# A device's model has errors for these whether or not a circuit idles or resets.
_OPTIONAL = {"id", "delay", "reset"}
_WIDTHS = {name: gate.num_qubits for name, gate in get_standard_gate_name_mapping().items()}
_ROUND_OFF = 1e-15  # of the weight of a Kraus operator
_Place = tuple[str, tuple[int, ...] | None]
"""A gate, and its qubits or None for all."""


class Noise:
    """The errors of a noise `model`, and the gates that they are attached to.

    A model lists `cx`, `rz` and `sx` among its basis gates unless told otherwise. Translating to
    that basis would leave errors on any other gate unused, so the noisy gates are preferred.

    Attributes:
        model: Aer's model.
        gates: The names of the gates that have errors.
    """

    def __init__(self, model: "NoiseModel") -> None:
        from qiskit_aer.noise import NoiseModel

        if not isinstance(model, NoiseModel):
            raise TypeError(f"`noise_model` must be an Aer `NoiseModel`, but is {model!r}")
        self.model = model
        # Its public `to_dict` cannot be undone: `from_dict` knows only a few kinds of error.
        self._errors: dict[_Place, Any] = {
            (name, None): error for name, error in model._default_quantum_errors.items()
        }
        for name, errors in model._local_quantum_errors.items():
            self._errors |= {(name, tuple(qubits)): error for qubits, error in errors.items()}
        self._misreadings: dict[_Place, Any] = {
            ("measure", tuple(qubits)): error
            for qubits, error in model._local_readout_errors.items()
        }
        if model._default_readout_error is not None:
            self._misreadings["measure", None] = model._default_readout_error
        self._kraus: dict[int, NDArray[np.complex128]] = {}
        self.gates = {name for name, _ in (*self._errors, *self._misreadings)}

    @property
    def note(self) -> str:
        """What a result says of this noise."""
        return f"simulated with errors on {listed(self.gates) or 'no gate'}"

    def scaled(self, scale: int) -> "Noise":
        """Return the noise in which each error, misreadings included, acts `scale` times."""
        from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError

        if scale == 1:
            return self
        model = NoiseModel(self.model.basis_gates)
        for (name, qubits), error in self._errors.items():
            repeated = QuantumError(Kraus(list(_kraus(error.to_quantumchannel().power(scale)))))
            if qubits is None:
                model.add_all_qubit_quantum_error(repeated, name, warnings=False)
            else:
                model.add_quantum_error(repeated, name, qubits, warnings=False)
        for (_, qubits), error in self._misreadings.items():
            repeated = ReadoutError(np.linalg.matrix_power(error.probabilities, scale))
            if qubits is None:
                model.add_all_qubit_readout_error(repeated, warnings=False)
            else:
                model.add_readout_error(repeated, qubits, warnings=False)
        return Noise(model)

    def translated(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return `circuit` in the noisy gates, with every rotation kept."""
        return self._translator.run(circuit)

    def kraus(self, gate: str, qubits: tuple[int, ...]) -> NDArray[np.complex128] | None:
        """Return the Kraus operators of the error that goes with a gate, if it has one."""
        if (error := _find(self._errors, gate, qubits)) is None:
            return None
        if id(error) not in self._kraus:
            self._kraus[id(error)] = _kraus(error.to_quantumchannel())
        return self._kraus[id(error)]

    def misreading(self, qubit: int) -> NDArray[np.float64]:
        """Return the probability that `qubit` in the state i is read as j, at [i, j]."""
        matrix = np.eye(2)
        if (kraus := self.kraus("measure", (qubit,))) is not None:
            matrix = (abs(kraus) ** 2).sum(axis=0).T
        if (error := _find(self._misreadings, "measure", (qubit,))) is not None:
            matrix = matrix @ error.probabilities
        return matrix

    def faults(self, circuit: QuantumCircuit) -> float:
        """Return the mean number of errors in a translated circuit, Σ(1 − process fidelity)."""
        total = 0.0
        for (name, qubits), count in gate_counts(circuit).items():
            if (kraus := self.kraus(name, qubits)) is not None:
                overlaps = np.trace(kraus, axis1=1, axis2=2) / 2 ** len(qubits)
                total += count * (1 - float(np.sum(abs(overlaps) ** 2)))
        return total

    def require_effect(self, blocks: Iterable[Block]) -> None:
        """Refuse errors that `blocks` would pass by, as their gates or qubits are not used."""
        held: set[_Place] = set()
        for block in blocks:
            held.update(gate_counts(self.translated(block.circuit)))
            held.update(("measure", (qubit,)) for qubit in block.measured + block.checked)
        self._require_gates(held, self.gates)
        self._require_pairs(held)

    def require_effect_on(self, circuits: Iterable[QuantumCircuit], *, is_routed: bool) -> None:
        """Do the same for whole circuits, which are translated, or routed on a device."""
        held: set[_Place] = {place for circuit in circuits for place in gate_counts(circuit)}
        if is_routed:  # the model of a device has errors for all that the device can do
            self._require_gates(held, {name for name in self.gates if _width(name)})
        else:
            self._require_gates(held, self.gates)
            self._require_pairs(held)

    def _noisy(self, places: set[_Place]) -> set[_Place]:
        errors = self._errors | self._misreadings
        return {place for place in places if _find(errors, *place) is not None}

    def _require_gates(self, held: set[_Place], gates: set[str]) -> None:
        noisy = {name for name, _ in self._noisy(held)}
        used = {name for name, _ in held}
        kinds = defaultdict(set)
        for name in gates - _OPTIONAL or gates:
            kinds[_width(name) or name].add(name)
        for kind, names in kinds.items():
            # A circuit without any gate of some width has nothing to which such errors could go.
            is_needed = not noisy or kind not in (1, 2) or kind in map(_width, used)
            if is_needed and not names & noisy:
                raise ValueError(
                    f"`noise_model` must have errors on gates that the circuit holds, but those on "
                    f"{listed(names)} would never fire; it holds {listed(used)}"
                )

    def _require_pairs(self, held: set[_Place]) -> None:
        clean = {qubits for name, qubits in held - self._noisy(held) if _width(name) == 2}
        unused = self._errors.keys() - held
        if clean and any(qubits and _width(name) == 2 for name, qubits in unused):
            raise ValueError(
                "`noise_model` must have errors on the pairs of qubits that the circuit joins, but "
                f"has them on others and none on {listed(clean)}; for a device's noise and "
                "connectivity pass `backend=AerSimulator.from_backend(device)`"
            )

    @cached_property
    def basis(self) -> set[str]:
        """The gates that circuits are translated to: the noisy ones, and what they lack."""
        probe = QuantumCircuit(2)
        for name in _ONE_QUBIT_GATES:
            angles = [1.0] if name.startswith("r") else []
            getattr(probe, name)(*angles, 0)
        probe.cx(0, 1)
        basis = {*_ONE_QUBIT_GATES, "cx"}
        for width, additions in ((1, [(), ("rz",), ("rz", "sx")]), (2, [()])):
            noisy = {name for name in self.gates - _OPTIONAL if _width(name) == width}
            others = {name for name in basis if _width(name) != width}
            for added in additions if noisy else ():
                trial = {*noisy, *added, *others}
                with suppress(TranspilerError):  # these gates are not enough
                    transpile(probe, basis_gates=sorted(trial), optimization_level=0)
                    basis = trial
                    break
        return basis

    @cached_property
    def _translator(self) -> PassManager:
        return generate_preset_pass_manager(0, basis_gates=[*sorted(self.basis), "if_else"])


def _kraus(channel: SuperOp) -> NDArray[np.complex128]:
    """Return Kraus operators from the Choi matrix. Qiskit's `Kraus` drops weights below 1e-8."""
    size = channel.dim[0]
    choi = channel.data.reshape((size,) * 4).transpose(1, 3, 0, 2).reshape(size**2, size**2)
    weights, vectors = np.linalg.eigh(choi)
    kept = weights > _ROUND_OFF
    return np.asarray((vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, size, size))


def _find(table: Mapping[_Place, Any], gate: str, qubits: tuple[int, ...] | None) -> Any:
    return table.get((gate, qubits), table.get((gate, None)))


def _width(name: str) -> int:
    """The number of qubits of a standard gate, and 0 for anything else."""
    return 0 if name in ("measure", "reset", "delay") else _WIDTHS.get(name, 0)
