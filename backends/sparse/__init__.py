"""The classical solver, and the SciPy matrix of an equation."""

from dqme.backends.sparse.correlations import correlation, spectral_function, spectrum
from dqme.backends.sparse.matrix import sparse_matrix
from dqme.backends.sparse.solver import solve
from dqme.backends.sparse.steady import SteadyState, steady_state
from dqme.compile.fock import HierarchyState

__all__ = [
    "HierarchyState",
    "SteadyState",
    "correlation",
    "solve",
    "sparse_matrix",
    "spectral_function",
    "spectrum",
    "steady_state",
]
