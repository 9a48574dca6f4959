"""The classical solver, and the SciPy matrix of an equation."""

from dqme.backends.sparse.matrix import sparse_matrix
from dqme.backends.sparse.solver import solve
from dqme.compile.fock import HierarchyState

__all__ = ["HierarchyState", "solve", "sparse_matrix"]
