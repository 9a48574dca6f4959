"""The functions of time in an equation: their values, their features, and polynomials for them."""

from dqme.algebra.sampling.breakpoints import find_period
from dqme.algebra.sampling.panels import Panels, find_panels
from dqme.algebra.sampling.samples import DriveSamples, sample_drives
from dqme.algebra.sampling.values import evaluator

__all__ = ["DriveSamples", "Panels", "evaluator", "find_panels", "find_period", "sample_drives"]
