"""The solver that stores the hierarchy one auxiliary density operator (ADO) at a time."""

from importlib import import_module
from typing import Any

from dqme.backends.sparse.matrix import sparse_matrix
from dqme.backends.sparse.solver import SparseBackend
from dqme.compile.fock import HierarchyState

__all__ = ["HierarchyState", "SparseBackend", "sparse_matrix"]

# Release 0.1 had these here. They load on first use, so that no import points the wrong way.
_MOVED = ("SteadyState", "correlation", "solve", "spectral_function", "spectrum", "steady_state")
__all__ += _MOVED


def __getattr__(name: str) -> Any:
    if name not in _MOVED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("dqme"), name)
