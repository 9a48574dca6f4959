"""The functions of time in an equation: their values, their features, and polynomials for them."""

from dqme.backends.common.drives.landmarks import find_period
from dqme.backends.common.drives.panels import Panels, find_panels
from dqme.backends.common.drives.values import evaluator

__all__ = ["Panels", "evaluator", "find_panels", "find_period"]
