"""Pseudomodes in place of baths, which turn the equation into one of Lindblad's form."""

from dqme.models.pseudomodes.choice import physical_model
from dqme.models.pseudomodes.physical import PhysicalModel

__all__ = ["PhysicalModel", "physical_model"]
