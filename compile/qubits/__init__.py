"""An equation as a Pauli sum on a layout of qubits."""
