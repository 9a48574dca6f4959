"""The earlier place of `dqme.algebra.sampling`."""

from dqme.algebra.sampling import Panels, evaluator, find_panels, find_period

__all__ = ["Panels", "evaluator", "find_panels", "find_period"]
