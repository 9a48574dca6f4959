"""Physics in the algebra: baths, the equation of a system with baths, and worked models."""

from dqme.models import units
from dqme.models.baths import (
    BosonBath,
    CorrelatedBath,
    FermionBath,
    RotatingWaveBath,
    SuperconductingLead,
)
from dqme.models.densities import Brownian, Drude, Lorentzian, Ohmic, SpectralDensity
from dqme.models.embedding import embed
from dqme.models.examples import anderson, double_anderson, exciton_dimer, spin_boson
from dqme.models.model import Model

__all__ = [
    "BosonBath",
    "Brownian",
    "CorrelatedBath",
    "Drude",
    "FermionBath",
    "Lorentzian",
    "Model",
    "Ohmic",
    "RotatingWaveBath",
    "SpectralDensity",
    "SuperconductingLead",
    "anderson",
    "double_anderson",
    "embed",
    "exciton_dimer",
    "spin_boson",
    "units",
]
