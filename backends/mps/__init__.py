"""The hierarchy as an MPS, for problems that are too large to store."""

from dqme.backends.mps.solver import MPSBackend, default_rtol, is_small, refinements
from dqme.backends.mps.state import TrainState

__all__ = ["MPSBackend", "TrainState", "default_rtol", "is_small", "refinements"]
