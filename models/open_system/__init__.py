"""An equation as a Hamiltonian, jumps and baths, whether it came from `embed` or was typed."""

from dqme.models.open_system.system import OpenSystem, open_system

__all__ = ["OpenSystem", "open_system"]
