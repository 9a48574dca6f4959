"""The fields of baths: operators that hold them, and what a terminator makes of them."""

from dqme.algebra.fields.operator import BathOperator, Field
from dqme.algebra.fields.white_noise import WhiteNoise

__all__ = ["BathOperator", "Field", "WhiteNoise"]
