"""Programs that hold ρ̃ in their amplitudes, and succeed when every ancilla reads 0."""
