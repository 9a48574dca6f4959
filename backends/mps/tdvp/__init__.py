"""The integrator of an MPS: local exponentials, sweeps, and the control of their steps."""
