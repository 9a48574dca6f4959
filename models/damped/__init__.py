"""Physical damped modes in place of baths, which turn the equation into one of Lindblad's form."""

from dqme.models.damped.choice import physical_model
from dqme.models.damped.physical import PhysicalModel

__all__ = ["PhysicalModel", "physical_model"]
