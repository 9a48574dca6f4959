"""The hierarchy as a matrix product state (MPS), for problems that are too large to store."""

from dqme.backends.mps.solver import MPSBackend, cost, default_rtol, is_small, refinements
from dqme.backends.mps.state import TrainState

__all__ = ["MPSBackend", "TrainState", "cost", "default_rtol", "is_small", "refinements"]
