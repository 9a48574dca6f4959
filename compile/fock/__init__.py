"""An equation as tables on a truncated Fock basis of its dissipatons."""

from dqme.compile.fock.basis import FockBasis
from dqme.compile.fock.state import HierarchyState
from dqme.compile.fock.tables import FockTables

__all__ = ["FockBasis", "FockTables", "HierarchyState"]
