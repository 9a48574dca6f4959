"""Circuits without ancillas, in which Pauli rotations do to one state what 𝓛 does."""
