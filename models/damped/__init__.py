"""Physical damped modes in place of baths, which turn the equation into one of Lindblad's form."""

from dqme.models.damped.physical import PhysicalModel, physical_model

__all__ = ["PhysicalModel", "physical_model"]
