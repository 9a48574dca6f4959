"""Meeting one tolerance on the answer, over the baths, the truncation and the time steps."""

from dqme.solving.tolerance.search import converge

__all__ = ["converge"]
