"""An Aer noise model, with the circuit translated so that its errors fire."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import PassManager, TranspilerError, generate_preset_pass_manager

from dqme._support.checks import listed
from dqme.backends.circuits.schedule import Block

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

_ONE_QUBIT_GATES = {"rx", "ry", "rz", "h", "s", "sdg", "x"}
# A device's model has errors for these whether or not a circuit idles or resets.
_OPTIONAL = {"id", "delay", "reset"}
_WIDTHS = {name: gate.num_qubits for name, gate in get_standard_gate_name_mapping().items()}
_Place = tuple[str, tuple[int, ...] | None]
"""A gate, and its qubits or None for all."""


class Noise:
    """The errors of a noise `model`, and the gates that they are attached to.

    A model lists `cx`, `rz` and `sx` among its basis gates unless told otherwise. Translating to
    that basis would leave errors on any other gate unused, so the noisy gates are preferred.
    """

    def __init__(self, model: "NoiseModel") -> None:
        from qiskit_aer.noise import NoiseModel

        if not isinstance(model, NoiseModel):
            raise TypeError(f"`noise_model` must be an Aer `NoiseModel`, but is {model!r}")
        self.model = model
        self._errors: dict[_Place, Any] = {}
        self._misreadings: dict[_Place, Any] = {}
        self._kraus: dict[int, NDArray[np.complex128]] = {}
        for error in model.to_dict()["errors"]:
            table = self._misreadings if error["type"] == "roerror" else self._errors
            for qubits in map(tuple, error.get("gate_qubits", [()])):
                table |= {(name, qubits or None): error for name in error["operations"]}
        self._gates = {name for name, _ in (*self._errors, *self._misreadings)}
        self._translator = self._translation()

    @property
    def note(self) -> str:
        """What a result says of this noise."""
        return f"simulated with errors on {listed(self._gates) or 'no gate'}"

    def translated(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return `circuit` in the noisy gates, with every rotation kept."""
        return self._translator.run(circuit)

    def kraus(self, gate: str, qubits: tuple[int, ...]) -> NDArray[np.complex128] | None:
        """Return the Kraus operators of the error that goes with a gate, if it has one."""
        from qiskit_aer.noise import QuantumError

        if (error := _find(self._errors, gate, qubits)) is None:
            return None
        if id(error) not in self._kraus:
            size = 2 ** len(qubits)
            matrix = SuperOp(QuantumError.from_dict(error)).data.reshape((size,) * 4)
            # Qiskit's `Kraus` would drop weights below 1e-8.
            weights, vectors = np.linalg.eigh(matrix.transpose(1, 3, 0, 2).reshape(size**2, -1))
            kept = weights > 1e-15
            operators = vectors[:, kept] * np.sqrt(weights[kept])
            self._kraus[id(error)] = operators.T.reshape(-1, size, size)
        return self._kraus[id(error)]

    def misreading(self, qubit: int) -> NDArray[np.float64]:
        """Return the probability that `qubit` in the state i is read as j, at [i, j]."""
        matrix = np.eye(2)
        if (kraus := self.kraus("measure", (qubit,))) is not None:
            matrix = (abs(kraus) ** 2).sum(axis=0).T
        if (error := _find(self._misreadings, "measure", (qubit,))) is not None:
            matrix = matrix @ np.array(error["probabilities"])
        return matrix

    def require_effect(self, blocks: Iterable[Block]) -> None:
        """Refuse errors that `blocks` would pass by, as their gates or qubits are not used."""
        held: set[_Place] = set()
        for block in blocks:
            native = Block(block.name, self.translated(block.circuit))
            held |= {(g.name, q) for g, q in zip(native.circuit.data, native.wires, strict=True)}
            held |= {("measure", (qubit,)) for qubit in block.measured + block.checked}
        errors = self._errors | self._misreadings
        noisy = {place for place in held if _find(errors, *place) is not None}
        kinds = defaultdict(set)
        for name in self._gates - _OPTIONAL or self._gates:
            kinds[_width(name) or name].add(name)
        for kind, names in kinds.items():
            # A circuit without any gate of some width has nothing to which such errors could go.
            is_needed = not noisy or kind not in (1, 2) or any(_width(g) == kind for g, _ in held)
            if is_needed and not any(name in names for name, _ in noisy):
                raise ValueError(
                    f"`noise_model` must have errors on gates that the circuit holds, but those on "
                    f"{listed(names)} would never fire; it holds {listed({g for g, _ in held})}"
                )
        clean = {qubits for name, qubits in held - noisy if _width(name) == 2}
        unused = (name for name, qubits in errors.keys() - held if qubits and _width(name) == 2)
        if clean and any(unused):
            raise ValueError(
                "`noise_model` must have errors on the pairs of qubits that the circuit joins, but "
                f"has them on others and none on {listed(clean)}; for a device's noise and "
                "connectivity pass `backend=AerSimulator.from_backend(device)`"
            )

    def _translation(self) -> PassManager:
        probe = QuantumCircuit(2)
        for name in _ONE_QUBIT_GATES:
            getattr(probe, name)(*[1.0] * name.startswith("r"), 0)
        probe.cx(0, 1)
        single, double = ({g for g in self._gates - _OPTIONAL if _width(g) == n} for n in (1, 2))
        basis = {*_ONE_QUBIT_GATES, "cx"}
        for width, choices in (
            (1, [single, single | {"rz"}, single | {"rz", "sx"}] if single else []),
            (2, [double] if double else []),
        ):
            for choice in choices:
                trial = choice | {name for name in basis if _width(name) != width}
                with suppress(TranspilerError):  # these gates are not enough
                    transpile(probe, basis_gates=sorted(trial), optimization_level=0)
                    basis = trial
                    break
        return generate_preset_pass_manager(0, basis_gates=[*sorted(basis), "if_else"])


def _find(table: dict[_Place, Any], gate: str, qubits: tuple[int, ...] | None) -> Any:
    return table.get((gate, qubits), table.get((gate, None)))


def _width(name: str) -> int:
    """The number of qubits of a standard gate, and 0 for anything else."""
    return 0 if name in ("measure", "reset", "delay") else _WIDTHS.get(name, 0)
