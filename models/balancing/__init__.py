"""A basis of the dissipatons in which few auxiliary density operators matter.

Exponentials of similar rates are nearly parallel, so their dissipatons hold large amplitudes that
cancel. A linear change of the dissipatons leaves the equation exact, and changes only what a
truncation with unequal depths drops.
"""

from dqme.models.balancing.choice import balanced
from dqme.models.balancing.equation import Balanced, Basis, basis_of, in_basis, in_basis_of

__all__ = ["Balanced", "Basis", "balanced", "basis_of", "in_basis", "in_basis_of"]
