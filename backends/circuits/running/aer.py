"""One job on the Aer simulator."""

from typing import Any

from qiskit import QuantumCircuit

from dqme._support.memory import require_memory

_DENSE = {"statevector": 2, "unitary": 4, "density_matrix": 4}
_BYTES_PER_ENTRY = 64  # Aer's copy of the state, and those passed in and out


def require_fit(num_qubits: int, method: str) -> None:
    """Refuse a register whose state is too large for memory under Aer's `method`."""
    if method in _DENSE:
        require_memory(
            _BYTES_PER_ENTRY * _DENSE[method] ** num_qubits,
            f"simulating {num_qubits} qubits by the method {method!r}",
            "use fewer dissipatons or a lower `n_max`, or `method='matrix_product_state'`",
        )


def run_on_aer(circuit: QuantumCircuit, method: str, shots: int = 1, **options: Any) -> Any:
    """Run `circuit` as it is, with no transpiler to drop small angles, and return the result."""
    from qiskit_aer import AerSimulator

    simulator = AerSimulator(method=method, enable_truncation=False, **options)
    result = simulator.run(circuit, shots=shots).result()
    if not result.success:
        raise RuntimeError(f"Aer could not run the circuit: {result.status}")
    return result
