"""From Pauli rotations and small matrices to gates. Knows nothing of equations."""
