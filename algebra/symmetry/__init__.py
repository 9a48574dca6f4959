"""Whether an equation preserves the trace and the Hermiticity of the reduced state."""

from dqme.algebra.symmetry.faults import (
    conservation_faults,
    hermiticity_faults,
    require_hermitian,
    trace_faults,
)
from dqme.algebra.symmetry.mirror import Mirror, find_mirror, has_real_value

__all__ = [
    "Mirror",
    "conservation_faults",
    "find_mirror",
    "has_real_value",
    "hermiticity_faults",
    "require_hermitian",
    "trace_faults",
]
