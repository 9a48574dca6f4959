"""Gaussian baths, each given by the exponentials of its correlation function."""

from dqme.models.baths.base import Bath
from dqme.models.baths.bosonic import BosonBath
from dqme.models.baths.fermionic import FermionBath
from dqme.models.baths.multichannel.correlated import CorrelatedBath
from dqme.models.baths.multichannel.superconducting import SuperconductingLead
from dqme.models.baths.nonlinear import is_linear
from dqme.models.baths.rotating import RotatingWaveBath
from dqme.models.baths.sameness import is_same_bath

__all__ = [
    "Bath",
    "BosonBath",
    "CorrelatedBath",
    "FermionBath",
    "RotatingWaveBath",
    "SuperconductingLead",
    "is_linear",
    "is_same_bath",
]
