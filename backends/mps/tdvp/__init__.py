"""The integrator of a train: local exponentials, sweeps, and the control of their steps."""
