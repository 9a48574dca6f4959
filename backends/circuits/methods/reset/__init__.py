"""Circuits for a system with damped modes, in which damping is a reset of an ancilla."""
