"""Programs whose qubits hold the state itself: damping is a reset, and every shot counts."""
