"""An equation as tables on a truncated Fock basis of its dissipatons."""

from dqme.compile.fock.basis import FockBasis
from dqme.compile.fock.depths import NamedDepth, named_depths
from dqme.compile.fock.importance import TruncationLevel, ladder
from dqme.compile.fock.state import HierarchyState
from dqme.compile.fock.tables import FockTables
from dqme.compile.truncation import Depth

__all__ = [
    "Depth",
    "FockBasis",
    "FockTables",
    "HierarchyState",
    "NamedDepth",
    "TruncationLevel",
    "ladder",
    "named_depths",
]
