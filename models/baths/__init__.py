"""Gaussian baths, each given by the exponentials of its correlation function."""

from dqme.models.baths.base import Bath
from dqme.models.baths.bosonic import BosonBath
from dqme.models.baths.correlated import CorrelatedBath
from dqme.models.baths.fermionic import FermionBath
from dqme.models.baths.rotating import RotatingWaveBath

__all__ = ["Bath", "BosonBath", "CorrelatedBath", "FermionBath", "RotatingWaveBath"]
